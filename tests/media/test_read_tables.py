import bz2
import gzip
import lzma

import numpy as np
import pytest
import torch

from tpc_lightning.base.errors import InputError, TPCWarning
from tpc_lightning.reading import find_sequences, read_clip
from tpc_lightning.reading.text import read_text

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [[1.5, -2], [0.25, 1300.5], [3, 0.004]]
PLAIN = "x,y\n1.5,-2\n0.25,1300.5\n3,4e-3\n"
XY = ["x", "y"]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_bytes(text.encode())
        clip = read_clip(tmp_path / "t.csv", **options)
        assert (clip.kind, clip.frames.dtype) == ("table", torch.float64)
        return clip.frames.tolist(), clip.columns

    return read


def with_first_column(*cells):
    return "".join(f"{cell},{line}\n" for cell, line in zip(cells, PLAIN.split(), strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "t.TSV").write_bytes("café\t€\r\n1\t2\r\n".encode(encoding))
    assert read_text(tmp_path / "t.TSV") == "café\t€\n1\t2\n"
    assert read_clip(tmp_path / "t.TSV").columns == ["café", "€"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Δt,°C\n2,3\n", "utf-8"), ("m²;Ω\n1;\u22122\n", "utf-8"), ("µV\n54.4\n", "cp1252"), ("温度\n1\n", "utf-16")],
)
def test_short_headers_keep_their_signs(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "t.csv") == text


def test_what_is_not_text_is_refused(tmp_path):
    np.arange(9.0).tofile(tmp_path / "t.dat")
    with pytest.raises(InputError, match=r"t\.dat is not text"):
        read_clip(tmp_path / "t.dat")
    with pytest.raises(InputError, match=r"none\.yaml cannot be read"):
        read_text(tmp_path / "none.yaml")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (PLAIN, XY),
        (PLAIN[4:], None),
        *[(PLAIN.replace(",", separator), XY) for separator in (";", "\t", "|", " ", ", ", " \t  ")],
        *[(PLAIN.replace(",", separator).replace(".", ","), XY) for separator in ";\t "],
        (PLAIN.replace("\n", "\r"), XY),
        (PLAIN.replace("\n", "\n\n"), XY),
        (PLAIN.replace("\n", ",\n"), XY),
        (with_first_column("", "", "", ""), XY),
        ("sep=,\n" + PLAIN, XY),
        (f"```csv\n{PLAIN}```\n", XY),
        ("Run 7, left arm\n\n" + PLAIN + ",\n", XY),
        ("Results,\n,\n" + PLAIN, XY),
        ("Results\n" + PLAIN[4:], None),
        ("# made on Monday\n" + PLAIN + "# end\n", XY),
        ("# " + PLAIN.replace(",", " "), XY),
        (PLAIN.replace("x,y", "x,y\n[m],[m/s]"), XY),
        (PLAIN.replace("x,y", '"x, left","y\n(m)"'), ["x, left", "y (m)"]),
        ('"x","y"\n"1.5","\u22122"\n".25","1,300.5"\n"+3","4.0D-03"', XY),
        ("x;y\n1,5;-2\n0,25;1.300,5\n3;0,004", XY),
        ("x;y\n1,5;-2\n0,25;1\u00a0300,5\n3;0,004", XY),
    ],
)
def test_forms_of_one_table(read, text, names):
    assert read(text) == (VALUES, names)


def test_numpy_output_is_exact(tmp_path):
    values = np.random.default_rng(0).normal(size=(9, 3))
    np.savetxt(tmp_path / "t.txt", values, header="a b c")
    clip = read_clip(tmp_path / "t.txt", 3, "auto", start=1, stride=2)
    assert np.array_equal(clip.frames, values[[1, 3, 5]]) and clip.columns == ["a", "b", "c"]


@pytest.mark.parametrize(
    "cells",
    [
        ("", 0, 1, 2),
        ("", 7, 2, 5),
        ("", "a", "b", "c"),
        ("Unnamed: 0", 0, 1, 2),
        ("Time (s)", 0.1, 0.2, 0.7),
        ("t", 0, 0.033, 0.067),
        ("frame", 10, 20, 30),
        ("month", "Jan", "Feb", "Mar"),
        ("when", "2024-01-30", "2024-01-31 10:00:00+01:00", "2024-02-01T00:00:00Z"),
        ("when", "30.01.2024", "1/31/24 1:05 PM", "1-Feb-24"),
    ],
)
def test_an_index_or_time_is_left_out(read, cells):
    with pytest.warns(TPCWarning, match="left out column .* as (an index or time|text)"):
        assert read(with_first_column(*cells)) == (VALUES, XY)


@pytest.mark.parametrize("cells", [("time", 9, 3, 8), ("T", 20, 21, 25), ("step", 1, 2, 9), ("", 0.5, 0.1, 2)])
def test_data_with_a_name_like_an_index_is_kept(read, recwarn, cells):
    values, names = read(with_first_column(*cells))
    assert [row[0] for row in values] == list(cells[1:]) and names == [cells[0], *XY]
    assert len(recwarn) == (cells[0] != "T")


def test_an_even_rise_alone_does_not_make_an_index(read):
    with pytest.warns(TPCWarning, match="kept column 0 as data"):
        assert read("1 5\n2 3\n3 8\n") == ([[1, 5], [2, 3], [3, 8]], None)
    assert read("time\n1\n2\n3\n") == ([[1], [2], [3]], ["time"])


@pytest.mark.parametrize(
    ("text", "expected", "notice"),
    [
        ('"x","y"\n"41",5,6\n"47",7,8\n', ([[5, 6], [7, 8]], XY), "index"),
        ('"x"\n"9" 5.5\n"2" 7.5\n', ([[5.5], [7.5]], ["x"]), "index"),
        ("0,1,2,3\n0,0,4,1\n2,0,0,1\n", ([[0, 0, 4, 1], [2, 0, 0, 1]], list("0123")), "for column names"),
        ("id,x,y\nshop,1,2\nshop,4,3\n", ([[1, 2], [4, 3]], XY), "left out column 'id' as text"),
        (
            'x,y,why\n1,2,\n4,3,"rain, then\n5 hours\nof sun"\n0,1,3\n7,7,fog\n',
            ([[1, 2], [4, 3], [0, 1], [7, 7]], XY),
            "text",
        ),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", ([[1.5, 2.5], [3.5, 4.5]], ["0", "1"]), "index"),
        ("0,1,2\n1.5,2.5,3.0\n", ([[1.5, 2.5, 3]], ["0", "1", "2"]), "for column names"),
        ("0,1,2\n3,4,5\n", ([[0, 1, 2], [3, 4, 5]], None), "for data"),
        ('"x" "y"\n"1" 5 6\n"2" 7 8\n', ([[5, 6], [7, 8]], XY), "index"),
        ("time,400,410\n0,5,6\n1,7,8\n", ([[5, 6], [7, 8]], ["400", "410"]), "index"),
        ("time,x,y\n0.5,5,6\n", ([[5, 6]], XY), "index"),
        ("2024-01-01 10:00 5\n2024-01-01 11:00 3\n", ([[5], [3]], None), "index"),
        (PLAIN + "\nSource: our lab\n", (VALUES, XY), "left out row 6"),
        ("Saved 5 May\n1 2\n4 3\n", ([[1, 2], [4, 3]], None), "left out row 1"),
        ("Rate,100\n" + PLAIN, (VALUES, XY), "left out row 1"),
        ("x,y\n1,2\n,\n3,4\n", ([[1, 2], [3, 4]], XY), "blank rows .* row 3"),
        ("x\n1,5\n2\n", ([[1.5], [2]], ["x"]), "one column with decimal commas"),
        ("x;y\n1,234;5\n", ([[1.234, 5]], XY), "read 1,234 in row 2 as 1.234; if it means 1234, set decimal to '.'"),
    ],
)
def test_judgements_are_told(read, text, expected, notice):
    with pytest.warns(TPCWarning, match=notice):
        assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "option", "answers"),
    [
        ("1,5\n2,7\n", "separator", {",": [[1, 5], [2, 7]]}),
        ("1,5\n2,7\n", "decimal", {",": [[1.5], [2.7]]}),
        ("Run\n1,5\n2,100\n", "separator", {",": [[1, 5], [2, 100]]}),
        ("1,234\t5\n", "decimal", {",": [[1.234, 5]], ".": [[1234, 5]]}),
        ("1.234;5\n", "decimal", {",": [[1234, 5]], ".": [[1.234, 5]]}),
        ("0,1,2,3\n4,5,6,7\n", "header", {True: [[4, 5, 6, 7]], False: [[0, 1, 2, 3], [4, 5, 6, 7]]}),
        ("0,1\n0.5,0.7\n", "header", {True: [[0.5, 0.7]], False: [[0, 1], [0.5, 0.7]]}),
    ],
)
def test_an_option_settles_an_ambiguous_table(read, text, option, answers):
    with pytest.raises(InputError, match=f"t.csv is ambiguous.*{option}"):
        read(text)
    for value, expected in answers.items():
        assert read(text, **{option: value})[0] == expected


def test_columns_choose_and_order(read):
    text = "time,place,x,y\n0,here,5,\n1,there,7,8\n"
    assert read(text, columns=["X", 0]) == ([[5, 0], [7, 1]], ["x", "time"])
    assert read(text, columns="x") == ([[5], [7]], ["x"])
    assert read(PLAIN[4:], columns=[1]) == ([[-2], [1300.5], [0.004]], None)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", {}, "no rows of numbers"),
        ("x,y\n", {}, "no rows of numbers"),
        ("x,y\n1,2\n\n3,\n5,6\n", {}, "row 4, column 'y' is empty"),
        ("x,y\n1,2\n3\n5,6\n", {}, "row 3, column 'y' is empty"),
        ('x\n1\n""\n3\n', {}, "row 3, column 'x' is empty"),
        ("x,y\n1,2\n3,4,5\n6,7\n", {}, "row 3 has 3 cells"),
        ("x,y\n1,oops\n3,4\n5,6\n", {}, "row 2, column 'y' holds 'oops'"),
        ("x,y\noops,2\n3,4\n5,6\n", {}, "row 2, column 'x' holds 'oops'"),
        ("1.5,oops\n3,4\n5,6\n", {}, "row 1, column 1 holds 'oops'"),
        (",2.5\n3,4\n5,6\n", {}, "row 1, column 0 is empty"),
        ("nan nan\n3 4\n5 6\n", {}, "row 1, column 0 holds 'nan'"),
        ("x,y\n1,2\n#N/A,4\n", {}, "row 3, column 'x' holds '#N/A'"),
        ("x,y\n1,2\n3,1e999\n", {}, "row 3, column 'y' holds '1e999'"),
        ("x;y\n1,5;2\n3.5;4\n", {}, "row 3, column 'x' holds '3.5'"),
        ("date,x\n2024-01-01,2\n2024-01-02,3\nTotal,5\n", {}, "row 4, column 'date' holds 'Total'"),
        ("x,y\n1,5 kg\n2,7 kg\n3,4 kg\n", {}, "row 2, column 'y' holds '5 kg'"),
        ("x,y\n1,ND\n5,ND\n3,ND\n4,0.5\n2,0.7\n", {}, "row 2, column 'y' holds 'ND'"),
        ("x,x\n1,2\n", {"columns": "x"}, "2 columns named 'x'"),
        (PLAIN, {"columns": ["z"]}, "no column 'z'; choose from x, y"),
        (PLAIN[4:], {"columns": ["x"]}, "no header"),
        (PLAIN, {"length": 4}, "3 rows but length is 4"),
        (PLAIN, {"max_bytes": 40}, "over the limit"),
        (PLAIN, {"resolution": 8}, "leave it unset"),
    ],
)
def test_refusals(read, recwarn, text, options, cause):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        read(text, **options)


@pytest.mark.parametrize(("yes", "no"), [("True", "False"), ("TRUE", "FALSE"), ("yes", "no"), ("WAHR", "FALSCH")])
def test_flags_are_ones_and_zeros(read, yes, no):
    assert read(f"x,y\n7,{yes}\n3,{yes}\n5,{no}\n") == ([[7, 1], [3, 1], [5, 0]], XY)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_text(tmp_path, suffix, module):
    (path := tmp_path / f"t.csv.{suffix}").write_bytes(packed := module.compress(PLAIN.encode("utf-16")))
    assert read_clip(path).frames.tolist() == VALUES and find_sequences(tmp_path) == [path]
    with pytest.raises(InputError, match="over the limit"):
        read_clip(path, max_bytes=50)
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="damaged or cut off"):
        read_clip(path)
