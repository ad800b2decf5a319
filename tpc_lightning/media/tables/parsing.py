"""Tables of numbers, with one row for each time step. Nothing here needs torch."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.media.selection import Selection
from tpc_lightning.media.text import read_text

from .cells import detect_decimal, is_gap, is_number, is_time, to_number
from .header import cell_at, separate_header
from .index import is_index, names_an_index, rises_evenly
from .rows import Row, split_rows, transposed

Columns = str | int | Sequence[str | int] | None
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Table(NamedTuple):
    """The wanted rows, the names of their columns if the table has a header, and the rows of any controls."""

    values: list[list[float]]
    names: list[str] | None
    controls: list[list[float]]


def read_table(
    selection: Selection,
    columns: Columns = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    controls: Columns = None,
) -> Table:
    path = selection.path
    separator = _checked_separator(separator)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}; set it to '.' or ','.")
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header is {header!r}; set it to true or false.")
    if (size := path.stat().st_size) > selection.max_bytes:
        raise InputError(
            f"{path} has {size} bytes, over the limit of {selection.max_bytes}; split it or raise max_bytes."
        )

    rows, separator = split_rows(path, read_text(path), separator, decimal)
    if selection.time_axis in (0, -2):
        return _parse(selection, rows, separator, decimal, header, columns, controls)
    if selection.time_axis not in (1, -1):
        raise InputError(f"time_axis is {selection.time_axis}, but {path} is a table; set it to 0 or 1.")
    try:
        return _parse(selection, transposed(path, rows, header), separator, decimal, None, columns, controls)
    except InputError as error:
        raise InputError(f"{error} As time_axis is 1, rows here are the file's columns.") from None


def _parse(
    selection: Selection, rows: list[Row], separator: str, decimal: str | None, header: bool | None,
    columns: Columns, controls: Columns,
) -> Table:  # fmt: skip
    path, gaps = selection.path, selection.gaps
    names, body = separate_header(path, rows, header, gaps)
    filled = [row for row in body if any(row.cells) or not gaps]
    width = _width(path, names, filled)
    driving = [] if controls is None else _find(path, names, width, controls, "controls")
    if columns is None:
        kept = _data_columns(path, names, filled, [at for at in range(width) if at not in driving])
    else:
        kept = _find(path, names, width, columns, "columns")
    if both := set(kept) & set(driving):
        raise InputError(
            f"{path}: {_label(names, min(both))} cannot be both data and a control; set columns or controls."
        )
    wanted = [body[step] for step in selection.require(len(body), "row")]
    selection.check_size(len(wanted), len(kept + driving), 8, resizable=False)
    mark = decimal or detect_decimal(path, [(r.line, cell_at(r, i)) for r in body for i in kept + driving], separator)
    return Table(
        [[_value(path, names, row, i, mark, gaps) for i in kept] for row in wanted],
        None if names is None else [names[i] for i in kept],
        [[_value(path, names, row, i, mark, None) for i in driving] for row in wanted if driving],
    )


def _checked_separator(separator: object) -> str | None:
    if separator is None:
        return None
    character = _SEPARATOR_NAMES.get(separator, separator) if isinstance(separator, str) else ""
    if len(character) != 1 or character in '"\r\n':
        raise InputError(f"separator is {separator!r}; set it to one character, or to tab or space.")
    return character


def _width(path: Path, names: list[str] | None, body: list[Row]) -> int:
    """The number of columns. A row with more has its cells under the wrong names."""
    width = len(names) if names else sorted(len(row.cells) for row in body)[(len(body) - 1) // 2]
    for row in body:
        if any(row.cells[width:]):
            raise InputError(
                f"{path} row {row.line} has {len(row.cells)} cells but the table has {width} columns; "
                "correct the row, or set separator."
            )
    return width


def _label(names: list[str] | None, position: int) -> str:
    return f"column {names[position]!r}" if names and names[position] else f"column {position}"


def _data_columns(path: Path, names: list[str] | None, body: list[Row], positions: list[int]) -> list[int]:
    kept: list[int] = []
    indices = []
    for position in positions:
        name = names[position] if names else None
        cells = [cell_at(row, position) for row in body]
        if not name and not any(cells):
            continue  # a margin, or a separator at the end of each row
        if is_index(name, cells, leading=not kept):
            indices.append(position)
        else:
            _check_not_times(path, names, body, position)
            kept.append(position)
    if not kept:  # a table's only numbers are its data, whatever they are called
        kept = [i for i in indices if is_number(cell_at(body[0], i))][-1:] or [0]
        indices = [i for i in indices if i not in kept]
    if indices:
        labels = " and ".join(_label(names, position) for position in indices)
        warn(f"{path}: left out {labels} as an index or time; set columns to choose otherwise.")
    elif len(kept) > 1 and _resembles_an_index(names, body, kept[0]):
        warn(f"{path}: kept {_label(names, kept[0])} as data; if it is an index or time, set columns.")
    return kept


def _resembles_an_index(names: list[str] | None, body: list[Row], position: int) -> bool:
    named_so = names is not None and (not names[position] or names_an_index(names[position]))
    return named_so or rises_evenly([cell_at(row, position) for row in body])


def _check_not_times(path: Path, names: list[str] | None, body: list[Row], position: int) -> None:
    """In a column of times, the fault is the cell that is not one, such as a closing "Total"."""
    if is_time(cell_at(body[0], position)):
        row = next(row for row in body if cell_at(row, position) and not is_time(row.cells[position]))
        raise InputError(
            f"{path} row {row.line}, {_label(names, position)} holds {row.cells[position][:40]!r} among "
            "dates or times; correct or remove the row, or set columns to leave the column out."
        )


def _find(path: Path, names: list[str] | None, width: int, columns: object, option: str) -> list[int]:
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not wanted:
        raise InputError(f"{option} is empty; name at least one, or leave it unset.")
    return [_position(path, names, width, column) for column in wanted]


def _position(path: Path, names: list[str] | None, width: int, column: object) -> int:
    if isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < width:
        return int(column)
    positions = f"a position from 0 to {width - 1}"
    if names is None:
        raise InputError(f"{path} has no header and no column {column!r}; set columns to {positions}.")
    name = unicodedata.normalize("NFC", str(column).strip())
    known = [unicodedata.normalize("NFC", other) for other in names]
    found = [i for i, other in enumerate(known) if other == name]
    found = found or [i for i, other in enumerate(known) if other.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} columns named {name!r}; choose one by {positions}.")
    if not found:
        listed = ", ".join(filter(None, names[:12])) + (", ..." if width > 12 else "")
        raise InputError(f"{path} has no column {column!r}; choose from {listed}, or {positions}.")
    return found[0]


def _value(path: Path, names: list[str] | None, row: Row, position: int, decimal: str, gaps: bool | None) -> float:
    """`gaps` is None for a column that can have none."""
    cell = cell_at(row, position)
    value = to_number(cell, decimal)
    if value is not None:
        return value
    if gaps and is_gap(cell):
        return math.nan
    place = f"{path} row {row.line}, {_label(names, position)}"
    if gaps is None and is_gap(cell):
        raise InputError(f"{place} has no value, but a control can have no gap; fill it in.")
    way = " If the value was not observed, set gaps." if is_gap(cell) else ""
    if not cell:
        raise InputError(f"{place} is empty; fill it in, remove the row, or set columns to leave it out.{way}")
    cause = f"a finite number with the decimal mark {decimal!r}" if is_number(cell) else "a number"
    raise InputError(
        f"{place} holds {cell[:40]!r}, which is not {cause}; correct it, or set columns to leave it out.{way}"
    )
