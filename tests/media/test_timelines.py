"""Frames get their times from a rate, a bin width or a table's column."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from tpc_lightning import InputError
from tpc_lightning.reading import read_clip
from tpc_lightning.reading.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")
START = datetime(2024, 1, 1)


def table(heading, cells, separator=","):
    rows = [f"{cell}{separator}{at % 7}" for at, cell in enumerate(cells)]
    Path("a.csv").write_text("\n".join([f"{heading}{separator}value", *rows]))
    return "a.csv"


@pytest.mark.parametrize("rows", [30, 25_000])  # a long table is parsed in another way
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_uneven_times_follow_the_chosen_rows(rows, separator, mark):
    times = np.cumsum(np.random.default_rng(0).exponential(size=rows) + 0.1).round(2)
    path = table("time (ms)", [f"{time:.2f}".replace(".", mark) for time in times], separator)
    timeline = read_clip(path, start=3, stride=2).timeline
    np.testing.assert_allclose(timeline.at(range(len(times[3::2]))), times[3::2])
    assert (timeline.title, timeline.step) == ("time (ms)", None)


@pytest.mark.parametrize(
    ("form", "rows"), [("%Y-%m-%dT%H:%MZ", 25_000), ("%Y-%m-%d %H:%M", 40), ("%d.%m.%Y %H:%M", 40)]
)
def test_dates_become_the_time_since_the_first(form, rows):
    dates = [format(START + timedelta(hours=6 * at), form) for at in range(rows)]
    timeline = read_clip(table("when", dates)).timeline
    assert (timeline.title, timeline.step) == (f"time (days) since {dates[0]}", 0.25)


def test_the_index_of_a_data_frame_has_the_times():
    import pyarrow.parquet

    dates = [START + timedelta(seconds=at / 2) for at in range(9)]
    pyarrow.parquet.write_table(pyarrow.table({"date": dates, "value": np.arange(9.0) % 2}), "a.parquet")
    assert read_clip("a.parquet", stride=2).timeline.at(range(5)).tolist() == [0, 1, 2, 3, 4]


def test_only_rising_times_are_taken_unasked():
    assert read_clip(table("time", [1, 3.5, 2, 9])).timeline is None
    assert read_clip("a.csv", time_column="time").timeline.at(range(4)).tolist() == [1, 2, 3.5, 9]
    with pytest.raises(InputError, match="no times that rise"):
        read_clip(table("time", [4, 4, 4]), time_column="time")
    assert read_clip(table("clock", [1, 3, 5, 7])).timeline is None
    assert read_clip("a.csv", time_column="clock").timeline.step == 2


def test_a_blank_row_lies_between_its_neighbours():
    Path("a.csv").write_text("t,value\n1,5\n2,6\n,\n4,5\n")
    assert read_clip("a.csv", gaps=True, columns="value").timeline.at(range(4)).tolist() == [1, 2, 3, 4]


def test_a_rate_and_a_bin_width_count_the_frames_that_are_left_out():
    np.save("a.npy", np.eye(20))
    assert read_clip("a.npy", rate=10, start=5, stride=2).timeline.at([0, 1]) == pytest.approx([0.5, 0.7])
    Path("spikes.csv").write_text("neuron,time\n1,-0.7\n2,0.3\n1,2.2\n")
    assert read_clip("spikes.csv", bin_width=0.5, start=1).timeline.at([0, 1]) == pytest.approx([-0.5, 0])


def test_time_goes_on_beyond_the_known_frames():
    timeline = Timeline("t", [np.array([1.0, 2, 5])])
    assert timeline.at([-1, 1.5, 4]).tolist() == [-1, 3.5, 9]
    assert timeline.from_frame(2).at([0, 1]).tolist() == [5, 7]
