"""Forecasts from every point of a recording's end, and how good they are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.precision import full_precision

from .batches import Batch
from .cues import first_state_noise, last_observed
from .linalg import precise
from .protocol import Memory
from .recalling import go_on
from .stepping import Stepper, joined_states

# Forecasts from this many points are made together.
_TOGETHER = 128


@torch.no_grad()
@full_precision()
def forecasts(memory: Memory, recording: Batch, start: int, horizon: int) -> Tensor:
    """(..., times, horizon, pixels), in the user's units, for one sequence.

    Entry (i, h) is the forecast of frame start + i + h by a memory that has been shown the frames before start + i.
    """
    shown = memory.encode(recording)
    stepper = Stepper(memory, memory.initial_state(first_state_noise(memory, 0, [0])))
    parts, states = list[Tensor](), list[Any]()
    for time in range(recording.time - 1):
        stepper.show(*shown.at(time))
        states += [stepper.state] if time >= start - 1 else []
        if len(states) == _TOGETHER or time == recording.time - 2:
            parts += _from_states(memory, states, shown, time + 2 - len(states), horizon)
            states = []
    return torch.cat(parts, -3)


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


def _from_states(memory: Memory, states: list[Any], shown: Batch, first: int, horizon: int) -> Iterator[Tensor]:
    """The states are those before the frames `first`, `first` + 1, and so on."""
    try:
        stepper = Stepper(memory, joined_states(states))
    except ValueError:
        for offset, state in enumerate(states):
            yield from _from_states(memory, [state], shown, first + offset, horizon)
        return
    frames = []
    for ahead in range(first, first + horizon):
        times = torch.arange(ahead, ahead + len(states)).clamp_max(shown.time - 1)  # past the end, nothing is scored
        control = None if shown.controls is None else shown.controls.frames[..., 0, times.tolist(), :]
        frames.append(go_on(stepper, memory.predict(stepper.drive(control)), None))
    yield torch.stack(frames, -2)
