"""Rows times a large matrix, for recall. On an AMD processor, torch's BLAS takes two to three times as long."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.memory.allocation import aligned_zeros

from .arrays import array_of
from .compiling import kernel
from .matrices import add_scaled, as_matrix, dot, first_of, multiply, row, some_columns, some_rows
from .simd import at
from .threads import on_threads, threads_for

# Blocks of the inputs and of the matrix that stay in cache while they meet.
_INPUTS, _ROWS, _COLUMNS = 128, 64, 1024


def products(rows: Tensor, matrix: Tensor) -> Tensor:
    inputs, weights = array_of(rows.flatten(0, -2)), array_of(matrix)
    out = aligned_zeros((len(inputs), len(weights)), weights.dtype)
    threads = threads_for(max(8, len(inputs)) * weights.size, len(weights))
    ends = [len(weights) * thread // threads for thread in range(threads + 1)]
    spare = np.empty((threads, _INPUTS, _ROWS), weights.dtype)
    on_threads(lambda own: _multiply_rows(out, inputs, weights, spare[own], ends[own], ends[own + 1]), threads)
    return torch.from_numpy(out).view(*rows.shape[:-1], -1)


@kernel("large products")
def _multiply_rows(out: Any, inputs: Any, weights: Any, spare: Any, first: int, end: int) -> None:
    length = weights.shape[1]
    if len(inputs) == 1:  # one row after the other is what the processor fetches ahead best
        for i in range(first, end):
            for j in range(0, length, 8 * _COLUMNS):  # shorter sums gather less rounding
                count = min(8 * _COLUMNS, length - j)
                out[0, i] += dot(at(first_of(inputs), j), at(row(as_matrix(weights), i), j), count)
        return
    for j in range(0, length, _COLUMNS):
        for b in range(0, len(inputs), _INPUTS):
            some = some_columns(some_rows(as_matrix(inputs), b, _INPUTS), j, min(_COLUMNS, length - j))
            for i in range(first, end, _ROWS):
                block = some_columns(some_rows(as_matrix(weights), i, min(_ROWS, end - i)), j, some.columns)
                multiply(as_matrix(spare), some, block)
                for k in range(some.rows):
                    add_scaled(at(row(as_matrix(out), b + k), i), row(as_matrix(spare), k), 1.0, block.rows)
