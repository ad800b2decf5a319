"""Leaving out inputs that are always zero, such as the margins of digits. Adam never moves their weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tpc_lightning.memory.allocation import Array, aligned_zeros

from .arrays import padded

# Packing a weight and its moments, and putting them back, takes about as long as this many of its updates.
_UPDATES_TO_PACK = 16


def pack_inputs(inputs: Array, mean: Array, square: Array, updates: int) -> Array | None:
    """Move the inputs whose weights can change to the front, and return their places, or None where that does not pay.

    `updates` are those of one pass, so that the rounding does not depend on how passes are grouped into calls.
    """
    if mean.size == 0 or updates <= _UPDATES_TO_PACK:
        return None
    silent = np.flatnonzero(~inputs[:, : mean.shape[1]].any(0))
    # The moments that earlier data left go on decaying, and moving their weights.
    still = silent[~(mean[:, silent].any(0) | square[:, silent].any(0))]
    if updates * len(still) <= _UPDATES_TO_PACK * mean.shape[1] or len(still) == mean.shape[1]:
        return None
    moving = np.delete(np.arange(mean.shape[1]), still)
    inputs[:, : len(moving)] = inputs[:, moving]
    inputs[:, len(moving) :] = 0
    return moving


@contextmanager
def packed(matrices: list[Array], columns: Array | None) -> Iterator[list[Array]]:
    """These columns of each matrix, side by side. Changes to them are written back."""
    if columns is None:
        yield matrices
        return
    copies = [aligned_zeros((len(each), padded(len(columns), each.dtype)), each.dtype) for each in matrices]
    for copy, matrix in zip(copies, matrices, strict=True):
        copy[:, : len(columns)] = matrix[:, columns]
    yield copies
    for copy, matrix in zip(copies, matrices, strict=True):
        matrix[:, columns] = copy[:, : len(columns)]
