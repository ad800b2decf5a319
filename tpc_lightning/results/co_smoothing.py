"""Co-smoothing (Pei and others, 2021): inferring channels that are hidden from a memory, from those that it sees."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tpc_lightning.baselines.spike_counts import bits_per_spike
from tpc_lightning.core.forecasting import lead_in_start
from tpc_lightning.core.memory import Memory

from .tracing import trace


def hidden_channels(channels: int, share: float) -> Tensor:
    """Mark an evenly spaced share of the channels: for a quarter, every fourth from the second on."""
    places = ((torch.arange(channels, dtype=torch.float64) + 0.5) / share - 0.5 + 1e-9).long()
    return torch.isin(torch.arange(channels), places)


def inferred_channels(memory: Memory, frames: Tensor, controls: Tensor | None, start: int, hidden: Tensor) -> Tensor:
    """Return what a memory makes of the `hidden` channels from the frame `start` on, as (..., time, hidden ones)."""
    first = lead_in_start(start)
    shown = frames[first:].flatten(1).clone()
    shown[start - first :, hidden] = torch.nan
    given = {"controls": None if controls is None else controls[first:], "gaps": True, "progress": False}
    settled = trace(memory, shown.view_as(frames[first:]), smooth=memory.smooths, **given).settled  # type: ignore[arg-type]
    return settled.flatten(-len(memory.frame_shape)).cpu()[..., 0, start - first :, :][..., hidden]


def co_score(inferred: Sequence[Tensor], truth: Tensor, mean: Tensor, units: Tensor | None) -> float:
    """Score each recording's inferred channels: in bits per spike or, given the channels' `units`, by their NMSE."""
    guess = torch.cat(list(inferred), -2).double()
    if units is None:
        return bits_per_spike(guess, truth, mean)
    return float(((guess - truth) / units).square().nanmean() / ((truth - truth.nanmean(0)) / units).square().nanmean())
