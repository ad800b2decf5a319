"""Spike times in the layouts that a header makes plain, and the refusal of the others."""

from pathlib import Path

import numpy as np
import pytest

import tpc_lightning as tpc
from tests.media.test_misleading_files import hdf5
from tests.media.test_read_recordings import NAN, same
from tpc_lightning.reading import read_clip

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")


def counted(text, bin_width=1, **options):
    Path("a.csv").write_text(text)
    return read_clip("a.csv", bin_width=bin_width, **options)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("unit,time\nB10,0.2\nB2,0.1\nB2,1.3\nB10,2.2\n", ["neuron B2", "neuron B10"]),
        ("timestamps population node_ids\n0.1 ring 0\n0.2 ring 1\n1.3 ring 0\n2.2 ring 1\n", ["neuron 0", "neuron 1"]),
        ("probe,unit,time\n1,1,0.1\n2,1,0.2\n1,1,1.3\n2,1,2.2\n", ["probe 1 neuron 1", "probe 2 neuron 1"]),
        ("shank,unit,time\n2,1,0.1\n1,4,0.2\n2,1,1.3\n1,4,2.2\n", ["neuron 1", "neuron 4"]),
        ("cell_type,cell,t\npv,1,0.1\npv,4,0.2\npv,1,1.3\npv,4,2.2\n", ["neuron 1", "neuron 4"]),
        ("trial,unit,time\n1,1,0.1\n1,4,0.2\n2,1,1.3\n2,4,2.2\n", ["neuron 1", "neuron 4"]),
        ("Channel,Unit,Timestamp\n1,1,0.1\n2,1,0.2\n1,1,1.3\n2,1,2.2\n", ["Channel 1 neuron 1", "Channel 2 neuron 1"]),
        ("electrode,time\n1,0.1\n4,0.2\n1,1.3\n4,2.2\n", ["neuron 1", "neuron 4"]),
        (",i,t\n0,1,0.1\n1,4,0.2\n2,1,1.3\n3,4,2.2\n", ["neuron 1", "neuron 4"]),
        ("unit,at\n1,0.1\n4,0.2\n1,1.3\n4,2.2\n", ["neuron 1", "neuron 4"]),
        ("cell_a,cell_b\n0.1,0.2\n1.3,2.2\n", ["cell_a", "cell_b"]),
    ],
)
def test_layouts(text, names):
    clip = counted(text)
    assert (clip.frames.tolist(), clip.columns) == ([[1, 1], [1, 0], [0, 1]], names)


def test_columns_of_unequal_length_and_trials_whose_times_start_anew():
    assert counted("unit 1,unit 2\n100,300\n200,\n2500,\n", 1000).frames.tolist() == [[2, 1], [0, 0], [1, 0]]
    Path("a.csv").write_text("trial,unit,time\n1,1,0.1\n1,2,1.2\n2,2,0.3\n2,2,0.4\n")
    assert [one.tolist() for one in tpc.read_sequence("a.csv", bin_width=1)] == [[[1, 0], [0, 1]], [[0, 2], [0, 0]]]


@pytest.mark.parametrize(
    "text",
    [
        "time,amplitude\n0.1,50\n1.2,61\n2.3,50\n",
        "0.1,-50\n1.2,-61\n2.3,-50\n",
        "0.1,50\n1.2,61\n2.3,50\n",
        "100;300\n200;1400\n2500;1700\n",
        "0.1 0.2 2.5 2.6\n0.3 1.4 1.7\n1.1 2.2 2.3\n",
        "0.1 0.2 2.5\n0.3 1.4 1.7\n",
        "side,unit,time\nleft,1,0.1\nright,1,0.2\nleft,1,0.3\nright,1,0.4\n",
    ],
)
def test_no_column_is_taken_for_the_neurons_on_a_guess(text):
    with pytest.raises(tpc.InputError, match="under a header such as neuron,time"):
        counted(text)


def test_columns_settle_a_layout():
    assert counted("time,size\n0.1,50\n1.2,61\n1.3,50\n", columns="time").frames.tolist() == [[1], [2]]
    assert counted("time,who\n0.1,50\n1.2,61\n", columns=["who", "time"]).frames.tolist() == [[1, 0], [0, 1]]
    assert counted("channel,unit,time\n1,1,0.1\n2,1,0.2\n", columns=[0, 1, 2]).frames.tolist() == [[1, 1]]


@pytest.mark.parametrize(("lead", "bins_before"), [(0.3, 3), (5, 0), (120, 0), (1_700_000_000, 0)])
def test_a_long_silence_before_the_first_spike_was_not_recorded(lead, bins_before):
    text = "unit,time\n" + "".join(f"1,{lead + 0.05 + at / 10:.2f}\n" for at in range(300))
    clip = counted(text, 0.1)
    assert clip.frames[:, 0].tolist() == [0] * bins_before + [1] * 300
    assert clip.timeline.at(bins_before) == pytest.approx(lead, abs=1e-3)
    if lead < 1000:
        assert len(counted(text, 0.1, start=0).frames) == 300 + round(10 * lead)


def test_time_that_was_not_observed_is_a_gap():
    units = {"units__spike_times": [0.5, 3.5, 0.2, 4.1], "units__spike_times_index": [2, 4]}
    units |= {"units__obs_intervals": [[0.1, 1], [3, 4.2], [0.1, 4.2]], "units__obs_intervals_index": [2, 3]}
    invalid = {"intervals__invalid_times__start_time": [2.0], "intervals__invalid_times__stop_time": [3.0]}
    same(
        tpc.read_sequence(hdf5("a.nwb", **units, **invalid), bin_width=1, gaps=True),
        [[1, 1], [NAN, 0], [NAN, NAN], [1, 0], [0, 1]],
    )
    with pytest.raises(tpc.InputError, match="has not observed neuron 0 at 1 s; set gaps"):
        tpc.read_sequence("a.nwb", bin_width=1)


def test_a_sorters_samples_are_not_taken_for_seconds():
    np.save("spike_times.npy", np.array([[3000], [45_000]], "u8"))
    with pytest.raises(tpc.InputError, match=r"in samples: 0\.1 s times the sampling rate"):
        tpc.read_sequence("spike_times.npy", bin_width=0.1)
    Path("params.py").write_text("raise SystemExit\nsample_rate = 30000.\n")
    for width, samples in (0.1, 3000), (2, 60000):
        with pytest.raises(tpc.InputError, match=f"in samples: {samples} for {width} s"):
            tpc.read_sequence("spike_times.npy", bin_width=width)
    assert tpc.read_sequence("spike_times.npy", bin_width=30_000).tolist() == [[1], [1]]


def test_rebin_sums_bins_before_frames_are_chosen():
    np.save("a.npy", counts := np.random.default_rng(0).poisson(2, (23, 3)))
    sums = counts[:21].reshape(7, 3, 3).sum(1)
    same(tpc.read_sequence("a.npy", rebin=3), sums)
    same(tpc.read_sequence("a.npy", 3, rebin=3, start=1, stride=2), sums[1::2])
    assert read_clip("a.npy", rebin=3, rate=10, start=1).timeline.at([0, 1]) == pytest.approx([0.3, 0.6])


@pytest.mark.parametrize(("first", "last", "row"), [("A,", "B,3", 2), ("A,0.1", "Total,3.7", 5)])
def test_a_row_that_is_no_spike_is_refused(first, last, row):
    with pytest.raises(tpc.InputError, match=f"row {row}, column"):
        counted(f"unit,time\n{first}\nB,0.2\nC,1.3\n{last}\n")


def test_several_columns_of_an_array_tell_its_neurons_apart():
    np.save("a.npy", [[1, 1, 0.1], [1, 2, 0.2], [2, 1, 0.3], [1, 1, 1.4]])
    assert tpc.read_sequence("a.npy", bin_width=1, columns=[0, 1, 2]).tolist() == [[1, 1, 1], [1, 0, 0]]
