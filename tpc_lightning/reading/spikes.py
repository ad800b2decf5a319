"""Counting spikes in bins of time."""

from typing import NamedTuple

import numpy as np

from tpc_lightning.base.errors import InputError, warn

from .events import Events, time_within
from .selection import Selection

# A time that is a whole number of bins, but for rounding, starts its bin. Rounding grows with the time.
_ROUNDING, _RELATIVE_ROUNDING = 1e-9, 1e-15
# The silence before the first spike was not recorded if it is longer than this many bins, than this many of the
# mean intervals between spikes, and than this share of the rest.
_LONGEST_LEAD, _SHARE_OF_THE_REST = 10, 0.02


class Counts(NamedTuple):
    """Spike counts of (bins, neurons) for each trial, the neurons' names, and the bins from time 0 to bin 0."""

    trials: list[np.ndarray]
    names: list[str]
    first_bin: float


def count_spikes(
    selection: Selection, events: Events, width: float, names: list[str] | None, from_zero: bool
) -> Counts:
    """Count spikes in bins, whose edges are multiples of their width. Time that was not observed is NaN.

    Args:
        selection: The wanted bins.
        events: The spikes.
        width: That of a bin.
        names: Fixes the columns, for a file that must match another.
        from_zero: Keep even a long silence between time 0 and the first spike.
    """
    path, times = selection.path, in_float64(events.times)
    if not len(times) or not np.isfinite(times).all():
        raise InputError(f"{path} has no spike, or one whose time is not finite; correct it.")
    places = {name: at for at, name in enumerate(names or events.names)}
    if strangers := [name for name in events.names if name not in places]:
        raise InputError(f"{path} has {strangers[0]}, which the first recording lacks; give files of the same neurons.")
    bins = np.floor(times / width + _ROUNDING + _RELATIVE_ROUNDING * abs(times / width))
    if abs(bins).max() > 2**53:
        raise InputError(f"bin_width is {width:g}, but {path} has times up to {abs(times).max():g}; raise it.")
    trials = np.zeros(len(times), int) if events.trials is None else events.trials
    first, span, count = float(bins.min()), float(np.ptp(bins)), int(trials.max()) + 1
    if first < 0 or (
        not from_zero and first > max(_LONGEST_LEAD * max(1, span / len(times)), _SHARE_OF_THE_REST * span)
    ):
        warn(f"{path} has its first spike at {times.min():.15g}, so bin 0 starts at {first * width:.15g}.")
    else:
        first = 0
    wanted = selection.require(total := int(bins.max() - first) + 1, "bin")
    selection.check_size(count * len(wanted), len(places), resizable=False)
    rows, rest = np.divmod((bins - first).astype(np.int64) - wanted.start, wanted.step)
    taken, columns = (rest == 0) & (rows >= 0) & (rows < len(wanted)), np.array([places[name] for name in events.names])
    counts = np.zeros((count, len(wanted), len(places)), np.float32)
    np.add.at(counts, (trials[taken], rows[taken], columns[events.neurons[taken]]), 1)
    if len(events.observed) or len(events.invalid):
        edges = width * (first + np.arange(wanted.start, wanted[-1] + 2))
        # A recording seldom starts and ends with a bin, so its first and last count if any of them was observed.
        enough = np.where(np.isin(wanted, [0, total - 1]), 1e-3, 0.999) * width
        counts[:, np.diff(time_within(events.invalid, edges))[:: wanted.step] > 1e-3 * width] = np.nan
        for column, intervals in zip(columns, events.observed, strict=False):
            if len(intervals):
                counts[:, np.diff(time_within(intervals, edges))[:: wanted.step] < enough, column] = np.nan
        for row, column in () if selection.gaps else np.argwhere(np.isnan(counts[0]))[:1]:
            raise InputError(
                f"{path} has not observed {list(places)[column]} at {edges[row * wanted.step]:g} s; set gaps."
            )
    return Counts(list(counts), list(places), first)


def in_float64(values: np.ndarray) -> np.ndarray:
    """Convert to float64 by way of the decimals, since 0.3 in float32 would otherwise fall into the bin before."""
    return (values.astype(str) if values.dtype == np.float32 else values).astype(float)
