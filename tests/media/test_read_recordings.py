"""MATLAB files, the axis of time, and gaps."""

from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tpc_lightning as tpc

VALUES = np.arange(24.0).reshape(6, 4)
NAN = np.nan


@pytest.fixture(params=["7", "7.3"])
def save(request):
    def write(**variables):
        if request.param == "7":
            scipy.io.savemat("a.mat", variables, do_compression=True)
        else:
            hdf5storage.savemat("a.mat", variables, store_python_metadata=False, truncate_existing=True)
        return "a.mat"

    return write


def cells(*items):
    array = np.empty((1, len(items)), object)
    for at, item in enumerate(items):
        array[0, at] = item
    return array


def same(read, expected):
    np.testing.assert_array_equal(read.numpy(), np.array(expected, dtype=float), strict=False)
    assert read.shape == np.shape(expected)


def test_a_lone_array_needs_no_key_beside_scalars_and_text(save):
    path = save(rate=30.0, note="a mouse", names=cells("a", "b"), traces=VALUES)
    same(tpc.read_sequence(path), VALUES)
    same(tpc.read_sequence(path, time_axis=1, start=1, length=2), VALUES.T[1:3])


def test_several_arrays_are_listed_with_their_shapes(save):
    path = save(session={"lfp": np.arange(5.0)[None], "fs": 1.0}, movie=VALUES.reshape(2, 3, 4), rolls=cells(VALUES))
    with pytest.raises(tpc.InputError) as error:
        tpc.read_sequence(path)
    assert all(part in str(error.value) for part in ("session.lfp (1 x 5)", "movie (2 x 3 x 4)", "rolls (1 cell,"))
    same(tpc.read_sequence(path, key="session.lfp"), np.arange(5)[:, None])
    same(tpc.read_sequence(path, key="movie", time_axis=-1), np.moveaxis(VALUES.reshape(2, 3, 4), -1, 0))


def test_a_cell_array_is_a_list_of_sequences(save):
    first, second = tpc.read_sequence(save(trials=cells(VALUES > 9, VALUES[:2])))
    same(first, VALUES > 9)
    same(second, VALUES[:2])


def test_sparse_complex_and_damaged_matlab_files(save):
    with pytest.raises(tpc.InputError, match="real"):
        tpc.read_sequence(save(z=VALUES * 1j))
    Path("a.mat").write_bytes(Path(save(a=VALUES)).read_bytes()[:150])
    with pytest.raises(tpc.InputError, match="damaged"):
        tpc.read_sequence("a.mat")
    scipy.io.savemat("a.mat", {"spikes": scipy.sparse.csc_matrix(VALUES)})
    same(tpc.read_sequence("a.mat"), VALUES)


def test_the_real_recordings(shared):
    folder = shared / "data" / "recordings"
    chorales = tpc.read_sequence(folder / "JSB_Chorales.mat", key="traindata")
    assert (len(chorales), sum(map(len, chorales[:5])), float(chorales[0].max())) == (229, 422, 1)
    neural = tpc.read_sequence(folder / "MackeviciusData.mat", key="NEURAL", time_axis=1)
    same(neural, scipy.io.loadmat(folder / "MackeviciusData.mat")["NEURAL"].T)


@pytest.mark.parametrize("dtype", [np.uint8, bool, np.int64, np.float32])
def test_an_array_of_zeros_and_ones_is_read_as_such(dtype):
    np.savez("a.npz", roll=np.eye(3, dtype=dtype), tempo=120, title=np.array(["one", "two"]))
    same(tpc.read_sequence("a.npz"), np.eye(3))


def test_a_dark_stretch_of_pixels_is_still_scaled():
    np.save("a.npy", np.array([[[1]], [[0]], [[255]]], np.uint8))
    assert tpc.read_sequence("a.npy", length=2).flatten().tolist() == pytest.approx([1 / 255, 0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,a,b\n0,1.5,\n1,NaN,2\n2,,\n3,4,#N/A\n", [[1.5, NAN], [NAN, 2], [NAN, NAN], [4, NAN]]),
        ("a;b\n;\n1,5;2\n;\n\n3;4\n;\n", [[NAN, NAN], [1.5, 2], [NAN, NAN], [3, 4], [NAN, NAN]]),
        ("v\n\n2\n3\n", [[NAN], [2], [3]]),
        ("1,,3\n5,,1\n", [[1, NAN, 3], [5, NAN, 1]]),
        ("time,a\n0,1.5\n,\n2,3\n", [[1.5], [NAN], [3]]),
        ('a\n1\n\n""\n4\n', [[1], [NAN], [NAN], [4]]),
        ("nan 1.0\n2.0 nan\n3.0 7.5\n", [[NAN, 1], [2, NAN], [3, 7.5]]),
        ("a,b\n1.5,\n2.5,\n0.5,\n4.5,7\n", [[1.5, NAN], [2.5, NAN], [0.5, NAN], [4.5, 7]]),
        ("a,b\nNA,NA\n,2.5\n1.5,\n4.5,7\nNA,NA\n", [[NAN, NAN], [NAN, 2.5], [1.5, NAN], [4.5, 7], [NAN, NAN]]),
    ],
)
def test_gaps_in_a_table(text, expected):
    Path("a.csv").write_text(text)
    same(tpc.read_sequence("a.csv", gaps=True), expected)


def test_without_gaps_nan_is_refused_by_naming_the_option_and_infinity_always():
    np.save("a.npy", [1, NAN])
    Path("a.csv").write_text("a,b\n1.5,2\n,3\n")
    same(tpc.read_sequence("a.npy", gaps=True), [[1], [NAN]])
    for name in ("a.npy", "a.csv"):
        with pytest.raises(tpc.InputError, match="set gaps"):
            tpc.read_sequence(name)
    Path("a.csv").write_text("a b\n1 2\n  5\n3 1\n")
    with pytest.raises(tpc.InputError, match="row 3 lacks a cell"):
        tpc.read_sequence("a.csv", gaps=True)
    np.save("a.npy", [1, np.inf])
    Path("a.csv").write_text("a,b\n1.5,2\ninf,3\n")
    for name in ("a.npy", "a.csv"):
        with pytest.raises(tpc.InputError, match="inf"):
            tpc.read_sequence(name, gaps=True)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,7,2\n4,0.5,6\n",
        "Session 3\nleft,1.5,7,2\nright,4,0.5,6\n",
        "time,0,1,2\nleft,1.5,7,2\nright,4,0.5,6\n",
        "neuron,t0,t1,t2\nleft,1.5,7,2\nright,4,0.5,6\n",
        ",0,1,2\n0,1.5,7,2\n1,4,0.5,6\n",
    ],
)
def test_a_table_with_time_across(text):
    Path("a.csv").write_text(text)
    same(tpc.read_sequence("a.csv", time_axis=1), [[1.5, 4], [7, 0.5], [2, 6]])
