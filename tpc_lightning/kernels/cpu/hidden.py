"""The kernel that makes whole passes of a network with hidden layers."""

from typing import Any, NamedTuple

import numpy as np

from tpc_lightning.core.rules import SILENT

from .compiling import helper, kernel
from .inference import Activities, Workspace, activate_all, activity_rows, find_gram, settle
from .layout import Layers, from_above, from_past, layers_of, part, width
from .matrices import (
    Matrix,
    add_scaled,
    as_matrix,
    clear,
    dot,
    first_of,
    multiply,
    row,
    scaled_copy,
    some_columns,
    some_rows,
)
from .rules import GRADIENT_ROWS, Change, change_at, learn_block, weigh_errors, weight_rows
from .simd import NO_SUBNORMALS, Pointer, at, swap_float_mode

# What a call does at each of its frames. Threads share out one after the other.
GRAM, INFER, LEARN = 1, 2, 4
# The most rows of a matrix that learn together.
_OUTPUTS = 64


class Gains(NamedTuple):
    """An error's weight in an update: `scale` / the rows, and over its activity's squared norm if `normalized`."""

    scale: float
    normalized: bool


def spare_size(rows: int, widest: int) -> int:
    """Return how many numbers of scratch memory `_learn_layer` needs for an update of this many rows."""
    return (2 * rows + 2 * (rows // _OUTPUTS + 1)) * _OUTPUTS + GRADIENT_ROWS * widest


@kernel("hidden layers")
def run_frames(
    frames: Any, fed_back: Any, starts: Any, first_z: Any, vectors: Any, gram: Any, table: Any, schedule: Any,
    energies: Any, space: Any, progress: Any, spare: Any, inference: tuple[bool, int, float],
    rule: tuple[bool, bool, float, bool, int], job: tuple[int, int, int, int, int, int],
) -> None:  # fmt: skip
    """Do a thread's share of the tasks (Gram matrix, inference, learning) at some frames of one member.

    Args:
        frames: (members, rows, pixels), a row for each frame of each sequence, earliest first.
        fed_back: The frame before each, or no pixels if there is no feedback.
        starts: The first row of each time, and then the number of rows.
        first_z: (passes or 1, members, batch, widths), the activities before the first frame.
        vectors: (4, the rows of an update, widths), the `Activities`.
        gram: Room for the first hidden layer's Gram matrix, or empty if that does not pay.
        table: The layers, as `layout` describes them.
        schedule: Adam's rate, floor and kept share for each update.
        energies: (passes, times, layers + 1), to add to.
        space, progress, spare: The thread's own memory.
        inference: Whether the activation is tanh, the steps, and their rate.
        rule: Whether it is Adam, whether it is normalized, the `Gains`' scale, whether to update at each frame,
            and the first time that is learned.
        job: The member; the first frame and how many, counted through all passes; a sum of tasks;
            and this thread's number and that of all.
    """
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    (member, first, count, tasks, thread, threads), (adam, normalized, scale, each_frame, warmup) = job, rule
    net = layers_of(table, member, frames, inference[0], inference[1], inference[2])
    work = Workspace(as_matrix(space), as_matrix(progress), some_columns(as_matrix(gram), 0, len(gram)))
    them = Activities(as_matrix(vectors[0]), as_matrix(vectors[1]), as_matrix(vectors[2]), as_matrix(vectors[3]))
    shown, times = as_matrix(frames[member]), len(starts) - 1
    for index in range(first, first + count):
        number, time = index // times, index % times
        rows, here = starts[time + 1] - starts[time], 0 if each_frame else starts[time]
        if tasks & GRAM:
            find_gram(work.gram, from_above(net, 0).values, thread, threads)
        if tasks & INFER:
            skip = rows * thread // threads
            own = activity_rows(them, here + skip, rows * (thread + 1) // threads - skip)
            if time:
                previous = some_rows(them.z, (0 if each_frame else starts[time - 1]) + skip, own.z.rows)
            else:
                previous = some_rows(as_matrix(first_z[number % len(first_z), member]), skip, own.z.rows)
            activate_all(net, own.before, previous)
            last = some_rows(as_matrix(fed_back[member]), starts[time] + skip, own.z.rows)
            seen = some_rows(shown, starts[time] + skip, own.z.rows)
            energies[number, time, -1] += settle(net, seen, last, own, work)
        if tasks & LEARN and time >= warmup and (each_frame or time == times - 1):
            update = (index - (number + 1) * warmup if each_frame else number) * adam
            since = time if each_frame else warmup
            bounds = starts[since : time + 2]
            targets = some_rows(shown, bounds[0], bounds[-1] - bounds[0])
            change = change_at(adam, schedule, update)
            met = activity_rows(them, 0 if each_frame else bounds[0], targets.rows)
            for layer in range(net.depth + 1):
                _learn_layer(
                    net, layer, targets, met, change, Gains(scale, normalized),
                    thread, threads, first_of(spare), first_of(bounds), as_matrix(energies[number, since:]),
                )  # fmt: skip
    swap_float_mode(mode)


@helper
def _learn_layer(
    net: Layers, layer: int, frames: Matrix, them: Activities, change: Change, gains: Gains, thread: int, threads: int,
    spare: Pointer, bounds: Pointer, energies: Matrix,
) -> None:  # fmt: skip
    """Find a thread's share of a layer's errors, and change the rows of the matrices that predict them."""
    rows, top = frames.rows, layer == net.depth
    above, before = part(net, them.after, min(layer + 1, net.depth)), part(net, them.before, max(layer, 1))
    errors = Matrix(spare, rows, _OUTPUTS, _OUTPUTS)
    weighted = Matrix(row(errors, rows), rows, _OUTPUTS, _OUTPUTS)
    above_gains, before_gains = row(weighted, rows), at(row(weighted, rows), rows)
    gradient = row(weighted, rows + 2 * (rows // _OUTPUTS + 1))
    _find_gains(above_gains, above, gains)
    _find_gains(before_gains, before, gains)
    size = _OUTPUTS if above.columns <= 128 else 16  # what stays in cache between its product and its change
    for first in range(thread * size, width(net, layer), threads * size):
        block = some_columns(errors, 0, min(size, width(net, layer) - first))
        if top:
            clear(block)
        else:
            multiply(block, above, some_rows(from_above(net, layer).values, first, size))
        time = 0
        for b in range(rows):
            error = row(block, b)
            scaled_copy(error, error, -1.0, block.columns)
            add_scaled(error, at(row(part(net, them.z, layer) if layer else frames, b), first), 1.0, block.columns)
            if layer:
                add_scaled(error, at(row(part(net, them.prior, layer), b), first), -1.0, block.columns)
            time += bounds[0] + b == bounds[time + 1]
            row(energies, time)[layer] += dot(error, error, block.columns)
        shares = some_columns(weighted, 0, block.columns)
        if not top:
            weigh_errors(block, shares, above_gains)
            learn_block(weight_rows(from_above(net, layer), first, size), shares, above, change, gradient)
        if layer:
            weigh_errors(block, shares, before_gains)
            learn_block(weight_rows(from_past(net, layer), first, size), shares, before, change, gradient)


@helper
def _find_gains(out: Pointer, activities: Matrix, gains: Gains) -> None:
    for b in range(activities.rows):
        squared_norm = dot(row(activities, b), row(activities, b), activities.columns) if gains.normalized else 1.0
        out[b] = gains.scale / activities.rows / squared_norm if squared_norm > SILENT else 0.0
