"""Forecasts from every point of a recording's end, and how good they are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.precision import full_precision

from .batches import Batch
from .cues import first_state_noise, last_observed
from .linalg import precise
from .protocol import Memory
from .recalling import RecallOptions, replay
from .stepping import Stepper, joined_states, map_tensors

# Forecasts from this many points are made together.
_TOGETHER = 128


class _States(NamedTuple):
    """The states at some times of one sequence, as the rows of one state."""

    state: Any
    rows: int


@torch.no_grad()
@full_precision()
def forecasts(memory: Memory, recording: Batch, start: int, horizon: int) -> Tensor:
    """(..., times, horizon, pixels), in the user's units, for one sequence.

    Entry (i, h) is the forecast of frame start + i + h by a memory that has been shown the frames before start + i.
    """
    shown = memory.encode(recording)
    stepper = Stepper(memory, memory.initial_state(first_state_noise(memory, 0, [0])))
    stepper.show(*shown.at(0))
    made = shown.frames.new_empty(*shown.frames.shape[:-3], recording.time - start, horizon, memory.pixels)
    for first, states in _states_before(stepper, shown, start):
        rows = made[..., first - start : first - start + states.rows, :, :]
        times = torch.arange(first, first + states.rows)[:, None] + torch.arange(horizon)
        ahead = Batch(rows[..., :0, :], (0,) * states.rows, shown.frame_shape)
        if shown.controls:  # past the end, nothing is scored
            controls = shown.controls.frames[..., 0, times.clamp_max(shown.time - 1).to(rows.device), :]
            ahead = replace(ahead, controls=Batch(controls, (horizon,) * states.rows, shown.controls.frame_shape))
        replay(Stepper(memory, states.state), ahead, rows, RecallOptions(), range(states.rows))
    return made


def copies(recording: Batch, start: int, horizon: int) -> Tensor:
    """What `forecasts` gives for one who expects the last observed value again."""
    last = last_observed(recording.frames, recording.known)[..., 0, start - 1 : -1, None, :]
    return last.expand(*last.shape[:-2], horizon, -1)


def varies(truths: Sequence[Tensor]) -> bool:
    """Whether any channel of any of these (times, pixels) takes two values, so that there is a variance."""
    return any(bool((one.nan_to_num(-torch.inf).amax(0) > one.nan_to_num(torch.inf).amin(0)).any()) for one in truths)


def normalized_errors(made: Sequence[Tensor], truths: Sequence[Tensor], units: Tensor) -> list[float]:
    """For each horizon, the MSE over the variance of the truth. `truths` are (times, pixels), with NaN in gaps.

    Each channel is measured in its own `units`, so that none outweighs the others. For a truth that never `varies`,
    it is the plain MSE in the data's units.
    """
    is_constant = not varies(truths)
    units, errors = torch.ones(()) if is_constant else precise(units).cpu(), []
    scaled = [precise(truth).cpu() / units for truth in truths]
    variance = 1.0 if is_constant else torch.cat([(one - one.nanmean(0)).square() for one in scaled]).nanmean()
    for ahead in range(made[0].shape[-2]):
        squares = []
        for forecast, truth in zip(made, scaled, strict=True):
            wanted = truth[ahead:]
            missed = precise(forecast[..., : len(wanted), ahead, :]).cpu() / units - wanted
            squares.append(missed[..., ~wanted.isnan()].square().flatten())
        errors.append(float(torch.cat(squares).mean() / variance))
    return errors


def filled(recording: Batch, end: int) -> Batch:
    """Up to this frame, with each gap holding the last value before it."""
    part, controls = recording.opening(end), recording.controls and recording.controls.opening(end)
    return replace(part, frames=last_observed(part.frames, part.known), known=None, controls=controls)


def _states_before(stepper: Stepper, shown: Batch, start: int) -> Iterator[tuple[int, _States]]:
    """The states before each frame from `start` on, in batches, each with the time of the frame after its first."""
    waiting, first = [stepper.state] if start == 1 else [], start
    for times, steps in stepper.at_once(shown.course(1, shown.time - 1)):
        for skipped in range(max(start - 1 - times.start, 0), times.stop - times.start, _TOGETHER):
            state = map_tensors(itemgetter((..., 0, slice(skipped, skipped + _TOGETHER), slice(None))), steps.states)
            yield times.start + skipped + 1, _States(state, min(_TOGETHER, times.stop - times.start - skipped))
    for time in range(stepper.time, shown.time - 1):
        stepper.show(*shown.at(time))
        waiting += [stepper.state] if time >= start - 1 else []
        if len(waiting) == _TOGETHER:
            yield from _joined(first, waiting)
            waiting, first = [], time + 2
    yield from _joined(first, waiting) if waiting else ()


def _joined(first: int, states: list[Any]) -> list[tuple[int, _States]]:
    try:
        return [(first, _States(joined_states(states), len(states)))]
    except ValueError:
        return [(time, _States(state, 1)) for time, state in enumerate(states, first)]
