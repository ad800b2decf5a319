"""Finding where a table's data starts, and what its columns are called."""

from collections import Counter
from itertools import pairwise

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.reading.selection import Selection

from .cells import is_missing, is_number, is_time
from .names import Header, groups_above, header_of, holds_units, is_unit
from .rows import Row, cell_at, trimmed
from .vocabulary import names_an_index


def separate_header(selection: Selection, rows: list[Row], named: bool | None) -> tuple[Header | None, list[Row], int]:
    """Return the header if there is one, the rows of data, and the line on which the header ends.

    Titles, comments, blank rows and notes below the table go. `named` says whether there is a header, if that is known.
    """
    path, content = (
        selection.path,
        [row for row in rows if not row.is_comment and (any(row.cells) or row.cells == [""])],
    )
    numbered = [row for row in content if any(map(is_number, row.cells))]
    if not numbered:
        raise InputError(f"{path} has no rows of numbers; save a table with one row for each time step.")
    sample = numbered[:: len(numbered) // 200 + 1][::-1]  # backwards, so that ties go against a title
    width = Counter(len(trimmed(row.cells)) for row in sample).most_common(1)[0][0]
    numeric = [i for i in range(width) if 2 * sum(is_number(cell_at(r, i)) for r in sample) >= len(sample)]
    if len(sample) <= 2:
        numeric = [i for i in numeric if is_number(cell_at(sample[0], i))]

    def is_data(row: Row) -> bool:
        return any(map(is_number, row.cells)) and all(is_number(cell_at(row, i)) for i in numeric)

    first = next((i for i, row in enumerate(content) if is_data(row)), None)
    if first is None:
        first = content.index(numbered[0])
    above, body = content[:first], content[first:]
    has_row_names = _has_row_names(body, leniently=not selection.as_stored)
    headings = [] if named is False else [row for row in above if not _goes_with(row, sample)]
    names, units = _names_and_units(headings, width, numeric, has_row_names)
    # A row with a faulty cell must be refused as data, not passed over as a title.
    while above and (last := above[-1]) not in (names, units):
        lacks_values = names and last.line > names.line and all(is_missing(cell_at(last, at)) for at in numeric)
        if not (_may_be_data(last, width) or (len(last.cells) >= width and (lacks_values or _goes_with(last, sample)))):
            break
        body.insert(0, above.pop())
    if names is None and named is not False:
        names = _commented_names(rows, body[0], width)
        if names is None and len(body) > 1 and (named or _numbers_are_names(selection, body)):
            names = body.pop(0)
    groups = groups_above(names, above) if names else []
    for row in (row for row in above if row not in (names, units)):
        if any(map(is_number, row.cells)) or (names is None and len(trimmed(row.cells)) > 1):
            warn(f"{path}: left out row {row.line}, which stands above the table.")
    while len(body) > 1 and width > 1 and _is_note(body[-1]):
        warn(f"{path}: left out row {body.pop().line}, which stands below the table.")
    if names is None:
        return None, body, 0
    has_row_names = _has_row_names([row for row in body if any(row.cells)], leniently=not selection.as_stored)
    if len(names.cells) == width - 1 and has_row_names:  # R gives its row names no heading
        names = names._replace(cells=["", *names.cells])
    found = header_of([*groups, names], units, width)
    if groups and has_row_names and not any(map(names_an_index, found.parts[0])):
        found.names[0] = ""  # these words say what each header row holds
    return found, body, (units or names).line


def _names_and_units(
    above: list[Row], width: int, numeric: list[int], has_row_names: bool
) -> tuple[Row | None, Row | None]:
    candidates = []
    for row in above:
        cells = trimmed(row.cells)
        over_numbers = [cell_at(row, i) for i in numeric]
        wide = len(cells) >= width or (len(cells) == width - 1 and has_row_names and (width > 2 or row.is_quoted))
        words = [cell for cell in over_numbers if not is_number(cell) and not is_missing(cell)]
        numbers = sum(map(is_number, over_numbers))
        # Names such as "time, 400, 410" are mostly numbers, but a row of data starts with one.
        leads = bool(cells) and not is_number(cells[0]) and not is_time(cells[0])
        if wide and leads and words and (len(words) > numbers or names_an_index(cells[0])):
            candidates.append(row)
    if (
        len(candidates) > 1
        and holds_units(candidates[-1], candidates[-2])
        and (width > 1 or len(candidates[-1].cells[0]) > 1)
    ):
        return candidates[-2], candidates[-1]
    return (candidates[-1] if candidates else None), None


def _has_row_names(body: list[Row], leniently: bool = False) -> bool:
    """Tell whether the rows start with words or a count from 0 or 1; or, `leniently`, with what is left of a count."""
    labels = [row.cells[0] for row in body]
    if not any(map(is_number, labels)):
        return True
    if not all(map(str.isdecimal, labels)):
        return False
    numbers = list(map(int, labels))
    rise = all(one < other for one, other in pairwise(numbers))
    if leniently:
        return rise or (all(row.is_quoted for row in body) and len(set(numbers)) == len(numbers))
    return rise and numbers[0] < 2 and numbers[-1] - numbers[0] == body[-1].line - body[0].line


def _goes_with(row: Row, data: list[Row]) -> bool:
    """Tell whether a row belongs to the data: it has a time where the last row has one, or one of the data's labels."""
    if any(is_time(one) and is_time(other) for one, other in zip(row.cells, data[0].cells, strict=False)):
        return True
    labels = {(at, cell) for at, cell in enumerate(row.cells) if not is_number(cell) and not is_missing(cell)}
    return len(data) > 2 and any(labels.intersection(enumerate(other.cells)) for other in data if other is not row)


def _may_be_data(row: Row, width: int) -> bool:
    cells = row.cells
    if is_number(cells[0]) or (len(cells) >= width and all(map(is_missing, cells))):
        return width == 1 or not all(map(is_unit, cells))
    if is_time(cells[0]):
        return len(cells) >= width > 1
    numbers, filled = sum(map(is_number, cells)), len(trimmed(cells))
    return numbers > 0 and (filled == width or 2 * numbers > filled > width or is_missing(cells[0]))


def _is_note(row: Row) -> bool:
    first = row.cells[0]
    is_prose = first[:1].isalpha() and not is_time(first) and not is_missing(first)
    return is_prose and len(row.cells) == 1


def _commented_names(rows: list[Row], first: Row, width: int) -> Row | None:
    """Return the last comment above the data if it names the columns, as NumPy writes a header."""
    comments = [row for row in rows if row.is_comment and row.line < first.line and any(row.cells)]
    if comments and len(trimmed(comments[-1].cells)) == width:
        cells = comments[-1].cells
        if not any(is_number(cell) or is_time(cell) or cell.endswith((":", "=")) for cell in cells):
            return comments[-1]
    return None


def _numbers_are_names(selection: Selection, body: list[Row]) -> bool:
    """Tell whether a first row of numbers is a header: pandas calls columns 0, 1, 2 unless it is told otherwise."""
    path, cells, below = selection.path, trimmed(body[0].cells), body[1:]
    counting = [str(i) for i in range(len(cells))]
    if not cells:
        return False
    if not is_number(cells[0]) and not is_time(cells[0]):
        unnamed_index = cells[0] == "" and (cells[1:] == counting[:-1] or _has_row_names(below))
        return len(cells) > 1 and (unnamed_index or names_an_index(cells[0]))
    if cells != counting:
        return False
    row = f"row {body[0].line} ({', '.join(cells[:4])}{', ...' if len(cells) > 4 else ''})"
    floats = all(not cell.lstrip("-").isdigit() for other in below for cell in other.cells)
    is_long = len(cells) >= 4 and not selection.as_stored
    if (floats and len(cells) == 2) or (is_long and below[0].cells[:2] == [str(len(cells)), str(len(cells) + 1)]):
        raise InputError(f"{path} is ambiguous: {row} may be names or data; set header to true or false.")
    if is_long or (floats and len(cells) > 2):
        warn(f"{path}: took {row} for column names; set header to false if it is data.")
        return True
    if floats or len(cells) > 1:
        warn(f"{path}: took {row} for data; set header to true if it holds column names.")
    return False
