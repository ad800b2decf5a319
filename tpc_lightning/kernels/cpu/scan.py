"""The scan of a leaky layer over time.

The kernel sees a complex number as two neighbouring real ones. Then λ x is a ⊙ x + b ⊙ x', where x' has the two of each
pair swapped, a is (Re λ, Re λ), and b is (-Im λ, Im λ).
"""

from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.core.allocation import Array

from .arrays import array_of
from .compiling import kernel
from .matrices import first_of
from .simd import at, lanes, load, store, swap_pairs, zeros


def scan(poles: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Run the linear recurrence of one network over time, as `plain_scan` does."""
    states = drives.new_empty(drives.shape)
    if states.numel():
        _scan(_real(states), _factors(poles), _real(state), _real(drives), reverse)
    return states


def _real(numbers: Tensor) -> Array:
    """View complex numbers as pairs of real ones. It is the same memory, if that is contiguous."""
    array = array_of(numbers)
    return array.view(array.real.dtype)


def _factors(poles: Tensor) -> Array:
    """Return a row for a and, for a complex λ, one for b."""
    own = array_of(poles)
    if poles.is_complex():
        own = np.concatenate([own.real * (1 + 1j), own.imag * (-1 + 1j)], dtype=own.dtype)
    return own.view(own.real.dtype)


@kernel("leaky units")
def _scan(states: Any, factors: Any, first: Any, drives: Any, reverse: bool) -> None:
    (times, rows, units), a = states.shape, first_of(factors)
    like, has_pairs = zeros(a), len(factors) > 1
    for done in range(times * rows):
        row = times * rows - 1 - done if reverse else done
        now, drive = at(first_of(states), row * units), at(first_of(drives), row * units)
        before = (
            at(now, (rows if reverse else -rows) * units) if done >= rows else at(first_of(first), row % rows * units)
        )
        for j in range(0, units, lanes(like)):
            x = load(like, at(before, j), units - j)
            moved = load(like, at(a, j), units - j) * x + load(like, at(drive, j), units - j)
            if has_pairs:
                moved += load(like, at(a, units + j), units - j) * swap_pairs(x)
            store(moved, at(now, j), units - j)
