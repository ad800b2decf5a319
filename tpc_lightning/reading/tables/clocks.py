"""Finding a table's time, in one column or in several."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pandas as pd

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.ticks import DAY, ticks_of

from .cells import is_missing
from .dates import Reading, is_time_of_day, month_numbers, readings_of, readings_of_digits
from .sheet import Column, Sheet
from .vocabulary import COUNT, FRACTIONS, MAYBE_MINUTES, PARTS, STAMP, TIME, UNIT_OF_TIME

AS_THEY_STAND = "set time_column to false to take the rows as they stand"
# In a table with no header, a first column that rises evenly for fewer rows may well be data.
_FEWEST_BARE_ROWS = 20
# Each part's least and greatest value.
_RANGES = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "week": (0, 53), "day": (0, 10**6)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_HALF_DAY = DAY // 2
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True, eq=False)
class Clock:
    """The time of each row.

    Attributes:
        columns: Those that it is read from.
        times: NaN where a row has none.
        is_sure: Whether it is the time whatever its values. Otherwise it may be a measurement.
        label: Of an axis. None for dates, and "" if it does not tell the time that has passed.
        midnight: For dates, the moment from which `times` count seconds.
        period: The time after which it comes round, as a time of day does.
    """

    columns: Sequence[Column]
    times: np.ndarray
    is_sure: bool
    label: str | None = None
    midnight: np.datetime64 | None = None
    period: float | None = None

    def text(self, row: int) -> str:
        return " ".join(filter(None, (column.text(row) for column in self.columns)))

    def unwrapped(self, rows: np.ndarray) -> np.ndarray:
        return np.unwrap(self.times[rows], period=self.period) if self.period else self.times[rows]


def clocks_of(sheet: Sheet, named: Column | None = None) -> Iterator[Clock]:
    """Yield what may be the table's time, the likeliest first; or only that of a column that the user has named."""
    return (_with_fraction(sheet, clock) for clock in _clocks(sheet, named))


def _clocks(sheet: Sheet, named: Column | None) -> Iterator[Clock]:
    parts = _parts(sheet)
    dated = [column for column in ([named] if named else sheet.columns) if column.kind == "times"]
    dated.sort(key=lambda column: (_is_time_of_day(column), not is_named(column, TIME, UNIT_OF_TIME)))
    if parts.keys() & {"year", "month"} and not named and all(map(_is_time_of_day, dated)):
        yield from filter(None, [_of_parts(sheet, parts)])
    clocks = [clock for column in dated if (clock := _of_dates(sheet, column, parts))]
    yield from sorted(clocks, key=lambda clock: (clock.period == DAY, not _is_orderly(clock.times)))
    numeric = [column for column in sheet.columns if column.kind == "numbers"]
    if named and named.kind != "times":
        yield _of_numbers(sheet, named, parts, is_given=True)
    if named or len(numeric) < 2:  # a table's only numbers are its data, whatever they are called
        return
    if not parts.keys() & {"year", "month"}:
        yield from filter(None, [_of_parts(sheet, parts)])
    for names in STAMP, TIME, UNIT_OF_TIME, COUNT:
        for column in numeric:
            if is_named(column, names) and not (names is TIME and is_named(column, STAMP)):
                yield _of_numbers(sheet, column, parts)
    is_bare = not sheet.header and not dated and len(sheet.lines) >= _FEWEST_BARE_ROWS
    if is_bare and _rises_evenly(numeric[0]) and not any(map(_rises_evenly, numeric[1:])):
        yield Clock(numeric[:1], numeric[0].numbers, False, "time")


def is_named(column: Column, *vocabularies: re.Pattern[str]) -> bool:
    return any(names.fullmatch(word) for names in vocabularies for word in column.words)


def _is_time_of_day(column: Column) -> bool:
    return column.kind == "times" and is_time_of_day(str(column.cells[column.cells.first_valid_index()]).strip())


def _is_orderly(times: np.ndarray) -> bool:
    steps = np.diff(times[~np.isnan(times)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _rises_evenly(column: Column) -> bool:
    """Tell whether a column rises in even steps, but for the rounding of the times and a few rows that are left out."""
    if not np.isfinite(column.numbers).all() or (steps := np.diff(column.numbers)).min() <= 0:
        return False
    return ticks_of(column.numbers) is not None and bool(np.mean(abs(steps / np.median(steps) - 1) < 0.1) > 0.5)


def _of_numbers(sheet: Sheet, column: Column, parts: dict[str, Column], is_given: bool = False) -> Clock:
    is_sure, times = is_given or is_named(column, STAMP), column.numbers
    if np.isinf(times).any() and (is_sure or is_named(column, TIME)):
        column.refuse(int(np.isinf(times).argmax()), AS_THEY_STAND)
    is_count = is_named(column, COUNT) and not is_given
    label = "" if is_count else f"{column.name} ({column.unit})" if column.unit else column.name or "time"
    plain = Clock([column], np.where(np.isinf(times), np.nan, times), is_sure, label)
    if is_count or not np.isfinite(times).all():
        return plain
    # 20310131 is a date, and 959 before 1000 a time of day, if the clock is then the more orderly.
    clocks = [_of_moments([column], reading) for reading in readings_of_digits(times)]
    is_date = is_named(column, STAMP) and clocks and not clocks[0].period
    if not clocks or (best := min([*clocks, plain] if is_date else [plain, *clocks], key=_disorder)) is plain:
        return plain
    return replace(_with_time_of_day(sheet, best, parts), is_sure=is_sure)


def _of_moments(columns: Sequence[Column], reading: Reading) -> Clock:
    midnight = reading.moments[~np.isnat(reading.moments)].min().astype("datetime64[D]")
    return Clock(columns, (reading.moments - midnight) / np.timedelta64(1, "s"), True, None, midnight, reading.period)


def _of_dates(sheet: Sheet, column: Column, parts: dict[str, Column]) -> Clock | None:
    readings = readings_of(column.cells)
    unread = np.flatnonzero(np.isnat(readings[0].moments) & column.cells.notna().to_numpy())
    if 2 * len(unread) > column.cells.count():  # such as the numbers of versions
        return None
    for row in (row for row in unread.tolist() if not is_missing(column.text(row))):
        raise InputError(
            f"{column.place(row)} holds {column.text(row)[:40]!r} among dates or times; correct or remove the row, "
            f"or {AS_THEY_STAND}."
        )
    clocks = [_of_moments([column], reading) for reading in readings]
    if _is_time_of_day(column):  # 9:59 may be hours and minutes, or minutes and seconds
        is_plain = column.text(int(np.isfinite(clocks[0].times).argmax())).count(":") > 1
        clock = _with_half_days(sheet, clocks[0])
        return replace(clock, label=None if is_plain else "", is_sure=is_named(column, TIME) or not column.name)
    return _with_time_of_day(sheet, _likeliest(clocks), parts)


def _with_half_days(sheet: Sheet, clock: Clock) -> Clock:
    """Complete a 12-hour clock with AM and PM from their own column, or else let it wrap round after twelve."""
    if clock.period != DAY or not 3600 <= np.nanmin(clock.times) <= np.nanmax(clock.times) < _HALF_DAY + 3600:
        return clock
    for column in (column for column in sheet.columns if column.kind == "words"):
        halves = column.cells.str.replace(".", "").str.strip().str.lower()
        if halves.isin(["am", "pm"]).all():
            times = clock.times % _HALF_DAY + _HALF_DAY * (halves == "pm").to_numpy()
            return replace(clock, columns=[*clock.columns, column], times=times)
    goes_round = _goes_round_at_one(clock.times, clock.times)
    return replace(clock, times=clock.times % _HALF_DAY, period=_HALF_DAY) if goes_round else clock


def _goes_round_at_one(hours: np.ndarray, times: np.ndarray) -> bool:
    """Tell whether times of day lie between 1:00 and 12:59, and somewhere fall from twelve o'clock to one."""
    falls = (hours[:-1] >= _HALF_DAY) & (hours[1:] < 2 * 3600) & (np.diff(times) < 0)
    return bool(3600 <= np.nanmin(hours) <= np.nanmax(hours) < _HALF_DAY + 3600 and falls.any())


def _past_noon(times: np.ndarray) -> np.ndarray:
    """Add twelve hours to the times of a day once they have fallen."""
    falls = pd.Series(np.diff(times, prepend=times[0]) < 0)
    return np.asarray(times + _HALF_DAY * falls.groupby(times // DAY).cumsum().reindex(falls.index))


def _with_fraction(sheet: Sheet, clock: Clock) -> Clock:
    """Complete whole seconds that repeat with a column of fractions, such as milliseconds."""
    for count, names in FRACTIONS.items():
        for column in (column for column in sheet.columns if column.kind == "numbers" and is_named(column, names)):
            is_fraction = ((column.numbers >= 0) & (column.numbers < count)).all()
            if is_fraction and not (clock.times % 1).any() and not np.diff(clock.times).all():
                return replace(clock, columns=[*clock.columns, column], times=clock.times + column.numbers / count)
    return clock


def _likeliest(clocks: list[Clock]) -> Clock:
    """Choose the order of day, month and year in which the dates fall the least, and then step most evenly."""
    if len(clocks) == 1:
        return clocks[0]
    rows = np.flatnonzero(np.isfinite(clocks[0].times))
    ranked = sorted(clocks, key=_disorder)
    best, other = (clock.unwrapped(rows) for clock in ranked[:2])
    is_clear = _is_orderly(best) or _irregularity(ranked[0]) < 0.5
    if not is_clear and (best.argsort(kind="stable") != other.argsort(kind="stable")).any():
        column = ranked[0].columns[0]
        raise InputError(
            f"{column.place(rows[0])} holds {column.text(rows[0])!r}, whose day and month no other row tells apart; "
            f"write the dates as 2031-01-02, or {AS_THEY_STAND}."
        )
    return ranked[0]


def _disorder(clock: Clock) -> tuple[bool, float]:
    return not _is_orderly(clock.unwrapped(np.flatnonzero(np.isfinite(clock.times)))), _irregularity(clock)


def _irregularity(clock: Clock) -> float:
    """Return the share of a regular clock's ticks that have no row, or 1 if it is not regular."""
    times = np.unique(clock.unwrapped(np.flatnonzero(np.isfinite(clock.times))))
    ticks = ticks_of(times, clock.midnight is not None)
    return 1 if ticks is None else 1 - len(ticks) / (ticks[-1] + 1)


def _with_time_of_day(sheet: Sheet, days: Clock, parts: dict[str, Column]) -> Clock:
    """Complete dates that repeat with a column such as 09:30 or 930, or with those of hours and minutes."""
    dates = pd.Series(days.times).ffill().to_numpy()  # a date may stand only in its day's first row
    if np.nanmax(hours := dates % DAY):
        mornings = days.times - hours // _HALF_DAY * _HALF_DAY
        return replace(days, times=_past_noon(mornings)) if _goes_round_at_one(hours, dates) else days
    if not pd.Series(dates).duplicated().any():
        return days
    near = [column.position for column in days.columns]
    for column in sheet.columns:
        is_time = column not in days.columns and is_named(column, TIME)
        if _is_time_of_day(column) and (is_time or min(abs(column.position - at) for at in near) == 1):
            clock = _of_dates(sheet, column, {})
        elif is_time and column.kind == "numbers" and np.isfinite(column.numbers).all():
            clock = next(
                (_of_moments([column], one) for one in readings_of_digits(column.numbers) if one.period == DAY), None
            )
        else:
            continue
        if clock and clock.midnight is not None:
            since = (clock.midnight - np.datetime64("1970")) / np.timedelta64(1, "s")
            times = dates + clock.times + since
            times = _past_noon(times) if clock.period == _HALF_DAY else times
            return replace(days, columns=[*days.columns, *clock.columns], times=times)
    for name in takewhile(parts.__contains__, _SECONDS):
        column, is_next = parts[name], parts[name].position - 1 in [one.position for one in days.columns]
        is_needed = is_next and (pd.Series(dates).duplicated().any() or not column.numbers.any())
        if is_named(column, MAYBE_MINUTES) and not (is_needed and (days.period != DAY or not np.diff(dates).all())):
            break
        dates = dates + _SECONDS[name] * column.numbers
        days = replace(days, columns=[*days.columns, column], times=dates)
    return days


def _parts(sheet: Sheet) -> dict[str, Column]:
    """Return the columns that hold a part of the date or of the time of day, by the part's name."""
    found = {}
    for column in reversed(sheet.columns if sheet.header else []):
        for name in (name for name, names in PARTS.items() if is_named(column, names) and column.kind != "times"):
            values, (least, most) = _part_values(column), _RANGES[name]
            if ((least <= values) & (values <= most) & ((values % 1 == 0) | (name == "second"))).all():
                found[name] = column
    return found


def _part_values(column: Column) -> np.ndarray:
    if column.kind != "words":
        return np.where(np.isinf(column.numbers), np.nan, column.numbers)
    codes, cells = column.distinct  # such as Jan or Q1
    numbers = pd.to_numeric([month_numbers(str(cell).lower()).strip(" mq.") for cell in cells], errors="coerce")
    return np.r_[np.where(np.isinf(numbers), np.nan, numbers), np.nan][codes]


def _of_parts(sheet: Sheet, parts: dict[str, Column]) -> Clock | None:
    """Make a clock from columns such as year, month and day.

    Return None unless the time has at least two columns, and leaves one for data.
    """
    values = {name: _part_values(column) for name, column in parts.items()}
    ways = [("year", "month", "day"), ("year", "day"), ("month", "day"), ("year", "week"), ("year", "month")]
    names = next((way for way in [*ways, ("year", "quarter"), ("day",)] if parts.keys() >= set(way)), ())
    columns = [parts[name] for name in names]
    if "day" in names:
        leaps = "month" in names and ((values["month"] == 2) & (values["day"] == 29)).any()
        years = values["year"] if "year" in names else np.full(len(sheet.lines), 1903.0 + leaps)
        period = None if "year" in names or len(names) == 1 else (365 + leaps) * DAY
        if years.max() < 100:
            years = years + np.where(years < 69, 2000, 1900)
        months = (12 * (years - 1970) + (values["month"] - 1 if "month" in names else 0)).astype("datetime64[M]")
        moments = months.astype("datetime64[D]") + (values["day"] - 1).astype("timedelta64[D]")
        clock = _with_time_of_day(sheet, _of_moments(columns, Reading(moments, period)), parts)
    elif names:
        year, part = (values[name] for name in names)
        most = {"quarter": 4, "month": 12}.get(names[1]) or pd.Series(part).groupby(year).transform("max").clip(52)
        clock = Clock(columns, year + (part - 1) / np.asarray(most), True, "year")
    else:
        zero = np.zeros(len(sheet.lines))
        clock = Clock([], zero, True, None, np.datetime64("1970"), DAY)
        clock = (
            _with_time_of_day(sheet, clock, parts)
            if "hour" in parts and not any(map(_is_time_of_day, sheet.columns))
            else clock
        )
    has_data = any(column.kind == "numbers" and column not in clock.columns for column in sheet.columns)
    return clock if len(clock.columns) > 1 and has_data else None
