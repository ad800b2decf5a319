"""Excel workbooks, through openpyxl. A sheet is read by the rules for tables in text."""

import datetime
import warnings
import zipfile
import zlib
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.imports import import_reader
from tpc_lightning.media.keys import choose_key
from tpc_lightning.media.selection import Selection

from .cells import is_number
from .layout import Table, TableOptions, parse_rows
from .rows import Row, is_comment, trimmed

_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, ValueError, LookupError, TypeError, EOFError)
# A cell takes about this many times its share of the unpacked file, while it is held as text.
_GROWTH = 3


def read_workbook(selection: Selection, options: TableOptions, key: str | None) -> Table:
    """`key` names a sheet. Formulas give the values that were saved with them."""
    path, openpyxl = selection.path, import_reader("openpyxl", selection.path)
    try:
        with zipfile.ZipFile(path) as archive:
            selection.check_unpacked_size(_GROWTH * sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheets = {sheet.title: _description(sheet) for sheet in book.worksheets}
                cells = [
                    trimmed(list(map(cell_text, row))) for row in book[choose_key(path, sheets, key, "sheet")].values
                ]
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, locked by a password, or no .xlsx file; save it again.") from error
    while cells and not cells[-1]:  # formatting alone makes rows
        cells.pop()
    width = max(map(len, cells), default=0)
    rows = [_row(line, own, width) for line, own in enumerate(cells, 1)]
    return parse_rows(selection, rows, replace(options, separator=","))


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())


def _description(sheet: Any) -> str | tuple[()]:
    """That of a scalar, if no number is near its top."""
    stated = f"{sheet.max_row} x {sheet.max_column}" if sheet.max_row else "a sheet"
    sheet.reset_dimensions()  # some writers state them wrongly, and then cells would be left out
    top = (cell_text(cell) for row in islice(sheet.values, 200) for cell in row)
    return stated if any(map(is_number, top)) else ()


def _row(line: int, cells: list[str], width: int) -> Row:
    if cells and is_comment(cells[0]) and not any(cells[1:]):
        return Row(line, [], True)
    return Row(line, cells or [""] * width * (width > 1))
