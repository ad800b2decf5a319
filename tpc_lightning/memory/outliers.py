"""Telling a frame that is far outside all that a learning stream has seen, such as a recorder's fill value."""

import math

from torch import Tensor

from tpc_lightning.base.errors import warn

from .batches import Inputs

# In widths of the range that has been seen: how far beyond it a value is still ordinary, and from where it is far.
_SLACK, _FAR, _FAR_AT_FIRST = 0.5, 10.0, 1000.0
# A range means little before this many frames. After this many far ones, they are part of the data.
_FEWEST_FRAMES, _MOST_NAMED = 6, 5


class OutlierGuard:
    """One range for all of a frame's values, in the memory's units, since the largest harm the weights most."""

    def __init__(self, known_values: Tensor | None, skips: bool) -> None:
        """`known_values` are some that the memory has met already."""
        self.skips, self._low, self._high, self._frames, self._named = skips, math.inf, -math.inf, 0, 0
        if known_values is not None and known_values.numel():
            self._low, self._high, self._frames = float(known_values.min()), float(known_values.max()), _FEWEST_FRAMES

    @property
    def ordinary(self) -> tuple[float, float]:
        """A frame within these bounds need not be shown to it."""
        slack = _SLACK * (self._high - self._low)
        return (self._low - slack, self._high + slack) if self._frames >= _FEWEST_FRAMES else (math.inf, -math.inf)

    def passes(self, shown: Inputs, given: Tensor, time: int) -> bool:
        """Whether to learn a frame. `given` is it in the user's units, for the warning."""
        values, given = (one if shown.known is None else one[shown.known] for one in (shown.frame, given))
        if not values.numel():
            return True
        low, high, (least, most) = float(values.min()), float(values.max()), self.ordinary
        if least <= low and high <= most:
            return True
        excess, size = max(self._low - low, high - self._high), self._high - self._low
        if 0 < self._frames < _FEWEST_FRAMES:  # a few values may lie close together by chance
            size = max(size, abs(self._low), abs(self._high))
        if excess > (_FAR if self._frames >= _FEWEST_FRAMES else _FAR_AT_FIRST) * size > 0:
            self._name(float(given.flatten()[values.argmin() if self._low - low == excess else values.argmax()]), time)
            if self.skips or self._named < _MOST_NAMED:
                return not self.skips
        if self._frames == 1 and size > _FAR_AT_FIRST * max(abs(low), abs(high)) > 0:
            warn(f"The first frame that was observed is far outside frame {time}; if it is a fill value, start anew.")
            self._low, self._high = low, high
        self._low, self._high, self._frames = min(self._low, low), max(self._high, high), self._frames + 1
        return True

    def _name(self, value: float, time: int) -> None:
        self._named += 1
        fate = "is skipped" if self.skips else "may spoil the weights; give NaN for a gap, or set skip_outliers=True"
        if self._named <= _MOST_NAMED:
            last = " No further ones will be named." * (self._named == _MOST_NAMED)
            warn(f"Frame {time} has the value {value:g}, far outside all that was seen, and {fate}.{last}")
