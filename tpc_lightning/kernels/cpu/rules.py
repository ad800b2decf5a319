"""The built-in rules, on rows of a matrix while they are in cache."""

from typing import Any, NamedTuple

from tpc_lightning.core.rules import Adam

from .compiling import helper, inline
from .matrices import Matrix, add_outer, clear, row, scaled_copy, some_columns, some_rows
from .simd import Pointer, Vector, at, is_single, lanes, load, store, total, twice_root, zeros

_BETA1, _BETA2 = Adam.beta1, Adam.beta2
GRADIENT_ROWS = 4


class Weights(NamedTuple):
    """A matrix in a kernel. `mean` and `square` are Adam's moments, laid out like the values."""

    values: Matrix
    mean: Pointer
    square: Pointer


class Change(NamedTuple):
    """The settings of one update. Under Adam, a weight w becomes kept · w - rate · mean / (2 √square + floor)."""

    adam: bool
    rate: float
    floor: float
    kept: float


@inline
def change_at(adam: bool, schedule: Any, update: int) -> Change:
    return Change(adam, schedule[update, 0], schedule[update, 1], schedule[update, 2])


@inline
def weight_rows(weights: Weights, first: int, count: int) -> Weights:
    skip = first * weights.values.stride
    return Weights(some_rows(weights.values, first, count), at(weights.mean, skip), at(weights.square, skip))


@inline
def adam_step(weights: Weights, j: int, count: int, for_mean: Vector, for_square: Vector, change: Change) -> Vector:
    """Move the weights from `j` on, and return them. The vectors are the gradient times 1 - β₁ and √(1 - β₂)."""
    like = for_mean
    mean = _BETA1 * load(like, at(weights.mean, j), count) + for_mean
    # A trace that is far below Adam's epsilon keeps the root's estimate finite.
    square = for_square * for_square + (_BETA2 * load(like, at(weights.square, j), count) + _trace(like))
    step = change.rate * (mean / (twice_root(square) + change.floor))
    values = change.kept * load(like, at(weights.values.start, j), count) - step
    store(mean, at(weights.mean, j), count)
    store(square, at(weights.square, j), count)
    store(values, at(weights.values.start, j), count)
    return values


@inline
def _trace(like: Vector) -> float:
    return 1e-37 if is_single(like) else 1e-300


@inline
def adam_shares(error: float) -> tuple[float, float]:
    """Return what multiplies an activity to give `adam_step`'s two vectors."""
    return -(1 - _BETA1) * error, (1 - _BETA2) ** 0.5 * error


@inline
def _adam_on_row(
    weights: Weights, j: int, count: int, shares: tuple[float, float], activity: Pointer, change: Change
) -> Vector:
    a = load(zeros(activity), at(activity, j), count)
    return adam_step(weights, j, count, shares[0] * a, shares[1] * a, change)


@inline
def learn_row(weights: Weights, error: float, activity: Pointer, change: Change, following: Pointer) -> float:
    """Change the first row by error · activity, and return its product with the `following` activity."""
    sums, length = zeros(activity), weights.values.columns
    if change.adam:
        # The last, partial vector comes apart, since a test for it at each load and store slows the loop.
        size, shares = lanes(sums), adam_shares(error)
        whole, rest = length // size * size, length % size
        for j in range(0, whole, size):
            sums += _adam_on_row(weights, j, size, shares, activity, change) * load(sums, at(following, j), size)
        if rest > 0:
            values = _adam_on_row(weights, whole, rest, shares, activity, change)
            sums += values * load(sums, at(following, whole), rest)
    else:
        for j in range(0, length, lanes(sums)):
            place = at(weights.values.start, j)
            values = load(sums, place, length - j) + error * load(sums, at(activity, j), length - j)
            store(values, place, length - j)
            sums += values * load(sums, at(following, j), length - j)
    return total(sums)


@helper
def learn_block(weights: Weights, errors: Matrix, activities: Matrix, change: Change, spare: Pointer) -> None:
    """Change the weights by errorsᵀ · activities. `spare` holds GRADIENT_ROWS of their rows."""
    values = weights.values
    if errors.rows == 1:
        for i in range(values.rows):  # the product that is not used costs nothing
            learn_row(weight_rows(weights, i, 1), errors.start[i], activities.start, change, activities.start)
    elif not change.adam:
        add_outer(values, errors, activities)
    else:
        for first in range(0, values.rows, GRADIENT_ROWS):
            descent = Matrix(spare, min(GRADIENT_ROWS, values.rows - first), values.columns, whole_vectors(values))
            clear(descent)
            add_outer(descent, some_columns(errors, first, descent.rows), activities)
            for i in range(descent.rows):
                learn_row(weight_rows(weights, first + i, 1), 1.0, row(descent, i), change, spare)


@inline
def whole_vectors(matrix: Matrix) -> int:
    size = lanes(zeros(matrix.start))
    return (matrix.columns + size - 1) // size * size


@helper
def weigh_errors(errors: Matrix, weighted: Matrix, gains: Pointer) -> None:
    """Multiply each row by its gain: its share of the mean, with the learning rate under the Hebbian rules."""
    for b in range(errors.rows):
        scaled_copy(row(weighted, b), row(errors, b), gains[b], errors.columns)
