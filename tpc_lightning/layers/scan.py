"""The scan: a linear recurrence over time, in which each unit sees only its own past."""

from typing import Protocol

import torch
from torch import Tensor


class Scan(Protocol):
    def __call__(self, factors: Tensor, state: Tensor, drives: Tensor, reverse: bool = False) -> Tensor:
        """Return each x = factors ⊙ x̂ + drive, from `state` on, for drives of (time, ..., sequences, units).

        With `reverse`, it goes from the last time to the first.
        """


def plain_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool = False) -> Tensor:
    """Scan by a loop over time, which autograd can follow."""
    order = slice(None, None, -1 if reverse else 1)
    return torch.stack([state := torch.addcmul(drive, factors, state) for drive in drives.unbind()[order]][order])
