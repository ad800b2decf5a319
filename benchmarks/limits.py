"""What the machine can do at best, and the least time that a piece of work needs on it.

The limits are measured in the same run: the fastest matrix product, divisions, and one thread's reading of an array of
the size of the busiest matrix.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
import torch

from tpc_lightning.core.allocation import aligned_zeros
from tpc_lightning.kernels.cpu.matrices import first_of
from tpc_lightning.kernels.cpu.simd import at, lanes, load, total, wide_zeros

from .timing import DEVICE, seconds

# The directions that a span takes for one frame of these cases are 9 to 11.
_DIRECTIONS, _STEPS = 10, 100
# Vector instructions that go to the units which multiply, for one number.
ADAM, _TANH_STEP = 12, 16
_THREADS = torch.get_num_threads() if DEVICE.type == "cpu" else 1


class Limit(NamedTuple):
    """The time that no implementation of an algorithm could beat here, and what sets it."""

    seconds: float
    cause: str

    def times(self, count: float) -> "Limit":
        return Limit(self.seconds * count, self.cause)


def arithmetic(single: float, double: float = 0.0) -> Limit:
    """For this many multiplications in float32, and in float64."""
    time = single / multiplications(torch.float32) + (double and double / multiplications(torch.float64))
    return Limit(time, "arithmetic")


def one_thread(multiplied: float, read: float, matrix: int) -> Limit:
    """For work that threads cannot share, and that reads all its numbers as fast as those of its busiest `matrix`."""
    by_arithmetic = Limit(_THREADS * arithmetic(multiplied).seconds, "one thread's arithmetic")
    return max(by_arithmetic, Limit(read / _numbers_read(matrix), "one thread's reading"))


def single_layer_under_adam(pixels: int) -> Limit:
    """For one frame. Each weight also needs a division, which on some processors takes the longer.

    A model of Intel's Ice Lake, `llvm-mca`, gives our loop ten cycles for 16 weights, all of them the divider's, where
    the multiplications alone would take six. We have not measured such a processor.
    """
    by_division = Limit(pixels**2 / _divisions() / _THREADS if DEVICE.type == "cpu" else 0, "division")
    return max(arithmetic(ADAM * pixels**2), by_division)


def hidden_layer(batch: int, pixels: int, width: int, adam: bool, members: int | None) -> Limit:
    """For one frame of each sequence."""
    readout, recurrent = pixels * width, width**2
    update = adam * ADAM * (readout + recurrent) + batch * (4 * readout + 2 * recurrent)
    steps = batch * _STEPS * width * (_TANH_STEP + (0 if width <= 32 else 3 * _DIRECTIONS))
    if batch == 1 and width > 32:  # each direction reads W_F, and an update reads and writes all that it changes
        read = _DIRECTIONS * readout + recurrent + (6 if adam else 2) * (readout + recurrent)
        return one_thread(2 * (_DIRECTIONS - 1) * readout + steps + update, read, readout)
    work = readout * width / 2 + batch * (_STEPS if width <= 32 else _DIRECTIONS) * recurrent + steps + update
    return one_thread(work, 0, readout) if batch == 1 and not members else arithmetic(work * (members or 1))


def measure_anew() -> None:
    """Forget the limits, as a shared machine's speed can halve within minutes."""
    for measure in multiplications, _numbers_read, _divisions:
        measure.cache_clear()


@cache
def multiplications(dtype: torch.dtype) -> float:
    """In a second, in the fastest of torch's large matrix products."""
    size = 2048 if DEVICE.type == "cpu" else 8192
    matrix = torch.rand(size, size, device=DEVICE, dtype=dtype)
    products = [lambda: matrix @ matrix]
    if DEVICE.type == "cpu" and dtype == torch.float64:  # a register holds half as many
        return multiplications(torch.float32) / 2
    if DEVICE.type == "cpu" and torch.backends.mkldnn.is_available():
        packed = matrix.to_mkldnn()
        products.append(lambda: torch.nn.functional.linear(packed, packed))
    return size**3 / min(seconds(product) for product in products for _ in range(30))


@cache
def _numbers_read(size: int) -> float:
    """In a second, from an array of this size. It is read back and forth, as the kernels do, to find it in cache."""
    numbers, sweeps = aligned_zeros([size], np.dtype(np.float32)), 20
    numbers[:] = 1
    return sweeps * size / min(seconds(partial(_sum, numbers, sweeps)) for _ in range(100))


@numba.njit
def _sum(numbers: Any, sweeps: int) -> float:
    start = first_of(numbers)
    one = other = wide_zeros(start)
    size = lanes(one)
    pairs = len(numbers) // (2 * size)
    for sweep in range(sweeps):
        for done in range(pairs):
            j = 2 * size * (pairs - 1 - done if sweep % 2 else done)
            one, other = one + load(one, at(start, j), size), other + load(one, at(start, j + size), size)
    return total(one + other)


@cache
def _divisions() -> float:
    """In a second, on one thread."""
    numbers, sweeps = aligned_zeros([2048], np.dtype(np.float32)), 1000
    numbers[:] = 3
    return sweeps * len(numbers) / min(seconds(partial(_sum_of_quotients, numbers, sweeps)) for _ in range(100))


@numba.njit(error_model="numpy")
def _sum_of_quotients(numbers: Any, sweeps: int) -> float:
    start = first_of(numbers)
    sums = wide_zeros(start)
    for sweep in range(sweeps):
        for j in range(0, len(numbers), lanes(sums)):
            sums += (sweep + 1.0) / load(sums, at(start, j), lanes(sums))
    return total(sums)
