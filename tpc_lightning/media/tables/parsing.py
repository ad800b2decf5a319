"""From the lines of a table to its sheet. The ends tell where the data is, and pandas parses all of that."""

import io
import re
import warnings
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.media.selection import Selection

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
        return _parse(
            selection, _transposed(selection, lines, separator, options.header), ",", separator, options, None
        )
    return _parse(selection, lines, separator, separator, options, options.header)


def _parse(
    selection: Selection,
    lines: Lines,
    separator: str,
    own_separator: str,
    options: TableOptions,
    named: bool | None,
) -> Sheet:
    """`own_separator` is the file's, which hints at its decimal mark. `named` says whether there is a header."""
    path, filler = selection.path, f'{separator} \t"'
    is_data = lines.are_filled(filler)
    rows = [row_of(path, lines, at, separator) for at in _ends(lines, np.flatnonzero(is_data))]
    header, body, opening = separate_header(selection, rows, named)
    first, last = body[0].line, body[-1].line
    is_data[: first - 1] = is_data[last:] = False
    sample = body + [
        row_of(path, lines, at, separator) for at in spread(np.flatnonzero(is_data)) if len(rows) < len(lines)
    ]
    width = len(header.names) if header else sorted(len(row.cells) for row in body)[(len(body) - 1) // 2]
    decimal = options.decimal or _decimal(path, header, width, sample, own_separator, options)
    blanks = [
        at + 1 for at in np.flatnonzero(~is_data).tolist() if at >= opening and _is_step(lines[at], filler, width)
    ]
    if width == 1:  # an empty cell is written as "", and empty lines at the end are none
        is_data[[line - 1 for line in blanks if first < line < last and '"' in lines[line - 1]]] = True
        blanks = [line for line in blanks if (line < last or lines[line - 1].strip()) and not is_data[line - 1]]
        blanks = [line for line in blanks if header or line > first or lines[line - 1].strip()]
    cells = _cells(
        path, lines, np.flatnonzero(is_data), separator, decimal, max(width, *(len(row.cells) for row in sample))
    )

    def spelled(line: int, position: int) -> str:
        return cell_at(row_of(path, lines, line - 1, separator), position)

    whole = Sheet(path, None, cells, spelled, decimal, own_separator)
    for column in whole.columns[width:]:  # words there are notes beside the table
        for row in np.flatnonzero(np.isfinite(column.numbers))[:1]:
            raise _too_wide(path, lines, whole.lines[row], separator, width)
    for line in cells.index[cells[width - 1].isna()] if separator == " " and selection.gaps else ():
        if len(lines[line - 1].split()) < width:
            raise InputError(f"{path} row {line} lacks a cell, and blanks do not tell which; write NaN for a gap.")
    return Sheet(path, header, cells.iloc[:, :width], spelled, decimal, own_separator, blanks)


def _ends(lines: Lines, filled: np.ndarray) -> list[int]:
    """The places of the first lines and of the last, with the comments among them."""
    count = max(_FEWEST_LINES, _SAMPLE_CELLS // (10 + len(lines[len(lines) // 2]) // 10))
    if len(filled) <= count + _LAST_LINES:
        return list(range(len(lines)))
    return [*range(filled[count]), *range(filled[-_LAST_LINES], len(lines))]


def _is_step(line: str, filler: str, width: int) -> bool:
    """A spreadsheet saves a step with no values just as it saves a blank row: as its separators."""
    return not line.strip(filler) and (width == 1 or (filler[0] != " " and filler[0] in line))


def _decimal(
    path: Path, header: Header | None, width: int, rows: list[Row], separator: str, options: TableOptions
) -> str | None:
    """Only the columns that are wanted can put the mark in doubt."""
    wanted = (
        range(width) if options.columns in (None, []) else positions_of(path, header, width, options.columns, "columns")
    )
    return detect_decimal(path, [(row.line, cell_at(row, at)) for row in rows for at in wanted], separator)


def _cells(
    path: Path, lines: Lines, places: np.ndarray, separator: str, decimal: str | None, widest: int
) -> pd.DataFrame:
    """There is a column to spare, since pandas overlooks some rows that are too long."""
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
    """For a table with a row for each channel. Titles, and a row that labels the time steps, are left out."""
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
