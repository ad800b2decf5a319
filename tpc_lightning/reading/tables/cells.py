"""What a table's cell holds: a number, a time, or a sign that the value is missing."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, warn

#: As programs and spreadsheets in several languages write them.
FLAGS = dict.fromkeys(["true", "yes", "wahr", "vrai"], 1.0) | dict.fromkeys(["false", "no", "falsch", "faux"], 0.0)
_SAMPLE = 200
_SPACES = " '\u2019\u00a0\u202f\u2009"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_SPACES}]\d{{3}})+)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    return re.compile(rf"[-+\u2212]?({whole}({fraction})?|[{decimal}]\d+)([eEdD][-+\u2212]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}\u2212dD", ".-ee", thousands + _SPACES)
    for decimal, thousands in ((".", ","), (",", "."))
}
#: How the name of each month starts, in English or German.
MONTHS = ["jan", "feb", "m[aä]r", "apr", "ma[iy]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]"]
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*\.?"
_DATE = (
    r"(\d{1,4}([-/]|\. ?)\d{1,2}([-/]|\. ?)\d{1,4}|\d{4}[-/]\d\d|\d\d/\d{4}|\d{4}[- ]?[QW]\d\d?"
    r"|\d{4}年\d\d?月\d\d?日|\d+ days?"
    rf"|([a-z]+,? )?(\d{{1,4}}(st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?\d{{1,4}}(st|nd|rd|th)?(,? \d{{4}})?"
    rf"|\d{{1,4}}[- /]{_MONTH})"
)
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?(\s?[ap]m)?( ?(Z|UTC|GMT|[A-Z]{2,3}T))?( ?[-+]\d\d(:?\d\d)?)?"
_TIME = re.compile(rf"{_DATE}((T|,? +){_CLOCK}| \d\d?\.\d\d(\.\d\d)?)?|{_CLOCK}|\d{{8}}T\d{{4,6}}Z?", re.IGNORECASE)
_MISSING = re.compile(
    r"|[-?.]+|[-+]?(nan|inf|infinity)|<?na>?|#?n/a|null|none|#(div/0|value|ref|num|null|name)[!?]",
    re.IGNORECASE,
)


_WITH_A_UNIT = re.compile(r"([^\w\s]{1,2} ?)?\d[\d.,' ]*([eE][-+]?\d+)? ?\S{0,4}")


def spread(items: Any) -> list[Any]:
    """Return the first items, and others at even steps up to the last."""
    return [*items[:_SAMPLE], *items[: _SAMPLE - 1 : -(len(items) // _SAMPLE + 1)][::-1]]


def resembles_a_number(cell: str) -> bool:
    """Tell whether a cell is a number, or one with a sign or a unit such as $3, <0.1 or 12 kg."""
    return is_number(cell) or bool(_WITH_A_UNIT.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Tell whether a cell marks a value that went unobserved. An infinite value is a fault, and not a gap."""
    return is_missing(cell) and "inf" not in cell.lower()


def to_number(cell: str, decimal: str) -> float | None:
    """Return a cell's value, or None unless it is a finite number with this decimal mark."""
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def detect_decimal(path: Path, cells: Sequence[tuple[int, str]], separator: str) -> str | None:
    """Return the decimal mark of (row, cell) pairs, if one has any. 1,234 fits either, and 0,5 only one."""
    doubtful = None
    for row, cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and doubtful is None:
                doubtful = row, cell
    if doubtful is None:
        return None
    row, cell = doubtful
    mark = "." if "." in cell else ","
    if mark == "." and separator != ";":
        return mark
    # Semicolons go with decimal commas. Beside whole numbers, though, a point may well mark thousands.
    if separator == ";" and (mark == "," or all(mark in other for _, other in cells)):
        read, whole, fix = to_number(cell, mark), cell.replace(mark, ""), "," if mark == "." else "."
        warn(f"{path}: read {cell} in row {row} as {read}; if it means {whole}, set decimal to '{fix}'.")
        return mark
    raise InputError(
        f"{path} is ambiguous: {cell} in row {row} may be {cell.replace(',', '.')} or "
        f"{cell.replace(mark, '')}; set decimal to '.' or ','."
    )
