"""Sound files whose plain reading is wrong: each gives the right values, or a message that names the cause."""

import datetime
import logging
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from dateutil import parser

import tpc_lightning as tpc
from tpc_lightning.media.tables.cells import is_time, to_number


def read(path, **options):
    """The values, and the notes as one text."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        values = tpc.read_sequence(path, **options)
    return values.numpy(), " ".join(str(note.message) for note in notes)


def table(text, name="a.csv"):
    Path(name).write_text(text)
    return name


def hdf5(name, **datasets):
    with h5py.File(name, "w") as file:
        file.attrs.update({"nwb_version": "2.7"} if name.endswith(".nwb") else {})
        for key, values in datasets.items():
            file[key.replace("__", "/")] = values
    return name


DAYS = [datetime.date(2031, 1, 25) + datetime.timedelta(at) for at in range(20)]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d %b %Y", "%Y-%m-%dT08:00:00Z"])
@pytest.mark.parametrize("columns", [None, ["level"]])
def test_dates_that_fall_or_start_again_are_named_and_those_that_rise_are_not(spelling, columns):
    def notes(days):
        return read(table("day,level\n" + "".join(f"{day:{spelling}},{day.day}\n" for day in days)), columns=columns)[1]

    assert "one series" not in notes(DAYS)
    assert "times in 'day' fall" in notes(DAYS[::-1])
    assert "start again by row 22" in notes(DAYS + DAYS)


@pytest.mark.parametrize("times", [["2031-Q1", "2031-Q4", "2032-Q1"], ["9:59", "10:00", "10:01"], ["0.5", "1", "1.5"]])
def test_other_times_that_fall(times):
    for order, falls in (times, False), (times[::-1], True):
        assert ("fall" in read(table("time,x\n" + "".join(f"{time},7\n" for time in order)))[1]) == falls


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx"])
def test_several_series_in_one_long_table(name):
    rows = 30 if name == "a.xlsx" else 9000
    frame = pd.DataFrame(
        {"pond": np.repeat(["north", "mill"], rows), "time": np.tile(np.arange(rows), 2), "depth": 1.5}
    )
    for part, said in (frame[:rows], ""), (frame, "start again"), (frame.sort_values("time"), "for each 'pond'"):
        getattr(part, f"to_{name[2:].replace('xlsx', 'excel')}")(name, index=False)
        notes = read(name, columns=["depth"])[1]
        assert said in notes if said else not notes


def test_a_clock_that_passes_midnight_beside_its_date_is_in_order():
    assert "series" not in read(table("date,clock,x\n2031-01-01,23:59,1\n2031-01-02,00:00,2\n2031-01-02,00:01,3\n"))[1]


def scanimage(name, pages, **settings):
    """Each page is filled with its number, from 1."""
    said = "".join(f"SI.{key.replace('__', '.')} = {value}\n" for key, value in settings.items()).encode() + b"\0"
    with tifffile.TiffWriter(name, bigtiff=True) as file:
        file.filehandle.write(struct.pack("<IIII", 117637889, 4, len(said), 0) + said)
        for page in range(1, pages + 1):
            file.write(np.full((6, 8), page, "i2"), software="SI.LINE_FORMAT_VERSION = 1", metadata=None)
    return name


@pytest.mark.parametrize(("channels", "flyback"), [("1", 0), ("[1;2]", 0), ("[1;2]", 1)])
def test_scanimages_volumes_are_frames_of_their_planes(channels, flyback):
    count = channels.count(";") + 1
    step, stack = count * (3 + flyback), {"numFramesPerVolume": 3, "numFramesPerVolumeWithFlyback": 3 + flyback}
    settings = {f"hStackManager__{key}": value for key, value in (stack | {"framesPerSlice": 1}).items()}
    values, notes = read(
        scanimage("a.tif", 4 * step + 1, hChannels__channelSave=channels, hFastZ__enable="true", **settings)
    )
    assert values[..., 0, 0].tolist() == [[1 + time * step + at for at in range(3 * count)] for time in range(4)]
    assert "last 1 pages" in notes


def test_a_scan_that_was_stopped_early_has_its_frames():
    values, _ = read(scanimage("a.tif", 7, hChannels__channelSave=1, hStackManager__framesPerSlice=500))
    assert values[..., 0, 0].tolist() == [[time + 1] for time in range(7)]


def test_a_microscopes_positions_are_stacks_and_not_channels():
    values = np.arange(5 * 2 * 3, dtype="i2").reshape(5, 2, 3, 1, 1) * np.ones((6, 8), "i2")
    tifffile.imwrite("a.tif", values, photometric="minisblack", metadata={"axes": "TRCYX"})
    np.testing.assert_array_equal(read("a.tif", key="1")[0], values[:, 1])
    with pytest.raises(tpc.InputError, match="2 stacks; set key"):
        read("a.tif")


def test_a_stack_that_goes_on_in_other_files_says_so():
    parts = "".join(
        f'<TiffData FirstT="{2 * at}" IFD="0" PlaneCount="2">'
        f'<UUID FileName="{at}.ome.tif">urn:uuid:{at}</UUID></TiffData>'
        for at in range(2)
    )
    sizes = 'DimensionOrder="XYCZT" Type="uint8" SizeX="8" SizeY="6" SizeC="1" SizeZ="1" SizeT="4"'
    header = f'<?xml version="1.0"?><OME UUID="urn:uuid:0"><Image ID="a"><Pixels {sizes}>{parts}</Pixels></Image></OME>'
    tifffile.imwrite("0.ome.tif", np.ones((2, 6, 8), "u1"), description=header, metadata=None)
    values, notes = read("0.ome.tif")
    assert len(values) == 2 and "one of the files 0.ome.tif, 1.ome.tif" in notes


@pytest.mark.parametrize("options", [{"ome": True}, {"imagej": True}, {"compression": "zlib"}, {"bigtiff": True}])
def test_a_cut_tiff_is_refused_whatever_tifffile_logs(options, monkeypatch):
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)
    tifffile.imwrite("a.tif", np.arange(192, dtype="u2").reshape(3, 2, 4, 8), metadata={"axes": "TCYX"}, **options)
    whole, content = read("a.tif")[0], Path("a.tif").read_bytes()
    for size in range(0, len(content), 23):
        Path("a.tif").write_bytes(content[:size])
        try:
            np.testing.assert_array_equal(read("a.tif")[0], whole)
        except tpc.InputError as error:
            assert "cut off" in str(error)


def test_units_with_one_id_stay_apart():
    times = [0.1, 0.2, 1.5, 2.5, 0.4, 2.2]
    hdf5("a.nwb", units__id=[0, 1, 0, 1], units__spike_times=times, units__spike_times_index=[2, 3, 4, 6])
    values, notes = read("a.nwb", bin_width=1)
    assert values.tolist() == [[2, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 1]] and "numbered by their rows" in notes
    assert "each 'probe' are counted together" in read(table("probe,unit,time\n1,1,0.5\n2,1,0.7\n"), bin_width=1)[1]


def test_a_sorters_clusters_are_its_neurons():
    Path("sorted").mkdir()
    np.save("sorted/spike_times.npy", np.array([[10], [40], [120], [150], [260], [290]], "u8"))
    np.save("sorted/spike_clusters.npy", [3, 8, 3, 3, 8, 5])
    assert read("sorted/spike_times.npy", bin_width=100)[0].tolist() == [[1, 0, 1], [2, 0, 0], [0, 1, 1]]
    with pytest.raises(tpc.InputError, match=r"such as sorted.spike_times\.npy"):
        read("sorted", bin_width=100)


@pytest.mark.parametrize("first", [20, 20_000, 1_700_000_000])
def test_late_spikes_keep_their_bins(first):
    name = table("unit,time\n" + "".join(f"1,{first}.{at:03d}\n" for at in range(40)))
    assert read(name, bin_width=0.001, start=1000 * first)[0].tolist() == [[1]] * 40


def test_a_spike_before_time_zero_is_named():
    assert "bin 0 starts at -1" in read(table("unit,time\n1,-1\n1,0.2\n2,1.4\n"), bin_width=0.5)[1]


def test_what_an_nwb_series_says_beside_its_values():
    assert "channel_conversion" in read(hdf5("a.nwb", a__data=np.ones((3, 2)), a__channel_conversion=[0.5, 8]))[1]
    hdf5("b.nwb", a__data=np.ones((3, 30)), a__timestamps=np.arange(30.0))
    assert "set time_axis to 1" in read("b.nwb")[1] and not read("b.nwb", time_axis=1)[1]
    with pytest.raises(tpc.InputError, match=r"frames in arena\.mp4"):
        read(hdf5("c.nwb", a__data=np.ones((0, 0, 0)), a__external_file=["arena.mp4"]))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_hdf5_file_that_is_open_is_read(mode):
    with h5py.File(hdf5("a.h5", x=np.arange(8).reshape(4, 2)), mode):
        assert read("a.h5")[0].tolist() == np.arange(8).reshape(4, 2).tolist()


def test_records_are_rows():
    records = np.zeros(5, [("index", "i8"), ("values_block_0", "f8", (6,)), ("label", "S3"), ("speed", "i2")])
    records["values_block_0"], records["speed"] = np.arange(30).reshape(5, 6), 7
    hdf5("a.h5", df__table=records, df___i_table__index__sortedLR=np.arange(9))
    values, notes = read("a.h5")
    np.testing.assert_array_equal(values, expected := np.c_[np.arange(30).reshape(5, 6), [7] * 5])
    assert "left out index, label" in notes
    np.testing.assert_array_equal(read("a.h5", time_axis=1, start=2)[0], expected.T[2:])


def test_a_matlab_file_with_an_object():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    scipy.io.savemat("a.mat", {"trace": np.arange(8.0).reshape(4, 2), "other": {"x": np.ones((2, 2))}})
    inner = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    with Path("a.mat").open("ab") as file:
        file.write(matrix(17, *(element(1, word) for word in (b"started", b"MCOS", b"datetime")), inner))
    assert read("a.mat", key="trace")[0].tolist() == np.arange(8).reshape(4, 2).tolist()
    with pytest.raises(tpc.InputError, match=r"trace \(4 x 2\), other\.x"):
        read("a.mat")


def test_fasta_is_named(command):
    for name, status in ("a.fasta", 2), ("a.txt", 0):
        fit = (
            "fit",
            "--config=symbols",
            "--trainer.max_epochs=1",
            "--data.path",
            table(">a\nACGT\nGG\n>b\nTTGA\n", name),
        )
        assert ("with a sequence on each line" if status else "looks like FASTA") in command(*fit, status=status).err


def test_libraries_read_fewer_dates_and_numbers_than_our_own_patterns():
    """Which is why cells are told apart by those. The library only puts dates in order."""
    for cell in "2031-Q1", "2031-W05", "3 days", "2031年3月1日", "1. Mär 2031", "25:10:00":
        assert is_time(cell)
        with pytest.raises(ValueError):
            parser.parse(cell)
    assert parser.parse("1,2,3") and not is_time("1,2,3")
    for cell, value in {"1.5D+03": 1500, "\u22122.5": -2.5, "1'000.5": 1000.5, "1\u202f000.5": 1000.5}.items():
        assert to_number(cell, ".") == value and np.isnan(pd.to_numeric(cell, errors="coerce"))


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("at", ["2031-10-26T02:30:00+02:00", "2031-10-26T02:00:00+01:00", "2031-10-26T02:30:00+01:00"]),
        ("at", ["Nov-20", "Dec-20", "Jan-21"]),
        ("at", ["23:59:58", "23:59:59", "00:00:00"]),
        ("at", ["31/12/2019 23:00", "31/12/2019 24:00", "01/01/2020 01:00"]),
        ("hour", [22, 23, 0, 1, 2]),
        ("frame", [254, 255, 0, 1, 2]),
        ("time_ms", [310, 290, 405, 380, 300]),
    ],
)
def test_times_that_only_seem_to_fall_get_no_note(name, times):
    assert not read(table(f"{name},y\n" + "".join(f"{time},7\n" for time in times)), columns=["y"])[1]


@pytest.mark.parametrize(
    "text",
    [
        "date,station,y\n" + "".join(f"2031-01-0{day},{station},7\n" for day in (1, 2, 3) for station in (101, 102)),
        "date,step,y\n2031-01-03,1,7\n,2,7\n2031-01-01,3,7\n",
        "Days,y\n" + "1,7\n2,7\n3,7\n" * 2,
    ],
)
def test_further_tables_that_are_not_one_series(text):
    assert "as one series" in read(table(text), columns=["y"])[1]


def test_records_are_no_spikes_and_do_not_hide_a_lone_array():
    events = np.array([(0.5, 1), (0.7, 2)], [("time", "f8"), ("unit", "i4")])
    assert read(hdf5("a.h5", _i_data=np.ones((4, 2)), events=events))[0].shape == (4, 2)
    with pytest.raises(tpc.InputError, match="holds records"):
        read("a.h5", key="events", bin_width=1)
