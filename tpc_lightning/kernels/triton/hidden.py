"""One hidden layer: all the steps of a frame's inference in one launch, and a matrix's update in another.

With G = W_Fᵀ W_F and p the temporal prediction, a step is

    z += rate · (p - z + f'(z) ⊙ pull),    pull = W_Fᵀ (x - W_F f(p)) - G (f(z) - f(p))

A narrow layer's G stays in registers. For a wide one, they hold a span as on the CPU: the few directions in which f(z)
has moved, with their images under G. So G is read about ten times in a hundred steps.

Activities, errors and gains are (members, rows, ...), with a row for each frame of each sequence, earliest first.
"""

import triton
import triton.language as tl

from tpc_lightning.core.rules import SILENT

from .arithmetic import Block, Pointer, activate, descend, load_weights, store_weights

_SILENT = tl.constexpr(SILENT)
# G's rows and columns are padded to a multiple of this, which is the most rows that are read at a time.
GRAM_ROWS, _TILE_NUMBERS = tl.constexpr(32), tl.constexpr(2**14)


@triton.jit(do_not_specialize=["rows", "first", "count", "going_on", "steps"])
def settle(
    activities: Pointer, gains: Pointer, gram: Pointer, spare: Pointer, rates: Pointer, members: int, rows: int,
    first: int, count: int, going_on: int, width: int, padded: int, steps: int,
    WIDTH: tl.constexpr, DIRECTIONS: tl.constexpr, TANH: tl.constexpr, NORMALIZED: tl.constexpr,
) -> None:  # fmt: skip
    """Take all the steps of a frame's inference, in a program for each member and each of `count` rows from `first`.

    `going_on` of those rows have a next frame.

    Args:
        activities: The fields of `hidden_calls.Activities`, stacked. It reads `before`, `prior` and `pull`.
        gains: For `before` and for `after`, the rule's factor on each row.
        spare: A row of `padded` numbers for each program.
        rates: The inference rate comes first.
        DIRECTIONS: How many a span holds, or 0 to hold G itself.
    """
    member, row = (tl.program_id(0) // count).to(tl.int64), tl.program_id(0) % count
    j, at, field = tl.arange(0, WIDTH), member * rows + first + row, members * tl.cast(rows, tl.int64) * width
    own, inside = activities + at * width + j, j < width
    prior, pull, rate = tl.load(own + field, inside, 0), tl.load(own + 2 * field, inside, 0), tl.load(rates)
    gram += member * padded * padded
    if DIRECTIONS:
        spare += tl.program_id(0).to(tl.int64) * padded
        z, activity = _steps_in_span(prior, pull, gram, spare, padded, rate, steps, WIDTH, DIRECTIONS, TANH)
    else:
        z, activity = _steps_by_gram(prior, pull, gram, padded, rate, steps, WIDTH, TANH)
    tl.store(own + 3 * field, z, inside)
    tl.store(own + 4 * field, activity, inside)
    tl.store(own + 5 * field, z - prior, inside)
    tl.store(own + count * width, activity, inside & (row < going_on))
    if NORMALIZED:
        tl.store(gains + at, _inverse_square(tl.load(own, inside, 0)))
        tl.store(gains + members * rows + at, _inverse_square(activity))


@triton.jit
def _inverse_square(activity: Block) -> Block:
    square = tl.sum(activity * activity)
    return tl.where(square > _SILENT, 1 / tl.maximum(square, _SILENT), 0)


@triton.jit
def _step(z: Block, activity: Block, prior: Block, pull: Block, rate: Block, TANH: tl.constexpr) -> tuple[Block, Block]:
    z += rate * (prior - z + ((1 - activity * activity) * pull if TANH else pull))
    return z, activate(z, TANH)


@triton.jit
def _steps_by_gram(
    prior: Block, pull: Block, gram: Pointer, padded: int, rate: Block, steps: int, WIDTH: tl.constexpr,
    TANH: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    i, j = tl.arange(0, WIDTH)[:, None], tl.arange(0, WIDTH)[None, :]
    whole = tl.load(gram + i * padded + j, (i < padded) & (j < padded), 0)
    start = activate(prior, TANH)
    z, activity = prior, start
    for _ in range(steps):
        z, activity = _step(z, activity, prior, pull - tl.sum(whole * (activity - start)[:, None], 0), rate, TANH)
    return z, activity


@triton.jit
def _steps_in_span(
    prior: Block, pull: Block, gram: Pointer, spare: Pointer, padded: int, rate: Block, steps: int,
    WIDTH: tl.constexpr, DIRECTIONS: tl.constexpr, TANH: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """Take the steps of inference with a span in place of G, and return z and f(z).

    `rest` is the part of the moves that `pull` has not followed yet. A full span starts again.
    """
    directions, images = tl.zeros([DIRECTIONS, WIDTH], prior.dtype), tl.zeros([DIRECTIONS, WIDTH], prior.dtype)
    z, activity, rest = prior, activate(prior, TANH), tl.zeros([WIDTH], prior.dtype)
    size, travelled, held = tl.sqrt(tl.sum(z * z)), tl.zeros([], prior.dtype), 0
    for step in range(steps):
        last = activity
        z, activity = _step(z, activity, prior, pull, rate, TANH)
        rest, pull, within = _absorb(rest + (activity - last), pull, directions, images)
        outside = tl.sum(rest * rest)
        travelled += tl.sqrt(within + outside)
        allowed = _tolerance(size, travelled)
        if (outside > allowed * allowed) & (step + 1 < steps):
            rest, pull, _ = _absorb(rest, pull, directions, images)  # removes the rounding of the first time
            size, length = tl.sqrt(tl.sum(z * z)), tl.sqrt(tl.sum(rest * rest))
            if length > allowed:
                image, slot = _image(rest, gram, spare, padded, WIDTH), held % DIRECTIONS
                slots = tl.arange(0, DIRECTIONS)[:, None]
                directions = tl.where(slots == slot, (rest / length)[None, :], tl.where(slots < slot, directions, 0))
                images = tl.where(slots == slot, (image / length)[None, :], images)
                rest, pull, held = tl.zeros([WIDTH], prior.dtype), pull - image, held + 1
    return z, activity


@triton.jit
def _tolerance(size: Block, travelled: Block) -> Block:
    """Return how large a part of the moves a span may leave unfollowed.

    It is small beside the activities, and beside their whole move, from which W_H learns; but above rounding.
    """
    if size.dtype == tl.float32:
        allowed = tl.maximum(tl.minimum(1e-5 * size, 3e-4 * travelled), 2e-7 * size)
    else:
        allowed = tl.maximum(tl.minimum(1e-13 * size, 1e-11 * travelled), 1e-15 * size)
    return allowed


@triton.jit
def _absorb(rest: Block, pull: Block, directions: Block, images: Block) -> tuple[Block, Block, Block]:
    """Move the part of `rest` that lies in the span into `pull`. Returns both, and that part's squared length."""
    shares = tl.sum(directions * rest[None, :], 1)
    rest -= tl.sum(directions * shares[:, None], 0)
    return rest, pull - tl.sum(images * shares[:, None], 0), tl.sum(shares * shares)


@triton.jit
def _image(vector: Block, gram: Pointer, spare: Pointer, padded: int, WIDTH: tl.constexpr) -> Block:
    """Return G v. A block cannot be indexed, so v goes through memory."""
    j = tl.arange(0, WIDTH)
    tl.debug_barrier()
    tl.store(spare + j, vector, j < padded)
    tl.debug_barrier()
    image = tl.zeros([WIDTH], vector.dtype)
    ROWS: tl.constexpr = min(GRAM_ROWS, _TILE_NUMBERS // WIDTH)
    for first in range(0, padded, ROWS):
        i = first + tl.arange(0, ROWS)[:, None]
        image += tl.sum(tl.load(gram + i * padded + j[None, :], j[None, :] < padded, 0) * tl.load(spare + i), 0)
    return image


@triton.jit(do_not_specialize=["rows", "first", "count", "update", "outputs"])
def learn_matrix(
    values: Pointer, mean: Pointer, square: Pointer, errors: Pointer, activities: Pointer, gains: Pointer,
    rates: Pointer, rows: int, first: int, count: int, update: int, outputs: int, width: int,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, ADAM: tl.constexpr, NORMALIZED: tl.constexpr,
) -> None:  # fmt: skip
    """Apply the rule to a tile of (members, outputs, width), from `count` rows of errors and activities.

    `rates` has the inference rate, the factor on the mean of e aᵀ, and then the rows of Adam's schedule.
    """
    down, across = tl.cdiv(outputs, ROWS), tl.cdiv(width, COLUMNS)
    member, tile = (tl.program_id(0) // (down * across)).to(tl.int64), tl.program_id(0) % (down * across)
    i, j = tile // across * ROWS + tl.arange(0, ROWS)[:, None], tile % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    places, inside = (member * outputs + i) * width + j, (i < outputs) & (j < width)
    w, m, v = load_weights(values, mean, square, places, inside, ADAM)
    change = tl.zeros([ROWS, COLUMNS], w.dtype)
    for row in range(count):
        at = member * rows + first + row
        error = tl.load(errors + at * outputs + i, i < outputs, 0)
        if NORMALIZED:
            error *= tl.load(gains + at)
        change += error * tl.load(activities + at * width + j, j < width, 0)
    step = rates + 2 + 3 * update if ADAM else rates
    w, m, v = descend(w, m, v, change * (tl.load(rates + 1) / count), step, ADAM)
    store_weights(values, mean, square, places, inside, w, m, v, ADAM)
