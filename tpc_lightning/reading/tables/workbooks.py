"""Excel workbooks. A sheet is read by the rules for tables in text."""

import datetime
import warnings
import zipfile
import zlib
from typing import Any

import pandas as pd

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.imports import import_reader
from tpc_lightning.reading.keys import choose_key
from tpc_lightning.reading.selection import Selection

from .cells import is_number
from .lines import COMMENT, Lines
from .options import TableOptions
from .parsing import parse_lines
from .rows import line_of, trimmed
from .sheet import Sheet

_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, ValueError, LookupError, TypeError, EOFError)
# A cell takes about this many times its share of the unpacked file, while it is held as text.
_GROWTH = 3


def read_workbook(selection: Selection, options: TableOptions, key: str | None) -> Sheet:
    """Read the sheet that `key` names. Formulas give the values that were saved with them."""
    import_reader("openpyxl", path := selection.path)
    try:
        with zipfile.ZipFile(path) as archive:
            selection.check_unpacked_size(_GROWTH * sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            with pd.ExcelFile(file, engine="openpyxl") as book:
                sheets = {name: _description(_rows(book, name, 200)) for name in book.sheet_names}
                rows = _rows(book, choose_key(path, sheets, key, "sheet"))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, locked by a password, or no .xlsx file; save it again.") from error
    lines = ["#" if len(trimmed(row)) == 1 and COMMENT.match(row[0]) else line_of(trimmed(row) or row) for row in rows]
    return parse_lines(selection, Lines("\n".join(lines)), ",", options)


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool):
        return str(int(value))
    return " ".join(str(value).split())


def _rows(book: pd.ExcelFile, name: str, count: int | None = None) -> list[list[str]]:
    cells = book.parse(name, header=None, nrows=count, dtype=object, na_filter=False)
    return [list(map(cell_text, row)) for row in cells.to_numpy().tolist()]


def _description(top: list[list[str]]) -> str | tuple[()]:
    """Describe a sheet for `choose_key` by its top rows. With no number in them, it gets the shape of a scalar."""
    return f"{len(top[0])} columns" if any(is_number(cell) for row in top for cell in row) else ()
