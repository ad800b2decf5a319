"""Spikes as events, whatever file they come from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Events(NamedTuple):
    """Each spike's time and neuron.

    Attributes:
        neurons: Places in `names`.
        trials: Numbers from 0, if the times start anew in each trial.
        observed: For each neuron, the (start, stop) of the intervals in which it was recorded, if the file says.
        invalid: The intervals in which none was.
    """

    times: np.ndarray
    neurons: np.ndarray
    names: list[str]
    trials: np.ndarray | None = None
    observed: Sequence[np.ndarray] = ()
    invalid: np.ndarray = np.zeros((0, 2))

    @classmethod
    def numbered(cls, times: np.ndarray, numbers: np.ndarray) -> "Events":
        """Make the events of neurons that are known by their numbers."""
        known, neurons = np.unique(numbers, return_inverse=True)
        return cls(times, neurons, neuron_names(known))


def neuron_names(numbers: np.ndarray) -> list[str]:
    return [f"neuron {number:.15g}" for number in numbers.tolist()]


def time_within(intervals: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return how much of the time up to each moment lies within some intervals, which may overlap."""
    if not len(intervals):
        return np.zeros(len(moments))
    starts, stops = intervals[intervals[:, 0].argsort()].T.clip(moments[0], moments[-1])
    stops = np.maximum.accumulate(stops)
    starts = np.maximum(starts, np.r_[-np.inf, stops[:-1]])
    totals = (stops - starts).cumsum()
    return np.interp(moments, np.c_[starts, stops].ravel(), np.c_[np.r_[0, totals[:-1]], totals].ravel())
