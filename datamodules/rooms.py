"""Walks through a room in which many places look alike: drawn at random, or read from a table."""

from functools import cached_property
from itertools import accumulate, pairwise
from string import ascii_letters
from typing import Any, Literal

import numpy as np
import torch

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number, warn_idle
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.reading.finding import existing_path
from tpc_lightning.reading.rooms import MOVES, Room, read_room
from tpc_lightning.reading.walks import Walk, WalkTable, frames_and_controls, holds_walks, read_walks

from .base import SequenceDataModule
from .batches import Loaded
from .splits import Split, split_of
from .transforms import stack_if_equal

# The steps that are learned, and those of a new walk: at least, and for each cell.
_STEPS, _NEW_STEPS = (50_000, 1000), (5000, 100)
# The frames in which a memory finds its place on a new walk.
_OPENING = 50
# A table gives this share to the validation and as much to the test: of its walks if it has enough, or else of each.
_HELD_OUT, _FEWEST_STEPS = 0.1, 40
_CORNER = 3


class RoomDataModule(SequenceDataModule):
    """Random walks in a room (George and others, 2021), or your own. A frame is a view, and its control the move to it.

    Both are one-hot. Drawn walks have four equally likely moves, and the validation and the test get new ones. Of a
    table, they get the last two tenths: of its walks if it has ten or more, or else of each walk.
    """

    has_controls = True

    def __init__(
        self,
        path: str | None = None,
        room: Literal["aliased", "empty", "two"] = "aliased",
        *,
        size: tuple[int, int] = (6, 8),
        symbols: int | None = None,
        steps: int | None = None,
        walks: int = 1,
        noise: float = 0.0,
        view_column: str = "view",
        move_column: str = "move",
        move_leads: Literal["in", "out", "auto"] = "auto",
        **options: Any,
    ) -> None:
        """
        Args:
            path: A text file with a character for each cell of a room, and # for walls; or a table of views and moves.
            room: With no path: aliased has random symbols, empty looks alike within its walls, and two share a corner.
            size: The rows and columns of such a room.
            symbols: How many it has at random. By default 4, or 15 for two rooms.
            steps: To learn, in each room. By default 1,000 for each cell, and at least 50,000.
            walks: How many walks share those steps. Each device needs one.
            noise: The share of the views that are replaced at random.
            view_column: The name of a table's column of views, in which an empty cell is a gap.
            move_column: That of its moves.
            move_leads: Whether a row's move led in to its view, or out of it. auto goes by the table.
        """
        super().__init__(**options)
        self.path, self.kind = path, check_choice("data.room", room, ("aliased", "empty", "two"))
        if len(size) != 2:
            raise InputError(f"data.size is {size}; give the rows and the columns, as in [6, 8].")
        least = {"aliased": 1, "empty": 3, "two": _CORNER + 1}[room]
        self.size = [check_count(f"A side in data.size, for the room {room},", side, least) for side in size]
        self.symbols = check_count("data.symbols", (15 if room == "two" else 4) if symbols is None else symbols, 2)
        self.walks_each, self.noise = (
            check_count("data.walks", walks),
            check_number("data.noise", noise, zero=True, maximum=1),
        )
        self.steps = None if steps is None else check_count("data.steps", steps, 2 * walks)
        self._table = WalkTable(
            view_column=view_column, move_column=move_column, move_leads=move_leads, views=[], moves=[]
        )
        self._walks: dict[str, list[Walk]] = {}
        is_set: dict[str, object] = {"room": room != "aliased", "size": self.size != [6, 8], "symbols": symbols}
        if path and self.room is None:
            is_set |= {"steps": steps, "walks": walks > 1, "noise": noise}
        for name in (name for name, value in is_set.items() if value and path):
            warn_idle(name, "on this file")

    @cached_property
    def room(self) -> Room | None:
        """The room in which walks are drawn, or None if they come from a table."""
        if self.path:
            path = existing_path(self.path)
            return None if holds_walks(path, self._table) else read_room(path)
        rows, columns = self.size
        return _published(self.kind, rows, columns, self.symbols, generator(self.seed, "room"))

    @cached_property
    def table(self) -> WalkTable:
        """The names of the views and of the moves, and how a table of them is read."""
        if self.room:
            return self._table | {"views": self.room.views, "moves": list(MOVES), "move_leads": "in"}
        walks, table = read_walks(existing_path(self.path), self._table)
        self._walks = _split(walks, self.path)
        return table

    @cached_property
    def gaps(self) -> bool:  # type: ignore[override]
        splits = () if self.room else ("stored", "heldout", "unseen")
        return any((walk.views < 0).any() for split in splits for walk in self.walks(split))

    @property
    def cue_frames(self) -> int:
        """How many frames of a held-out walk go unscored, while a memory finds its place."""
        return max(min(_OPENING, *(len(walk.views) // 2 for walk in self.walks("heldout") + self.walks("unseen"))), 1)

    @property
    def places(self) -> int:
        """How many places there are at least: a room's cells, or a table's different views."""
        return len(self.room.cells if self.room else self.table["views"])

    @property
    def preprocessing(self) -> Preprocessing:
        own = Preprocessing(walk_table=dict(self.table), columns=self.table["views"], gaps=self.gaps)
        return super().preprocessing | own

    def use_symbols(self, learned: Preprocessing) -> None:
        """Number a table's views and moves as a memory has learned them."""
        if not (table := learned.get("walk_table")):
            return
        self._table |= {"views": table["views"], "moves": table["moves"]}
        for name in [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]:
            delattr(self, name)  # the table may have been read already, for the shape of a frame

    def walks(self, split: str) -> list[Walk]:
        """Return a set's walks. In a room, any name besides stored, heldout and unseen gives further new ones."""
        if self.table and self.room and split not in self._walks:
            random, count = generator(self.seed, "walks", split), self.walks_each if split == "stored" else 1
            (least, per_cell), given = (_STEPS, self.steps) if split == "stored" else (_NEW_STEPS, None)
            self._walks[split] = [
                _walk(self.room, part, (given or max(least, per_cell * int(part.sum()))) // count, self.noise, random)
                for part in self.room.parts
                for _ in range(count)
            ]
        return self._walks[split]

    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        return self._as_tensors(split_of(unseen), 0)

    def load_validation(self, random: torch.Generator) -> Loaded:
        return self._as_tensors("heldout", 0)

    def load_controls(self, unseen: bool) -> Loaded:
        return self._as_tensors(split_of(unseen), 1)

    def load_validation_controls(self) -> Loaded:
        return self._as_tensors("heldout", 1)

    def _as_tensors(self, split: Split, which: int) -> Loaded:
        return stack_if_equal([frames_and_controls(walk, self.table)[which] for walk in self.walks(split)])


def _published(kind: str, rows: int, columns: int, symbols: int, random: torch.Generator) -> Room:
    if kind == "empty":  # a symbol for each corner and each wall, and one for all inner cells
        grid, symbols = np.add.outer([0, *[3] * (rows - 2), 6], [0, *[1] * (columns - 2), 2]), 9
        parts = [grid >= 0]
    else:
        shift = (rows - _CORNER, columns - _CORNER) if kind == "two" else (0, 0)
        grid = torch.randint(symbols, (rows + shift[0], columns + shift[1]), generator=random).numpy()
        first = np.pad(np.ones((rows, columns), bool), [(0, one) for one in shift])
        parts = [first, first[::-1, ::-1]] if kind == "two" else [first]
        grid = np.where(np.any(parts, axis=0), grid, -1)
    return Room(grid, list(ascii_letters[:symbols] if symbols <= 52 else map(str, range(symbols))), parts)


def _walk(room: Room, part: np.ndarray, steps: int, noise: float, random: torch.Generator) -> Walk:
    onward, inside = room.onward(part).tolist(), np.flatnonzero(part[room.grid >= 0])
    moves = torch.randint(len(MOVES), (steps,), generator=random).numpy()
    start = int(inside[int(torch.randint(len(inside), (), generator=random))])
    cells = np.fromiter(accumulate(moves[1:], lambda cell, move: onward[cell][move], initial=start), int, steps)
    others = torch.randint(len(room.views), (steps,), generator=random).numpy()
    is_replaced = torch.rand(steps, generator=random).numpy() < noise
    moves[0] = -1
    return Walk(np.where(is_replaced, others, room.seen[cells]), moves, cells)


def _split(walks: list[Walk], path: object) -> dict[str, list[Walk]]:
    if not (walks := [walk for walk in walks if len(walk.views) > 1]):
        raise InputError(f"{path} has no walk of two steps; give a row for each step, and one label for each walk.")
    ends = np.cumsum([len(walk.views) for walk in walks])
    first, second = (int(ends.searchsorted((1 - parts * _HELD_OUT) * ends[-1] + 0.5)) for parts in (2, 1))
    if len(walks) * _HELD_OUT >= 1 and 0 < first < second:
        return {"stored": walks[:first], "heldout": walks[first:second], "unseen": walks[second:]}
    if (longest := max(len(walk.views) for walk in walks)) < _FEWEST_STEPS:
        raise InputError(f"{path} has walks of up to {longest} steps; give ten of them, or one of {_FEWEST_STEPS}.")
    sets: dict[str, list[Walk]] = {"stored": [], "heldout": [], "unseen": []}
    for walk in walks:
        steps = len(walk.views)
        held = round(_HELD_OUT * steps) * (steps >= _FEWEST_STEPS)
        for own, part in zip(sets.values(), pairwise([0, steps - 2 * held, steps - held, steps]), strict=True):
            own += [walk.part(*part)] * (part[1] > part[0])
    return sets
