"""pynapple's time series and spike trains as sequences. They are known by their attributes, and never imported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError


class Epochs(NamedTuple):
    """The frames of each epoch of a time series, as (time, *frame), and the times at which their bins start."""

    frames: list[Tensor]
    starts: list[np.ndarray]

    @property
    def sequences(self) -> Tensor | list[Tensor]:
        return self.frames if self.frames[1:] else self.frames[0]


def is_timed(values: object) -> bool:
    """Tell whether this is one of pynapple's objects."""
    return hasattr(values, "time_support")


def epochs_of(series: Any, settings: Mapping[str, Any]) -> Epochs:
    """Split a `Tsd` or a `TsdFrame` into its epochs. Spike times are counted in the bins of a memory's `settings`."""
    if not hasattr(series, "d"):
        if not (width := settings.get("bin_width")):
            raise InputError("Spike times need a bin; give memorize a bin_width in seconds, or give spikes.count(0.1).")
        series = series.count(width * (settings.get("rebin") or 1))
    times, values = np.asarray(series.t), torch.from_numpy(np.array(series.d))
    values = (values if values.is_floating_point() else values.float()).reshape(len(times), *values.shape[1:] or [1])
    if len(times) < 2:
        raise InputError(f"This {type(series).__name__} has {len(times)} frames; give one with at least 2.")
    cuts = np.unique(np.r_[0, times.searchsorted(np.asarray(series.time_support.start)[1:]), len(times)])
    starts = times - np.median(np.diff(times)) / 2  # pynapple gives the middle of each bin
    return Epochs(list(values.split(np.diff(cuts).tolist())), np.split(starts, cuts[1:-1]))
