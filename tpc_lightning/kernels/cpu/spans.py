"""Following a product W v while v moves a little at each step, with few multiplications by W.

The moves of one frame's inference lie in a span of few directions. A span keeps those, orthonormal, with their
images under W. It asks for a new image only when what is left of the moves outside it is above a tolerance.
"""

import math
from typing import NamedTuple

from .compiling import helper, inline, section
from .matrices import Matrix, add_product, add_scaled, clear, dot, multiply, one_row, row, scaled_copy, some_rows
from .simd import Pointer, at, is_single, lanes, load, store, total, zeros

# When it is full it starts again, which costs products and no accuracy.
DIRECTIONS = 32
_VECTORS = 3
SPAN_ROWS = _VECTORS + 2 * DIRECTIONS + 1
_COUNT, _TRAVELLED, _SHARES = 0, 1, 2
SPAN_COLUMNS = _SHARES + DIRECTIONS


class Span(NamedTuple):
    """A running product W v, with the directions in which v has moved and their images under W.

    Attributes:
        value: W v, but for the image of `rest`.
        last: v at the last step.
        rest: The part of v's moves that `value` has not followed yet.
        notes: How many directions it holds, how far v has travelled, and room for a move's shares.
    """

    value: Pointer
    last: Pointer
    rest: Pointer
    directions: Matrix
    images: Matrix
    notes: Pointer


@inline
def span_in(space: Matrix, inputs: int, outputs: int) -> Span:
    """Lay a span out in `space`, which has SPAN_ROWS rows of at least SPAN_COLUMNS, `inputs` and `outputs` numbers."""
    directions = Matrix(row(space, _VECTORS), DIRECTIONS, inputs, space.stride)
    images = Matrix(row(space, _VECTORS + DIRECTIONS), DIRECTIONS, outputs, space.stride)
    return Span(row(space, 0), row(space, 1), row(space, 2), directions, images, row(space, SPAN_ROWS - 1))


@helper
def begin(span: Span, start: Pointer) -> None:
    """Start a span with no directions at v = `start`. The caller sets its value."""
    scaled_copy(span.last, start, 1.0, span.directions.columns)
    clear(one_row(span.rest, span.directions.columns))
    span.notes[_COUNT] = span.notes[_TRAVELLED] = 0


@helper
def follow(span: Span, now: Pointer, source: Pointer, slack: float) -> bool:
    """Bring the value up to date, or return False if that needs the image of `rest`.

    `source` is what v was computed from. Its rounding is the noise in v, which is not worth following.
    `slack`, at most 1, scales the tolerance.
    """
    length = span.directions.columns
    moves = sizes = zeros(now)
    for j in range(0, length, lanes(moves)):
        v, origin = load(moves, at(now, j), length - j), load(moves, at(source, j), length - j)
        move = v - load(moves, at(span.last, j), length - j)
        store(load(moves, at(span.rest, j), length - j) + move, at(span.rest, j), length - j)
        store(v, at(span.last, j), length - j)
        moves, sizes = moves + move * move, sizes + origin * origin
    span.notes[_TRAVELLED] += math.sqrt(total(moves))
    allowed = _tolerance(now, math.sqrt(total(sizes)), span.notes[_TRAVELLED], slack) ** 2
    for _ in range(2):  # the second removes the rounding of the first, before `rest` becomes a direction
        _absorb(span)
        if not dot(span.rest, span.rest, length) > allowed:
            return True
    return False


@inline
def _tolerance(like: Pointer, size: float, travelled: float, slack: float) -> float:
    """Return how large a part of the moves a span may leave unfollowed.

    It is small beside the activities, and beside their whole move, from which W_H learns; but above rounding.
    """
    if is_single(like):
        return max(slack * min(1e-5 * size, 3e-4 * travelled), 2e-7 * size)
    return max(slack * min(1e-13 * size, 1e-11 * travelled), 1e-15 * size)


@section
def _absorb(span: Span) -> None:
    count = int(span.notes[_COUNT])
    if count:
        shares, rest = one_row(at(span.notes, _SHARES), count), one_row(span.rest, span.directions.columns)
        directions = some_rows(span.directions, 0, count)
        multiply(shares, rest, directions)
        add_product(one_row(span.value, span.images.columns), shares, some_rows(span.images, 0, count))
        scaled_copy(shares.start, shares.start, -1.0, count)
        add_product(rest, shares, directions)


@helper
def extend(span: Span, image: Pointer) -> None:
    """Take `rest` as a new direction, given its image."""
    count, inputs, outputs = int(span.notes[_COUNT]) % DIRECTIONS, span.directions.columns, span.images.columns
    inverse = 1 / math.sqrt(dot(span.rest, span.rest, inputs))
    scaled_copy(row(span.directions, count), span.rest, inverse, inputs)
    scaled_copy(row(span.images, count), image, inverse, outputs)
    add_scaled(span.value, image, 1.0, outputs)
    clear(one_row(span.rest, inputs))
    span.notes[_COUNT] = count + 1
