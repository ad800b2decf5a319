"""Matrices as kernels see them, and their products."""

from typing import Any, NamedTuple

from .compiling import helper, inline, section
from .simd import Pointer, Vector, at, lanes, load, pointer, store, store_totals, total, wide_zeros, zeros


class Matrix(NamedTuple):
    """Rows of adjacent numbers, `stride` numbers apart."""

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
    """As many as there are, up to `count`."""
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
    """Past the matrix's end, its last row stands in."""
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


@helper
def multiply(out: Matrix, inputs: Matrix, weights: Matrix) -> None:
    """out = inputs · weightsᵀ. A row's result does not depend on which other rows come with it."""
    zero, length = zeros(out.start), weights.columns
    for b in range(0, inputs.rows, 4):
        several, xs, outs = inputs.rows - b > 1, _four_rows(inputs, b), _four_rows(some_rows(out, 0, inputs.rows), b)
        for i in range(0, weights.rows, 4):
            ws, left = _four_rows(weights, i), weights.rows - i
            first = second = third = fourth = (zero, zero, zero, zero)
            if several:
                for j in range(0, length, lanes(zero)):
                    w, x = _load_four(zero, ws, j, length - j), _load_four(zero, xs, j, length - j)
                    first, second = _add_four(first, x[0], w), _add_four(second, x[1], w)
                    third, fourth = _add_four(third, x[2], w), _add_four(fourth, x[3], w)
                store_totals(second, at(outs[1], i), left)
                store_totals(third, at(outs[2], i), left)
                store_totals(fourth, at(outs[3], i), left)
            else:
                for j in range(0, length, lanes(zero)):
                    w = _load_four(zero, ws, j, length - j)
                    first = _add_four(first, load(zero, at(xs[0], j), length - j), w)
            store_totals(first, at(outs[0], i), left)


@helper
def pull_one(out: Pointer, vector: Pointer, frame: Matrix, weights: Matrix, errors: Pointer, backwards: bool) -> float:
    """out += Wᵀ (x - W v) for one v, and the squared errors. With no row in `frame`, x is zero.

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
def _add_strip(like: Vector, out: Matrix, shares: Matrix, step: int, terms: Matrix, j: int) -> None:
    """The terms are summed before they meet `out`, beside which each alone may be lost to rounding."""
    count = terms.columns - j
    for b in range(0, out.rows, 4):
        outs, cs = _four_rows(out, b), _four_rows(Matrix(shares.start, out.rows, 0, shares.stride), b)
        if out.rows - b > 1:
            sums = like, like, like, like
            for i in range(terms.rows):
                factors = cs[0][i * step], cs[1][i * step], cs[2][i * step], cs[3][i * step]
                sums = _add_four(sums, load(like, at(row(terms, i), j), count), factors)
            before = _load_four(like, outs, j, count)
            store(before[0] + sums[0], at(outs[0], j), count)
            store(before[1] + sums[1], at(outs[1], j), count)
            store(before[2] + sums[2], at(outs[2], j), count)
            store(before[3] + sums[3], at(outs[3], j), count)
        else:
            one = like
            for i in range(terms.rows):
                one += load(like, at(row(terms, i), j), count) * cs[0][i * step]
            store(load(like, at(outs[0], j), count) + one, at(outs[0], j), count)


@helper
def _add_combinations(out: Matrix, shares: Matrix, step: int, terms: Matrix) -> None:
    narrow, wide = zeros(out.start), wide_zeros(out.start)
    for j in range(0, terms.columns, lanes(wide)):
        if terms.columns - j > lanes(narrow):
            _add_strip(wide, out, shares, step, terms, j)
        else:
            _add_strip(narrow, out, shares, step, terms, j)


@section
def add_product(out: Matrix, shares: Matrix, terms: Matrix) -> None:
    """out += shares · terms"""
    _add_combinations(out, shares, 1, terms)


@section
def add_outer(out: Matrix, shares: Matrix, terms: Matrix) -> None:
    """out += sharesᵀ · terms"""
    _add_combinations(out, Matrix(shares.start, shares.columns, shares.rows, 1), shares.stride, terms)
