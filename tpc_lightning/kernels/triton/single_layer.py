"""The Triton kernel that trains a single layer, row by row.

A program keeps a few rows and their moments in registers, through every pass.

Triton's blocks have sizes that are powers of two. So a row is held as two or three equal parts, which fit 3,072 or
12,288 inputs exactly.
"""

import triton
import triton.language as tl

from .arithmetic import Block, Pointer, descend, load_weights, store_weights


@triton.jit(do_not_specialize=["outputs", "transitions", "updates", "passes"])
def learn_rows(
    values: Pointer, mean: Pointer, square: Pointer, inputs: Pointer, targets: Pointer, gains: Pointer, bounds: Pointer,
    schedule: Pointer, energies: Pointer, outputs: int, columns: int, transitions: int, updates: int, passes: int,
    ROWS: tl.constexpr, PART: tl.constexpr, PARTS: tl.constexpr, ADAM: tl.constexpr, BATCHED: tl.constexpr,
) -> None:  # fmt: skip
    """Make all the passes of a single layer in place, with a program for each member's block of ROWS rows.

    Args:
        values, mean, square: (members, outputs, columns)
        inputs: (members, transitions, PARTS · PART), padded with zeros.
        targets, gains: (members, transitions, outputs) and (members, transitions).
        bounds: The transitions between two neighbours of these share an update. Unless BATCHED, each has its own.
        schedule: Adam's rate, floor and kept share for each update.
        energies: (passes,) in float64, to add to.
    """
    blocks = tl.cdiv(outputs, ROWS)
    member, rows = (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * ROWS + tl.arange(0, ROWS)
    j, real = tl.arange(0, PART)[None, :], rows < outputs
    places = (member * outputs + rows[:, None]) * columns + j
    in0, in1 = real[:, None] & (j < columns), real[:, None] & (j + PART < columns)
    in2 = real[:, None] & (j + 2 * PART < columns)
    w0, m0, v0 = load_weights(values, mean, square, places, in0, ADAM)
    w1, m1, v1 = load_weights(values, mean, square, places + PART, in1, ADAM)
    w2, m2, v2 = load_weights(values, mean, square, places + 2 * PART, in2, ADAM)
    for number in range(passes):
        energy = tl.zeros([ROWS], w0.dtype)
        for update in range(updates):
            first = tl.load(bounds + update) if BATCHED else update
            at = member * transitions + first
            g0, g1, g2, error = _outer(w0, w1, w2, inputs, targets, gains, at, rows, outputs, PART, PARTS)
            energy += error * error
            if BATCHED:
                for later in range(1, tl.load(bounds + update + 1) - first):
                    h0, h1, h2, miss = _outer(
                        w0, w1, w2, inputs, targets, gains, at + later, rows, outputs, PART, PARTS
                    )
                    g0, g1, g2, energy = g0 + h0, g1 + h1, g2 + h2, energy + miss * miss
            step = schedule + 3 * (number * updates + update) if ADAM else schedule
            w0, m0, v0 = descend(w0, m0, v0, g0, step, ADAM)
            w1, m1, v1 = descend(w1, m1, v1, g1, step, ADAM)
            if PARTS == 3:
                w2, m2, v2 = descend(w2, m2, v2, g2, step, ADAM)
        tl.atomic_add(energies + number, tl.sum(energy).to(tl.float64), sem="relaxed")
    store_weights(values, mean, square, places, in0, w0, m0, v0, ADAM)
    store_weights(values, mean, square, places + PART, in1, w1, m1, v1, ADAM)
    if PARTS == 3:
        store_weights(values, mean, square, places + 2 * PART, in2, w2, m2, v2, ADAM)


@triton.jit
def _outer(
    w0: Block, w1: Block, w2: Block, inputs: Pointer, targets: Pointer, gains: Pointer, at: Block, rows: Block,
    outputs: int, PART: tl.constexpr, PARTS: tl.constexpr,
) -> tuple[Block, Block, Block, Block]:  # fmt: skip
    """Return one transition's gain · e aᵀ, in parts, and its error e."""
    activity = inputs + at * (PARTS * PART) + tl.arange(0, PART)[None, :]
    a0, a1 = tl.load(activity), tl.load(activity + PART)
    a2, terms = a1, w0 * a0 + w1 * a1
    if PARTS == 3:
        a2 = tl.load(activity + 2 * PART)
        terms += w2 * a2
    target, gain = tl.load(targets + at * outputs + rows, rows < outputs, 0), tl.load(gains + at)
    error = target - tl.sum(terms, 1)
    weighted = (gain * error)[:, None]
    return weighted * a0, weighted * a1, weighted * a2, error
