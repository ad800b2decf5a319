"""One frame's inference for a few sequences, with spans in place of most products.

A step needs W_F1ᵀ e_0 = W_F1ᵀ (x - W_F1 f(z_1)), which span 0 follows. For each further layer l, span 2l - 3
follows W_Fl f(z_l), and span 2l - 2 follows W_Flᵀ e_(l-1). Each sequence steps on until a span needs an image. Then
the images that all of them wait for are found in one product. For a large batch, that is a product with the Gram
matrix G = W_F1ᵀ W_F1.
"""

from typing import NamedTuple

from .activation import activate, times_slope
from .compiling import helper, inline, section
from .layout import Layers, feedback_of, from_above, from_past, offset, part, width
from .matrices import (
    Matrix,
    add_outer,
    add_product,
    add_scaled,
    clear,
    dot,
    multiply,
    one_row,
    pull_one,
    row,
    scaled_copy,
    some_columns,
    some_rows,
)
from .simd import Pointer, at, lanes, load, store, zeros
from .spans import SPAN_ROWS, Span, begin, extend, follow, span_in

# The most sequences that settle together.
TOGETHER = 24
# Up to this width, a product with G at every step costs less than a span.
NARROW = 32
# An upper layer's errors are faint echoes of the frame's, so a deep network needs closer spans.
_DEEP_SLACK = 0.05
_BLOCK_ROWS = 64
SHARED_ROWS = 4 * TOGETHER
SHARED_COLUMNS = _BLOCK_ROWS
_STEP, _STAGE, _WAITS, PROGRESS_COLUMNS = 0, 1, 2, 3


class Activities(NamedTuple):
    """The hidden activities, with a row for each sequence.

    Given `before` = f(ẑ), inference finds `prior` = W_H f(ẑ), `z` and `after` = f(z).
    """

    before: Matrix
    prior: Matrix
    z: Matrix
    after: Matrix


class Workspace(NamedTuple):
    """The scratch memory of inference.

    Attributes:
        space: The thread's own: SHARED_ROWS rows, and then SPAN_ROWS for each span of each sequence.
        progress: The thread's own: how far each sequence has come.
        gram: G, or no rows if it is not in use. A narrow layer needs it.
    """

    space: Matrix
    progress: Matrix
    gram: Matrix


@inline
def activity_rows(them: Activities, first: int, count: int) -> Activities:
    before, prior = some_rows(them.before, first, count), some_rows(them.prior, first, count)
    return Activities(before, prior, some_rows(them.z, first, count), some_rows(them.after, first, count))


@helper
def find_gram(gram: Matrix, weights: Matrix, thread: int, threads: int) -> None:
    """Compute a thread's share of WᵀW: blocks of rows up to the diagonal, and their mirror images."""
    for first in range(thread * NARROW, gram.rows, threads * NARROW):
        block = some_rows(gram, first, NARROW)
        end = first + block.rows
        clear(some_columns(block, 0, end))
        for pixel in range(0, weights.rows, _BLOCK_ROWS):
            some = some_rows(weights, pixel, _BLOCK_ROWS)
            add_outer(block, some_columns(some, first, block.rows), some_columns(some, 0, end))
        for j in range(first):
            for i in range(first, end):
                row(gram, j)[i] = row(gram, i)[j]


@section
def settle(net: Layers, frames: Matrix, last: Matrix, them: Activities, work: Workspace) -> float:
    """Infer the activities for a frame of each sequence, and return the energy before inference.

    The `last` frames are fed back, if they have columns.
    """
    surprise = 0.0
    for first in range(0, frames.rows, TOGETHER):
        some = activity_rows(them, first, TOGETHER)
        surprise += _start(net, some_rows(frames, first, TOGETHER), some_rows(last, first, TOGETHER), some, work)
        waiting = backwards = True
        while waiting:
            waiting = False
            for b in range(some.z.rows):
                waiting |= _advance(net, some, work, b)
            for stage in range(2 * net.depth - 1 if waiting else 0):
                _supply_images(net, work, some.z.rows, stage, backwards)
            backwards = not backwards
    return surprise


@inline
def _shared(work: Workspace, which: int, rows: int, columns: int) -> Matrix:
    return Matrix(row(work.space, which * TOGETHER), rows, columns, work.space.stride)


@inline
def _span(net: Layers, work: Workspace, b: int, stage: int) -> Span:
    layer = (stage + 3) // 2
    own, below = width(net, layer), width(net, max(layer - 1, 1))
    space = some_rows(work.space, SHARED_ROWS + (b * (2 * net.depth - 1) + stage) * SPAN_ROWS, SPAN_ROWS)
    return span_in(space, own if stage % 2 else below, below if stage % 2 else own)


@helper
def activate_all(net: Layers, out: Matrix, z: Matrix) -> None:
    like = zeros(z.start)
    for b in range(z.rows):
        for j in range(0, z.columns, lanes(like)):
            left = z.columns - j
            store(activate(load(like, at(row(z, b), j), left), net.tanh), at(row(out, b), j), left)


@helper
def _start(net: Layers, frames: Matrix, last: Matrix, them: Activities, work: Workspace) -> float:
    """Set the activities to those that are expected, from the top down, and begin the spans there."""
    rows = frames.rows
    for layer in range(net.depth, 0, -1):
        prior, z = part(net, them.prior, layer), part(net, them.z, layer)
        multiply(prior, part(net, them.before, layer), from_past(net, layer).values)
        if layer == 1 and last.columns:
            weights, bias = feedback_of(net)
            multiply(z, last, weights)
            for b in range(rows):
                add_scaled(row(z, b), bias, 1.0, z.columns)
                add_scaled(row(prior, b), row(z, b), 1.0, z.columns)
        clear(z)
        if layer < net.depth:
            above = part(net, them.after, layer + 1)
            multiply(z, above, from_above(net, layer).values)
            for b in range(rows):
                down, up = _span(net, work, b, 2 * layer - 1), _span(net, work, b, 2 * layer)
                begin(down, row(above, b))
                scaled_copy(down.value, row(z, b), 1.0, z.columns)
                clear(one_row(up.value, max(z.columns, above.columns)))
                begin(up, up.value)
        for b in range(rows):
            add_scaled(row(z, b), row(prior, b), 1.0, z.columns)
        activate_all(net, part(net, them.after, layer), z)
    activity, pull = part(net, them.after, 1), _shared(work, 1, rows, width(net, 1))
    surprise = _pull(pull, activity, frames, from_above(net, 0).values, _shared(work, 2, rows, _BLOCK_ROWS), False)
    for b in range(rows):
        span, progress = _span(net, work, b, 0), row(work.progress, b)
        begin(span, row(activity, b))
        scaled_copy(span.value, row(pull, b), 1.0, pull.columns)
        progress[_STEP], progress[_STAGE] = 0, 2 * net.depth - 1
    return surprise


@helper
def _pull(out: Matrix, inputs: Matrix, frames: Matrix, weights: Matrix, spare: Matrix, backwards: bool) -> float:
    """Set out = Wᵀ (x - W v), reading W once, and return the squared errors. With no rows in `frames`, x is zero.

    Reading W `backwards` every other time starts with the part of it that is still in cache.
    """
    clear(out)
    if inputs.rows == 1 and weights.columns > 2 * NARROW:
        return pull_one(out.start, inputs.start, frames, weights, spare.start, backwards)
    energy = 0.0
    for first in range(0, weights.rows, _BLOCK_ROWS):
        block = some_rows(weights, first, _BLOCK_ROWS)
        errors = some_columns(spare, 0, block.rows)
        multiply(errors, inputs, block)
        for b in range(inputs.rows):
            scaled_copy(row(errors, b), row(errors, b), -1.0, block.rows)
            if frames.rows:
                add_scaled(row(errors, b), at(row(frames, b), first), 1.0, block.rows)
                energy += dot(row(errors, b), row(errors, b), block.rows)
        add_product(out, errors, block)
    return energy


@helper
def _advance(net: Layers, them: Activities, work: Workspace, b: int) -> bool:
    """Take a sequence's steps of inference. Returns True if it waits for an image, and False once it has settled."""
    progress, stages, error = row(work.progress, b), 2 * net.depth - 1, row(_shared(work, 3, 1, 0), 0)
    z, prior, activity = row(them.z, b), row(them.prior, b), row(them.after, b)
    progress[_WAITS] = -1
    while progress[_STEP] < net.steps:
        for stage in range(progress[_STAGE], stages):
            layer, span = (stage + 3) // 2, _span(net, work, b, stage)
            moved = source = at(activity, offset(net, layer))
            if stage == 0 and width(net, 1) <= NARROW:
                continue
            if stage and stage % 2 == 0:
                moved, source, length = error, at(z, offset(net, layer - 1)), width(net, layer - 1)
                scaled_copy(error, source, 1.0, length)
                add_scaled(error, at(prior, offset(net, layer - 1)), -1.0, length)
                add_scaled(error, _span(net, work, b, stage - 1).value, -1.0, length)
            if not follow(span, moved, source, 1.0 if stages == 1 else _DEEP_SLACK):
                progress[_STAGE], progress[_WAITS] = stage + 1, stage
                return True
        for layer in range(1, net.depth + 1):
            span, first = _span(net, work, b, 2 * layer - 2), offset(net, layer)
            pull, top = span.value, layer == net.depth
            if layer == 1 and width(net, 1) <= NARROW:
                pull = _pull_by_gram(span, activity, work.gram)
            down = pull if top else _span(net, work, b, 2 * layer - 1).value
            _descend(net, at(z, first), at(activity, first), at(prior, first), pull, down, top, width(net, layer))
        progress[_STEP], progress[_STAGE] = progress[_STEP] + 1, 0
    return False


@inline
def _pull_by_gram(span: Span, activity: Pointer, gram: Matrix) -> Pointer:
    """Return W_Fᵀ e, as the span's first value less G times the whole move of f(z).

    Four sums at a time hide each other's latency.
    """
    zero, length = zeros(activity), gram.rows
    for j in range(0, length, lanes(zero)):
        left = length - j
        store(load(zero, at(span.last, j), left) - load(zero, at(activity, j), left), at(span.rest, j), lanes(zero))
    for j in range(0, length, lanes(zero)):
        left = length - j
        one, two, three, four = load(zero, at(span.value, j), left), zero, zero, zero
        for i in range(length):
            one, two, three, four = two, three, four, one + span.rest[i] * load(zero, at(row(gram, i), j), left)
        store((one + two) + (three + four), at(span.images.start, j), lanes(zero))
    return span.images.start


@inline
def _descend(
    net: Layers, z: Pointer, activity: Pointer, prior: Pointer, pull: Pointer, down: Pointer, top: bool, length: int
) -> None:
    """Take one step of inference on a layer's z and f(z), in whole vectors, since its padding stays zero."""
    like = zeros(z)
    whole = lanes(like)
    for j in range(0, length, whole):
        now = load(like, at(z, j), whole)
        error = now - load(like, at(prior, j), whole)
        if not top:
            error -= load(like, at(down, j), length - j)
        force = times_slope(load(like, at(pull, j), length - j), load(like, at(activity, j), whole), net.tanh) - error
        now += net.rate * force
        store(now, at(z, j), whole)
        store(activate(now, net.tanh), at(activity, j), whole)


@helper
def _supply_images(net: Layers, work: Workspace, rows: int, stage: int, backwards: bool) -> None:
    shape, count, by_gram = _span(net, work, 0, stage), 0, stage == 0 and work.gram.rows > 0
    for b in range(rows):
        if row(work.progress, b)[_WAITS] == stage:
            scaled_copy(
                row(work.space, count),
                _span(net, work, b, stage).rest,
                -1.0 if by_gram else 1.0,
                shape.directions.columns,
            )
            count += 1
    if not count:
        return
    rests, images = _shared(work, 0, count, shape.directions.columns), _shared(work, 1, count, shape.images.columns)
    weights = work.gram if by_gram else from_above(net, (stage + 1) // 2).values
    if stage == 0 and not by_gram:
        _pull(images, rests, some_rows(rests, 0, 0), weights, _shared(work, 2, count, _BLOCK_ROWS), backwards)
    elif stage % 2:
        multiply(images, rests, weights)
    else:
        clear(images)
        for first in range(0, weights.rows, _BLOCK_ROWS):
            add_product(images, some_columns(rests, first, _BLOCK_ROWS), some_rows(weights, first, _BLOCK_ROWS))
    count = 0
    for b in range(rows):
        if row(work.progress, b)[_WAITS] == stage:
            extend(_span(net, work, b, stage), row(images, count))
            count += 1
