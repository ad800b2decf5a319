"""Whole passes of many narrow networks with one hidden layer, with the members in the lanes of a vector.

It is the reference's algorithm with a vector in place of each number. Arrays have the lanes as their last axis.
"""

from typing import Any

import numpy as np

from tpc_lightning.core.rules import SILENT

from .activation import activate, times_slope
from .compiling import helper, inline, kernel
from .matrices import Matrix, first_of
from .rules import Change, Weights, adam_shares, adam_step, change_at
from .simd import (
    NO_SUBNORMALS,
    Pointer,
    Vector,
    at,
    lanes,
    load,
    reciprocal_above,
    store,
    swap_float_mode,
    total,
    wide_zeros,
)


@inline
def _get(start: Pointer, index: int) -> Vector:
    like = wide_zeros(start)
    return load(like, at(start, index * lanes(like)), lanes(like))


@inline
def _put(start: Pointer, index: int, value: Vector) -> None:
    store(value, at(start, index * lanes(value)), lanes(value))


@inline
def _skip(start: Pointer, count: int) -> Pointer:
    return at(start, count * lanes(wide_zeros(start)))


@inline
def _dot(one: Pointer, other: Pointer, length: int, step: int) -> Vector:
    result = wide_zeros(one)
    for j in range(length):
        result += _get(one, j * step) * _get(other, j)
    return result


def spare_vectors(batch: int, width: int, pixels: int) -> int:
    return width * (width + 2) + batch * (1 + 3 * width + pixels)


@kernel("an ensemble")
def learn_group(
    frames: Any, starts: Any, first_z: Any, recurrent: Any, readout: Any, schedule: Any, energies: Any, spare: Any,
    inference: tuple[bool, int, float], rule: tuple[bool, bool, float],
) -> None:  # fmt: skip
    """Make all the passes of one group of members, changing their weights in place.

    Args:
        frames, starts: (rows, pixels, lanes), earliest first; and each time's first row, and then their number.
        first_z: (passes or 1, batch, width, lanes)
        recurrent, readout: (1 or 3, outputs, width, lanes), the weights and then Adam's moments.
        schedule: Adam's rate, floor and kept share for each update.
        energies: (passes, times, 3), to add to.
        spare: The thread's own memory.
        inference: Whether the activation is tanh, the steps, and their rate.
        rule: Whether it is Adam, whether it is normalized, and the factor on the errors.
    """
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    (batch, width), pixels, times = first_z.shape[1:3], frames.shape[1], len(starts) - 1
    (tanh, steps, rate), (adam, normalized, scale) = inference, rule
    w_h, w_f, gram = _weights(recurrent), _weights(readout), first_of(spare)
    scratch = _skip(gram, width * width)
    before = _skip(scratch, 2 * width + batch)
    after, hidden_errors = _skip(before, batch * width), _skip(before, 2 * batch * width)
    frame_errors = _skip(before, 3 * batch * width)
    for index in range(len(energies) * times):
        number, time = index // times, index % times
        rows, sums = starts[time + 1] - starts[time], first_of(energies[number, time])
        for j in range(rows * width):
            start = first_of(first_z[number % len(first_z)])
            _put(before, j, _get(after, j) if time else activate(_get(start, j), tanh))
        _find_gram(gram, w_f.values)
        for b in range(rows):
            frame, own = first_of(frames[starts[time] + b]), b * width
            _settle(
                w_h.values, w_f.values, gram, frame, _skip(before, own), _skip(after, own), _skip(hidden_errors, own),
                _skip(frame_errors, b * pixels), scratch, sums, tanh, steps, rate,
            )  # fmt: skip
        change = change_at(adam, schedule, index * adam)
        _learn(w_h, hidden_errors, before, rows, change, normalized, scale, scratch)
        _learn(w_f, frame_errors, after, rows, change, normalized, scale, scratch)
    swap_float_mode(mode)


@inline
def _weights(parts: Any) -> Weights:
    values = Matrix(first_of(parts), parts.shape[1], parts.shape[2], parts.shape[2])
    return Weights(values, first_of(parts[len(parts) // 2]), first_of(parts[-1]))


@helper
def _find_gram(gram: Pointer, readout: Matrix) -> None:
    width = readout.columns
    for i in range(width):
        for j in range(i + 1):
            entry = wide_zeros(gram)
            for pixel in range(readout.rows):
                entry += _get(readout.start, pixel * width + i) * _get(readout.start, pixel * width + j)
            _put(gram, i * width + j, entry)
            _put(gram, j * width + i, entry)


@helper
def _find_errors(errors: Pointer, frame: Pointer, readout: Matrix, activity: Pointer) -> float:
    energy = wide_zeros(errors)
    for i in range(readout.rows):
        error = _get(frame, i) - _dot(_skip(readout.start, i * readout.columns), activity, readout.columns, 1)
        _put(errors, i, error)
        energy += error * error
    return total(energy)


@helper
def _settle(
    recurrent: Matrix, readout: Matrix, gram: Pointer, frame: Pointer, before: Pointer, activity: Pointer,
    hidden_errors: Pointer, frame_errors: Pointer, scratch: Pointer, sums: Pointer, tanh: bool, steps: int, rate: float,
) -> None:  # fmt: skip
    """Infer one sequence's activities for a frame, and add its energies to `sums`.

    A step moves the hidden errors, z less the prior, from which z follows.
    """
    width = readout.columns
    prior, drive = scratch, _skip(scratch, width)
    for i in range(width):
        _put(prior, i, _dot(_skip(recurrent.start, i * width), before, width, 1))
        _put(drive, i, _dot(_skip(readout.start, i), frame, readout.rows, width))
        _put(activity, i, activate(_get(prior, i), tanh))
        _put(hidden_errors, i, wide_zeros(prior))
    sums[2] += _find_errors(frame_errors, frame, readout, activity)
    for _ in range(steps):
        for i in range(width):
            pull, error = _get(drive, i) - _dot(_skip(gram, i * width), activity, width, 1), _get(hidden_errors, i)
            _put(hidden_errors, i, error + rate * (times_slope(pull, _get(activity, i), tanh) - error))
        for i in range(width):
            _put(activity, i, activate(_get(prior, i) + _get(hidden_errors, i), tanh))
    sums[0] += _find_errors(frame_errors, frame, readout, activity)
    sums[1] += total(_dot(hidden_errors, hidden_errors, width, 1))


@helper
def _learn(
    weights: Weights, errors: Pointer, activities: Pointer, rows: int, change: Change, normalized: bool, scale: float,
    gains: Pointer,
) -> None:  # fmt: skip
    outputs, width, zero = weights.values.rows, weights.values.columns, wide_zeros(gains)
    for b in range(rows):
        own = _skip(activities, b * width)
        _put(
            gains, b, scale / rows * (reciprocal_above(_dot(own, own, width, 1), SILENT) if normalized else zero + 1.0)
        )
    for_mean, for_square = adam_shares(1.0)
    for i in range(outputs):
        for j in range(width):
            descent, place = zero, i * width + j
            for b in range(rows):
                descent += _get(gains, b) * _get(errors, b * outputs + i) * _get(activities, b * width + j)
            if change.adam:
                adam_step(weights, place * lanes(zero), lanes(zero), for_mean * descent, for_square * descent, change)
            else:
                _put(weights.values.start, place, _get(weights.values.start, place) + descent)
