"""The scan: a linear recurrence over time, in which each unit sees only its own past."""

from itertools import repeat
from typing import Protocol

import torch
from torch import Tensor

#: Smaller values may count as zero, as products with subnormal numbers are a hundred times slower on a CPU.
NEGLIGIBLE = 1e-20


class Scan(Protocol):
    def __call__(self, factors: Tensor, state: Tensor, drives: Tensor, reverse: bool = False) -> Tensor:
        """Return each x = factors ⊙ x̂ + drive, from `state` on, for drives of (time, ..., sequences, units).

        The factors have an axis of time too if they change. With `reverse`, it goes from the last time to the first.
        """


def plain_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool = False) -> Tensor:
    """Scan by a loop over time, which autograd can follow."""
    order = slice(None, None, -1 if reverse else 1)
    each = factors.unbind()[order] if factors.ndim == drives.ndim else repeat(factors)
    steps = zip(each, drives.unbind()[order], strict=False)
    return torch.stack([state := torch.addcmul(drive, factor, state) for factor, drive in steps][order])
