"""The kernels that take a network's steps: through many frames, through one frame of a stream, and in learning."""

from typing import Any

import numpy as np

from .compiling import kernel
from .matrices import as_matrix, dot, first_of, one_row, row
from .rules import Change, change_at
from .simd import NO_SUBNORMALS, at, swap_float_mode
from .step import (
    Learning,
    carry_on,
    copy,
    depth,
    energy_of,
    error_of,
    expected_frame,
    infer,
    learn,
    net_of,
    output_of,
    predict,
    take_frame,
)


@kernel("recall")
def take_steps(
    space: Any, table: Any, settings: Any, first: Any, frames: Any, controls: Any, bounds: Any, states: Any,
    expected: Any, outputs: Any, errors: Any,
) -> None:  # fmt: skip
    """Take the steps over a chunk. The arrays from `frames` on are (members, the chunk's rows, width).

    Args:
        space, table, settings: The network, as `step.net_of` takes it.
        first: (members, sequences, width), the states before these steps.
        frames: With NaN in gaps. Offline it has no width.
        controls: Those that drive each step.
        bounds: (2, pixels), within which offline frames stay.
        states, expected: To write.
        outputs: For the logits, or with no width if they are not wanted.
        errors: The same for all layers' errors side by side, and then their energies.
    """
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    (members, sequences, size), pixels, is_online = first.shape, expected.shape[2], frames.shape[2] > 0
    for member in range(members):
        net, after = net_of(table, member, space, settings), as_matrix(states[member])
        shown, driven, missed = as_matrix(frames[member]), as_matrix(controls[member]), as_matrix(errors[member])
        means, logits = as_matrix(expected[member]), as_matrix(outputs[member])
        for b in range(sequences):
            state = one_row(first_of(first[member, b]), size)
            for here in range(b, after.rows, sequences):
                predict(net, state, row(driven, here))
                mean = row(means, here)
                copy(mean, expected_frame(net).start, pixels)
                copy(row(logits, here), output_of(net).start, logits.columns)
                for j in range(0 if is_online else pixels):
                    if mean[j] < bounds[0, j]:
                        mean[j] = bounds[0, j]
                    elif mean[j] > bounds[1, j]:
                        mean[j] = bounds[1, j]
                take_frame(net, row(shown, here) if is_online else mean)
                error = error_of(net, 0).start
                # Offline, only a frame that was clipped and is fed back has anything to explain.
                if dot(error, error, pixels) != 0 and (is_online or net.settings.looks_back):
                    infer(net)
                carry_on(net, state, row(after, here))
                state, done = one_row(row(after, here), size), 0
                for layer in range(depth(net) + 1 if missed.columns else 0):
                    own = error_of(net, layer)
                    copy(at(row(missed, here), done), own.start, own.columns)
                    row(missed, here)[missed.columns - depth(net) - 1 + layer] = energy_of(net, layer)
                    done += own.columns
    swap_float_mode(mode)


@kernel("learning step by step")
def learn_steps(
    space: Any, table: Any, settings: Any, state: Any, frames: Any, controls: Any, schedule: Any, energies: Any,
    rule: tuple[bool, bool, float], job: tuple[int, int],
) -> int:  # fmt: skip
    """Learn some frames of one sequence, and return how many updates have been made in all.

    Args:
        space, table, settings: The network, as `step.net_of` takes it.
        state: (width,), to change in place.
        frames, controls: (time, width), of one sequence, with NaN in gaps.
        schedule: Adam's rate, floor and kept share for each update.
        energies: (time, layers + 1), to add to. The last is that before inference.
        rule: Whether it is Adam, whether it is normalized, and the factor on e aᵀ.
        job: The first time that is learned, and how many updates were made before.
    """
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    (warmup, updates), (adam, normalized, scale) = job, rule
    net, own = net_of(table, 0, space, settings), one_row(first_of(state), len(state))
    for time in range(len(frames)):
        predict(net, own, row(as_matrix(controls), time))
        observed, before = take_frame(net, row(as_matrix(frames), time)), energy_of(net, 0)
        infer(net)
        carry_on(net, own, own.start)
        if observed and time >= warmup:
            change = change_at(adam, schedule, updates * adam)
            learn(net, Learning(change, normalized, scale))
            updates += 1
            energies[time, -1] += before
            for layer in range(depth(net) + 1):
                energies[time, layer] += energy_of(net, layer)
    swap_float_mode(mode)
    return updates


# What `stream_step` did with a frame.
LEFT_ALONE, WATCHED, LEARNED = range(3)


@kernel("streams")
def stream_step(
    space: Any, table: Any, settings: Any, state: Any, given: Any, offset: Any, scale: Any, control_offset: Any,
    control_scale: Any, seen_range: Any, out: Any, rule: tuple[bool, bool, bool, float],
    limits: tuple[float, float, float], change: tuple[float, float, float],
) -> int:  # fmt: skip
    """Take one frame of a stream, and say what was done with it.

    It changes nothing if a value is infinite, a control is NaN, the energy rises, or the `limits` are passed.

    Args:
        space, table, settings: The network, as `step.net_of` takes it.
        state: (width,), to change in place.
        given: (2, pixels + controls). The first row has both in the user's units, and the second is room.
        offset, scale, control_offset, control_scale: The memory's units, or empty.
        seen_range: (2, pixels), to widen, or empty.
        out: For the expected frame in the user's units, the surprise, and the hidden activities.
        rule: Whether it learns, whether by Adam, whether normalized, and the factor on e aᵀ.
        limits: The lowest and the highest value of a frame in the memory's units, and the most energy.
        change: The rate, floor and kept share of Adam's next update.
    """
    net, own = net_of(table, 0, space, settings), one_row(first_of(state), len(state))
    pixels, (learns, adam, normalized, factor) = expected_frame(net).columns, rule
    raw, encoded, (lowest, highest, most_energy) = given[0], given[1], limits
    for j in range(len(raw)):
        if j >= pixels:
            encoded[j] = (raw[j] - control_offset[j - pixels]) / control_scale[j - pixels]
        else:
            encoded[j] = (raw[j] - offset[j]) / scale[j] if len(offset) else raw[j]
        is_odd = np.isnan(encoded[j]) if j >= pixels else encoded[j] < lowest or encoded[j] > highest
        if is_odd or np.isinf(encoded[j]):
            return LEFT_ALONE
    mode = swap_float_mode(np.int32(NO_SUBNORMALS))
    predict(net, own, at(first_of(encoded), pixels))
    observed, before = take_frame(net, first_of(encoded)), energy_of(net, 0)
    infer(net)
    energy, done = 0.0, LEFT_ALONE
    for layer in range(depth(net) + 1):
        energy += energy_of(net, layer)
    if energy <= min(most_energy, 1.001 * before + 1e-6):
        carry_on(net, own, own.start)
        done = LEARNED if learns and observed else WATCHED
    if done == LEARNED:
        learn(net, Learning(Change(adam, change[0], change[1], change[2]), normalized, factor))
        for j in range(seen_range.shape[1]):
            if encoded[j] < seen_range[0, j]:
                seen_range[0, j] = encoded[j]
            if encoded[j] > seen_range[1, j]:
                seen_range[1, j] = encoded[j]
    swap_float_mode(mode)
    squares, expected = 0.0, expected_frame(net).start
    for j in range(pixels):
        out[j] = expected[j] * scale[j] + offset[j] if len(offset) else expected[j]
        squares += 0.0 if np.isnan(raw[j]) else (out[j] - raw[j]) ** 2
    out[pixels] = squares / observed if observed else np.nan
    copy(at(first_of(out), pixels + 1), own.start, len(out) - pixels - 1)
    return done
