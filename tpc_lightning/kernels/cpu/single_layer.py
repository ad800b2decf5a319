"""The kernel that trains a single layer, row by row.

Its rows never interact, so each goes through every frame and pass while in cache.
"""

from typing import Any

import numpy as np

from .compiling import kernel, section
from .matrices import Matrix, as_matrix, dot, first_of, multiply, row, some_rows
from .rules import GRADIENT_ROWS, Weights, change_at, learn_block, learn_row, weight_rows
from .simd import NO_SUBNORMALS, Pointer, at, swap_float_mode

BLOCK_ROWS = 16


def spare_size(transitions: int, padded_columns: int) -> int:
    return transitions * BLOCK_ROWS + GRADIENT_ROWS * padded_columns


@kernel("a single layer")
def learn_rows(
    values: Any, mean: Any, square: Any, inputs: Any, targets: Any, gains: Any, bounds: Any, schedule: Any,
    energies: Any, spare: Any,
) -> None:  # fmt: skip
    """Make all the passes for some rows of a single layer, changing them in place.

    Args:
        values, mean, square: (rows, columns). The moments are empty under the Hebbian rules.
        inputs, targets, gains: (transitions, padded columns), (rows, transitions) and (transitions,).
        bounds: The transitions between two neighbours of these share an update.
        schedule: Adam's rate, floor and kept share for each update.
        energies: (passes,), to add to.
        spare: For a block's errors and gradient.
    """
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    weights, adam = Weights(as_matrix(values), first_of(mean), first_of(square)), mean.size > 0
    activities, wanted = Matrix(first_of(inputs), len(inputs), values.shape[1], inputs.shape[1]), as_matrix(targets)
    if len(bounds) > len(inputs):
        for i in range(len(values)):
            _one_row(weight_rows(weights, i, 1), activities, row(wanted, i), gains, adam, schedule, energies)
    else:
        for i in range(0, len(values), BLOCK_ROWS):
            block, own = weight_rows(weights, i, BLOCK_ROWS), some_rows(wanted, i, BLOCK_ROWS)
            _one_block(block, activities, own, gains, bounds, adam, schedule, energies, first_of(spare))
    swap_float_mode(mode)


@section
def _one_row(
    weights: Weights, inputs: Matrix, targets: Pointer, gains: Any, adam: bool, schedule: Any, energies: Any
) -> None:
    """Train one row, with an update for each transition. The sweep that changes it also predicts the next frame."""
    expected, update = dot(weights.values.start, inputs.start, inputs.columns), 0
    for number in range(len(energies)):
        for t in range(inputs.rows):
            error, change = targets[t] - expected, change_at(adam, schedule, update)
            following = row(inputs, t + 1 if t + 1 < inputs.rows else 0)
            expected = learn_row(weights, gains[t] * error, row(inputs, t), change, following)
            energies[number] += error * error
            update += adam


@section
def _one_block(
    weights: Weights, inputs: Matrix, targets: Matrix, gains: Any, bounds: Any, adam: bool, schedule: Any,
    energies: Any, spare: Pointer,
) -> None:  # fmt: skip
    update = 0
    for number in range(len(energies)):
        for group in range(len(bounds) - 1):
            first, count = bounds[group], bounds[group + 1] - bounds[group]
            activities, errors = some_rows(inputs, first, count), Matrix(spare, count, targets.rows, BLOCK_ROWS)
            multiply(errors, activities, weights.values)
            energy = 0.0
            for b in range(count):
                for i in range(targets.rows):
                    error = row(targets, i)[first + b] - row(errors, b)[i]
                    row(errors, b)[i] = gains[first + b] * error
                    energy += error * error
            change = change_at(adam, schedule, update)
            learn_block(weights, errors, activities, change, at(spare, count * BLOCK_ROWS))
            energies[number] += energy
            update += adam
