"""Putting a table's rows in the order of time, as one series or as several."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.ticks import ticks_of
from tpc_lightning.reading.timeline import evenly_between

from .clocks import AS_THEY_STAND, Clock, clocks_of, is_named
from .sheet import Column, Sheet
from .vocabulary import COUNT, DURATION, LABEL, PARTS, TIME, UNIT_OF_TIME

_HOUR = 3600
# A measured time, such as that of a reaction, falls at about every second row, and a clock at fewer than this share.
_FEW = 0.25
# The last values of a round of each part of the calendar.
_LAST = {"month": {12}, "week": {52, 53}, "day": {6, 7, 28, 29, 30, 31, 365, 366}, "hour": {23, 24}, "minute": {59}}
_MOST_LABELS = 8
# The first and last days on which clocks go forward, in the north and in the south, as month and day.
_GO_FORWARD = (308, 407), (924, 1007)


class Series(NamedTuple):
    """The rows of one series, earliest first.

    Attributes:
        times: Those of the rows, which rise.
        was_in_order: Whether the file had the rows so, or just the other way round.
        ticks: Each row's place on a regular clock, if the times are those of one.
    """

    rows: np.ndarray
    times: np.ndarray
    was_in_order: bool
    ticks: np.ndarray | None


class Arrangement(NamedTuple):
    """A table's time, its series, and the columns that tell those apart."""

    clock: Clock
    series: list[Series]
    labels: Sequence[Column] = ()


def arrange(sheet: Sheet, named: Column | None = None) -> Arrangement | None:
    """Arrange the rows by the first clock that puts them in order. Return None if the table has no time."""
    coarse = None
    for clock in filter(None, map(_without_holes, clocks_of(sheet, named))):
        if not (steps := np.diff(clock.times)).any():  # such as the day of a session
            continue
        if found := _by_clock(sheet, clock):
            return found
        if clock.is_sure or (is_named(clock.columns[0], TIME) and _is_steady(clock.times)):
            if steps.min() < 0:
                raise _repeated(sheet, clock)
            coarse = coarse or clock  # a count of the steps may yet tell its rows apart
    if coarse:
        raise _repeated(sheet, coarse)
    return None


def _repeated(sheet: Sheet, clock: Clock) -> InputError:
    """Make the error for a time that repeats. It names two rows of one series, if there are labels."""
    labels = [column.distinct[0] for column in sheet.columns if column.kind == "words" or is_named(column, LABEL)]
    rows = pd.DataFrame(dict(enumerate([clock.times, *labels])))
    rows = rows if rows.duplicated().any() else rows[[0]]
    later = int(rows.duplicated().argmax())
    earlier = int((rows == rows.iloc[later]).all(axis=1).argmax())
    return InputError(
        f"{sheet.path} has the time {clock.text(earlier)!r} in the rows {sheet.lines[earlier]} and "
        f"{sheet.lines[later]}, which no label makes two series; remove one of them, or {AS_THEY_STAND}."
    )


def _without_holes(clock: Clock) -> Clock | None:
    """Interpolate the times of the rows that have none, if the others are in order."""
    if (known := np.isfinite(clock.times)).all():
        return clock
    places, rows = np.arange(len(known)), np.flatnonzero(known)
    steps = np.diff(times := clock.unwrapped(rows))
    if len(steps) and ((steps > 0).all() or (steps < 0).all()):
        return replace(clock, times=evenly_between(rows, times, places), period=None)
    if clock.is_sure and 2 * len(rows) > len(known) > 2:
        raise InputError(f"{clock.columns[0].place(int(known.argmin()))} has no time; fill it in, or {AS_THEY_STAND}.")
    return None


def _by_clock(sheet: Sheet, clock: Clock) -> Arrangement | None:
    """Arrange the rows by one clock.

    Return None if a time repeats within a series, or if the column is more likely a measurement.
    """
    found = _split(sheet, clock)
    if not found or clock.is_sure:
        return found
    is_timed = is_named(clock.columns[0], TIME) or clock.midnight is not None or clock.columns[0].name[:1] == "t"
    are_regular = 2 * sum(series.ticks is not None for series in found.series) >= len(found.series)
    were_in_order = all(series.was_in_order for series in found.series)
    if is_named(clock.columns[0], DURATION) and not were_in_order:
        return None
    return found if are_regular or (is_timed and (were_in_order or _is_steady(clock.times))) else None


def _split(sheet: Sheet, clock: Clock) -> Arrangement | None:
    """Split rows into series: one if they plainly are one, or else by labels, or else where the times start again."""
    whole, runs = _in_order(clock, np.arange(len(clock.times))), _runs(clock.times)
    comes_round = pd.Series(clock.times).duplicated().any() if clock.period else _is_part_of_a_calendar(clock, runs)
    if whole and not comes_round and (whole.was_in_order or _fills_its_clock(whole)):
        return Arrangement(clock, [whole])
    if labelled := _by_labels(sheet, clock, repeats=comes_round or not whole):
        return labelled
    if comes_round and (whole or not clock.period):
        return Arrangement(clock, [whole]) if whole and clock.period else None
    if len(runs) > 1 and min(map(len, runs)) >= (3 if whole else 2) and (series := _each_in_order(clock, runs)):
        starts, seconds = (np.array([np.sort(clock.times[run])[at] for run in runs]) for at in (0, 1))
        if starts.max() < seconds.min():
            return Arrangement(clock, series)
    return Arrangement(clock, [whole]) if whole and (clock.is_sure or _is_steady(clock.times)) else None


def _runs(times: np.ndarray) -> list[np.ndarray]:
    """Split the rows at the steps that go against the usual direction. Return no runs if those steps are many."""
    steps = np.diff(times)
    against = np.flatnonzero(min(steps < 0, steps > 0, key=np.sum))
    return np.split(np.arange(len(times)), against + 1) if 2 * len(against) < len(times) else []


def _is_steady(times: np.ndarray) -> bool:
    """Tell whether times nearly always rise, or nearly always fall."""
    steps = np.diff(times)
    return bool(min((steps > 0).sum(), (steps < 0).sum()) < _FEW * len(steps))


def _fills_its_clock(series: Series) -> bool:
    """Tell whether the sorted rows are on nearly every tick of a regular clock, one to a tick."""
    steps = np.diff(series.times)
    return series.ticks is not None and series.ticks[-1] < 1.1 * len(steps) and steps.min() > 0.7 * np.median(steps)


def _each_in_order(clock: Clock, groups: list[np.ndarray]) -> list[Series] | None:
    series = []
    for rows in groups:
        if not (one := _in_order(clock, rows)):
            return None
        series.append(one)
    return series


def _in_order(clock: Clock, rows: np.ndarray) -> Series | None:
    """Sort these rows by time into a series. Return None if a time repeats."""
    steps = np.diff(times := clock.unwrapped(rows))
    if (steps < 0).sum() > (steps > 0).sum():
        rows, times = rows[::-1], times[::-1]
    if clock.midnight is not None and not clock.period:
        times = _without_summer_time(times, clock.midnight)
    if not (was_in_order := bool((np.diff(times) > 0).all())):
        order = times.argsort(kind="stable")
        rows, times = rows[order], times[order]
        if not np.diff(times).all():
            return None
    return Series(rows, times, was_in_order, ticks_of(times, clock.midnight is not None))


def _without_summer_time(times: np.ndarray, midnight: np.datetime64) -> np.ndarray:
    """Undo the hour by which local clocks go back or forward, in the small hours of a Sunday in spring or autumn."""
    rising = (steps := np.diff(times))[steps > 0]
    if not len(rising) or (tick := np.median(rising)) > _HOUR:
        return times
    shifts = np.zeros(len(times))
    for at in np.flatnonzero(abs(abs(steps - tick) - _HOUR) < tick / 2):
        moment = pd.Timestamp(midnight) + pd.Timedelta(seconds=times[at + 1])
        if moment.day_name() != "Sunday":
            continue
        day = 100 * moment.month + moment.day
        if steps[at] < tick and moment.hour <= 3 and moment.month in (3, 4, 9, 10, 11):
            shifts[at + 1] = _HOUR
        elif steps[at] > tick and 2 <= moment.hour <= 4 and any(first <= day <= last for first, last in _GO_FORWARD):
            shifts[at + 1] = -_HOUR
    return times + shifts.cumsum()


def _by_labels(sheet: Sheet, clock: Clock, repeats: bool) -> Arrangement | None:
    """Split the rows by the fewest columns that leave no time twice in a series."""
    shared = pd.Series(clock.times).duplicated(keep=False).mean() >= 0.5
    labels = list(_labels(sheet, clock, shared))[:_MOST_LABELS]
    for chosen in [*combinations(labels, 1), *combinations(labels, 2), *[labels] * (len(labels) > 2)]:
        names = pd.DataFrame({at: own for at, (_, own) in enumerate(chosen)})
        codes = names.groupby(list(names), sort=False).ngroup().to_numpy()
        sizes, columns = np.bincount(codes), [column for column, _ in chosen]
        are_blocks = np.count_nonzero(np.diff(codes)) == len(sizes) - 1
        is_plain = shared or are_blocks or all(is_named(column, LABEL) for column in columns)
        if not is_plain or np.quantile(sizes, 0.5, method="lower") < 2:
            continue
        groups = np.split(codes.argsort(kind="stable"), sizes.cumsum()[:-1])
        if (series := _each_in_order(clock, groups)) and (repeats or _run_side_by_side(series)):
            twins = [
                column
                for column, own in labels
                if is_named(column, LABEL) and not any(np.ptp(own[rows]) for rows in groups)
            ]
            return Arrangement(clock, series, [*dict.fromkeys(columns + twins)])
    return None


def _run_side_by_side(series: list[Series]) -> bool:
    spans = sorted((one.times[0], one.times[-1]) for one in series)
    return all(one.was_in_order for one in series) and any(one[1] > other[0] for one, other in pairwise(spans))


def _labels(sheet: Sheet, clock: Clock, shared: bool) -> Iterator[tuple[Column, np.ndarray]]:
    """Yield each column that may name a row's series, with a number for each name.

    `shared` says that most times repeat.
    """
    most = pd.Series(clock.times).value_counts().iloc[0]
    others = [column for column in sheet.columns if column not in clock.columns and column.kind in ("words", "numbers")]
    numeric = [column for column in others if column.kind == "numbers"]
    for column in sorted(others, key=lambda one: (not is_named(one, LABEL), one.kind != "words")):
        if column.kind == "numbers" and (
            len(numeric) == 1 or is_named(column, TIME, UNIT_OF_TIME, COUNT, *PARTS.values())
        ):
            continue
        codes, names = column.labels
        is_name = column.kind == "words" or is_named(column, LABEL)
        if is_name and (codes < 0).any() and codes[0] >= 0:  # it stands only in its series' first row
            yield column, pd.Series(codes).where(codes >= 0).ffill().to_numpy(int)
        if len(names) + (codes < 0).any() > 1 and (is_name or (shared and len(names) <= most)):
            yield column, codes
        if len(names) < len(column.distinct[1]):  # a and A may be two after all
            yield column, column.distinct[0]


def _is_part_of_a_calendar(clock: Clock, runs: list[np.ndarray]) -> bool:
    """Tell whether a column wraps round within one series, as hours go from 23 to 0, or a counter from 255 to 0."""
    column, ends = clock.columns[0], {clock.times[run[-1]] for run in runs[:-1]}
    if clock.is_sure or clock.midnight is not None or not ends:
        return False
    if is_named(column, PARTS["day"]) and len(ends | {clock.times[runs[-1][-1]]}) == 1 and min(ends) > 7:
        return False  # months differ in length
    return ends <= {255, 65_535} or any(is_named(column, PARTS[name]) and ends <= last for name, last in _LAST.items())
