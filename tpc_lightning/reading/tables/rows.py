"""Single rows of a table's text: those by which its dialect and its header are found, and those that an error shows."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tpc_lightning.base.errors import InputError

from .lines import COMMENT

_FLAGS = {"true": "1", "false": "0"}


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]
    is_comment: bool = False
    is_quoted: bool = False  # its first cell


def cell_at(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line. True and False come as 1 and 0."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if not line.strip(" "):
        return []
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [_FLAGS.get(cell.lower(), cell) for cell in map(str.strip, cells)]


def row_of(path: Path, lines: Sequence[str], at: int, separator: str) -> Row:
    comment = COMMENT.match(line := lines[at])
    try:
        return Row(at + 1, cells_of(line[comment.end() if comment else 0 :], separator), bool(comment), line[:1] == '"')
    except csv.Error as error:
        raise InputError(f"{path} row {at + 1} cannot be split ({error}); correct it.") from error


def line_of(cells: Iterable[str]) -> str:
    """Join cells by commas, so that they are split as they were and make no comment."""
    return ",".join('"' + cell.replace('"', '""') + '"' if re.search(r'[,"#%]|^//', cell) else cell for cell in cells)
