"""The matrix that predicts the frame from hidden activity, which may be kept in a basis of the frames."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.allocation import new_zeros
from tpc_lightning.core.linalg import precise
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks
from tpc_lightning.core.weights.basis import extended, needed_directions, was_widened
from tpc_lightning.core.weights.synapses import Synapses


class Readout(Synapses):
    """The readout matrix W_F, held whole, or as W = Q V with Q an orthonormal basis of the frames seen so far.

    The second form is exact from zero weights under the Hebbian rules, since every error lies in the frames' span.
    `weight` is W or V, and `output_basis` is Q or None.
    """

    output_basis: Tensor | None

    def __init__(self, weight: Tensor, output_basis: Tensor | None = None) -> None:
        super().__init__(weight)
        self.register_buffer("output_basis", output_basis)

    @classmethod
    def zeros(cls, outputs: int, inputs: int) -> "Readout":
        return cls(torch.zeros(0, inputs), torch.zeros(outputs, 0))

    @property
    def shape(self) -> torch.Size:
        return super().shape if self.output_basis is None else torch.Size([len(self.output_basis), self.inputs])

    @property
    def storage(self) -> str:
        return "dense" if self.output_basis is None else "basis"

    @property
    def coordinate_system(self) -> object:
        return self.output_basis

    def reduced(self) -> tuple[Synapses, Tensor] | None:
        return (
            (Synapses(self.weight.detach()), self.output_basis)
            if self.output_basis is not None and len(self.weight)
            else None
        )

    def forward(self, activity: Tensor) -> Tensor:
        outputs = activity @ self.weight.mT
        return outputs if self.output_basis is None else outputs @ self.output_basis.mT

    def transposed(self, error: Tensor) -> Tensor:
        return (error if self.output_basis is None else error @ self.output_basis) @ self.weight

    def dense(self) -> Tensor:
        if self.output_basis is None:
            return self.weight.detach()
        self.check_copies_fit(1)
        return self.output_basis @ self.weight if len(self.weight) else new_zeros(self.weight, self.shape)

    def whole(self) -> Tensor:
        if self.output_basis is not None:
            self._hold(self.dense(), None)
        return super().whole()

    def admit_outputs(self, frames: Tensor, ranks: Ranks = ONE_PROCESS) -> None:
        """Extend the basis, alike on all ranks, to span these frames.

        W is held whole once two factors would outweigh it.
        """
        if (basis := self.output_basis) is None:
            return
        if was_widened(basis):
            basis, triangle = ranks.from_first(partial(torch.linalg.qr, basis), basis)
            self._hold(triangle @ self.weight, basis)
        new = needed_directions(frames, basis, ranks)
        if added := new.shape[1]:
            self._hold(torch.cat([self.weight, self.weight.new_zeros(added, self.inputs)]), extended(basis, new))
            if len(self.weight) * sum(self.shape) > self.shape.numel():
                self.whole()

    def output_span(self) -> Tensor:
        return super().output_span() if self.output_basis is None else precise(self.output_basis)

    def _hold(self, weight: Tensor, output_basis: Tensor | None) -> None:
        self._replace(weight, None)
        self.output_basis = output_basis

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (weight := state_dict.get(prefix + "weight")) is not None:
            basis = state_dict.get(prefix + "output_basis")
            # Any other shape is left for torch to report as a mismatch.
            if (weight.shape if basis is None else (len(basis), weight.shape[-1])) == self.shape:
                self._hold(self._room_like(weight), None if basis is None else self._room_like(basis))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
