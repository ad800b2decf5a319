"""Telling a recorder's fill value, which a learning stream skips, from a jump of the data, which it follows."""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn

from .batches import Batch

# In widths of the range that has been seen: how far beyond it a value is still ordinary, and from where it is far.
_SLACK, _FAR, _FAR_AT_FIRST = 0.5, 10.0, 100.0
# A range means little before this many frames. This many far ones in a row are a jump, and as many are named.
_FEWEST_FRAMES, _LASTING = 6, 5
# The ends of the integer types, whatever their sign, and the runs of nines that loggers write.
_FILL_VALUES = {2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)}
_FILL_VALUES |= {round(10**digits - less, 2) for digits in range(3, 10) for less in (1, 0.1, 0.01)}
_VAST = 1e15


class Verdict(Enum):
    LEARN = auto()
    SKIP = auto()
    #: The data has moved, and the step from where it was is not to be learned.
    JUMP = auto()
    #: The only frame so far was an outlier, and is to be taken back.
    START_ANEW = auto()


def is_fill_value(value: float) -> bool:
    """Tell whether recorders write this value where they measured nothing, as they do -32768, -9999 or 1e20."""
    return abs(value) >= _VAST or any(math.isclose(abs(value), fill, rel_tol=2**-23) for fill in _FILL_VALUES)


class OutlierGuard:
    """A detector of outliers in a stream, by the range of the values so far, in the memory's units.

    It keeps one range for all of a frame's values, since the largest harm the weights most.
    """

    def __init__(self, known_values: Tensor | None) -> None:
        """Start the range from `known_values`, which the memory has seen already."""
        self._low, self._high, self._frames, self._named = math.inf, -math.inf, 0, 0
        self._far_since = self._far_until = -1
        if known_values is not None and known_values.numel():
            self._low, self._high, self._frames = float(known_values.min()), float(known_values.max()), _FEWEST_FRAMES

    @property
    def ordinary(self) -> tuple[float, float]:
        """The bounds within which a frame is no outlier, and need not be shown to the guard."""
        slack = _SLACK * (self._high - self._low)
        return (self._low - slack, self._high + slack) if self._frames >= _FEWEST_FRAMES else (math.inf, -math.inf)

    @property
    def frames(self) -> int:
        """How many frames its range rests on, at least."""
        return self._frames

    def fill_values_in(self, shown: Batch, given: Tensor, time: int) -> Tensor:
        """Return which of a frame's values are fill values beyond the range. `given` is in the user's units."""
        (least, most), found = self.ordinary, torch.zeros_like(given, dtype=torch.bool)
        if self._frames and least > most:  # a few values may lie close together by chance
            size = max(self._high - self._low, abs(self._low), abs(self._high))
            least, most = self._low - size, self._high + size
        is_beyond = (shown.frames < least) | (shown.frames > most)
        for value in filter(is_fill_value, given[is_beyond & (given.abs() >= min(_FILL_VALUES))].unique().tolist()):
            found |= is_beyond & (given == value)
            self._name(value, time, "that value")
        return found

    def judge(self, shown: Batch, given: Tensor, time: int) -> Verdict:
        """Decide whether to learn or skip a frame, and update the range. `given` is the frame in the user's units."""
        values, given = (one.flatten() if shown.known is None else one[shown.known] for one in (shown.frames, given))
        if not values.numel():
            self._far_until += self._far_until == time  # a gap does not end a run of far frames
            return Verdict.LEARN
        low, high, (least, most) = float(values.min()), float(values.max()), self.ordinary
        if least <= low and high <= most:
            return Verdict.LEARN
        falls = -low > high if not self._frames else self._low - low > high - self._high
        value, verdict = float(given[values.argmin() if falls else values.argmax()]), Verdict.LEARN
        if self._is_far(low, high):
            self._far_since, self._far_until = self._far_since if self._far_until == time else time, time + 1
            if self._far_until - self._far_since < _LASTING:
                self._name(value, time, "the frame")
                return Verdict.SKIP
            verdict = Verdict.JUMP
        elif self._frames == 1 and max(abs(self._low), abs(self._high)) > _FAR_AT_FIRST * max(abs(low), abs(high)) > 0:
            warn(f"The first frame that was observed is far outside frame {time}, and is skipped.")
            verdict = Verdict.START_ANEW
        if verdict is not Verdict.LEARN:
            self._low, self._high, self._frames = low, high, 1
        self._low, self._high, self._frames = min(self._low, low), max(self._high, high), self._frames + 1
        return verdict

    def _is_far(self, low: float, high: float) -> bool:
        if not self._frames:
            return False
        excess, size = max(self._low - low, high - self._high), self._high - self._low
        if self._frames >= _FEWEST_FRAMES:
            return excess > _FAR * size > 0
        return excess > _FAR_AT_FIRST * max(size, abs(self._low), abs(self._high)) > 0

    def _name(self, value: float, time: int, what: str) -> None:
        self._named += 1
        if self._named <= _LASTING:
            last = " No further ones will be named." * (self._named == _LASTING)
            warn(f"Frame {time} has the value {value:g}, far outside all that was seen; {what} is skipped.{last}")
