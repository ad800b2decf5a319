"""What a matrix and a module have in common as a network's weights."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.memory.linalg import device_for
from tpc_lightning.memory.records import Signal
from tpc_lightning.memory.rules import RuleState


class Weights(nn.Module, ABC):
    """A learned map from (batch, in) to (batch, out), with the states that rules keep for it."""

    def __init__(self) -> None:
        super().__init__()
        # By owner. Not buffers, since `exact` keeps float64 whatever the memory's dtype.
        self.states: dict[str, RuleState] = {}

    @property
    @abstractmethod
    def shape(self) -> torch.Size:
        """(out, in), after an ensemble's axis of members."""

    def pull(self, activity: Tensor, error: Tensor) -> Tensor:
        """An error on the output for this activity, carried back to the activity. A decoder's weights need it."""
        raise NotImplementedError

    @abstractmethod
    def learned_parameters(self) -> dict[str, Tensor]:
        """Those that a rule changes by their gradients."""

    def gradients(self, signal: Signal) -> list[Tensor]:
        """The energy's gradient in each of the `learned_parameters`, summed over the rows."""
        raise NotImplementedError

    def pieces(self) -> "dict[str, Weights]":
        """What in it has a rule of its own, by what follows its name."""
        return {"": self}

    def signals_of_pieces(self, signal: Signal) -> dict[str, Signal]:
        return {"": signal}

    def rule_state(self, owner: str, dtype: torch.dtype | None = None) -> RuleState:
        """The state of a local rule, on the weights' device, and by default in their dtype."""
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
