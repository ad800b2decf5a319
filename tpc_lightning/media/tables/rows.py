"""Splitting a table's text into rows of cells."""

import csv
import re
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from tpc_lightning.base.errors import InputError, warn

from .cells import is_missing, is_number, is_time

_SEPARATORS = "\t;|, "  # of two that fit equally well, the earlier wins
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)#*|%+|//)")
_SAMPLE_LINES = 400


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]
    is_comment: bool = False


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def cell_at(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def split_rows(path: Path, lines: list[str], separator: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """Every row, blank ones and comments included, and the separator."""
    lines = lines.copy()
    if stated := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0]):  # Excel's own hint
        separator, lines[0] = separator or stated[1], ""
    separator = separator or _detect_separator(path, lines, decimal)
    rows, position = [], 0
    while position < len(lines):
        line, end = lines[position], position + 1
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        elif _opens_quote(line, separator):
            # A quoted name may hold line breaks. A stray quote must not swallow the rows below it.
            closing = next((i for i in range(end, min(end + 3, len(lines))) if '"' in lines[i]), position)
            end = closing + 1
            line = " ".join(lines[position:end])
        try:
            rows.append(Row(position + 1, _split(line, separator), comment is not None))
        except csv.Error as error:
            raise InputError(f"{path} row {position + 1} cannot be split ({error}); correct it.") from error
        position = end
    return rows, separator


def transposed(path: Path, rows: list[Row], header: bool | None, gaps: bool) -> list[Row]:
    """For a table with a row for each channel. Titles, and a row that labels the time steps, are left out."""
    content = [row for row in rows if not row.is_comment and (any(row.cells) or (gaps and len(row.cells) > 1))]
    content = content[next((at for at, row in enumerate(content) if any(row.cells[1:])), 0) :]
    labels = [cell for row in content[:1] for cell in row.cells[1:] if not is_missing(cell)]
    if header or (header is None and labels and not any(map(is_number, labels))):
        content = content[1:]
    if any(not any(map(is_number, row.cells)) and not any(row.cells[1:]) for row in content[-1:]):
        warn(f"{path}: left out row {content.pop().line}, which stands below the table.")
    columns = zip_longest(*(row.cells for row in content), fillvalue="")
    return [Row(number, list(cells)) for number, cells in enumerate(columns, 1)]


def _opens_quote(line: str, separator: str) -> bool:
    return line.count('"') % 2 == 1 and f"{separator}{line}".rpartition('"')[0].endswith(separator)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if not line.strip(" "):
        return []
    line = re.sub(r"(?<=\d)\s+#\s.*", "", line) if "#" in line else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _detect_separator(path: Path, lines: list[str], decimal: str | None) -> str:
    content = [line for line in lines if line.strip(_SEPARATORS) and not _COMMENT.match(line)]
    sample = [line[: csv.field_size_limit()] for line in content[:: len(content) // _SAMPLE_LINES + 1]]
    single = ";"  # splits nothing in a table of one column
    fits = {mark: _fit(sample, mark) for mark in _SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    if fits[best] == 0:
        return single
    if best != ",":
        return best
    pairs = [line.strip() for line in content if is_number(line.strip())]
    others = [line for line in content if not is_number(line.strip())]
    if not pairs or decimal == "." or any(any(map(is_number, _split(line, ","))) for line in others):
        return ","
    # Every row is like 1,5: two whole numbers, or one with a decimal comma.
    named_in_comment = any(_COMMENT.match(line) and line.count(",") == 1 for line in lines[:_SAMPLE_LINES])
    if decimal == ",":
        return single
    if (others and len(_split(others[-1], ",")) > 1) or (named_in_comment and not others):
        return ","
    if any("." in pair or pair.startswith(",") for pair in pairs):
        return ","
    fractions = [pair.partition(",")[2] for pair in pairs]
    # Decimals end in 0 only when all are padded to one length.
    like_decimals = len(set(map(len, fractions))) == 1 or not any(part.endswith("0") for part in fractions)
    if (others and like_decimals) or any(re.search(r",0\d|^-0,", pair) for pair in pairs):
        warn(f"{path}: read as one column with decimal commas; set separator to ',' if it has two.")
        return single
    example = next((pair for pair in pairs if "," in pair), pairs[0])
    raise InputError(
        f"{path} is ambiguous: {example} may be two columns or one number; "
        "set separator to ',' for two, or decimal to ',' for one."
    )


def _fit(lines: list[str], separator: str) -> float:
    """How well a separator cuts lines into numbers and times. 0 if most such lines do not hold it."""
    score, split, whole = 0.0, 0, 0
    for line in lines:
        cells = _split(line, separator)
        values = sum(is_number(cell) or is_time(cell) for cell in cells)
        if values and len(cells) > 1:
            score += values / sum(not is_missing(cell) for cell in cells)
            split += 1
        elif values:
            whole += 1
    return score if split >= whole else 0
