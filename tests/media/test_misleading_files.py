"""Sound files whose plain reading is wrong: each gives the right values, or an error that names the cause."""

import logging
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import tpc_lightning as tpc
from tpc_lightning.reading import find_sequences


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


def test_records_are_no_spikes_and_do_not_hide_a_lone_array():
    events = np.array([(0.5, 1), (0.7, 2)], [("time", "f8"), ("unit", "i4")])
    assert read(hdf5("a.h5", _i_data=np.ones((4, 2)), events=events))[0].shape == (4, 2)
    with pytest.raises(tpc.InputError, match="holds records"):
        read("a.h5", key="events", bin_width=1)


@pytest.mark.parametrize("discards", [True, False])
def test_the_flyback_of_scanimage_2016_is_no_plane(discards):
    settings = {"numFramesPerVolume": 5, "numDiscardFlybackFrames": 2, "discardFlybackFrames": str(discards).lower()}
    settings = {f"hFastZ__{key}": value for key, value in (settings | {"enable": "true"}).items()}
    name = scanimage("a.tif", 20, hChannels__channelSave=1, **settings)
    volumes = np.arange(1, 21).reshape(4, 5)
    assert read(name)[0][..., 0, 0].tolist() == volumes[:, : 3 if discards else 5].tolist()
    assert read(name, as_stored=True)[0][..., 0, 0].tolist() == volumes.tolist()


def ome_files(stacks, frames=2):
    """`stacks` has the numbers of each one's files. A frame holds ten times its file's number, plus its place there."""
    sizes = 'DimensionOrder="XYCZT" Type="int16" SizeX="8" SizeY="6" SizeC="1" SizeZ="1"'
    images = "".join(
        f'<Image ID="{files[0]}"><Pixels {sizes} SizeT="{frames * len(files)}">'
        + "".join(
            f'<TiffData FirstT="{frames * at}" IFD="0" PlaneCount="{frames}">'
            f'<UUID FileName="{file}.ome.tif">urn:uuid:{file}</UUID></TiffData>'
            for at, file in enumerate(files)
        )
        + "</Pixels></Image>"
        for files in stacks
    )
    Path("lapse").mkdir()
    for file in (file for files in stacks for file in files):
        values = (10 * file + np.arange(frames, dtype="i2"))[:, None, None] * np.ones((6, 8), "i2")
        header = f'<?xml version="1.0"?><OME UUID="urn:uuid:{file}">{images}</OME>'
        tifffile.imwrite(f"lapse/{file}.ome.tif", values, description=header, metadata=None)


def test_a_stack_goes_on_in_the_files_that_its_header_names():
    ome_files([[0, 1, 2], [3, 4]])
    for name, options, expected in [
        (0, {}, [0, 1, 10, 11, 20, 21]),
        (1, {"start": 1, "stride": 2}, [1, 11, 21]),
        (3, {}, [30, 31, 40, 41]),
        (0, {"as_stored": True}, [0, 1]),
    ]:
        values, notes = read(f"lapse/{name}.ome.tif", **options)
        assert values[:, 0, 0, 0].tolist() == expected and not notes
    assert [path.name for path in find_sequences("lapse")] == ["0.ome.tif", "3.ome.tif"]
    Path("lapse/2.ome.tif").unlink()
    with pytest.raises(tpc.InputError, match=r"goes on in 2\.ome\.tif, which is missing"):
        read("lapse/0.ome.tif")


def test_a_stack_with_a_file_for_each_frame():
    ome_files([[0, 1, 2]], frames=1)
    for path in "lapse", "lapse/0.ome.tif":
        assert read(path)[0][:, 0, 0, 0].tolist() == [0, 10, 20]


def test_an_nwb_series_is_in_its_unit_and_has_time_first():
    hdf5("a.nwb", a__data=np.array([[2, 2], [4, 4], [6, 6]], "i2"), a__channel_conversion=[0.25, 4])
    with h5py.File("a.nwb", "a") as file:
        file["a/data"].attrs.update(conversion=2, offset=-1)
    assert read("a.nwb")[0].tolist() == [[0, 15], [1, 31], [2, 47]]
    assert read("a.nwb", as_stored=True)[0].tolist() == [[2, 2], [4, 4], [6, 6]]
    hdf5("b.nwb", a__data=(values := np.arange(90.0).reshape(3, 30)), a__timestamps=np.arange(30.0))
    assert read("b.nwb", start=2)[0].tolist() == values.T[2:].tolist()
    assert read("b.nwb", time_axis=0)[0].tolist() == values.tolist()
    with pytest.raises(tpc.InputError, match=r"frames in arena\.mp4"):
        read(hdf5("c.nwb", a__data=np.ones((0, 0, 0)), a__external_file=["arena.mp4"]))


def test_time_that_an_nwb_series_skips_or_calls_invalid_is_a_gap():
    times = np.r_[0:4, 6:10] / 2
    hdf5("a.nwb", a__data=times, a__timestamps=times)
    invalid = {"intervals__invalid_times__start_time": [3.4], "intervals__invalid_times__stop_time": [4.1]}
    hdf5("b.nwb", a__data=times, a__timestamps=times, **invalid)
    expected = [0, 0.5, 1, 1.5, np.nan, np.nan, 3, 3.5, 4, 4.5]
    np.testing.assert_array_equal(read("a.nwb", gaps=True)[0][:, 0], expected)
    np.testing.assert_array_equal(read("a.nwb", gaps=True, start=1, stride=2)[0][:, 0], expected[1::2])
    np.testing.assert_array_equal(read("b.nwb", gaps=True, start=6)[0][:, 0], [3, np.nan, np.nan, 4.5])
    assert read("a.nwb", time_column=False)[0][:, 0].tolist() == times.tolist()
    for name, cause in ("a.nwb", "skips 2 steps of its clock after 1.5 s"), ("b.nwb", "from 3.4 to 4.1 s as invalid"):
        with pytest.raises(tpc.InputError, match=f"{cause}; set gaps"):
            read(name, start=6 * (name == "b.nwb"))
