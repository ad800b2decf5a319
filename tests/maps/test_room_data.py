"""The data of maps: published rooms, typed rooms, and tables of walks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tpc_lightning as tpc
from tests.maps.typed_rooms import typed
from tpc_lightning.datamodules import RoomDataModule
from tpc_lightning.reading.rooms import MOVES, read_room
from tpc_lightning.reading.walks import read_walks, write_walk


@pytest.mark.parametrize("room", ["aliased", "empty", "two"])
def test_the_published_rooms_and_their_sets(room):
    data = RoomDataModule(room=room, steps=300, seed=1)
    assert (len(data.room.cells), data.frame_shape) == {"aliased": (48, (4,)), "empty": (48, (9,)), "two": (87, (15,))}[
        room
    ]
    walks = [walk for split in ("stored", "heldout", "unseen") for walk in data.walks(split)]
    assert len({walk.moves[:100].tobytes() for walk in walks}) == len(walks) == 3 * len(data.room.parts)
    for walk in walks:
        steps = np.diff(data.room.cells[walk.cells], axis=0)
        assert ((steps == np.array(list(MOVES.values()))[walk.moves[1:]]).all(1) | ~steps.any(1)).all()


@pytest.mark.parametrize("saved", ["\ufeffab\r\n#c\r\n", "\n####\n#ab#\n##c#\n####", "  ab  \n   c\n\n"])
def test_a_room_is_the_same_however_it_is_typed(saved):
    Path("room.txt").write_text(saved, newline="")
    assert read_room(Path("room.txt")).grid.tolist() == [[0, 1], [-1, 2]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a b\nb a", "space within row 1"),
        ("a,b\nb,a", "commas"),
        ("a\tb", "tabs"),
        ("ab#c", "no neighbour"),
        ("#", "no cells"),
    ],
)
def test_a_room_that_is_mistyped_is_refused(text, words):
    with pytest.raises(tpc.InputError, match=words):
        typed(text)


@pytest.fixture
def table():
    [walk] = typed("abc\ndef", steps=400).walks("stored")
    names = np.array(["hall", "kitchen", "None", "7", "=door", "étude"])
    return pd.DataFrame({"view": names[walk.views], "move": np.array(list(MOVES))[walk.moves]})


SAVINGS = {
    "numbered, with semicolons": lambda rows: rows.to_csv("walk.csv", sep=";", encoding="cp1252"),
    "blanks": lambda rows: rows.rename(columns=str.title).to_csv("walk.txt", sep=" ", index=False),
    "utf-16": lambda rows: rows.to_csv("walk.tsv", sep="\t", encoding="utf-16", index=False),
    "workbook": lambda rows: rows.replace("=door", "'=door").to_excel("walk.xlsx"),
    "trailing commas": lambda rows: Path("walk.csv").write_text(
        rows.to_csv().replace("\n", ",\n").replace(",\n", "\n", 1)
    ),
    "parquet": lambda rows: rows.to_parquet("walk.parquet"),
    "moves that lead out": lambda rows: rows.assign(move=np.roll(rows["move"], -1)).to_csv("walk.csv"),
    "no last move": lambda rows: rows.assign(move=rows["move"].shift(-1)).to_csv("walk.csv"),
}


@pytest.mark.filterwarnings("ignore:.*each move leads")
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_is_the_same_however_it_is_saved(table, saving):
    SAVINGS[saving](table)
    data = RoomDataModule(str(next(Path().glob("walk.*"))))
    walks = [walk for split in ("stored", "heldout", "unseen") for walk in data.walks(split)]
    assert [len(walk.views) for walk in walks] == [320, 40, 40]
    for kind in "view", "move":
        read = [data.table[f"{kind}s"][at] for walk in walks for at in getattr(walk, f"{kind}s")]
        assert read[1:] == list(table[kind][1:])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("leads", ["in", "out"])
def test_a_walk_is_written_as_its_table_has_it(table, leads):
    table.to_csv("own.csv")
    [walk], reading = (data := RoomDataModule("own.csv", move_leads=leads)).walks("stored"), data.table
    write_walk("walk.csv", walk, reading)
    assert list(pd.read_csv("walk.csv")["move"][1:-1]) == list(table["move"][1:319])
    [again], _ = read_walks(Path("walk.csv"), reading)
    assert (again.views == walk.views).all() and (again.moves[1:] == walk.moves[1:]).all()


def test_episodes_are_held_out_whole_and_an_empty_view_is_a_gap(table):
    table.loc[5, "view"] = ""
    table.assign(episode=np.arange(400) // 20).to_csv("walk.csv")
    data = RoomDataModule("walk.csv", move_leads="in")
    assert (data.stored.shape, data.heldout.shape, data.cue_frames) == ((16, 20, 6), (2, 20, 6), 10)
    assert data.gaps and data.stored.isnan().all(-1).nonzero().tolist() == [[0, 5]]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.rename(columns={"move": "action"}), "set data.move_column"),
        (lambda rows: rows.assign(move=rows["move"].mask(rows.index == 7)), "row 9 has no move"),
        (lambda rows: rows.assign(move=np.random.default_rng(0).integers(2, size=400)), "set data.move_leads"),
        (lambda rows: rows.assign(view=rows["view"].mask(rows.index == 7, "Hall")), "capitals"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*each move leads")
def test_a_table_that_is_unclear_is_refused(table, change, words):
    change(table).to_csv("walk.csv")
    with pytest.raises(tpc.InputError, match=words):
        RoomDataModule("walk.csv").stored  # noqa: B018
