"""Choosing a table's columns of data: all but its time, its labels, its remarks and those that number its rows."""

import re

import numpy as np

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.reading.selection import Selection

from .options import TableOptions
from .series import Arrangement
from .sheet import Column, Sheet
from .vocabulary import TIME_OR_INDEX, names_an_index

_COUNTER = re.compile("index|idx|count|sample|packet|frame|tick", re.IGNORECASE)
_UNNAMED = re.compile(r"|#|Unnamed: \d+")
_REMARKS = re.compile("remark|note|comment", re.IGNORECASE)


def data_columns(
    sheet: Sheet, selection: Selection, options: TableOptions, driving: list[Column], found: Arrangement | None
) -> list[Column]:
    """Return the columns that the options choose, or else those that hold data, without the controls in `driving`."""
    chosen = options.columns
    if chosen is None and options.choose:
        chosen = options.choose([column.name for column in sheet.columns])
    if chosen is not None:
        kept = [] if options.are_covariates and not chosen else sheet.find(chosen, "columns")
        if both := [column for column in kept if column in driving]:
            raise InputError(f"{sheet.path}: {both[0]} cannot be both data and a control; set columns or controls.")
        return kept
    kept = _holding_data(sheet, [column for column in sheet.columns if column not in driving], found)
    if selection.gaps is True and not sheet.header:  # between others, an empty column is a channel, and no margin
        between = sheet.columns[kept[0].position : kept[-1].position + 1]
        return [column for column in between if column in kept or column.kind == "empty"]
    return kept


def _holding_data(sheet: Sheet, columns: list[Column], found: Arrangement | None) -> list[Column]:
    timing = [*found.clock.columns, *found.labels] if found else []
    orders = [found.series[0].rows, np.sort(found.series[0].rows)] if found else [np.arange(len(sheet.lines))]
    kept, counting, words = list[Column](), list[Column](), list[Column]()
    for column in columns:
        if column.kind == "empty" and (not column.name or _REMARKS.search(column.name)):
            continue
        if column.kind == "words":
            words.append(column)
        elif column in timing or column.kind == "times" or column.position in sheet.index:
            counting.append(column)
        else:
            (counting if any(_is_index(column, rows, not kept) for rows in orders) else kept).append(column)
    if not kept:  # a table's only numbers are its data, whatever they are called
        kept = [column for column in counting if column.kind == "numbers"][-1:] or sheet.columns[:1]
    for others, what in (counting, "an index or time"), (words, "text"):
        if left_out := [str(column) for column in others if column not in kept]:
            warn(f"{sheet.path}: left out {', '.join(left_out)} as {what}; set columns to choose otherwise.")
    if len(kept) > 1 and not counting and _resembles_an_index(kept[0]):
        warn(f"{sheet.path}: kept {kept[0]} as data; if it is an index or time, set columns.")
    return kept


def _resembles_an_index(column: Column) -> bool:
    if column.sheet.header and (not column.name or names_an_index(column.name)):
        return True
    return len(values := column.numbers) > 2 and bool(np.isfinite(values).all()) and _are_even(np.diff(values))


def _is_index(column: Column, rows: np.ndarray, leading: bool) -> bool:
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
        return not len(steps) or steps.min() >= 0 < steps.max() or (leading and _are_even(-steps))
    return leading and (not len(steps) or _are_even(steps) or (names[0][0] == "t" and steps.min() > 0))


def _are_even(steps: np.ndarray) -> bool:
    """Tell whether steps rise by one amount, but for the rounding with which times are written."""
    return bool(len(steps) and 0 < steps.max() <= 1.05 * steps.min())


def _counts_and_wraps(steps: np.ndarray) -> bool:
    """Tell whether steps are those of a counter that wraps, like a device's of one byte. It may skip a lost packet."""
    rising = steps[steps > 0]
    mostly_ones = (rising == 1).sum() >= 0.9 * len(rising) and 2 * len(rising) >= len(steps) > 0
    return bool(mostly_ones and (steps % 1 == 0).all() and not ((steps > -15) & (steps <= 0)).any())
