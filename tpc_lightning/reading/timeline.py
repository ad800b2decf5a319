"""The time of each frame, in the data's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

SECONDS = "time (s)"


def evenly_between(known: np.ndarray, times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the times at any places, from those at two or more known ones. Beyond these, the mean pace goes on."""
    beyond = places - places.clip(known[0], known[-1])
    return np.interp(places, known, times) + beyond * (times[-1] - times[0]) / (known[-1] - known[0])


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of frames. Before the first and after the last, time goes on at its mean pace.

    Attributes:
        label: Of an axis, with the unit if that is known.
        times: For each sequence, the rising times of at least two frames. The last also serves all later sequences.
        origin: What time 0 is, such as a date, if that needs saying.
    """

    label: str
    times: Sequence[np.ndarray]
    origin: str = ""

    @classmethod
    def even(cls, label: str, start: float = 0, step: float = 1) -> "Timeline":
        return cls(label, [np.array([start, start + step], float)])

    @classmethod
    def of_run(cls, settings: Mapping[str, Any]) -> "Timeline | None":
        """Make a timeline from a memory's `preprocessing`, which has the time step but not when a sequence begins."""
        if not (step := settings.get("time_step")):
            return None
        return replace(cls.even(settings["time_label"], 0, step), origin="the first frame")

    @property
    def title(self) -> str:
        return f"{self.label} since {self.origin}" if self.origin else self.label

    @property
    def step(self) -> float | None:
        """The time between two frames, unless some frame lies over half a step from where that would put it."""
        times = self.times[0]
        even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
        return float(step) if np.abs(times - even).max() <= step / 2 else None

    def at(self, frames: ArrayLike, sequence: int = 0) -> np.ndarray:
        """Return the times of these frames of a sequence. They may be fractions, such as a raster's cell edges."""
        times, places = self.times[min(sequence, len(self.times) - 1)], np.asarray(frames, float)
        return evenly_between(np.arange(len(times)), times, places)

    def edges(self, start: int, stop: int, sequence: int = 0, cells: int | None = None) -> np.ndarray:
        """Return the cell edges of a raster of the frames from `start` to before `stop`, by default a cell for each."""
        return self.at(np.linspace(start, stop, (cells or stop - start) + 1) - 0.5, sequence)

    def from_frame(self, first: int) -> "Timeline":
        """Return the timeline of the same sequences without their frames before `first`."""
        rest = [self.at(np.arange(first, max(len(own), first + 2)), at) for at, own in enumerate(self.times)]
        return replace(self, times=rest)


FRAME_NUMBERS = Timeline.even("frame")
