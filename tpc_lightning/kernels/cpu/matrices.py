"""Matrices as kernels see them, and their products."""

from typing import Any, NamedTuple

from .compiling import helper, inline, section
from .simd import REGISTERS, Pointer, Vector, at, lanes, load, pointer, store, store_totals, total, wide_zeros, zeros

# Each input that is multiplied together with others keeps four sums, and those must stay in registers.
_INPUTS = 4 if REGISTERS > 16 else 3


class Matrix(NamedTuple):
    """A view of a matrix: rows of adjacent numbers, `stride` numbers apart."""

    start: Pointer
    rows: int
    columns: int
    stride: int


@inline
def first_of(array: Any) -> Pointer:
    return pointer(array, array.ctypes.data)


@inline
def as_matrix(array: Any) -> Matrix:
    return Matrix(first_of(array), array.shape[0], array.shape[1], array.shape[1])


@inline
def row(matrix: Matrix, index: int) -> Pointer:
    return at(matrix.start, index * matrix.stride)


@inline
def some_rows(matrix: Matrix, first: int, count: int) -> Matrix:
    """View `count` rows from `first` on, or as many as there are."""
    return Matrix(row(matrix, first), min(count, matrix.rows - first), matrix.columns, matrix.stride)


@inline
def some_columns(matrix: Matrix, first: int, count: int) -> Matrix:
    return Matrix(at(matrix.start, first), matrix.rows, count, matrix.stride)


@inline
def one_row(start: Pointer, columns: int) -> Matrix:
    return Matrix(start, 1, columns, columns)


@helper
def dot(one: Pointer, other: Pointer, length: int) -> float:
    sums = zeros(one)
    for j in range(0, length, lanes(sums)):
        sums += load(sums, at(one, j), length - j) * load(sums, at(other, j), length - j)
    return total(sums)


@helper
def scaled_copy(target: Pointer, source: Pointer, factor: float, length: int) -> None:
    like = zeros(target)
    for j in range(0, length, lanes(like)):
        store(factor * load(like, at(source, j), length - j), at(target, j), length - j)


@helper
def add_scaled(target: Pointer, source: Pointer, factor: float, length: int) -> None:
    like = zeros(target)
    for j in range(0, length, lanes(like)):
        left = length - j
        store(load(like, at(target, j), left) + factor * load(like, at(source, j), left), at(target, j), left)


@helper
def clear(matrix: Matrix) -> None:
    nothing = zeros(matrix.start)
    for i in range(matrix.rows):
        for j in range(0, matrix.columns, lanes(nothing)):
            store(nothing, at(row(matrix, i), j), matrix.columns - j)


Four = tuple[Any, Any, Any, Any]


@inline
def _four_rows(matrix: Matrix, first: int) -> Four:
    """Return pointers to four rows from `first` on. Past the matrix's end, its last row stands in."""
    last = matrix.rows - 1
    return (
        row(matrix, first),
        row(matrix, min(first + 1, last)),
        row(matrix, min(first + 2, last)),
        row(matrix, min(first + 3, last)),
    )


@inline
def _load_four(like: Vector, rows: Four, j: int, count: int) -> Four:
    return (
        load(like, at(rows[0], j), count),
        load(like, at(rows[1], j), count),
        load(like, at(rows[2], j), count),
        load(like, at(rows[3], j), count),
    )


@inline
def _add_four(sums: Four, factor: Vector, four: Four) -> Four:
    return (
        sums[0] + factor * four[0],
        sums[1] + factor * four[1],
        sums[2] + factor * four[2],
        sums[3] + factor * four[3],
    )


@inline
def _add_products(sums: Four, xs: Four, ws: Four, j: int, count: int, inputs: int) -> Four:
    """Add to the four sums of each of the first `inputs` of `xs` its products with `ws`, from column `j` on."""
    like = sums[0][0]
    x, w = _load_four(like, xs, j, count), _load_four(like, ws, j, count)
    return (
        _add_four(sums[0], x[0], w),
        _add_four(sums[1], x[1], w) if inputs > 1 else sums[1],
        _add_four(sums[2], x[2], w) if inputs > 2 else sums[2],
        _add_four(sums[3], x[3], w) if inputs > 3 else sums[3],
    )


@inline
def _multiply_some(outs: Four, xs: Four, weights: Matrix, inputs: int) -> None:
    zero, length = zeros(weights.start), weights.columns
    whole, none = length // lanes(zero) * lanes(zero), (zero, zero, zero, zero)
    for i in range(0, weights.rows, 4):
        ws, sums = _four_rows(weights, i), (none, none, none, none)
        for j in range(0, whole, lanes(zero)):
            sums = _add_products(sums, xs, ws, j, lanes(zero), inputs)
        if whole < length:
            sums = _add_products(sums, xs, ws, whole, length - whole, inputs)
        if inputs > 3:
            store_totals(sums[3], at(outs[3], i), weights.rows - i)
        if inputs > 2:
            store_totals(sums[2], at(outs[2], i), weights.rows - i)
        if inputs > 1:
            store_totals(sums[1], at(outs[1], i), weights.rows - i)
        store_totals(sums[0], at(outs[0], i), weights.rows - i)


@helper
def multiply(out: Matrix, inputs: Matrix, weights: Matrix) -> None:
    """Set out = inputs · weightsᵀ. A row's result does not depend on which other rows come with it."""
    for b in range(0, inputs.rows, _INPUTS):
        xs, outs = _four_rows(inputs, b), _four_rows(some_rows(out, 0, inputs.rows), b)
        if inputs.rows - b > 1:
            _multiply_some(outs, xs, weights, _INPUTS)
        else:
            _multiply_some(outs, xs, weights, 1)


@helper
def pull_one(out: Pointer, vector: Pointer, frame: Matrix, weights: Matrix, errors: Pointer, backwards: bool) -> float:
    """Add Wᵀ (x - W v) to `out` for one v, and return the squared errors. With no row in `frame`, x is zero.

    One loop multiplies four rows that come from a distant cache, and adds up the four before them, which are near.
    """
    zero, length, energy, last = zeros(out), weights.columns, 0.0, (weights.rows - 1) // 4 * 4
    near = _four_rows(weights, last if backwards else 0)
    errors[0] = errors[1] = errors[2] = errors[3] = 0
    for place in range(0, last + 8, 4):
        first = max(last - place, 0) if backwards else min(place, last)
        far, sums = _four_rows(weights, first), (zero, zero, zero, zero)
        shares = errors[0], errors[1], errors[2], errors[3]
        for j in range(0, length, lanes(zero)):
            left = length - j
            w, done = _load_four(zero, far, j, left), _load_four(zero, near, j, left)
            v, result = load(zero, at(vector, j), left), load(zero, at(out, j), left)
            sums = _add_four(sums, v, w)
            result = result + shares[0] * done[0] + shares[1] * done[1] + shares[2] * done[2] + shares[3] * done[3]
            store(result, at(out, j), left)
        store_totals(sums, errors, 4)
        for i in range(4):
            real = place <= last and first + i < weights.rows
            errors[i] = (frame.start[first + i] - errors[i] if frame.rows else -errors[i]) if real else 0
            energy += errors[i] * errors[i]
        near = far
    return energy


@inline
def _add_strip(like: Vector, out: Matrix, shares: Matrix, step: int, terms: Matrix, j: int, count: int) -> None:
    """Add shares · terms to `count` columns of `out`, from column `j` on.

    The terms are summed before they meet `out`, beside which each alone may be lost to rounding.
    """
    for b in range(0, out.rows, 4):
        outs, cs = _four_rows(out, b), _four_rows(Matrix(shares.start, out.rows, 0, shares.stride), b)
        if out.rows - b > 1:
            sums = like, like, like, like
            for i in range(terms.rows):
                term = load(like, at(row(terms, i), j), count)
                sums = _add_four(sums, term, (cs[0][i * step], cs[1][i * step], cs[2][i * step], cs[3][i * step]))
            _add_to_rows(outs, sums, j, count)
        else:
            one = like
            for i in range(terms.rows):
                one += load(like, at(row(terms, i), j), count) * cs[0][i * step]
            store(load(like, at(outs[0], j), count) + one, at(outs[0], j), count)


@inline
def _add_to_one_row(out: Pointer, shares: Pointer, step: int, terms: Matrix) -> int:
    """Add shares · terms to one row, in whole blocks of columns, and return how many columns are done.

    A block is four wide sums, which hide each other's latency.
    """
    like = wide_zeros(out)
    size = lanes(like)
    whole = terms.columns // (4 * size) * 4 * size
    for j in range(0, whole, 4 * size):
        sums, places = (like, like, like, like), Matrix(at(out, j), 4, size, size)
        for i in range(terms.rows):
            pieces = _four_rows(Matrix(at(row(terms, i), j), 4, size, size), 0)
            sums = _add_four(sums, shares[i * step], _load_four(like, pieces, 0, size))
        _add_to_rows(_four_rows(places, 0), sums, 0, size)
    return whole


@inline
def _add_to_rows(rows: Four, sums: Four, j: int, count: int) -> None:
    before = _load_four(sums[0], rows, j, count)
    store(before[0] + sums[0], at(rows[0], j), count)
    store(before[1] + sums[1], at(rows[1], j), count)
    store(before[2] + sums[2], at(rows[2], j), count)
    store(before[3] + sums[3], at(rows[3], j), count)


@helper
def _add_combinations(out: Matrix, shares: Matrix, step: int, terms: Matrix) -> None:
    narrow, wide = zeros(out.start), wide_zeros(out.start)
    done = _add_to_one_row(out.start, shares.start, step, terms) if out.rows == 1 else 0
    # A count that is known when compiling keeps the test for a partial vector out of the innermost loop.
    whole = terms.columns // lanes(wide) * lanes(wide)
    for j in range(done, whole, lanes(wide)):
        _add_strip(wide, out, shares, step, terms, j, lanes(wide))
    for j in range(whole, terms.columns, lanes(narrow)):
        _add_strip(narrow, out, shares, step, terms, j, terms.columns - j)


@section
def add_product(out: Matrix, shares: Matrix, terms: Matrix) -> None:
    """Add shares · terms to `out`."""
    _add_combinations(out, shares, 1, terms)


@section
def add_outer(out: Matrix, shares: Matrix, terms: Matrix) -> None:
    """Add sharesᵀ · terms to `out`."""
    _add_combinations(out, Matrix(shares.start, shares.columns, shares.rows, 1), shares.stride, terms)
