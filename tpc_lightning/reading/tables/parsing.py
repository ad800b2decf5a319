"""Parsing a table's lines into a sheet. The first and last lines tell where the data is, and pandas parses that."""

import io
import re
import warnings
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.reading.selection import Selection

from .cells import detect_decimal, is_missing, is_number, spread
from .dialect import lines_and_separator
from .header import separate_header
from .lines import Lines
from .names import Header
from .options import RowTooLong, TableOptions
from .rows import Row, cell_at, cells_of, line_of, row_of
from .sheet import Sheet, positions_of

# The header is found by about this many of the first cells, and a footer by the last lines.
_SAMPLE_CELLS, _FEWEST_LINES, _LAST_LINES = 20_000, 200, 20
# Other signs of a missing value are known too, but leave their column as text, which is slower.
_USUAL_GAPS = ["NA", "NaN", "nan", "N/A", "#N/A", "null", "NULL"]
_FILLER = ' \t"'


def parse_text(selection: Selection, text: str, options: TableOptions) -> Sheet:
    """Parse a table of any dialect."""
    lines, separator = lines_and_separator(selection.path, text.rstrip("\x1a"), options.separator, options.decimal)
    del text
    return parse_lines(selection, lines, separator, options)


def parse_lines(selection: Selection, lines: Lines, separator: str, options: TableOptions) -> Sheet:
    """Parse a table with a row for each step or, if the selection says so, with a column for each."""
    if selection.time_axis not in (None, 0, 1, -1, -2):
        raise InputError(f"time_axis is {selection.time_axis}, but {selection.path} is a table; set it to 0 or 1.")
    if selection.time_axis in (1, -1):
        turned = _transposed(selection, lines, separator, options.header)
        return _parse(selection, turned, ",", replace(options, separator=separator, header=None))
    return _parse(selection, lines, separator, replace(options, separator=separator))


def _parse(selection: Selection, lines: Lines, separator: str, options: TableOptions) -> Sheet:
    """Parse lines that have a row for each step. `options` has the file's own separator, a hint at its decimal mark."""
    path, is_data = selection.path, lines.are_filled(separator + _FILLER)

    def row(at: int) -> Row:
        return row_of(path, lines, at, separator)

    header, body, opening = separate_header(selection, list(map(row, _ends(lines, is_data))), options.header)
    width = len(header.names) if header else sorted(len(one.cells) for one in body)[(len(body) - 1) // 2]
    is_data[: body[0].line - 1] = is_data[body[-1].line :] = False
    is_data[[one.line - 1 for one in body if width == 1 and one.cells == [""]]] = True  # an empty cell, written as ""
    places = np.flatnonzero(is_data)
    sample = body if len(places) <= len(body) else [*body, *map(row, spread(places))]
    decimal = options.decimal or _decimal(path, header, width, sample, options)
    cells = _cells(path, lines, places, separator, decimal, max(width, *(len(one.cells) for one in sample)))
    sheet = Sheet(path, header, cells, lambda line, at: cell_at(row(line - 1), at), decimal, options.separator or ",")
    _check_widths(sheet, lines, separator, width, selection)
    return replace(sheet, cells=cells.iloc[:, :width], blanks=_blank_steps(lines, is_data, separator, width, opening))


def _check_widths(sheet: Sheet, lines: Lines, separator: str, width: int, selection: Selection) -> None:
    """Refuse a row with numbers beyond the last column. Words there are notes beside the table."""
    for column in sheet.columns[width:]:
        for row in np.flatnonzero(np.isfinite(column.numbers))[:1]:
            raise _too_wide(sheet.path, lines, sheet.lines[row], separator, width)
    for line in sheet.lines[sheet.cells[width - 1].isna()] if separator == " " and selection.gaps else ():
        if len(lines[line - 1].split()) < width:
            raise InputError(f"{sheet.path} row {line} lacks a cell, and blanks do not tell which; write NaN in it.")


def _ends(lines: Lines, are_filled: np.ndarray) -> list[int]:
    """Return the indices of a table's first lines and of its last, with the comments among them."""
    count = max(_FEWEST_LINES, _SAMPLE_CELLS // (10 + len(lines[len(lines) // 2]) // 10))
    if len(filled := np.flatnonzero(are_filled)) <= count + _LAST_LINES:
        return list(range(len(lines)))
    return [*range(filled[count]), *range(filled[-_LAST_LINES], len(lines))]


def _blank_steps(lines: Lines, is_data: np.ndarray, separator: str, width: int, opening: int) -> list[int]:
    """Return the numbers of the rows below the line `opening` that may be steps with no values.

    Such a step is saved as its separators. In a single column an empty line is one too, unless it follows all the data,
    or precedes it with no header.
    """
    first, last = np.flatnonzero(is_data)[[0, -1]]
    start, found = opening or first, []
    for at in (opening + np.flatnonzero(~is_data[opening:])).tolist():
        line = lines[at]
        is_step = (line.strip() or start <= at < last) if width == 1 else (separator != " " and separator in line)
        if is_step and not line.strip(separator + _FILLER):
            found.append(at + 1)
    return found


def _decimal(path: Path, header: Header | None, width: int, rows: list[Row], options: TableOptions) -> str | None:
    """Detect a table's decimal mark. Only the columns that are wanted can put it in doubt."""
    named = options.columns not in (None, [])
    wanted = positions_of(path, header, width, options.columns, "columns") if named else range(width)
    cells = [(row.line, cell_at(row, at)) for row in rows for at in wanted]
    return detect_decimal(path, cells, options.separator or ",")


def _cells(
    path: Path, lines: Lines, places: np.ndarray, separator: str, decimal: str | None, widest: int
) -> pd.DataFrame:
    """Parse the lines at `places` with pandas, with a spare column, since it overlooks some rows that are too long."""
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            cells = pd.read_csv(
                io.BytesIO(lines.joined(places)), sep=r"\s+" if separator == " " else separator, header=None,
                names=range(widest + 1), index_col=False, decimal=decimal or ".", skipinitialspace=True,
                skip_blank_lines=False, keep_default_na=False, na_values=["", *_USUAL_GAPS],
            )  # fmt: skip
    except pd.errors.ParserError as error:
        if not (found := re.search(r"in line (\d+)", str(error))):
            raise InputError(f"{path} cannot be split into cells ({error}); correct its quotes.") from error
        raise _too_wide(path, lines, places[int(found[1]) - 1] + 1, separator, widest) from None
    if len(cells) != len(places):
        raise InputError(f"{path} has a quote that joins rows; correct its quotes.")
    return cells.set_axis(places + 1)


def _too_wide(path: Path, lines: Lines, line: int, separator: str, width: int) -> InputError:
    return RowTooLong(
        f"{path} row {line} has {len(cells_of(lines[line - 1], separator))} cells but the table has {width} columns; "
        "correct the row, or set separator."
    )


def _transposed(selection: Selection, lines: Lines, separator: str, header: bool | None) -> Lines:
    """Transpose a table that has a row for each channel. Titles, and a row that labels the time steps, are left out."""
    rows = (row_of(selection.path, lines, at, separator) for at in range(len(lines)))
    keeps_blanks = selection.gaps is True
    content = [row for row in rows if not row.is_comment and (any(row.cells) or (keeps_blanks and len(row.cells) > 1))]
    content = content[next((at for at, row in enumerate(content) if any(row.cells[1:])), 0) :]
    labels = [cell for row in content[:1] for cell in row.cells[1:] if not is_missing(cell)]
    if header or (header is None and labels and not any(map(is_number, labels))):
        content = content[1:]
    if any(not any(map(is_number, row.cells)) and not any(row.cells[1:]) for row in content[-1:]):
        warn(f"{selection.path}: left out row {content.pop().line}, which stands below the table.")
    return Lines("\n".join(map(line_of, zip_longest(*(row.cells for row in content), fillvalue=""))))
