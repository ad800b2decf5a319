"""Reading a table's file as the values of its series."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.reading.selection import DoesNotApply, Selection
from tpc_lightning.reading.ticks import rows_by_tick
from tpc_lightning.reading.timeline import Timeline, evenly_between

from .clocks import Clock
from .data_columns import data_columns
from .opening import open_sheet
from .options import MissingColumn, Table, TableOptions, TimeColumn
from .series import Arrangement, Series, arrange
from .sheet import LEAVE_OUT, Column, Sheet

# The longest unit of which the dates span at least three is used.
_SECONDS_IN = {"days": 86_400, "h": 3_600, "min": 60, "s": 1}


def read_tables(selection: Selection, options: TableOptions, key: str | None = None) -> list[Table]:
    """Read a table as its series. `key` names a workbook's sheet."""
    with naming_the_axis(selection):
        return tables_of(open_sheet(selection, options, key), selection, options)


@contextmanager
def naming_the_axis(selection: Selection) -> Iterator[None]:
    """Say in an error that its rows are the file's columns, if they are."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, DoesNotApply | MissingColumn) and selection.time_axis in (1, -1):
            raise InputError(f"{error} As time_axis is 1, rows here are the file's columns.") from None
        raise


def tables_of(sheet: Sheet, selection: Selection, options: TableOptions) -> list[Table]:
    """Put a sheet's rows in order, and take the wanted ones of each series."""
    named, stay = _named_time(sheet, options.time_column), options.time_column is False or selection.as_stored
    try:
        found = arrange(sheet, named)
    except InputError:
        if not stay:
            raise
        found = None
    if named and not found:
        raise InputError(f"{sheet.path}: {named} holds no times that rise; choose another time_column.")
    driving = [] if options.controls is None else sheet.find(options.controls, "controls")
    # With no header, only its values said that a column is the time.
    keeps_clock = selection.as_stored or (stay and not sheet.header)
    kept = data_columns(sheet, selection, options, driving, None if keeps_clock else found)
    clock, series = found and found.clock, [Series(np.arange(len(sheet.lines)), np.zeros(0), True, None)]
    if found and not stay:
        _note_order(sheet, found)
        series = found.series
    elif found and np.array_equal(found.series[0].rows, series[0].rows):  # the times can still label plots
        series = [found.series[0]._replace(ticks=None)]
    else:
        clock = None
    return [_table(sheet, selection, options, kept, driving, one, clock) for one in series]


def _named_time(sheet: Sheet, name: TimeColumn) -> Column | None:
    try:
        return None if name is None or name is False else sheet.find(name, "time_column")[0]
    except InputError as error:
        raise DoesNotApply("time_column", str(error)) from None


def _note_order(sheet: Sheet, found: Arrangement) -> None:
    if (count := len(found.series)) > 1:
        labels = " and ".join(map(str, found.labels))
        why = f"told apart by {labels}" if labels else "as its times start again"
        warn(f"{sheet.path} holds {count:,} series, {why}.")
    if any((np.diff(series.rows) < 0).any() for series in found.series):
        warn(f"{sheet.path}: sorted the rows by {' and '.join(map(str, found.clock.columns))}.")


def _table(
    sheet: Sheet, selection: Selection, options: TableOptions, kept: list[Column], driving: list[Column],
    series: Series, clock: Clock | None,
) -> Table:  # fmt: skip
    places = _places(sheet, selection, options, series, clock)
    wanted = selection.require(len(places), "row")
    selection.check_size(len(wanted), len(kept) + len(driving), 8, resizable=False)
    chosen = places[wanted.start : wanted.stop : wanted.step]
    there = slice(None) if (chosen >= 0).all() else chosen >= 0
    rows, values = series.rows[chosen[there]], np.full((len(chosen), len(kept)), np.nan)
    remedy = "write categories as 0, 1 and so on" if options.are_covariates else LEAVE_OUT
    for at, column in enumerate(kept):
        values[there, at] = column.values(rows, bool(selection.gaps) or options.are_covariates, remedy)
    controls = np.empty((len(chosen), len(driving)))
    for at, column in enumerate(driving):
        if len(rows) < len(chosen):
            raise InputError(f"{sheet.path} leaves out steps, but a control can have no gap; fill in their rows.")
        for row in rows[np.isnan(column.numbers[rows])][:1]:
            raise InputError(f"{column.place(row)} has no value, but a control can have no gap; fill it in.")
        controls[:, at] = column.values(rows, False)
    names, units = ([column.name for column in kept], [column.unit for column in kept]) if sheet.header else (None, [])
    are_clear = all(column.name and [one.name for one in sheet.columns].count(column.name) == 1 for column in driving)
    control_names = [column.name for column in driving] if sheet.header and are_clear else None
    timeline = _timeline(clock, series, places, wanted) if clock else None
    is_rearranged = not np.array_equal(series.rows, np.arange(len(sheet.lines)))
    return Table(values, names, units if any(units) else None, controls, control_names, timeline, is_rearranged)


def _places(
    sheet: Sheet, selection: Selection, options: TableOptions, series: Series, clock: Clock | None
) -> np.ndarray:
    """Return each step's place among the series' rows, or -1 for a gap.

    Without a regular clock, a blank row is a gap.
    """
    rows, lines = series.rows, sheet.lines
    if clock and series.ticks is not None and (selection.gaps or not options.are_covariates):

        def name_rows(at: int) -> str:
            return f"between row {lines[rows[at]]} ({clock.text(rows[at])}) and row {lines[rows[at + 1]]}"

        return rows_by_tick(selection, series.ticks, name_rows)
    inner = [line for line in sheet.blanks if lines[0] < line < lines[-1]]
    if inner and not selection.gaps:
        warn(f"{sheet.path}: left out blank rows within the data, the first at row {inner[0]}; set gaps to keep them.")
    # Unasked, blank rows at the ends are a margin, and those after every row are spacing.
    blanks = sheet.blanks if selection.gaps is True else inner if selection.gaps and len(inner) < len(rows) - 1 else []
    if not blanks or len(rows) < len(lines) or (np.diff(rows) < 0).any():
        return np.arange(len(rows))
    return np.insert(np.arange(len(rows)), np.searchsorted(lines, blanks), -1)


def _timeline(clock: Clock, series: Series, places: np.ndarray, wanted: range) -> Timeline | None:
    """Return the times of a series' wanted steps. A gap lies evenly between its neighbours."""
    if clock.label == "" or len(wanted) < 2 or len(series.rows) < 2:
        return None
    times = evenly_between(np.flatnonzero(places >= 0), series.times, np.arange(wanted.start, wanted.stop, wanted.step))
    if clock.label:
        return Timeline(clock.label, [times])
    first = int(next((place for place in places[wanted.start :] if place >= 0), 0))
    times -= series.times[first]
    unit = next((unit for unit, size in _SECONDS_IN.items() if times[-1] >= 3 * size), "s")
    return Timeline(f"time ({unit})", [times / _SECONDS_IN[unit]], clock.text(series.rows[first]))
