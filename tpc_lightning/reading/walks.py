"""Tables of walks: a view and a move in each row, as words or as numbers."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypedDict
from unicodedata import normalize

import numpy as np
import pandas as pd
import torch
from natsort import natsorted
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, warn
from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.base.imports import import_reader
from tpc_lightning.base.memory_limit import check_memory

from .formats import PARQUET, WORKBOOKS
from .text import read_text

_GAPS = ("", "na", "nan", "n/a", "#n/a", "null")
_WALK_COLUMN = re.compile(r"(walk|episode|trial|session|run)([ _.]?(id|no|nr|num|number|index))?")
# The moves tell which way they lead if that predicts the views better by this many nats, beyond what chance may.
_CLEAR = 5.0


class Walk(NamedTuple):
    """The numbers of a walk's views, of the moves that led into them and, in a known room, of its cells.

    A view that was not seen is -1, and so is the first move if there was none.
    """

    views: np.ndarray
    moves: np.ndarray
    cells: np.ndarray | None = None

    def part(self, start: int, stop: int | None) -> "Walk":
        return Walk(self.views[start:stop], self.moves[start:stop])


class WalkTable(TypedDict):
    """How a table of walks is read. A checkpoint keeps it, so that another table is read alike."""

    view_column: str
    move_column: str
    move_leads: Literal["in", "out", "auto"]
    views: list[str]
    moves: list[str]


def one_hot(numbers: np.ndarray, count: int, missing: float) -> Tensor:
    """Return a row for each number, which is all `missing` for -1."""
    check_memory("The walk", 4 * (len(numbers) + count) * count, "use fewer steps, or fewer different views")
    return torch.cat([torch.eye(count), torch.full((1, count), missing)])[torch.from_numpy(numbers)]


def frames_and_controls(walk: Walk, table: WalkTable) -> tuple[Tensor, Tensor]:
    """Return a walk as a memory takes it, with NaN for a view that was not seen."""
    return one_hot(walk.views, len(table["views"]), math.nan), one_hot(walk.moves, len(table["moves"]), 0)


def holds_walks(path: Path, table: WalkTable) -> bool:
    """Tell whether a file is a table, by its suffix or because a line names the column of views."""
    if path.suffix.lower() in (".csv", ".tsv", *WORKBOOKS, *PARQUET):
        return True
    return _heading(read_text(path).split("\n"), table) is not None


def read_walks(path: Path, table: WalkTable) -> tuple[list[Walk], WalkTable]:
    """Read a table's walks, and return them with what was left to be found: the views, the moves, and their order.

    Rows with another value in a column named walk, episode, trial, session or run begin another walk.
    """
    cells = _cells(path, table)
    views, view_names = _numbered(path, _column(path, cells, table["view_column"], "view"), table["views"], "view")
    moves, move_names = _numbered(path, _column(path, cells, table["move_column"], "move"), table["moves"], "move")
    labels = cells[[name for name in cells if _WALK_COLUMN.fullmatch(name)]].replace("", None).ffill().fillna("")
    starts = np.flatnonzero((labels != labels.shift()).any(axis=1).to_numpy()[1:]) + 1
    walks = [Walk(*parts) for parts in zip(np.split(views, starts), np.split(moves, starts), strict=True)]
    leads = check_choice("move_leads", table["move_leads"], ("in", "out", "auto"))
    leads = _by_empty_ends(walks) or (leads if leads != "auto" else _by_prediction(path, walks))
    if table["move_leads"] not in ("auto", leads):
        warn(f"{path} has no move in its {'first' if leads == 'in' else 'last'} row, so its moves lead {leads}.")
    is_spare = np.isin(np.arange(len(moves)), [0, *starts] if leads == "in" else [*(starts - 1), len(moves) - 1])
    for row in cells.index[(moves < 0) & ~is_spare][:1]:
        raise InputError(f"{path} row {row} has no move; fill it in, or begin another walk there with a column walk.")
    if leads == "out":
        walks = [walk._replace(moves=np.r_[-1, walk.moves[:-1]]) for walk in walks]
    return walks, {**table, "move_leads": "out" if leads == "out" else "in", "views": view_names, "moves": move_names}


def write_walk(path: AnyPath, walk: Walk, table: WalkTable, cells: np.ndarray | None = None) -> None:
    """Write a walk as the `table` has its walks. `cells` has the row and the column of each cell of its room."""
    views, moves = ([*table["views"], ""], [*table["moves"], ""])
    places = [[]] * len(walk.views) if cells is None or walk.cells is None else cells[walk.cells].tolist()
    made = [*walk.moves[1:], -1] if table["move_leads"] == "out" else [-1, *walk.moves[1:]]
    steps = enumerate(zip(walk.views, made, places, strict=True))
    header = ["frame", table["view_column"], table["move_column"], *["row", "column"][: len(places[0])]]
    write_csv(path, header, ([at, views[view], moves[move], *place] for at, (view, move, place) in steps))


def _heading(lines: Sequence[str], table: WalkTable) -> tuple[int, str] | None:
    """Find the line that names the views' column, and the separator that stands beside that name."""
    name = rf"""["']?{re.escape(table["view_column"])}["']?"""
    for number, line in enumerate(lines[:50]):
        for separator in "\t;,| ":
            own, between = re.escape(separator), " *" * (separator != " ")
            splits = separator in line if separator != " " else table["move_column"].lower() in line.lower()
            if splits and re.search(rf"(?i)(^#? ?|{own}){between}{name}{between}({own}|$)", line):
                return number, separator
    return None


def _cells(path: Path, table: WalkTable) -> pd.DataFrame:
    """Read a table as text, with its names in lower case, and indexed by the numbers of its rows."""
    suffix, first = path.suffix.lower(), 0
    if suffix in (*WORKBOOKS, *PARQUET):
        import_reader("pyarrow" if suffix in PARQUET else "openpyxl", path)
    try:
        if suffix in PARQUET:
            cells = pd.read_parquet(path)
        elif suffix in WORKBOOKS:
            cells = pd.read_excel(path, dtype=object, keep_default_na=False)
        else:
            text = read_text(path)
            first, separator = _heading(text.split("\n", 50), table) or (0, ",")
            cells = pd.read_csv(
                io.StringIO(text), sep=r"\s+" if separator == " " else separator, skiprows=first, dtype=str,
                keep_default_na=False, skipinitialspace=True, skip_blank_lines=False, index_col=False,
            )  # fmt: skip
    except InputError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise InputError(f"{path} cannot be read as a table ({' '.join(str(error).split())}); save it anew.") from error
    cells = cells.astype("str").fillna("").apply(lambda column: column.str.strip())
    cells.columns, cells.index = [str(name).strip(" #").lower() for name in cells], np.arange(len(cells)) + first + 2
    if (cells := cells[(cells != "").any(axis=1)]).empty:
        raise InputError(f"{path} has no rows below its names; give a row for each step.")
    return cells


def _column(path: Path, cells: pd.DataFrame, name: str, kind: str) -> pd.Series:
    if list(cells).count(name.lower()) != 1:
        raise InputError(
            f"{path} needs one column named {name}, but has {', '.join(list(cells)[:12])}; rename one, or set "
            f"data.{kind}_column. A room that is typed as a grid goes in a .txt file."
        )
    return cells[name.lower()]


def _numbered(path: Path, column: pd.Series, known: list[str], kind: str) -> tuple[np.ndarray, list[str]]:
    """Return each cell's place among the `known` names, or else among its column's, and those names."""
    codes, spelled = pd.factorize(column)
    labels = [_label(one) for one in spelled]
    names = known or natsorted({label for label in labels if label})
    if not names:
        raise InputError(f"{path} has no {kind} in any row; fill in that column.")
    if not known and len({name.lower() for name in names if len(name) > 1}) < sum(len(name) > 1 for name in names):
        twin = next(name for name in names if len(name) > 1 and name != name.lower())
        raise InputError(f"{path} has {kind}s that differ only in their capitals, such as {twin!r}; spell them alike.")
    for at in (at for at, label in enumerate(labels) if label and label not in names):
        row = column.index[codes == at][0]
        raise InputError(f"{path} row {row} has the {kind} {labels[at]!r}, but the memory knows {names[:20]}; mend it.")
    places = {name: at for at, name in enumerate(names)}
    return np.array([places.get(label, -1) for label in labels])[codes], names


def _label(cell: str) -> str:
    """Return a cell's name, which is empty for a gap. A whole number has no decimals, however it was saved."""
    cell = re.sub(r"^'(?=[-+=@])", "", normalize("NFC", cell))  # the mark that keeps it from being a formula
    return "" if cell.lower() in _GAPS else re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)


def _by_empty_ends(walks: Sequence[Walk]) -> str | None:
    first, last = (any(walk.moves[end] < 0 for walk in walks) for end in (0, -1))
    return None if first == last else "in" if first else "out"


def _by_prediction(path: Path, walks: Sequence[Walk]) -> str:
    """Tell whether a row's move led into its view or out of it, by which tells more about the next view."""
    before, after = (np.concatenate([walk.views[part] for walk in walks]) for part in (slice(-1), slice(1, None)))

    def nll(moves: slice) -> float:
        steps = pd.DataFrame({"before": before, "move": np.concatenate([walk.moves[moves] for walk in walks])})
        whole, given = steps.assign(after=after).value_counts(), steps.value_counts()
        return float((given * np.log(given)).sum() - (whole * np.log(whole)).sum() + len(whole) - len(given))

    kinds = len(np.unique(np.c_[before, after], axis=0)) * (max(walk.moves.max() for walk in walks) + 1)
    if abs(gain := nll(slice(-1)) - nll(slice(1, None))) < _CLEAR + 2 * kinds**0.5:
        raise InputError(
            f"{path} does not show whether a row's move led into its view or out of it; set data.move_leads to in or "
            "out, or leave the move empty in the first or the last row."
        )
    leads = "in" if gain > 0 else "out"
    warn(f"{path}: each move leads {'into' if gain > 0 else 'out of'} the view in its row; data.move_leads sets that.")
    return leads
