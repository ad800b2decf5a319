"""Telling the columns that merely number the rows from data."""

import re

import numpy as np

from .sheet import Column
from .vocabulary import TIME_OR_INDEX, names_an_index

_COUNTER = re.compile("index|idx|count|sample|packet|frame|tick", re.IGNORECASE)
_UNNAMED = re.compile(r"|#|Unnamed: \d+")


def is_index(column: Column, rows: np.ndarray, leading: bool) -> bool:
    """Tell whether a column of numbers counts these rows. `leading` says that no data stands to its left."""
    names = column.words if column.sheet.header else []
    unnamed = leading and any(map(_UNNAMED.fullmatch, names[:1]))
    names = list(filter(names_an_index, names))
    if not (unnamed or names) or not np.isfinite(values := column.numbers[rows]).all():
        return False
    steps = np.diff(values)
    if any(map(_COUNTER.search, names)) and _counts_and_wraps(steps):
        return True
    if unnamed and (values % 1 == 0).all() and values.min() >= 0:
        return len(np.unique(values)) == len(values)
    if unnamed or any(map(TIME_OR_INDEX.fullmatch, names)):
        return not len(steps) or steps.min() >= 0 < steps.max() or (leading and are_even(-steps))
    return leading and (not len(steps) or are_even(steps) or (names[0][0] == "t" and steps.min() > 0))


def are_even(steps: np.ndarray) -> bool:
    """Tell whether steps rise by one amount, but for the rounding with which times are written."""
    return bool(len(steps) and 0 < steps.max() <= 1.05 * steps.min())


def _counts_and_wraps(steps: np.ndarray) -> bool:
    """Like a device's counter of one byte, which may also skip a lost packet."""
    rising = steps[steps > 0]
    mostly_ones = (rising == 1).sum() >= 0.9 * len(rising) and 2 * len(rising) >= len(steps) > 0
    return bool(mostly_ones and (steps % 1 == 0).all() and not ((steps > -15) & (steps <= 0)).any())
