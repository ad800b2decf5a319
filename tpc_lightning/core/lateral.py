"""Recursive least squares, as lateral weights L that learn to cancel each activity that they have met.

L starts as the identity. For an activity a with the error e, g = L a is what is new in a, and

    n = ridge + aᵀ g        W += e gᵀ / n        L -= g gᵀ / n

L is held as a square root, L = S Sᵀ, in float64 (Potter 1963; Andrews 1968 for several rows at once). That keeps it
positive, however small it gets and however long it learns.

A ridge of 0 stands for a tiny one: 1e-8 times the first activity's squared norm, or 1e-10 times in float64. A batch
counts as all its rows, and not as their mean. Several ranks give what one process gives.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.base.memory_limit import check_memory

from .allocation import new_zeros
from .linalg import add_product, precise

#: This many rows are taken in together.
BLOCK = 96
# What a ridge of 0 stands for, as a share of the first activity's squared norm. With less, weights would grow on
# the frames' rounding until their own rounding spoiled the prediction.
_TINY, _TINY_IN_FLOAT32 = 1e-10, 1e-8
# Under forgetting, L is cut back to the identity's size whenever it may have grown this much.
_MOST_GROWTH = 4.0


class Novelty(NamedTuple):
    """The part of some rows of activity A that is new to the lateral weights, in factored form.

    Attributes:
        directions: (in, rows), which is L Aᵀ C⁻ᵀ.
        factor: (rows, rows), the lower triangle C with C Cᵀ = ridge · I + A L Aᵀ.
    """

    directions: Tensor
    factor: Tensor

    def whitened(self, error: Tensor) -> Tensor:
        """Return C⁻¹ e for errors of (rows, out). The weights change by its product with the `directions`."""
        if error.shape[-2] == 1:
            return error / self.factor
        return torch.linalg.solve_triangular(self.factor, error, upper=False)


class LateralWeights:
    """A matrix's lateral weights, which live in a rule's state. They start at the first activity that is not zero."""

    def __init__(self, state: dict[str, Any], ridge: float, dtype: torch.dtype) -> None:
        """Wrap a rule's state. `dtype` is that of the weights."""
        self.state, self._ridge, self._tiny = state, ridge, _TINY if dtype == torch.float64 else _TINY_IN_FLOAT32
        if state and ridge and ridge != state["given_ridge"]:
            state["given_ridge"] = ridge
            warn(
                f"These lateral weights began with a ridge of {float(state['ridge'].max()):g}, which stays; "
                f"for a ridge of {ridge:g}, make a new memory."
            )

    def change_for(self, error: Tensor, activity: Tensor) -> Tensor:
        """Take in any number of rows, and return the weight change that fits them and all earlier ones."""
        change = None
        for errors, rows in zip(error.split(BLOCK, -2), activity.split(BLOCK, -2), strict=True):
            novelty = self.take_in(rows)
            left = errors if change is None else errors - rows @ change.mT
            own = novelty.whitened(left).mT @ novelty.directions.mT
            change = own if change is None else change.add_(own)
        assert change is not None
        return change

    def rounded_change_for(self, error: Tensor, activity: Tensor, weights: Tensor) -> Tensor:
        """Return `change_for` in the weights' dtype, and carry the rounding error over to the next call.

        Late changes are too small for float32, and would otherwise be lost.
        """
        if weights.dtype == torch.float64:
            return self.change_for(error, activity)
        error, activity = precise(error), precise(activity)
        if (dropped := self.state.get("dropped")) is None:
            wanted = self.change_for(error, activity)
        else:
            wanted = self.change_for(error - activity @ dropped.mT, activity).add_(dropped)
        change = wanted.to(weights.dtype).to(weights.device)
        self.state["dropped"] = wanted - (precise(weights + change) - precise(weights))
        return change

    def take_in(self, activity: Tensor) -> Novelty:
        """Update the lateral weights to cancel a few rows of activity, and return what was new in them."""
        root, ridge = self._root_and_ridge(activity)
        through, least = activity @ root, ridge.sqrt()
        if (rows := activity.shape[-2]) == 1:
            factor = (ridge + through.square().sum(-1, keepdim=True)).sqrt()
            directions, step = root @ through.mT / factor, through / (factor + least)
        else:  # by QR, since forming A L Aᵀ would drown a tiny ridge in rounding
            diagonal = least * torch.eye(rows, dtype=root.dtype, device=root.device)
            basis, triangle = torch.linalg.qr(torch.cat([through.mT, diagonal], -2))
            signs = triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
            factor, directions = triangle.mT * signs, root @ (basis[..., :-rows, :] * signs)
            step = torch.linalg.solve_triangular(factor + diagonal, through, upper=False)
        add_product(root, -directions, step)
        return Novelty(directions, factor)

    def cancel(self, activity: Tensor) -> None:
        """Record inputs that are already learned, so that later updates leave their predictions unchanged."""
        for rows in activity.split(BLOCK, -2):
            self.take_in(rows)

    def forget(self, factor: float) -> None:
        """Discount all earlier activity by `factor`. L never grows much beyond its first size in any direction."""
        if factor == 1 or not self.state:
            return
        root = self.state["root"].mul_(factor**-0.5)
        self.state["growth"] /= factor
        if self.state["growth"] > _MOST_GROWTH:
            directions, sizes, _ = torch.linalg.svd(root)
            root.copy_(directions * sizes.clamp_max(1).unsqueeze(-2))
            self.state["growth"] = 1.0

    def _root_and_ridge(self, activity: Tensor) -> tuple[Tensor, Tensor]:
        state, (*members, _, width) = self.state, activity.shape
        if not state:
            size = 8 * activity.shape[:-2].numel() * width**2
            check_memory("The lateral weights", size, "lower hidden, context or the resolution", activity.device)
            root = new_zeros(activity, (*members, width, width))
            root.diagonal(dim1=-2, dim2=-1).fill_(1)
            ridge = activity.new_full((*members, 1, 1), self._ridge)
            state.update(root=root, ridge=ridge, given_ridge=self._ridge, growth=1.0, is_scaled=self._ridge > 0)
        if state["is_scaled"]:
            return state["root"], state["ridge"]
        norms = activity.square().sum(-1, keepdim=True)
        first = norms.gather(-2, (norms > 0).byte().argmax(-2, keepdim=True))
        state["ridge"] = ridge = state["ridge"].where(state["ridge"] > 0, self._tiny * first)
        state["is_scaled"] = bool((ridge > 0).all())
        return state["root"], ridge.where(ridge > 0, 1)


def in_new_coordinates(root: Tensor, to_new: Tensor) -> Tensor:
    """Return the root S for activities that are multiplied by `to_new`, whose rows are orthonormal.

    Any further directions count as all new.
    """
    basis, triangle = torch.linalg.qr(precise(to_new).to(root).mT)  # it may be orthonormal only to float32
    basis *= triangle.diagonal().sign()
    moved = basis @ (root - torch.eye(len(root), dtype=root.dtype, device=root.device)) @ basis.mT
    moved.diagonal().add_(1)
    return moved
