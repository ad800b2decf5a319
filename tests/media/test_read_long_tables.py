"""Tables that are so long that only their ends are looked at for their layout."""

from pathlib import Path

import numpy as np
import pytest

import tpc_lightning as tpc
from tests.media.test_read_recordings import NAN, same
from tpc_lightning.reading.tables import sheet

LONG = np.random.default_rng(0).normal(size=(20_000, 2)).round(5)


def long_table(line):
    return "\n".join(line(at, *row) for at, row in enumerate(LONG.tolist())) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "A title\ntime,x,y\n" + long_table("{},{},{}".format) + "\nSource: a lab\n",
        "x;y;\n" + long_table(lambda _, x, y: f"{x};{y};".replace(".", ",")),
        long_table(lambda _, x, y: f"2024-01-01 10:00  {x}\t{y}"),
        '"x","y"\n' + long_table('"{1}", "{2}"'.format).replace(", ", ","),
    ],
    ids=["titles", "decimal commas", "blanks", "quotes"],
)
def test_a_long_table_is_not_parsed_cell_by_cell(text, monkeypatch):
    Path("a.csv").write_text(text)
    monkeypatch.setattr(sheet, "_value", pytest.fail)
    same(tpc.read_sequence("a.csv", start=5, stride=3), LONG[5::3])


@pytest.mark.parametrize(
    ("line", "cause"),
    [("1,2,3", "row 10002 has 3 cells"), ("1,", "row 10002, column 'y' is empty"), ("inf,1", "'inf'")],
)
def test_a_fault_deep_in_a_long_table_is_named(line, cause):
    Path("a.csv").write_text("x,y\n" + long_table(lambda at, x, y: line if at == 10_000 else f"{x},{y}"))
    with pytest.raises(tpc.InputError, match=cause):
        tpc.read_sequence("a.csv")


def test_a_comment_or_a_subtotal_deep_in_a_long_table_is_no_data():
    def write(middle):
        Path("a.csv").write_text("time,x\n" + long_table(lambda at, x, _: middle if at == 10_000 else f"{at},{x}"))

    write("# 10000,9999")
    same(tpc.read_sequence("a.csv", time_column=False), np.delete(LONG[:, :1], 10_000, 0))
    write("Subtotal,9999")
    with pytest.raises(tpc.InputError, match="row 10002"):
        tpc.read_sequence("a.csv")


def test_gaps_in_a_long_table(monkeypatch):
    holes = {9000: ",1", 9001: ",", 9002: "NA,", 9003: "2,nan"}
    Path("a.csv").write_text("x,y\n" + long_table(lambda at, x, y: holes.get(at, f"{x},{y}")))
    monkeypatch.setattr(sheet, "_value", pytest.fail)
    same(tpc.read_sequence("a.csv", 5, start=9000, gaps=True), [[NAN, 1], [NAN, NAN], [NAN, NAN], [2, NAN], LONG[9004]])


def test_a_decimal_mark_that_comes_late_and_a_series_that_does():
    rows = [f"{at % 15_000};{'0,5' if at == 12_345 else at % 7}" for at in range(20_000)]
    Path("a.csv").write_text("\n".join(["time;x", *rows]))
    first, second = tpc.read_sequence("a.csv")
    assert (len(first), len(second), first[12_345].item()) == (15_000, 5_000, 0.5)
