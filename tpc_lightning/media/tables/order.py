"""Whether a table's rows are one series that runs forward in time."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from dateutil import parser

from tpc_lightning.base.errors import warn

from .cells import is_missing, is_number, is_time
from .index import names_time, steps_of
from .rows import Row, cell_at

Item = TypeVar("Item")
_ROWS = 200
# A measured time, such as that of a reaction, both falls and rises at more than this share of the rows.
_MEASURED = 0.35


def spread(items: Sequence[Item]) -> list[Item]:
    """The first items, and others at even steps up to the last."""
    return [*items[:_ROWS], *items[_ROWS:][:: -(len(items) // _ROWS + 1)][::-1]]


def note_disorder(path: Path, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Warn if the table has columns of time and none of them rises, or if labels tell series with the same times apart.

    `names` has one for each column, or "".
    """
    columns = [[cell_at(row, at) for row in rows] for at in range(len(names))]
    timed = [(name, steps) for name, cells in zip(names, columns, strict=True) if (steps := _time_steps(name, cells))]
    rising = [steps for _, steps in timed if min(steps) >= 0 < max(steps)]
    way = "save each series in a file of its own, earliest row first"
    if timed and not rising and (falls := [(name, steps) for name, steps in timed if min(steps) < 0]):
        name, steps = falls[0]
        line = rows[1 + next(at for at, step in enumerate(steps) if step < 0)].line
        what = "fall from row to row" if max(steps) <= 0 else f"start again by row {line}"
        warn(f"{path}: the times{f' in {name!r}' * bool(name)} {what}, but the rows are read as one series; {way}.")
    for name, cells in zip(names, columns, strict=True) if rising and all(0 in steps for steps in rising) else ():
        ties = [one != other for (one, other), step in zip(pairwise(cells), rising[0], strict=True) if not step]
        if all(ties) and not any(is_number(cell) or is_time(cell) or is_missing(cell) for cell in cells):
            warn(f"{path} has a row for each {name or 'label'!r} at the same time, but is read as one series; {way}.")


def _time_steps(name: str, cells: list[str]) -> list[float] | None:
    """From each row's time to the next. Of the two orders of day and month, that in which time jumps the less."""
    if not all(map(is_time, cells)):
        steps = (names_time(name) and steps_of(cells)) or []
        falls = sum(step < 0 for step in steps) / max(len(steps), 1)
        return None if _MEASURED <= falls < 1 - _MEASURED else steps
    found = []
    for day_first in {False, not re.match(r"\d{4}", cells[0])}:
        try:
            times: list[Any] = [parser.parse(cell, dayfirst=day_first, ignoretz=True) for cell in cells]
            found.append([(later - earlier).total_seconds() for earlier, later in pairwise(times)])
        except (ValueError, OverflowError):  # such as quarters and weeks, whose numbers still stand in order
            numbers = [list(map(int, re.findall(r"\d+", cell))) for cell in cells]
            is_ordered = not re.search(r"[^\W\d]{3}", re.sub("days?", "", cells[0]))
            return [(b > a) - (b < a) for a, b in pairwise(numbers)] if is_ordered else None
    return min(found, key=lambda steps: sum(map(abs, steps)))
