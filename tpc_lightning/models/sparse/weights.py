"""The weights of a sparse network, and the rule lateral on them.

For a code z, its frame x and the next code z', with g = L z and n = ridge + zᵀ g:

    W_F += (x - W_F z) gᵀ / n        W_H += (z' - W_H z) gᵀ / n        L -= g gᵀ / n
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.core.allocation import new_zeros
from tpc_lightning.core.linalg import device_for, precise, subtract_gram

from .codes import Code, as_units

# Up to this ridge, stored codes are sharp enough to be told from all others.
_SHARP_RIDGE = 1e-5
_MATRICES = ("recurrent", "readout", "labels", "lateral")


class CodeWeights(nn.Module):
    """A sparse network's four matrices, with a row for each unit, so that a product with a code sums a few rows.

    Attributes:
        recurrent: W_H. It gives the mean of the codes that followed, where an end counts as none.
        readout: W_F. It gives the frame.
        labels: Further outputs: 1 for a sequence's first frame, and then any signature of the frame.
        lateral: L, always in float64.
        widths: Each number of units that it has had.
        active: The number of units in a code.
        ridge: That of the first lesson, which is part of L.
    """

    recurrent: Tensor
    readout: Tensor
    labels: Tensor
    lateral: Tensor

    def __init__(self, pixels: int, labels: int) -> None:
        super().__init__()
        for name, outputs in zip(_MATRICES, (0, pixels, labels, 0), strict=True):
            self.register_buffer(name, torch.zeros(0, outputs, dtype=torch.float64 if name == "lateral" else None))
        self.widths, self.active, self.ridge = list[int](), 0, 0.0
        self._derived: dict[Callable[[Any], Any], Any] = {}

    @property
    def width(self) -> int:
        return len(self.lateral)

    @property
    def spare(self) -> float:
        """The capacity that is left: the number of units minus the number of stored codes."""
        return float(self.lateral.trace())

    @property
    def is_sharp(self) -> bool:
        return self.ridge <= _SHARP_RIDGE

    def times(self, codes: Sequence[Code], matrix: Tensor) -> Tensor:
        """Multiply each code by a matrix of (units, outputs)."""
        return nn.functional.embedding_bag(as_units(codes).to(matrix.device), matrix, mode="sum")

    def activity(self, codes: Sequence[Code | None]) -> Tensor:
        """Return the codes as rows of 0 and 1, (codes, units). None has no active unit."""
        activity = torch.zeros(len(codes), self.width)
        rows = [row for row, code in enumerate(codes) if code]
        if rows:
            activity[torch.tensor(rows)[:, None], as_units([code for code in codes if code])] = 1
        return activity.to(self.readout)

    def showings(self, codes: Sequence[Code]) -> list[int]:
        """Count how often each code was learned. Its lateral energy zᵀ L z is the ridge over that count."""
        units = as_units(codes).to(self.lateral.device)
        energies = self.lateral[units[:, :, None], units[:, None, :]].sum((1, 2))
        return (self.ridge / energies.clamp_min(1e-9 * self.ridge)).round().long().tolist()

    def gains(self, codes: Sequence[Code]) -> Tensor:
        """Return L z / ridge for each code z.

        For a stored z, its product with z is 1 over the showings, and with any other stored code 0.
        """
        return self.times(codes, self.lateral) / self.ridge

    def least_novelty(self, codes: Sequence[Code]) -> float:
        """Return the least squared distance of any of these codes from the span of the stored and earlier ones."""
        factor, failure = torch.linalg.cholesky_ex(self.times(codes, self.times(codes, self.lateral).mT.contiguous()))
        return 0.0 if failure else float(factor.diagonal().min()) ** 2

    def derived(self, make: Callable[[Any], Any]) -> Any:
        """Return `make(self)`, cached until the weights change."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def grow(self, width: int) -> None:
        """Add units, which have no weights yet, and are all new to L."""
        old, size = self.width, self.readout.element_size()
        needed = width * (width * (8 + size) + size * self.readout.shape[1])
        fix = "learn fewer frames, or lower the resolution"
        check_memory(f"A sparse network of {width:,} units", needed, fix, self.readout.device)
        self._derived, grown = {}, {}
        for name in _MATRICES:
            before = getattr(self, name)
            grown[name] = new_zeros(before, (width, width if name in ("recurrent", "lateral") else before.shape[1]))
            grown[name][:old, : before.shape[1]] = before
        grown["lateral"].diagonal()[old:] = 1
        self._buffers.update(grown)
        self.widths.append(width)

    def learn(self, codes: Sequence[Code], successors: Sequence[Code | None], frames: Tensor, labels: Tensor) -> None:
        """Learn a block of codes in one update, which equals an update for each in turn."""
        self._derived, novel = {}, self.times(codes, self.lateral)
        overlaps = self.times(codes, novel.mT.contiguous())
        overlaps.diagonal().add_(self.ridge)
        factor = torch.linalg.cholesky(overlaps)
        whitened = torch.linalg.solve_triangular(factor, novel, upper=False)
        gains = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        gains = gains.to(self.readout.dtype).to(self.readout.device)
        for matrix, targets in (
            (self.recurrent, self.activity(successors)),
            (self.readout, frames),
            (self.labels, labels),
        ):
            matrix.addmm_(gains.mT, targets.to(matrix) - self.times(codes, matrix))
        subtract_gram(self.lateral, whitened)

    def link(self, code: Code, successor: Code) -> None:
        """Give `code` this successor, as if its last showing had been learned with it and not as an end."""
        gains = self.gains([code]).to(self.recurrent.dtype).to(self.recurrent.device)
        self.recurrent[:, list(successor)] += gains.mT

    def remaining_energies(self, codes: Sequence[Code], successors: Sequence[Code | None], frames: Tensor) -> Tensor:
        """Return the sums of the squared errors on the frames and on the next codes."""
        errors = frames - self.times(codes, self.readout), self.activity(successors) - self.times(codes, self.recurrent)
        return torch.stack([precise(error.square().sum()).cpu() for error in errors])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        lateral, self._derived = self._buffers.pop("lateral"), {}
        assert lateral is not None
        super()._apply(fn, recurse)
        self._buffers["lateral"] = lateral.to(device_for(torch.float64, self.readout.device))
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, dtype in ("widths", torch.long), ("active", torch.long), ("ridge", torch.float64):
            destination[prefix + name] = torch.tensor(getattr(self, name), dtype=dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if all(prefix + name in state_dict for name in ("widths", "active", "ridge")):
            for name in "widths", "active", "ridge":
                setattr(self, name, state_dict.pop(prefix + name).tolist())
            self._derived, width = {}, max(self.widths, default=0)
            for name in _MATRICES:  # any other shape is left for torch to report as a mismatch
                own = getattr(self, name)
                setattr(self, name, own.new_empty(width, width if name in ("recurrent", "lateral") else own.shape[1]))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
