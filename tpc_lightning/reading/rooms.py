"""A room as a grid of characters, and the moves between its cells."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from unicodedata import normalize

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from tpc_lightning.base.errors import InputError

from .text import read_text

#: Each move, with its step in rows and columns.
MOVES = {"left": (0, -1), "right": (0, 1), "up": (-1, 0), "down": (1, 0)}
_WALLS = "# \N{NO-BREAK SPACE}"
_TABLE = "a table of a walk needs a first row that names view and move, or data.view_column and data.move_column."


@dataclass(frozen=True, eq=False)
class Room:
    """Cells that each show a view. A move into a wall stays where it is.

    Attributes:
        grid: (rows, columns), the number of each cell's view, or -1 for a wall.
        views: Their names.
        parts: Masks over the grid, of the parts that are walked apart. They may overlap.
    """

    grid: np.ndarray
    views: list[str]
    parts: list[np.ndarray]

    @cached_property
    def cells(self) -> np.ndarray:
        """Each cell's row and column, in reading order."""
        return np.argwhere(self.grid >= 0)

    @cached_property
    def seen(self) -> np.ndarray:
        """The number of each cell's view."""
        return np.asarray(self.grid[self.grid >= 0])

    @cached_property
    def distances(self) -> np.ndarray:
        """The fewest moves from each cell to each other, which are infinite if there is no way."""
        return np.asarray(shortest_path(_links(self.onward()), unweighted=True))

    def onward(self, part: np.ndarray | None = None) -> np.ndarray:
        """Return the cell that each move leads to, as (cells, moves), in all the room or within a part."""
        numbers = np.full(self.grid.shape, -1)
        numbers[self.grid >= 0] = here = np.arange(len(self.cells))
        padded = np.pad(numbers if part is None else np.where(part, numbers, -1), 1, constant_values=-1)
        there = np.stack([padded[tuple((self.cells + step + 1).T)] for step in MOVES.values()], 1)
        return np.where(there >= 0, there, here[:, None])


def read_room(path: Path) -> Room:
    """Read a room that is typed with one character for each cell. `#` is a wall, as is all outside its lines."""
    lines = [line.rstrip() for line in normalize("NFC", read_text(path)).split("\n")]
    views = sorted(set("".join(lines)) - set(_WALLS))
    if not views:
        raise InputError(f"{path} has no cells; type the room with one character for each, and # for a wall.")
    for mark, name in {"\t": "tabs", ",": "commas", ";": "semicolons"}.items():
        if mark in views and (mark == "\t" or all(mark in line for line in lines if line)):
            raise InputError(f"{path} has {name}. A room has nothing between its cells' characters; {_TABLE}")
    for row in (row for row, line in enumerate(lines, 1) if len(line.split()) > 1):
        raise InputError(
            f"{path} has a space within row {row}. A room has one character for each cell, such as a dot, "
            f"# for a wall, and no comments; {_TABLE}"
        )
    grid = np.full((len(lines), max(map(len, lines))), -1)
    for row, line in enumerate(lines):
        grid[row, : len(line)] = [-1 if mark in _WALLS else views.index(mark) for mark in line]
    _, labels = connected_components(_links(Room(grid, views, []).onward()))
    by_cell = np.full(grid.shape, -1)
    by_cell[grid >= 0] = labels
    parts = [by_cell == label for label in range(labels.max() + 1)]
    for row, column in (np.argwhere(part)[0] for part in parts if part.sum() == 1):
        raise InputError(
            f"{path} has a cell with no neighbour in row {row + 1}, column {column + 1}; join or remove it."
        )
    (top, left), (bottom, right) = (ends(np.argwhere(grid >= 0), axis=0) for ends in (np.min, np.max))
    inner = slice(top, bottom + 1), slice(left, right + 1)
    return Room(grid[inner], views, [part[inner] for part in parts])


def _links(onward: np.ndarray) -> csr_array:
    sources = np.repeat(np.arange(len(onward), dtype=np.int32), onward.shape[1])
    return csr_array((np.ones(onward.size), (sources, onward.flatten().astype(np.int32))), (len(onward),) * 2)
