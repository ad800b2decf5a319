"""Lining covariates up with frames, by their clocks or their rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import tpc_lightning as tpc
from tpc_lightning.reading.binning import Kind, in_bins
from tpc_lightning.reading.timeline import SECONDS, Timeline
from tpc_lightning.results.covariates import Frames, SideTable, covariates_of


def test_samples_are_averaged_in_their_bins_and_angles_as_angles():
    times, starts = np.array([0, 0.5, 1, 1.5, 2, 9]), np.array([-1.0, 0, 1, 4])
    np.testing.assert_allclose(in_bins(times, 2 * times, starts, 1, Kind()), [np.nan, 0.5, 2.5, np.nan])
    angles = np.array([350, 20, 100, np.nan, 0, 0])
    np.testing.assert_allclose(in_bins(times, angles, starts, 1, Kind(True)), [np.nan, 5, 100, np.nan])
    np.testing.assert_allclose(in_bins(times, angles, np.array([0.15]), 0.2, Kind(True)), [5])  # between two samples
    np.testing.assert_allclose(in_bins(times, np.arange(6.0), starts + 0.1, 1, Kind(labels=True)), [np.nan, 1, 3, 4])


def write_nwb(times, values):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("made up", "one", pd.Timestamp(0, tz="UTC").to_pydatetime())
    file.add_acquisition(pynwb.TimeSeries(name="speed", data=values, unit="m/s", timestamps=times))
    with pynwb.NWBHDF5IO("saved.nwb", "w") as writer:
        writer.write(file)


SAVINGS = {
    "table": (lambda t, x: pd.DataFrame({"time": t, "speed": x}).to_csv("saved.csv", index=False), "speed"),
    "columns": (lambda t, x: scipy.io.savemat("saved.mat", {"speed": np.c_[t, x]}), "speed"),
    "rows": (lambda t, x: scipy.io.savemat("saved.mat", {"speed": np.c_[t, 0 * x, x].T}), "speed:2"),
    "struct": (lambda t, x: scipy.io.savemat("saved.mat", {"run": {"t": t, "speed": x}}), "run.speed"),
    "arrays": (lambda t, x: np.savez("saved.npz", time=t, speed=x), "speed"),
    "nwb": (write_nwb, "speed"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_covariate_goes_by_its_own_clock(saving):
    times, (write, name) = np.arange(100.5, 130, 0.025), SAVINGS[saving]
    write(times, np.sin(times))
    frames = Frames([300], Timeline.even(SECONDS, 100, 0.1))
    [found] = covariates_of(name, SideTable.of(next(Path().glob("saved.*")), {}), frames, Kind()).values()
    assert found.values[0][:5].isnan().all()
    np.testing.assert_allclose(found.values[0][5:], np.sin(times).reshape(-1, 4).mean(1), atol=1e-9)


def test_as_many_rows_on_a_later_clock_go_by_the_clock():
    times = 3 + np.arange(100) / 10
    frames, table = (
        Frames([100], Timeline.even(SECONDS, 0, 0.1)),
        SideTable.of({"t": times, "x": times}, {"time_column": "t"}),
    )
    [found] = covariates_of("x", table, frames, Kind()).values()
    np.testing.assert_allclose(found.values[0][30:], times[:70])


@pytest.mark.parametrize(("start", "length"), [(0, 200), (400, 100)])
def test_a_table_that_a_length_cuts_to_as_many_rows_still_goes_by_its_clock(start, length):
    times = np.arange(0, 60, 1 / 30)
    pd.DataFrame({"time": times, "clock": times}).to_csv("camera.csv", index=False)
    frames = Frames([length], Timeline.even(SECONDS, start / 10, 0.1))
    [found] = covariates_of(
        "clock", SideTable.of("camera.csv", {"start": start, "length": length}), frames, Kind()
    ).values()
    np.testing.assert_allclose(found.values[0], (start + np.arange(length)) / 10 + 1 / 30, atol=1e-6)


def test_a_table_with_a_row_for_each_frame_and_a_later_clock_is_ambiguous():
    pd.DataFrame({"time": 7 + np.arange(100) / 10, "row": np.arange(100) ** 2}).to_csv("late.csv", index=False)

    def last_value(**reading):
        frames = Frames([100], Timeline.even(SECONDS, 0, 0.1))
        return covariates_of("row", SideTable.of("late.csv", reading), frames, Kind())["row"].values[0][-1]

    with pytest.raises(tpc.InputError, match="7 later"):
        last_value()
    assert (last_value(time_column=False), last_value(time_column="time")) == (99**2, 29**2)


def test_a_label_holds_until_the_next_change_but_not_across_lost_samples():
    times, kind = np.array([0, 1, 2, 3, 50, 51.0]), Kind(labels=True)
    assert in_bins(times, np.array([0, 1, 0, 1, 0, 1.0]), np.array([20.0]), 1, kind) == 1
    sampled = in_bins(times, np.array([0, 0, 1, 1, 0, 0.0]), np.array([3, 20.0, 50]), 1, kind)
    np.testing.assert_array_equal(sampled, [1, np.nan, 0])
