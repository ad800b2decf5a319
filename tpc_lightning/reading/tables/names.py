"""Reading the names of a table's columns, from one row or from several, and their units."""

import re
from typing import NamedTuple

from .cells import is_number
from .rows import Row, cell_at, trimmed
from .vocabulary import names_an_index

_SIMPLE_UNIT = (
    r"([fpnµμumcdhkM]?(s|m|g|V|A|N|W|J|S|F|T|M|L|l|C|Pa|Hz|Ohm|ohm|Ω|mol|bar|rad)|sec|secs|seconds|min|h|deg[CF]?|degrees"
    r"|K|dB|px|pixels?|counts?|spikes|bpm|rpm|ppm|mmHg|a\.?u\.?|°.?|%(RH)?)(\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|-?|(1/)?{_SIMPLE_UNIT}([/*·]\w+(\^?-?\d)?)*|Nm")
_TIME_UNIT = re.compile(r"[(\[]?([mµμun]?s|m?sec|secs|seconds?|min|minutes?|h|hours?|samples?)[)\]]?", re.IGNORECASE)


class Header(NamedTuple):
    """A table's header. For each column it has the name, the words in each header row, and the unit or ""."""

    names: list[str]
    parts: list[tuple[str, ...]]
    units: list[str]

    @classmethod
    def plain(cls, names: list[str]) -> "Header":
        return cls(names, [(name,) for name in names], [""] * len(names))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def holds_units(row: Row, upper: Row) -> bool:
    """Tell whether a row holds the units of the names in the row `upper`.

    A few units that are not known do not outweigh many that are, or a unit of time below the name of a time.
    """
    filled = [cell for cell in row.cells if cell]
    if any(is_number(cell) for cell in filled if cell != "1"):
        return False
    if names_an_index(upper.cells[0]) and _TIME_UNIT.fullmatch(row.cells[0]):
        return True
    if all(len(cell) == 1 and cell.isupper() for cell in filled):  # such as A, B, C, which are mostly names
        return set(filled) <= set("VANWK")
    return 3 * sum(map(is_unit, filled)) >= 2 * len(filled)


def groups_above(names: Row, above: list[Row]) -> list[Row]:
    """Return the rows that complete these names, such as a body part above its x and y. The topmost comes first."""
    groups: list[Row] = []
    by_line = {row.line: row for row in above}
    while upper := by_line.get(names.line - 1 - len(groups)):
        so_far = [name for name in _joined([*groups, names], len(names.cells)) if any(name)]
        filled = [cell for cell in upper.cells if cell]
        fills_blanks = not groups and len(filled) > 1 and upper.cells[0] and not names.cells[0]
        fills_blanks = fills_blanks and len(trimmed(upper.cells)) > 2 and not cell_at(names, 1)
        fills_blanks = fills_blanks or (not groups and names.cells[0] == "coords")  # as DeepLabCut writes it
        if len(filled) < 2 or any(map(is_number, filled)) or not (len(set(so_far)) < len(so_far) or fills_blanks):
            break
        groups.insert(0, upper)
    return groups


def header_of(rows: list[Row], units: Row | None, width: int) -> Header:
    parts = _joined(rows, max(width, len(trimmed(rows[-1].cells))))
    spelled = [cell_at(units, at).strip("()[]-") if units else "" for at in range(len(parts))]
    return Header([" ".join(filter(None, words)) for words in parts], parts, spelled)


def _joined(rows: list[Row], width: int) -> list[tuple[str, ...]]:
    """Return each column's words in the header rows, from the top down.

    In an upper row, a blank cell belongs to the merged cell on its left, if it has a name below it.
    """
    columns: list[tuple[str, ...]] = []
    for at in range(width):
        *upper, lowest = (_as_typed(cell_at(row, at)) for row in rows)
        if lowest and columns:
            upper = [word or left for word, left in zip(upper, columns[-1], strict=False)]
        columns.append((*upper, lowest))
    return columns


def _as_typed(name: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return name[1:] if re.match(r"'\s*[-=+@]", name) else name
