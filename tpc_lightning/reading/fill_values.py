"""Taking the numbers that recorders write for a missing value, such as -9999, as gaps."""

from pathlib import Path

import numpy as np
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.core.outliers import is_fill_value

# In widths of the range of a channel's other values.
_FAR = 3
_MINUS_NINES = (-99.0, -99.9, -99.99)


def blank_fill_values(frames: Tensor, path: Path) -> None:
    """Replace fill values by NaN, in place.

    Only those count that lie far outside their channel's other values, or below 0 while those do not.
    """
    rows = frames.numpy().reshape(len(frames), -1)
    for channel in np.flatnonzero(np.fmax(np.fmax.reduce(rows), -np.fmin.reduce(rows)) >= 99):
        values = rest = rows[:, channel]
        fills: list[float] = []
        while len(fills) < 4 and (ends := list(filter(_is_a_code, {np.fmin.reduce(rest), np.fmax.reduce(rest)}))):
            fills += ends
            if np.isnan(rest := rest[~np.isin(rest, ends)]).all():
                break
        if not fills or np.isnan(rest).all():
            continue
        low, high = np.nanmin(rest), np.nanmax(rest)
        for fill in (
            fill for fill in fills if max(low - fill, fill - high) > _FAR * (high - low) > 0 or fill < 0 <= low
        ):
            places = np.flatnonzero(values == fill)
            warn(
                f"{path}: took {fill:g} as a gap in channel {channel}, in frame {places[0]}"
                f"{f' and {len(places) - 1:,} more' * (len(places) > 1)}; set gaps to false if it was measured."
            )
            values[places] = np.nan


def _is_a_code(value: float) -> bool:
    return bool(np.isfinite(value)) and (is_fill_value(value) or round(float(value), 2) in _MINUS_NINES)
