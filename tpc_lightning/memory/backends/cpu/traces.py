"""A leaky layer's loops over time. Each row of traces goes through many frames while it is in cache.

The kernels see a complex number as two neighbouring real ones. Then λ x is a ⊙ x + b ⊙ x', where x' has the two of each
pair swapped, a is (Re λ, Re λ), and b is (-Im λ, Im λ).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.memory.allocation import Array

from .arrays import array_of
from .compiling import kernel
from .matrices import first_of
from .simd import at, lanes, load, store, swap_pairs, zeros
from .threads import on_threads, threads_for


def scan(poles: Tensor, state: Tensor, drives: Tensor) -> Tensor:
    """`plain_scan`, for one network."""
    states = drives.new_empty(drives.shape)
    if states.numel():
        _scan(_real(states), _factors(poles), _real(state), _real(drives))
    return states


def follow_inputs(traces: Tensor, poles: Tensor, errors: Tensor, inputs: Tensor) -> Tensor:
    """`traces.follow_inputs`, for one network."""
    sums, width = traces.new_zeros(1 + poles.is_complex(), *traces.shape[1:]), traces.shape[1]
    threads = threads_for(2 * len(errors) * traces.numel(), width)
    ends = [width * thread // threads for thread in range(threads + 1)]
    if traces.numel():
        given = _real(traces), _real(sums), _factors(poles), _real(errors), array_of(inputs)
        on_threads(lambda own: _follow(*given, ends[own], ends[own + 1]), threads)
    if not poles.is_complex():
        return -sums[0]
    return torch.complex(-sums[0].real - sums[0].imag, sums[1].real - sums[1].imag)


def _real(numbers: Tensor) -> Array:
    """The same memory, if it is contiguous."""
    array = array_of(numbers)
    return array.view(array.real.dtype)


def _factors(poles: Tensor) -> Array:
    """Rows of a and, for a complex λ, of b and of the real unit."""
    own = array_of(poles)
    if poles.is_complex():
        own = np.concatenate([own.real * (1 + 1j), own.imag * (-1 + 1j), np.ones_like(own)], dtype=own.dtype)
    return own.view(own.real.dtype)


@kernel("leaky units")
def _scan(states: Any, factors: Any, first: Any, drives: Any) -> None:
    (times, rows, units), a = states.shape, first_of(factors)
    like, has_pairs = zeros(a), len(factors) > 1
    for row in range(times * rows):
        now, drive = at(first_of(states), row * units), at(first_of(drives), row * units)
        before = at(now, -rows * units) if row >= rows else at(first_of(first), row * units)
        for j in range(0, units, lanes(like)):
            x = load(like, at(before, j), units - j)
            moved = load(like, at(a, j), units - j) * x + load(like, at(drive, j), units - j)
            if has_pairs:
                moved += load(like, at(a, units + j), units - j) * swap_pairs(x)
            store(moved, at(now, j), units - j)


@kernel("traces")
def _follow(traces: Any, sums: Any, factors: Any, errors: Any, inputs: Any, first: int, end: int) -> None:
    """Adds each error times its trace to the first `sums`, and times the swapped trace to any second."""
    (rows, sources, units), a = traces.shape, first_of(factors)
    like, has_pairs = zeros(a), len(factors) > 1
    for row in range(rows):
        for source in range(first, end):
            trace, plain = at(first_of(traces), (row * sources + source) * units), at(first_of(sums), source * units)
            crossed = at(plain, sources * units)
            for time in range(len(errors)):
                error, given = at(first_of(errors), (time * rows + row) * units), inputs[time, row, source]
                for j in range(0, units, lanes(like)):
                    left = units - j
                    x, e = load(like, at(trace, j), left), load(like, at(error, j), left)
                    if has_pairs:
                        driven = given * load(like, at(a, 2 * units + j), left)
                        x = load(like, at(a, j), left) * x + load(like, at(a, units + j), left) * swap_pairs(x) + driven
                        store(load(like, at(crossed, j), left) + e * swap_pairs(x), at(crossed, j), left)
                    else:
                        x = load(like, at(a, j), left) * x + given
                    store(x, at(trace, j), left)
                    store(load(like, at(plain, j), left) + e * x, at(plain, j), left)
