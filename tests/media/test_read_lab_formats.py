"""Microscope stacks, HDF5 and NWB, workbooks, Parquet, spike times, and the tables that lab software exports."""

import datetime
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile

import tpc_lightning as tpc
from tests.media.test_read_recordings import NAN, cells, same
from tpc_lightning.reading import read_clip

GREY = {"photometric": "minisblack"}


def stack(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(-100 if np.dtype(dtype).kind != "u" else 0, 100, shape).astype(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "order"),
    [
        ((5, 2, 6, 7), "u2", {"imagej": True, "metadata": {"axes": "TCYX"}}, None),
        ((5, 4, 2, 6, 7), "u1", {"imagej": True, "metadata": {"axes": "TZCYX"}}, None),
        ((5, 3, 6, 7), "f4", {"imagej": True, "metadata": {"axes": "TCYX"}}, None),
        ((5, 6, 7), "u2", {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}, None),
        ((2, 5, 6, 7), "u2", {"ome": True, "metadata": {"axes": "CTYX"}}, (1, 0, 2, 3)),
        ((2, 5, 6, 7), "i2", {"ome": True, "compression": "zlib", "metadata": {"axes": "ZTYX"}}, (1, 0, 2, 3)),
        ((5, 2, 6, 7), "u2", {"ome": True, "compression": "lzw", "metadata": {"axes": "TCYX"}}, None),
        ((5, 6, 7, 2), "u1", {**GREY, "planarconfig": "contig"}, (0, 3, 1, 2)),
        ((5, 2, 6, 7), "u1", {**GREY, "planarconfig": "separate"}, None),
        ((5, 3, 6, 7), "u2", {"photometric": "rgb", "planarconfig": "separate", "compression": "zlib"}, None),
        ((5, 4, 6, 7), "u2", {"photometric": "rgb", "planarconfig": "separate"}, None),
        ((5, 6, 7), "i1", GREY, None),
        ((5, 6, 7), "i4", {**GREY, "metadata": None}, None),
        ((5, 6, 7), "u4", GREY, None),
        ((5, 6, 7), "f8", GREY, None),
        ((5, 32, 32), "u2", {**GREY, "bigtiff": True, "byteorder": ">", "tile": (16, 16)}, None),
    ],
)
def test_a_tiff_is_read_by_its_own_axes(shape, dtype, options, order):
    tifffile.imwrite("a.tif", values := stack(*shape, dtype=dtype), **options)
    expected = (values.transpose(order) if order else values) / (np.iinfo(dtype).max if dtype[0] == "u" else 1)
    expected = expected.reshape(5, -1, *expected.shape[-2:])
    read = tpc.read_sequence("a.tif", start=1, stride=2)
    assert read.shape == expected[1::2].shape
    np.testing.assert_allclose(read, expected[1::2], rtol=1e-7)


def test_tiffs_that_grew_frame_by_frame_or_hold_several_positions():
    values = stack(4, 2, 6, 7)
    Path("frames").mkdir()
    with tifffile.TiffWriter("grown.tif") as grown, tifffile.TiffWriter("two.ome.tif") as positions:
        for at, frame in enumerate(values):
            grown.write(frame[0])
            tifffile.imwrite(f"frames/{at}.tif", frame, imagej=True, metadata={"axes": "CYX"})
        for channel in (0, 1):
            positions.write(values[:, channel], metadata={"axes": "TYX"}, **GREY)
    np.testing.assert_allclose(tpc.read_sequence("frames") * 65535, values, atol=1e-4)
    np.testing.assert_allclose(tpc.read_sequence("grown.tif") * 65535, values[:, :1], atol=1e-4)
    np.testing.assert_allclose(tpc.read_sequence("two.ome.tif", key="1") * 65535, values[:, 1:], atol=1e-4)
    with pytest.raises(tpc.InputError, match=r"2 stacks; set key to one of 0 \(4 x 1 x 6 x 7\)"):
        tpc.read_sequence("two.ome.tif")


def test_hdf5_by_key():
    values = stack(6, 4, dtype=">f8")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("mouse/day1/traces", data=values, compression="gzip")
        file["rate"], file["note"], file["elsewhere"] = 30.0, "text", h5py.ExternalLink("b.h5", "/x")
    same(tpc.read_sequence("a.h5", start=1, stride=2), values[1::2])
    same(tpc.read_sequence("a.h5", key="/mouse/day1/traces", time_axis=1, length=2), values.T[:2])
    with h5py.File("a.h5", "a") as file:
        file["speed"], file["alias"] = np.arange(3), h5py.SoftLink("/speed")
        file["speed"].attrs["offset"] = "none"
        file.create_dataset("outside", (4,), "u1", external=[("b.bin", 0, 4)])
    same(tpc.read_sequence("a.h5", key="alias"), [[0], [1], [2]])
    same(tpc.read_sequence("a.h5", key="traces"), values)
    for key, cause in [(None, r"mouse/day1/traces \(6 x 4\)"), ("outside", "other files"), ("elsewhere", "no array")]:
        with pytest.raises(tpc.InputError, match=cause):
            tpc.read_sequence("a.h5", key=key)


def test_an_nwb_file_as_pynwb_writes_it():
    import pynwb

    values, file = stack(6, 4, dtype="i2"), pynwb.NWBFile("a session", "1", datetime.datetime.now(datetime.UTC))
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=values, unit="V", timestamps=np.arange(6.0), conversion=0.5))
    for number, times in {7: [0.1, 0.15, 1.0], 3: [], 9: [0.6]}.items():
        file.add_unit(id=number, spike_times=times)
    with pynwb.NWBHDF5IO("a.nwb", "w") as io:
        io.write(file)
    for key in (None, "lfp", "acquisition/lfp", "acquisition/lfp/data"):
        same(tpc.read_sequence("a.nwb", key=key), values / 2)
    clip = read_clip("a.nwb", bin_width=0.5)
    same(clip.frames, [[2, 0, 0], [0, 0, 1], [1, 0, 0]])
    assert clip.columns == ["neuron 7", "neuron 3", "neuron 9"]


COUNTS = [[1, 0], [0, 0], [0, 0], [1, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "2.0\t0.05\n2.0\t0.3\n5.0\t0.31\n5.0\t0.39\n",
        "0.05,2\n0.3,2\n0.31,5\n0.39,5\n",
        "spike_time,amplitude,cluster_id\n0.05,7.5,2\n0.3,1.5,2\n0.31,2.5,5\n0.39,3,5\n",
    ],
)
def test_spike_times_in_a_table(text):
    Path("a.csv").write_text(text)
    same(tpc.read_sequence("a.csv", bin_width=0.1), COUNTS)
    same(tpc.read_sequence("a.csv", bin_width=0.1, start=1, stride=2), COUNTS[1::2])


def test_names_tell_the_neurons_from_whole_times_and_float32_keeps_its_bins():
    Path("a.csv").write_text("time,unit\n0,1\n0,2\n0,3\n1,1\n")
    same(tpc.read_sequence("a.csv", bin_width=1), [[1, 1, 1], [1, 0, 0]])
    np.save("a.npy", (0.1 * np.arange(30)).astype("f4"))
    same(tpc.read_sequence("a.npy", bin_width=0.1), np.ones((30, 1)))


def test_spike_times_in_arrays():
    np.save("a.npy", [[2, 2, 5, 5], [0.05, 0.3, 0.31, 0.39]])
    same(tpc.read_sequence("a.npy", bin_width=0.1), COUNTS)
    scipy.io.savemat("a.mat", {"spikes": cells(np.array([0.05, 0.3]), np.zeros((0, 0)), np.array([0.31, 0.39]))})
    same(tpc.read_sequence("a.mat", bin_width=0.1), np.insert(COUNTS, 1, 0, 1))
    with pytest.raises(tpc.InputError, match="over the limit"):
        tpc.read_sequence("a.npy", bin_width=1e-12)


def test_a_workbook_follows_the_rules_for_tables():
    book = openpyxl.Workbook()
    book.active.append(["Only notes here"])
    sheet = book.create_sheet("day 1")
    day = datetime.datetime(2024, 1, 1)
    for row in [["Mouse 3"], [], ["when", "x", "lick"], [day, 1.234, True], [day, None, False], [day, 1e-7, 2], []]:
        sheet.append(row)
    book.save("a.xlsx")
    clip = read_clip("a.xlsx", gaps=True)
    same(clip.frames, [[1.234, 1], [NAN, 0], [1e-7, 2]])
    assert clip.columns == ["x", "lick"]
    with pytest.raises(tpc.InputError, match="row 5, column 'x' is empty"):
        read_clip("a.xlsx")
    book.create_sheet("day 2").append([4, 5])
    book.save("a.xlsx")
    same(tpc.read_sequence("a.xlsx", key="day 2"), [[4, 5]])
    with pytest.raises(tpc.InputError, match="2 sheets; set key to one of day 1"):
        read_clip("a.xlsx")


def test_parquet():
    frame = pd.DataFrame({"when": pd.date_range("2024", periods=4, freq="1001ns", tz="UTC"), "x": [0.1, 7, 2, NAN]})
    frame["on"], frame["count"], frame.index = [True, False] * 2, pd.array([3, 1, 2, None]), [5, 2, 9, 1]
    frame.to_parquet("a.parquet")
    clip = read_clip("a.parquet", gaps=True, start=1, stride=2)
    same(clip.frames, [[7, 0, 1], [NAN, 0, NAN]])
    assert clip.columns == ["x", "on", "count"]
    same(tpc.read_sequence("a.parquet", 2, columns=["count", "x"]), [[3, 0.1], [1, 7]])
    with pytest.raises(tpc.InputError, match="row 4, column 'x' is empty"):
        read_clip("a.parquet")


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.h5", "a.tif"])
def test_damaged_files_and_those_that_would_unpack_too_far(name, monkeypatch):
    Path(name).write_bytes(b"II*\0 and then nothing of use")
    with pytest.raises(tpc.InputError, match=f"{name} is damaged"):
        tpc.read_sequence(name)
    zeros = np.zeros((100_000, 8))
    if name == "a.xlsx":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/worksheets/sheet1.xml", zeros.tobytes())
    elif name == "a.parquet":
        pd.DataFrame(zeros).to_parquet(name)
        monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", pytest.fail)
    elif name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("x", data=zeros, compression="gzip", chunks=zeros.shape)
    else:
        tifffile.imwrite(name, zeros, compression="zlib")
    assert Path(name).stat().st_size < 100_000
    with pytest.raises(tpc.InputError, match="over the limit"):
        tpc.read_sequence(name, 1, max_bytes=100_000)


def test_a_missing_reader_is_named(monkeypatch):
    Path("a.xlsx").touch()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(tpc.InputError, match=r"needs the package openpyxl.*\[readers\]"):
        tpc.read_sequence("a.xlsx")


TRC = (
    "PathFileType\t4\t(X/Y/Z)\twalk.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n60\t60\t2\t2\tmm\n"
    "Frame#\tTime\thip\t\t\tknee\t\t\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
    "1\t0.000\t1.5\t2\t3\t4\t5\t6\t\n2\t0.017\t7.5\t8\t9\t1\t2\t3\t\n"
)
TWO = [[1.5, 7], [4.5, 2], [2.5, 6]]


@pytest.mark.parametrize(
    ("name", "text", "names", "values"),
    [
        (
            "a.trc",
            TRC,
            ["hip X1", "hip Y1", "hip Z1", "knee X2", "knee Y2", "knee Z2"],
            [[1.5, 2, 3, 4, 5, 6], [7.5, 8, 9, 1, 2, 3]],
        ),
        (
            "a.mot",
            "walk\nversion=1\nnRows=3\nendheader\ntime\thip\tknee\n0\t1.5\t7\n.1\t4.5\t2\n.2\t2.5\t6\n",
            ["hip", "knee"],
            TWO,
        ),
        ("a.csv", "recorded by,Jane\nA,C\n1.5,7\n4.5,2\n2.5,6\n", ["A", "C"], TWO),
        ("a.csv", "Time,EMG,Force\nsec,Volts,Newtons\n0,1.5,7\n1,4.5,2\n2,2.5,6\n", ["EMG", "Force"], TWO),
        ("a.csv", "bodyparts,nose,nose\ncoords,x,y\n0,1.5,7\n1,4.5,2\n2,2.5,6\n", ["nose x", "nose y"], TWO),
        ("a.csv", "hour,load\n22,7\n23,2\n0,6\n", ["hour", "load"], [[22, 7], [23, 2], [0, 6]]),
        ("a.lvm", "x y\n1.5 7\n4.5 2\n2.5 6\n", ["x", "y"], TWO),
        ("a.csv", "part,head,tail\naxis,x,x\n0,1.5,7\n1,4.5,2\n2,2.5,6\n", ["head x", "tail x"], TWO),
        (
            "a.csv",
            "scorer,net,net\nbodyparts,head,tail\ncoords,x,x\n0,1.5,7\n1,4.5,2\n2,2.5,6\n",
            ["head x", "tail x"],
            TWO,
        ),
        ("a.csv", "A, B, Sample Index\n1.5, 7, 254\n4.5, 2, 255\n2.5, 6, 0\n", ["A", "B"], TWO),
        ("a.csv", "time,voltage,current\ns,mV,pA\n0,1.5,7\n0.1,4.5,2\n0.2,2.5,6\n", ["voltage", "current"], TWO),
        ("a.csv", "force,speed\nkN,m/s^2\n1.5,7\n4.5,2\n2.5,6\n", ["force", "speed"], TWO),
    ],
)
def test_exported_tables(name, text, names, values):
    Path(name).write_text(text)
    clip = read_clip(name)
    same(clip.frames, values)
    assert clip.columns == names


def test_a_word_of_an_upper_header_row_chooses_its_columns_and_units_are_kept():
    Path("a.csv").write_text("time,head,,tail,\n,x,y,x,y\ns,mm,mm,px,px\n0,1.5,7,3,9\n1,4.5,2,8,1\n")
    clip = read_clip("a.csv", columns=["head", "tail y"])
    same(clip.frames, [[1.5, 7, 9], [4.5, 2, 1]])
    assert (clip.columns, clip.units) == (["head x", "head y", "tail y"], ["mm", "mm", "px"])


def test_counts_in_uint8():
    np.save("a.npy", counts := np.array([[0, 8], [3, 1]], np.uint8))
    same(tpc.read_sequence("a.npy"), counts)
    np.testing.assert_allclose(tpc.read_sequence("a.npy", scale=True), counts / 255, rtol=1e-6)
