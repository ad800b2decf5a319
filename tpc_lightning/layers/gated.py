"""Gated layers, which `DeepTPC` stacks.

A layer's state is h = keep ⊙ ĥ + add, where ĥ is its state at the frame before. `keep` and `add` depend only on the
layer above. So each unit sees only its own past, all the frames of a chunk take one scan, and traces are exact.
"""

import math
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.core.autograd import recording, slope
from tpc_lightning.core.inheritance import is_outdated
from tpc_lightning.core.weights.learned import Weights

from .gate_traces import GateWeights
from .products import Linear

__all__ = ["GatedBlock", "GatedLayer"]

# The first time constants, in frames.
_SHORTEST, _LONGEST = 1.25, 8.0


class GatedLayer(Weights):
    """The base of the layers of a `DeepTPC`. Subclass it, and write `predict`, and `gates` if you like.

    Any parameters and modules that you give it are learned from the layer's own error, by autograd within the layer.
    It is always in evaluation mode, as inference needs an energy that holds still.

    Args:
        width: The number of units, which all the layers of a network share.
        drives: How many linear functions of the layer above each unit's `gates` take.

    Attributes:
        entry: The matrix that gives the drives, and that learns by traces. The first drive starts with offsets whose
            sigmoids are spread from 0.8 to 1/8.
    """

    label = "layer"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_outdated(cls, "slopes", "gates"):
            cls.slopes = GatedLayer._slopes_by_autograd  # type: ignore[method-assign]

    def __init__(self, width: int, drives: int = 2) -> None:
        super().__init__()
        self.width = check_count("width", width)
        self.entry = GateWeights(width, check_count("drives", drives) * width)
        self.entry.offset[:width] = (
            torch.logspace(math.log10(_SHORTEST), math.log10(_LONGEST), width).reciprocal().logit()
        )

    def normalize(self, above: Tensor) -> Tensor:
        """Return what the gates take of the activity above. By default it is its LayerNorm."""
        return layer_norm(above)

    def gates(self, *drives: Tensor) -> tuple[Tensor, Tensor]:
        """Return `keep` and `add` from the drives, each of (rows, width). A unit may use only its own drives.

        It may use no parameter. By default the sigmoid of the first drive says how far the state moves to the second.
        """
        gate = drives[0].sigmoid()
        return 1 - gate, gate * drives[1]

    @abstractmethod
    def predict(self, above: Tensor, normed: Tensor, state: Tensor) -> Tensor:
        """Return the layer's expected activity. All are (rows, width), and each row is on its own.

        In a network with a `patch`, they are (rows, down, across, width).

        Args:
            above: The activity of the layer above.
            normed: The same, after `normalize`.
            state: The layer's state h at this frame.
        """

    def slopes(self, drives: Tensor, keep: Tensor, before: Tensor, state: Tensor) -> Tensor:
        """Return the derivative of the state in each of its drives, which lie side by side."""
        slopes = torch.empty_like(drives)
        by_gate, by_candidate = slopes.split(self.width, -1)
        torch.sub(keep.new_ones(()), keep, out=by_candidate)
        torch.sub(drives[..., self.width :], state, out=by_gate).mul_(by_candidate)
        return slopes

    @property
    def shape(self) -> torch.Size:
        return torch.Size([self.width, self.width])

    def train(self, mode: bool = True) -> Self:
        super().train(False)
        self.training = mode
        return self

    def learned_parameters(self) -> dict[str, Tensor]:
        named = self.named_parameters()
        return {name: one for name, one in named if one.requires_grad and not name.startswith("entry.")}

    def check_gates(self) -> None:
        """Refuse `gates` for which the traces would be wrong, by trying them on two rows of drives."""
        name, count = type(self).__name__, self.entry.shape[0] // self.width
        if type(self).gates is GatedLayer.gates and count != 2:
            raise InputError(f"{name} has {count} drives, but the usual gates take 2; write gates for it.")
        drives = torch.linspace(-1, 1, 2 * count * self.width).to(self.entry.weight).view(count, 2, self.width)
        moved = drives.clone()
        moved[:, 0, 0] += 1
        with recording():
            before, after = self.gates(*drives), self.gates(*moved)
        if not all(isinstance(one, Tensor) and one.shape == drives.shape[1:] for one in before):
            raise InputError(f"{name}.gates must return two tensors of a drive's shape; expand a constant to that.")
        if any(one.requires_grad for one in before):
            raise InputError(f"{name}.gates uses a parameter, which would have no trace; make it a further drive.")
        if not all(
            torch.equal(one.flatten()[1:], other.flatten()[1:]) for one, other in zip(before, after, strict=True)
        ):
            raise InputError(f"{name}.gates mixes units or rows, so no trace could follow it; do that in predict.")

    def _slopes_by_autograd(self, drives: Tensor, keep: Tensor, before: Tensor, state: Tensor) -> Tensor:
        def moved(drives: Tensor, before: Tensor) -> Tensor:
            keep, add = self.gates(*drives.split(self.width, -1))
            return keep * before + add

        return slope(moved, drives, before)


class GatedBlock(GatedLayer):
    """The built-in layer, which mixes its state into the activity above and then applies an MLP.

    With z above it and u the LayerNorm of z, it expects y + MLP(y), for y = z + O (h ⊙ silu(M u)).

    Args:
        width: The number of units.
        expansion: How many times as many the MLP has.
    """

    def __init__(self, width: int, expansion: int = 2) -> None:
        super().__init__(width)
        inner = check_count("expansion", expansion) * width
        self.mix, self.exit = Linear(width, width), Linear(width, width)
        self.expand, self.contract = Linear(width, inner, rectifies=True), Linear(inner, width)

    def predict(self, above: Tensor, normed: Tensor, state: Tensor) -> Tensor:
        mixed = above + self.exit(state * nn.functional.silu(self.mix(normed)))
        return mixed + self.contract(self.expand(self.normalize_for_mlp(mixed)))

    def normalize_for_mlp(self, mixed: Tensor) -> Tensor:
        return layer_norm(mixed)


def layer_norm(activity: Tensor) -> Tensor:
    """Give each row a mean of 0 and a deviation of 1. It has no gain or bias, as a matrix with a bias follows it."""
    return nn.functional.layer_norm(activity, activity.shape[-1:])
