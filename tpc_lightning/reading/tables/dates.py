"""The ways in which a column's text can be read as dates and times of day."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpc_lightning.reading.ticks import DAY

from .cells import MONTHS, spread

_CENTURY = 36_525 * DAY
# As `_plain` spells a date: with blanks between its numbers, and m before a month that had a name.
_FORMS = (
    "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y", "%G w%V %u",
    "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y", "m%m %Y", "%Y m%m", "m%m %d", "%d m%m", "m%m %y", "%y m%m",
)  # fmt: skip
_DIGIT_FORMS = {
    6: ("%Y%m", "%G%V%u", "%y%m%d", "%d%m%y", "%m%d%y"), 7: ("%Y%j",), 8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",), 12: ("%Y%m%d%H%M",), 14: ("%Y%m%d%H%M%S",),
}  # fmt: skip
_DOTTED_CLOCK = r"(?<= )(\d\d?)\.(\d\d)(?:\.(\d\d))?$"
_CLOCK = (
    r"(?i)^(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<part>\d+))?\s?(?:(?P<half>[ap])m)? ?[a-z]* ?"
    r"(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$"
)


class Reading(NamedTuple):
    """One way to read some dates.

    Attributes:
        moments: NaT where a cell is no date.
        period: The seconds after which they come round, if they leave out the day, the year or the century.
    """

    moments: np.ndarray
    period: float | None = None


def readings_of(cells: pd.Series) -> list[Reading]:
    """Parse dates in each way that fits the most cells: 01/02/2031 has two, unless another cell settles it."""
    if cells.dtype.kind == "M":
        return [Reading(_in_utc(cells))]
    texts, first = cells.astype(str), str(cells[cells.first_valid_index()]).strip()
    if re.search(_DOTTED_CLOCK, first):
        texts = texts.str.replace(_DOTTED_CLOCK, lambda found: ":".join(filter(None, found.groups())), regex=True)
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", first):
        with suppress(ValueError):
            return [Reading(_in_utc(texts, format="ISO8601"))]
    if is_time_of_day(first):
        return [Reading(np.datetime64("1970") + _since_midnight(texts), 3600 if is_minutes(texts) else DAY)]
    # A long table has few different days and few different times of day, so each is read once.
    dates = texts = texts.fillna("")
    colons, times = texts.str.find(":"), pd.Series("0:00", texts.index)
    for colon in colons[colons > 1].unique():
        dates = dates.mask(colons == colon, texts.str[: colon - 2])
        times = times.mask(colons == colon, texts.str[colon - 2 :])
    (codes, days), clocks = pd.factorize(dates), _since_midnight(times)
    return [
        Reading(one.moments[codes] + clocks, one.period) for one in _days([day.strip().rstrip("T,") for day in days])
    ]


def is_time_of_day(cell: str) -> bool:
    return bool(re.match(r"\d+:\d\d", cell))


def is_minutes(cells: pd.Series) -> bool:
    """Tell whether times such as 59:58 are minutes and seconds, since they go past the hours of a day."""
    if cells[cells.first_valid_index()].count(":") > 1:
        return False
    return bool(cells.drop_duplicates().str.fullmatch(r"\s*([3-5]\d:\d\d|\d+:\d\d[.,]\d+)\s*").any())


def readings_of_digits(numbers: np.ndarray) -> list[Reading]:
    """Return each way to read numbers as dates or times.

    Examples are 20310131, 310131, 2031.01, 20314 for a quarter, and 930 for 9:30.
    """
    if 1000 < numbers.min() < numbers.max() < 3000 and (numbers % 1).any():
        numbers = (100 * numbers).round(6)
    if (numbers % 1).any() or not 0 <= numbers.min() <= numbers.max() < 1e14:
        return []
    codes, values = pd.factorize(numbers.astype(np.int64))
    digits, found = len(str(values.max())), []
    if digits == 5 and set(values % 10) <= {1, 2, 3, 4}:
        values, digits = values // 10 * 100 + 3 * (values % 10) - 2, 6
    # As a number, a date loses its first zero.
    for width, form in [(own, one) for own in (digits, digits + 1) for one in _DIGIT_FORMS.get(own, ())]:
        with suppress(ValueError):
            ending = "1" * form.endswith("%u")
            years = [datetime.strptime(f"{value:0{width}}{ending}", form).year for value in spread(values)]
            if 1700 <= min(years) <= max(years) <= 2200:
                texts = np.strings.zfill(values.astype(str), width) + ending
                found.append(Reading(_in_utc(texts, format=form)[codes], _CENTURY if "%y" in form else None))
    for seconds in (values * 100, values) if 3 <= digits <= 6 else ():
        hours, minutes, rest = seconds // 10_000, seconds // 100 % 100, seconds % 100
        if hours.max() <= 24 and max(minutes.max(), rest.max()) < 60:
            found.append(Reading((3600 * hours + 60 * minutes + rest).astype("datetime64[s]")[codes], DAY))
    return found


def month_numbers(text: str) -> str:
    """Replace the name of a month by m and its number."""
    for number, name in enumerate(MONTHS, 1):
        text = re.sub(rf"{name}[a-z]*", f" m{number} ", text)
    return text


def _in_utc(cells: object, **options: object) -> np.ndarray:
    return np.asarray(pd.DatetimeIndex(pd.to_datetime(cells, utc=True, **options)).tz_localize(None))


def _days(texts: list[str]) -> list[Reading]:
    if re.fullmatch(r"\d+ days?", next(filter(None, texts))):
        return [Reading(np.datetime64("1970") + np.asarray(pd.to_timedelta(texts, errors="coerce")))]
    if all(re.fullmatch(r"\d{4}[-/]\d\d", text) and (int(text[:4]) + 1) % 100 == int(text[5:]) for text in texts):
        return [Reading(_in_utc([text[:4] for text in texts], format="%Y"))]  # seasons
    plain, found = [_plain(text.lower()) for text in texts], []
    for form in _FORMS:
        with suppress(ValueError):
            leaps = any(text in ("m2 29", "29 m2") for text in plain)
            year = "" if re.search("[YGy]", form) else f" {1903 + leaps}"
            period = (365 + leaps) * DAY if year else _CENTURY if "%y" in form else None
            form += " %Y" * bool(year)
            datetime.strptime(next(filter(None, plain)) + year, form)
            found.append(Reading(_in_utc([text + year for text in plain], format=form, errors="coerce"), period))
    if min((np.isnat(one.moments).sum() for one in found), default=len(texts)) > texts.count(""):
        with warnings.catch_warnings(action="ignore"):  # a spreadsheet may have spelled some of them anew
            found += [Reading(_in_utc(texts, format="mixed", dayfirst=day, errors="coerce")) for day in (True, False)]
    fewest = min(np.isnat(one.moments).sum() for one in found)
    return [one for one in found if np.isnat(one.moments).sum() == fewest]


def _plain(text: str) -> str:
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return f"{quarter[1]} {3 * int(quarter[2]) - 2}"
    if week := re.fullmatch(r"(\d{4})[- ]?(w\d\d?)", text):
        return f"{week[1]} {week[2]} 1"
    return " ".join(re.findall(r"\bm\d+|\d+", month_numbers(text) if re.search("[a-z]", text) else text))


def _since_midnight(cells: pd.Series) -> np.ndarray:
    """Parse times of day as the time since midnight; in UTC, where a cell states its zone's offset."""
    codes, texts = pd.factorize(cells)
    texts = pd.Series(texts, dtype=str).str.strip()
    with suppress(ValueError):
        if not is_minutes(texts):
            return np.r_[
                _in_utc("1970-01-01 " + texts, format="ISO8601") - np.datetime64("1970"), np.timedelta64("NaT", "s")
            ][codes]
    parts = texts.str.extract(_CLOCK)
    hours, minutes, seconds, zone_h, zone_m = (
        parts[name].astype(float) for name in ("h", "m", "s", "zone_h", "zone_m")
    )
    hours = hours.where(parts["half"].isna(), hours % 12 + 12 * parts["half"].isin(["p", "P"]))
    zone = (3600 * zone_h.fillna(0) + 60 * zone_m.fillna(0)) * np.where(parts["sign"] == "-", -1, 1)
    whole = 60 * hours + minutes if is_minutes(texts) else 3600 * hours + 60 * minutes + seconds.fillna(0)
    total = whole + ("0." + parts["part"].fillna("0")).astype(float) - zone
    return np.asarray(pd.to_timedelta([*total, np.nan], unit="s"))[codes]
