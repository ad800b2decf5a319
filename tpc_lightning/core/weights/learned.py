"""The two kinds of part that learn: weights, which a rule changes, and statistics, which need none."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from tpc_lightning.core.linalg import device_for
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.rules import RuleState
from tpc_lightning.core.steps import Signal

#: The energy's gradient in each of a part's learned parameters, summed over some frames.
Gradients = list[Tensor]
#: The name of a likelihood's learned precision, and the end of the names of the parts that infer a first state.
PRECISION, FIRST = "precision", ".first"


class Traces(Protocol):
    """The eligibility traces of one part, for each sequence of a batch. Sequences that end drop off the batch's end."""

    def gradients(self, signal: Any, time: int) -> Gradients:
        """Advance the traces through a chunk of `time` frames, and return the gradient through time of its errors."""

    def saved(self) -> Tensor:
        """Return the traces after the chunks so far, as (sequences, numbers)."""

    def restore(self, saved: Tensor) -> None:
        """Go on from what `saved` gave."""


class Statistic(nn.Module, ABC):
    """A running estimate, such as a precision, that learns from signals by a formula of its own."""

    @abstractmethod
    def learn(self, signals: Sequence[Signal], rows: Sequence[int], ranks: Ranks, parts: Mapping[str, Any]) -> None:
        """Update the estimate from this rank's signals.

        `rows` counts each signal's rows on all ranks, and `parts` has every part that learns.
        """


class Weights(nn.Module, ABC):
    """A learned map from (batch, in) to (batch, out), with the states that rules keep for it.

    Attributes:
        label: How a message names it.
        may_stay_fixed: Whether the network is of use if a rule that takes no gradient leaves it as it is.
    """

    label, may_stay_fixed = "matrix", False

    def __init__(self) -> None:
        super().__init__()
        # By owner. Not buffers, since `exact` keeps float64 whatever the memory's dtype.
        self.states: dict[str, RuleState] = {}

    @property
    @abstractmethod
    def shape(self) -> torch.Size:
        """The map's shape, (out, in), after an ensemble's axis of members."""

    def input_grad(self, activity: Tensor, error: Tensor) -> Tensor:
        """Backpropagate an error on the output to the activity that gave it. A decoder's weights need this."""
        raise NotImplementedError

    @abstractmethod
    def learned_parameters(self) -> dict[str, Tensor]:
        """Return, by name, the parameters that a rule changes by their gradients."""

    def gradients(self, signal: Signal) -> Gradients:
        """Return the energy's gradient in each of the `learned_parameters`, summed over the rows."""
        raise NotImplementedError

    def rule_state(self, owner: str, dtype: torch.dtype | None = None) -> RuleState:
        """Return the state that a local rule keeps here, on the weights' device, and by default in their dtype."""
        state, like = self.states.setdefault(owner, {}), next(self.parameters())
        for name, value in state.items():
            if isinstance(value, Tensor):
                own = (dtype or like.dtype) if value.is_floating_point() else value.dtype
                state[name] = value.to(device_for(own, like.device), own).contiguous()
        return state

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for owner, state in self.states.items():
            for name, value in state.items():
                if isinstance(value, Tensor):
                    destination[f"{prefix}state/{owner}/tensor/{name}"] = value
                else:
                    dtype = torch.float64 if isinstance(value, float) else None
                    destination[f"{prefix}state/{owner}/number/{name}"] = torch.tensor(value, dtype=dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if any(key.startswith(prefix) for key in state_dict):
            self.states = {}
        for key in [key for key in state_dict if key.startswith(prefix + "state/")]:
            _, owner, kind, name = key.removeprefix(prefix).split("/", 3)
            value = state_dict.pop(key)
            self.states.setdefault(owner, {})[name] = value.clone() if kind == "tensor" else value.tolist()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
