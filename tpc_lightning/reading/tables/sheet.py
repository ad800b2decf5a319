"""A table's cells below its header, as columns that know what they hold."""

import difflib
import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from tpc_lightning.base.errors import InputError

from .cells import FLAGS, detect_decimal, is_gap, is_missing, is_number, is_time, resembles_a_number, spread, to_number
from .names import Header
from .options import MissingColumn
from .vocabulary import names_an_index

LEAVE_OUT = "set columns to leave it out"


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a table that are not blank.

    Attributes:
        cells: A column for each position. Its index has the rows' numbers, as an editor or a spreadsheet shows them.
        spelled: Gives a cell's text, by its row's number and its position.
        decimal: The decimal mark, or None if the cells that were looked at have none.
        blanks: The numbers of the blank rows that may stand for steps with no values.
        index: The positions that held a data frame's index.
    """

    path: Path
    header: Header | None
    cells: pd.DataFrame
    spelled: Callable[[int, int], str]
    decimal: str | None = "."
    separator: str = ","
    blanks: Sequence[int] = ()
    index: Sequence[int] = ()

    @cached_property
    def columns(self) -> list["Column"]:
        return [Column(self, at, cells) for at, (_, cells) in enumerate(self.cells.items())]

    @cached_property
    def lines(self) -> np.ndarray:
        return np.asarray(self.cells.index)

    def find(self, wanted: object, option: str) -> list["Column"]:
        """Return the columns that an option names."""
        return [self.columns[at] for at in positions_of(self.path, self.header, len(self.columns), wanted, option)]


@dataclass(frozen=True, eq=False)
class Column:
    sheet: Sheet
    position: int
    cells: pd.Series

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.position}"

    @property
    def name(self) -> str:
        return self.sheet.header.names[self.position] if self.sheet.header else ""

    @property
    def words(self) -> list[str]:
        """The column's name, and each part of it if the header has several rows."""
        return [self.name, *filter(None, self.sheet.header.parts[self.position] if self.sheet.header else ())]

    @property
    def unit(self) -> str:
        return self.sheet.header.units[self.position] if self.sheet.header else ""

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's index among the column's distinct cells, or -1 if it is empty; and those distinct cells."""
        codes, cells = pd.factorize(self.cells)
        return codes, np.asarray(cells, object)

    @cached_property
    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The same as `distinct`, but words that were only typed otherwise, such as North and north, count as one."""
        codes, cells = self.distinct
        if self.kind != "words":
            return codes, cells
        plain = [unicodedata.normalize("NFKC", str(cell)).casefold().strip(" .") for cell in cells]
        _, firsts, same = np.unique(plain, return_index=True, return_inverse=True)
        return np.r_[same, -1][codes], cells[firsts]

    @cached_property
    def kind(self) -> Literal["numbers", "times", "words", "empty"]:
        """What most of the column's cells are. A few stray words do not make a column of numbers one of words."""
        if (kind := self.cells.dtype.kind) == "M":
            return "times"
        if kind in "biufm":
            return "empty" if np.isnan(self.numbers[0]) and np.isnan(self.numbers).all() else "numbers"
        cells = [cell for cell in map(_text, spread(self.cells.dropna().array)) if not is_missing(cell)]
        if not cells:
            return "empty"
        if 2 * sum(map(is_time, cells)) > len(cells):
            return "times"
        is_index = self.sheet.header and (not self.name or names_an_index(self.name))
        numbers = list(filter(is_number if is_index else resembles_a_number, cells))
        are_words = 2 * len(numbers) < len(cells) and 2 * len(set(numbers)) < len(set(cells))
        return "numbers" if not are_words or {cell.lower() for cell in cells} <= FLAGS.keys() else "words"

    @cached_property
    def numbers(self) -> np.ndarray:
        """The column's values: NaN for a gap, and infinite for a cell that is no finite number."""
        if self.cells.dtype.kind == "m":
            return np.asarray(self.cells.dt.total_seconds())
        if self.cells.dtype.kind in "biuf":
            return np.asarray(self.cells.to_numpy(float, na_value=math.nan))
        codes, cells = self.distinct
        return np.array([*(_value(cell, self._decimal) for cell in cells), math.nan])[codes]

    def text(self, row: int) -> str:
        return self.sheet.spelled(int(self.sheet.lines[row]), self.position)

    def place(self, row: int) -> str:
        return f"{self.sheet.path} row {self.sheet.lines[row]}, {self}"

    def values(self, rows: np.ndarray, gaps: bool, remedy: str = LEAVE_OUT) -> np.ndarray:
        """Return the numbers in these rows. A faulty cell is refused, and so is an empty one without `gaps`."""
        numbers = self.numbers[rows]
        if (faulty := np.isinf(numbers) if gaps else ~np.isfinite(numbers)).any():
            self.refuse(int(rows[faulty].min()), remedy)
        return numbers

    def refuse(self, row: int, remedy: str) -> NoReturn:
        cell = self.text(row)
        way = " If the value was not observed, set gaps." if is_gap(cell) else ""
        if not cell:
            raise InputError(f"{self.place(row)} is empty; fill it in, remove the row, or {remedy}.{way}")
        cause = f"a finite number with the decimal mark {self._decimal!r}" if is_number(cell) else "a number"
        raise InputError(f"{self.place(row)} holds {cell[:40]!r}, which is not {cause}; correct it, or {remedy}.{way}")

    @cached_property
    def _decimal(self) -> str:
        sheet, cells = self.sheet, ((line, cell.strip()) for line, cell in self.cells.items() if isinstance(cell, str))
        return sheet.decimal or detect_decimal(sheet.path, list(cells), sheet.separator) or "."


def _text(cell: object) -> str:
    return str(cell).strip()


def _value(cell: object, decimal: str) -> float:
    """Convert a cell to a number: NaN for a gap, and infinite for a fault.

    pandas reads a long file in parts, so a column may have numbers beside its text.
    """
    if isinstance(cell, int | float):
        return cell
    if (value := to_number(text := _text(cell), decimal)) is not None:
        return value
    return math.nan if is_gap(text) else FLAGS.get(text.lower(), math.inf)


def positions_of(path: Path, header: Header | None, width: int, columns: object, option: str) -> list[int]:
    """Return the positions of the columns that an option gives by name or by position."""
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not wanted:
        raise InputError(f"{option} is empty; name at least one, or leave it unset.")
    found: list[int] = []
    for column in wanted:
        matches, is_group = _matches(path, header, width, column)
        if len(matches) > 1 and wanted.count(column) == len(matches):  # a name that is repeated, asked for each time
            matches = [next(at for at in matches if at not in found)]
        elif len(matches) > 1 and not is_group:
            raise InputError(
                f"{path} has {len(matches)} columns named {column!r}; choose one by a position from 0 to {width - 1}."
            )
        found += matches
    return found


def _matches(path: Path, header: Header | None, width: int, column: object) -> tuple[list[int], bool]:
    """Return the positions that `column` matches, and whether they are a group.

    They are the columns of this position or name, or else the group with this word in a header row, or with this unit.
    """
    if isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < width:
        return [int(column)], False
    positions = f"a position from 0 to {width - 1}"
    if header is None:
        raise InputError(f"{path} has no header and no column {column!r}; set columns to {positions}.")
    for is_group, words in enumerate(
        [Header.plain(header.names).parts, header.parts, Header.plain(header.units).parts]
    ):
        for fold in (str, str.casefold):
            name = fold(unicodedata.normalize("NFC", str(column).strip()))
            if found := [
                at for at, own in enumerate(words) if name in [fold(unicodedata.normalize("NFC", word)) for word in own]
            ]:
                return found, bool(is_group)
    listed = ", ".join(filter(None, header.names[:12])) + (", ..." if width > 12 else "")
    hint = _hint(str(column), header.names)
    raise MissingColumn(f"{path} has no column {column!r}; choose from {listed}, or {positions}.{hint}")


def _hint(missing: str, names: list[str]) -> str:
    if all(part.strip() in names for part in missing.split(",")):
        return f" Several go in a list, as in '[{missing}]'."
    return "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(missing, names, 1))
