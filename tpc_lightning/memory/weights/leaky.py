"""The weights of a layer in which each unit sees only its own past."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.records import Signal

from .learned import Weights
from .synapses import Synapses

#: What follows the layer's name in that of its time constants.
LEAK = ".leak"
# The bound on |λ|. It is far enough below 1 for rounding never to make a unit grow.
_HIGHEST = 1 - 1e-6

Scan = Callable[[Tensor, Tensor, Tensor], Tensor]


def plain_scan(poles: Tensor, state: Tensor, drives: Tensor) -> Tensor:
    """The state after each of the drives, in a way that autograd can follow."""
    return torch.stack([state := torch.addcmul(drive, poles, state) for drive in drives])


class LeakyWeights(Weights):
    """λ ⊙ ẑ + B u, from the activity [ẑ, u]. Under a complex λ, two neighbouring units are one complex number.

    Its own parameters are those of λ, which are such that |λ| < 1 whatever they become.

    Args:
        poles: λ, of (1, units) or, if it is complex, (1, units / 2). An ensemble's has a first axis of members.
        entry: B, of (units, inputs).

    Attributes:
        radius: The logit of |λ|.
        angle: The angle of a complex λ, or None.
    """

    def __init__(self, poles: Tensor, entry: Tensor) -> None:
        super().__init__()
        self.entry = Synapses(entry.contiguous())
        self.radius = nn.Parameter((poles.abs() / _HIGHEST).logit(1e-30).to(entry), requires_grad=False)
        self.angle = nn.Parameter(poles.angle().to(entry), requires_grad=False) if poles.is_complex() else None

    @property
    def shape(self) -> torch.Size:
        *members, units, inputs = self.entry.shape
        return torch.Size([*members, units, units + inputs])

    @property
    def poles(self) -> Tensor:
        size = _HIGHEST * self.radius.sigmoid()
        return size if self.angle is None else torch.polar(size, self.angle)

    def paired(self, units: Tensor) -> Tensor:
        """The units as one number for each λ, which is complex if λ is."""
        if self.angle is None:
            return units
        pairs = units.unflatten(-1, (self.angle.shape[-1], 2))
        can_view = pairs.stride(-1) == 1 and not any(
            step % 2 for step in (*pairs.stride()[:-1], pairs.storage_offset())
        )
        return torch.view_as_complex(pairs) if can_view else torch.complex(*pairs.unbind(-1))

    def unpaired(self, numbers: Tensor) -> Tensor:
        return numbers if self.angle is None else torch.view_as_real(numbers).flatten(-2)

    def forward(self, activity: Tensor) -> Tensor:
        past, inputs = self._past_and_inputs(activity)
        return self.unpaired(self.poles * self.paired(past)) + self.entry(inputs)

    def run(self, past: Tensor, drives: Tensor, scan: Scan = plain_scan) -> Tensor:
        """From `past` on, each x = λ ⊙ x̂ + drive, for drives of (time, batch, units)."""
        return self.unpaired(scan(self.poles, self.paired(past), self.paired(drives)))

    def pieces(self) -> dict[str, Weights]:
        return {"": self.entry, LEAK: self}

    def signals_of_pieces(self, signal: Signal) -> dict[str, Signal]:
        past, inputs = self._past_and_inputs(signal.activity)
        return {"": Signal(signal.error, inputs), LEAK: Signal(signal.error, past)}

    def learned_parameters(self) -> dict[str, Tensor]:
        return dict(self.named_parameters(recurse=False))

    def gradients(self, signal: Signal) -> list[Tensor]:
        by_pole = torch.linalg.vecdot(self.paired(signal.activity), self.paired(signal.error), dim=-2).unsqueeze(-2)
        by_log_pole = by_pole * self.poles.conj()
        by_radius = -by_log_pole.real * (-self.radius).sigmoid()
        return [by_radius] if self.angle is None else [by_radius, -by_log_pole.imag]

    def dense(self) -> Tensor:
        """The matrix that it equals."""
        identity = torch.eye(self.entry.shape[-2]).to(self.radius)
        return torch.cat([self.unpaired(self.poles * self.paired(identity)).mT, self.entry.dense()], -1)

    def holding(self, matrix: Tensor) -> Self:
        """Weights of this kind whose `dense` form is the matrix."""
        square, entry = self._past_and_inputs(matrix)
        poles = square.diagonal(dim1=-2, dim2=-1)
        if self.angle is not None:
            poles = torch.complex(poles[..., 0::2], square.diagonal(-1, -2, -1)[..., 0::2])
        made = type(self)(poles.unsqueeze(-2), entry)
        if not (made.radius.isfinite().all() and torch.allclose(made.dense(), matrix, atol=1e-6)):
            wanted = (
                "diagonal, with values from 0 to below 1"
                if self.angle is None
                else "zero but for blocks of [[a, -b], [b, a]] on the diagonal, with a² + b² below 1"
            )
            raise InputError(f"Under this recurrence, the first {len(square.mT)} columns must be {wanted}; use dense.")
        return made

    def _past_and_inputs(self, activity: Tensor) -> tuple[Tensor, ...]:
        return activity.tensor_split([self.entry.shape[-2]], -1)
