"""Rolling forecasts from each frame of a recording's last part, and their errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.precision import full_precision

from .batches import Batch
from .cues import first_state_noise, last_observed
from .linalg import precise
from .loop import Loop
from .memory import Memory
from .recalling import RecallOptions, fill_in
from .states import joined_states, rows_of
from .steps import PREDICTIONS

# The frames before a held-out part that are enough to set a state. The network of `series` forgets all within 250.
_LEAD_IN = 500
# Forecasts from this many points are made together.
_TOGETHER = 128


@torch.no_grad()
@full_precision()
def forecasts(memory: Memory, recording: Batch, start: int, horizon: int, progress: bool | None = False) -> Tensor:
    """Forecast one sequence from each frame on. Returns (..., times, horizon, pixels), in the user's units.

    Entry (i, h) is the forecast of frame start + i + h by a memory that has been shown the frames before start + i.
    """
    shown = memory.encode(recording)
    loop = Loop(memory, memory.initial_state(first_state_noise(memory, 0, [0])))
    made = shown.frames.new_empty(*shown.frames.shape[:-3], recording.time - start, horizon, memory.pixels)
    with logged_progress("forecasting", shown.time, progress) as advance:
        for chunk, _ in loop.replay(shown, range(start), PREDICTIONS):
            advance(len(chunk.times))
        first = start
        for state, count in _states_from(loop, shown):
            rows = made[..., first - start : first - start + count, :, :]
            ahead = Batch(rows[..., :0, :], (0,) * count, shown.frame_shape)
            if shown.controls:  # past the end, nothing is scored
                times = (torch.arange(first, first + count)[:, None] + torch.arange(horizon)).clamp_max(shown.time - 1)
                controls = shown.controls.frames[..., 0, times.to(rows.device), :]
                ahead = replace(ahead, controls=Batch(controls, (horizon,) * count, shown.controls.frame_shape))
            fill_in(Loop(memory, state, first), ahead, rows, RecallOptions(), range(count))
            first += count
            advance(count)
    return made


def lead_in_start(start: int) -> int:
    """Return the first frame that must be shown to set the state at the frame `start`."""
    return max(start - _LEAD_IN, 0)


def copies(recording: Batch, start: int, horizon: int) -> Tensor:
    """Return the persistence baseline, which repeats the last observed value, in the shape of `forecasts`."""
    last = last_observed(recording.frames, recording.known)[..., 0, start - 1 : -1, None, :]
    return last.expand(*last.shape[:-2], horizon, -1)


def varies(truths: Sequence[Tensor]) -> bool:
    """Tell whether any channel of any of these (times, pixels) takes two values, so that there is a variance."""
    return any(bool((one.nan_to_num(-torch.inf).amax(0) > one.nan_to_num(torch.inf).amin(0)).any()) for one in truths)


def normalized_errors(made: Sequence[Tensor], truths: Sequence[Tensor], units: Tensor) -> list[float]:
    """Return each horizon's MSE over the variance of the truth. `truths` are (times, pixels), with NaN in gaps.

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
    """Return the recording up to the frame `end`, with each gap filled by the last value before it."""
    part, controls = recording.opening(end), recording.controls and recording.controls.opening(end)
    return replace(part, frames=last_observed(part.frames, part.known), known=None, controls=controls)


def _states_from(loop: Loop, shown: Batch) -> Iterator[tuple[Any, int]]:
    """Yield the state before each remaining frame: several as the rows of one state, with their number."""
    waiting = [loop.state]
    for chunk, step in loop.replay(shown, range(loop.time, shown.time - 1), PREDICTIONS._replace(states=True)):
        if len(waiting) == _TOGETHER or len(chunk.times) > 1:
            yield from _joined(waiting)
            waiting = []
        if len(chunk.times) == 1:
            waiting.append(step.state)
            continue
        for row in range(0, len(chunk.times), _TOGETHER):
            yield rows_of(step.states, slice(row, row + _TOGETHER)), min(_TOGETHER, len(chunk.times) - row)
    yield from _joined(waiting)


def _joined(states: list[Any]) -> list[tuple[Any, int]]:
    try:
        return [(joined_states(states), len(states))] if states else []
    except ValueError:
        return [(state, 1) for state in states]
