"""Patterns of column names, such as those of times and labels. A name alone is never enough: the values must agree."""

import re

_SUFFIX = r"([ _/]+(s|sec|secs|seconds|ms|us|ns|min|h|utc|id|no|nr|number|index|idx))?( ?#|\.)?( ?[(\[].*[)\]])?"


def _any_of(names: str) -> re.Pattern[str]:
    return re.compile(f"({names}){_SUFFIX}", re.IGNORECASE)


_STAMPS = "time[ _]?stamps?|date|date[ _]?time|datum"
_TIMES = f"{_STAMPS}|time|elapsed([ _]time)?|zeit|temps"
# These name measurements too. A capital T is left alone, as it is usually a temperature.
_UNITS_OF_TIME = "(?-i:t)|ds|years?|months?|weeks?|days?|hours?|minutes?|seconds?"
_COUNTS = "time[ _]?step|step|frame|sample|epoch|iteration|tick"

#: A time that is never a measurement.
STAMP = _any_of(_STAMPS)
#: A time, though it may be a measured one, such as that of a reaction.
TIME = _any_of(_TIMES)
UNIT_OF_TIME = _any_of(_UNITS_OF_TIME)
#: A count of steps, which tells their order but not their time.
COUNT = _any_of(_COUNTS)
TIME_OR_INDEX = _any_of(f"{_TIMES}|time[ _]?step|index|idx")
_INDEX = _any_of(f"{_TIMES}|{_UNITS_OF_TIME}|{_COUNTS}|index|idx|id|no|nr|row|counter|packet")
#: A number that tells series apart.
LABEL = re.compile(
    r"(.*[ _.])?(id|no|nr)|.*(?-i:[a-z]I[Dd])|(series|sequence|trial|subject|participant|session|run|episode|track"
    r"|particle|animal|station|site|sensor|store|item|unit|group)" + _SUFFIX,
    re.IGNORECASE,
)
#: The parts of a date and of a time of day, where each has a column of its own.
PARTS = {
    "year": _any_of("year|yr|yyyy|yy|jahr"),
    "quarter": _any_of("quarter|qtr"),
    "month": _any_of("month|mon|mo|(?-i:MM)|monat"),
    "week": _any_of("week|wk"),
    "day": _any_of("day|dy|dd|doy|day[ _]of[ _](month|year)|tag"),
    "hour": _any_of("hour|hr|hh|stunde"),
    "minute": _any_of("minute|min|mn|(?-i:mm)"),
    "second": _any_of("second|sec|ss"),
}


#: The parts of a second, by how many make one.
FRACTIONS = {10**3: _any_of("ms|msec|milli\\w*"), 10**6: _any_of("usec|micro\\w*"), 10**9: _any_of("nsec|nano\\w*")}
#: A minimum, or millimetres, unless the time needs them.
MAYBE_MINUTES = _any_of("min|mm")
#: A length of time, unless it runs on from row to row.
DURATION = _any_of("years|months|weeks|days|hours|minutes|seconds")


def names_an_index(name: str) -> bool:
    """Tell whether a name may be that of a time, or of a mere count of the rows."""
    return bool(_INDEX.fullmatch(name))
