"""Bringing a covariate's samples into the bins of a recording, as numbers, angles or labels."""

import math
from typing import NamedTuple

import numpy as np

from tpc_lightning.base.errors import InputError, check_number

# A bin with no sample is interpolated, unless the samples around it are this many times as far apart as usual.
_LOST = 2.5


class Kind(NamedTuple):
    """How values are averaged: as angles if they are `circular`, or not at all if they are `labels`.

    `circular` is True, or the period.
    """

    circular: bool | float = False
    labels: bool = False

    def period(self, values: np.ndarray) -> float | None:
        """Return the period of these angles, or None if they are no angles. Radians and degrees are told by size."""
        if self.circular is not True:
            return check_number("circular", self.circular) if self.circular else None
        if (size := np.abs(values[np.isfinite(values)]).max(initial=0)) > 360:
            raise InputError(f"The angle reaches {size:g}, so its unit is unclear; set circular to its period.")
        return math.tau if size <= 1.01 * math.tau else 360.0


def in_bins(times: np.ndarray, values: np.ndarray, starts: np.ndarray, width: float, kind: Kind) -> np.ndarray:
    """Return the mean of the samples in each bin, or what lies between its neighbours. It is NaN where none is near.

    The times rise. A bin takes the label at its middle. That holds until the next sample if each sample is a change,
    and otherwise not across a stretch in which samples were lost.
    """
    middles, steps = starts + width / 2, np.diff(times)
    usual = float(np.median(steps[steps > 0])) if steps.any() else width
    if kind.labels:
        before = times.searchsorted(middles, "right") - 1
        longest = np.inf if (np.diff(values) != 0).all() else _LOST * usual
        ends = times + np.r_[np.where(steps <= longest, steps, usual), usual]
        return np.where((before >= 0) & (middles <= ends[before]), values[before], np.nan)
    period = kind.period(values)
    points = values if period is None else np.exp(1j * math.tau / period * values)
    is_known, edges = np.isfinite(values), starts - 1e-6 * width  # a sample on an edge starts its bin
    bins = edges.searchsorted(times, "right") - 1
    inside = is_known & (bins >= 0) & (times < edges[bins] + width)
    sums, counts = np.zeros(len(starts), points.dtype), np.bincount(bins[inside], minlength=len(starts))
    np.add.at(sums, bins[inside], points[inside])
    is_near = np.r_[np.inf, steps, np.inf][times.searchsorted(middles)] <= _LOST * usual
    between = np.where(is_near, np.interp(middles, times, points), np.nan)
    means = np.where(counts > 0, sums / counts.clip(1), between)
    return means if period is None else wrapped(np.angle(means) * period / math.tau, period, values)


def wrapped(angles: np.ndarray, period: float, like: np.ndarray) -> np.ndarray:
    """Bring angles into one period: from zero or, if some of those that they are `like` are negative, around it."""
    lowest = -period / 2 if (like < 0).any() else 0
    return (angles - lowest) % period + lowest
