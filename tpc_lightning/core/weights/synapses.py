"""One weight matrix, with the state that rules keep for it."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.core.allocation import new_zeros
from tpc_lightning.core.lateral import in_new_coordinates
from tpc_lightning.core.linalg import add_product, precise, precise_product, row_space
from tpc_lightning.core.rules import EXACT, LATERAL
from tpc_lightning.core.steps import Signal

from .basis import extended, new_directions, was_widened
from .learned import Weights

ROWS_BEHIND = (
    "The fit was cut short before its ranks had exchanged their rows, so each has only a part of what was learned; "
    "go on from the last checkpoint."
)


class Synapses(Weights):
    """A weight matrix W of (out, in), used through its products and its updates.

    It is held whole, or as W = V Qᵀ with Q an orthonormal basis of the inputs seen so far. The second form
    is exact from zero weights, under any rule whose updates are sums of e aᵀ.

    Args:
        weight: The first W, or V.
        basis: Q, of (in, rank), or None if `weight` is W.
    """

    # Only this folder reads `weight` and `basis`, so that no other code depends on the form.
    basis: Tensor | None
    state_is_shared_out = rows_are_behind = False  # see `RowShare`

    def __init__(self, weight: Tensor, basis: Tensor | None = None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.register_buffer("basis", basis)
        self.inputs = weight.shape[-1] if basis is None else len(basis)

    @classmethod
    def zeros(cls, outputs: int, inputs: int) -> "Synapses":
        return cls(torch.zeros(outputs, 0), torch.zeros(inputs, 0))

    @property
    def shape(self) -> torch.Size:
        return torch.Size([*self.weight.shape[:-1], self.inputs])

    @property
    def storage(self) -> str:
        return "dense" if self.basis is None else "basis"

    @property
    def is_zero(self) -> bool:
        return not self.weight.any()

    def forward(self, activity: Tensor) -> Tensor:
        """Return W a for each row a: from (batch, in) to (batch, out)."""
        return (activity if self.basis is None else activity @ self.basis) @ self.weight.mT

    def transposed(self, error: Tensor) -> Tensor:
        """Return Wᵀ e for each row e: from (batch, out) to (batch, in)."""
        back = error @ self.weight
        return back if self.basis is None else back @ self.basis.mT

    def input_grad(self, activity: Tensor, error: Tensor) -> Tensor:
        return self.transposed(error)

    def learned_parameters(self) -> dict[str, Tensor]:
        self.whole()
        return {"weight": self.weight}

    def gradients(self, signal: Signal) -> list[Tensor]:
        return [(signal.error.mT @ signal.activity).neg_()]

    def add_outer(self, error: Tensor, activity: Tensor) -> None:
        """Add Σ e aᵀ, summed over the rows, to W."""
        add_product(self.whole(), error.mT, activity)

    def dense(self) -> Tensor:
        """Return W as one tensor of (out, in). Do not change it."""
        if self.basis is None:
            return self.weight.detach()
        self.check_copies_fit(1)
        return self.weight @ self.basis.mT if self.basis.numel() else new_zeros(self.weight, self.shape)

    def holding(self, matrix: Tensor) -> Self:
        """Return weights of this kind whose `dense` form is the matrix."""
        return type(self)(matrix)

    def whole(self) -> Tensor:
        """Return W as a contiguous tensor to change in place. From now on it is held whole."""
        if (basis := self.basis) is not None:
            self._change_basis(self.dense(), None, basis.mT)
        if not self.weight.is_contiguous():
            self._replace(self.weight.contiguous(), None)
        return self.weight.detach()

    def rows(self) -> Tensor:
        """Return W's rows, to change in place. They multiply `coordinates`, and each predicts one output."""
        return self.weight.detach()

    def coordinates(self, activity: Tensor) -> Tensor:
        """Return activities in the coordinates that `rows` takes, in float64. Call `admit` first."""
        return precise(activity) if self.basis is None else precise_product(activity, self.basis)

    def admit(self, activity: Tensor) -> None:
        """Extend the basis to span these activities. W is held whole once two factors would outweigh it."""
        if self.basis is None:
            return
        if not self.basis.shape[1] and 2 * len(activity) > self.inputs:
            self.whole()
            return
        if was_widened(self.basis):
            basis, triangle = torch.linalg.qr(self.basis)
            self._change_basis(self.weight @ triangle.mT, basis, triangle.mT)
        if added := (new := new_directions(activity, self.basis)).shape[1]:
            if record := self.states.get(EXACT):
                record["inputs"] = nn.functional.pad(record["inputs"], (0, added))
            if record := self.states.get(LATERAL):
                record["root"] = nn.functional.pad(record["root"], (0, added, 0, added))
                record["root"].diagonal()[-added:] = 1
            wider = new_zeros(self.weight, (len(self.weight), self.weight.shape[1] + added))
            wider[:, :-added] = self.weight
            self._replace(wider, extended(self.basis, new))
            if 2 * self.basis.shape[1] > self.inputs:
                self.whole()

    def drop_records(self, but: str | None) -> None:
        """Forget what `exact` and `lateral` know of past inputs, as it no longer holds once another rule has acted."""
        for owner in {EXACT, LATERAL} - {but}:
            self.states.pop(owner, None)

    @property
    def coordinate_system(self) -> object:
        """A token that stays the same object for as long as `coordinates` keeps its meaning."""
        return self.basis

    def reduced(self) -> "tuple[Synapses, Tensor] | None":
        """Return the matrix that gives its outputs' coordinates in a basis, and that basis, or None if it has none."""
        return None

    def input_span(self) -> Tensor:
        """Return orthonormal columns, in float64, that span the inputs which have been learned."""
        if self.basis is not None:
            return precise(self.basis)
        record = self.states.get(EXACT)
        return row_space(record["inputs"].to(self.weight) if record else self.weight)[0]

    def output_span(self) -> Tensor:
        """Return orthonormal columns, in float64, that span all that it can predict."""
        return row_space(self.weight.mT)[0]

    def check_copies_fit(self, copies: int) -> None:
        size = copies * self.shape.numel() * self.weight.element_size()
        fix = "lower the resolution or hidden, or use a single layer with rule normalized or exact"
        check_memory(f"Dense weights of {self.shape[-2]:,} x {self.inputs:,}", size, fix, self.weight.device)

    def _change_basis(self, weight: Tensor, basis: Tensor | None, to_new: Tensor) -> None:
        """Switch to a new basis, and convert the records that `exact` and `lateral` keep of the inputs to it."""
        if record := self.states.get(EXACT):
            record["inputs"] = record["inputs"] @ precise(to_new).to(record["inputs"])
        if record := self.states.get(LATERAL):
            check_memory("The lateral weights", 16 * to_new.shape[1] ** 2, "lower the resolution", weight.device)
            record["root"] = in_new_coordinates(record["root"], to_new)
        self._replace(weight, basis)

    def _replace(self, weight: Tensor, basis: Tensor | None) -> None:
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.basis = basis

    def _room_like(self, stored: Tensor) -> Tensor:
        """Allocate a tensor to load `stored` into, with the same strides.

        Rounding follows the strides, and a resumed run should not differ.
        """
        return torch.empty_like(stored, dtype=self.weight.dtype, device=self.weight.device)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self.rows_are_behind:
            raise InputError(f"These weights cannot be saved. {ROWS_BEHIND}")
        if self.state_is_shared_out:
            warn(
                "During this fit each rank holds only its part of Adam's moments, so these weights come without them; "
                "to go on learning from a file, write it with trainer.save_checkpoint."
            )
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (weight := state_dict.get(prefix + "weight")) is not None:
            basis = state_dict.get(prefix + "basis")
            inputs = weight.shape[-1] if basis is None else len(basis)
            # Any other shape is left for torch to report as a mismatch.
            if (*weight.shape[:-1], inputs) == (*self.weight.shape[:-1], self.inputs):
                self._replace(self._room_like(weight), None if basis is None else self._room_like(basis))
            self.state_is_shared_out = self.rows_are_behind = False
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
