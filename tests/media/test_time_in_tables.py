"""A table's time puts its rows in order, splits them into series, and shows its gaps."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tpc_lightning as tpc
from tpc_lightning.reading import read_clips

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")
DAYS = [datetime(2031, 1, 25) + timedelta(at) for at in range(20)]
SPELLINGS = [
    *["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d/%m/%y", "%d %b %Y", "%d-%b-%y", "%A %B %d %Y", "%Y%m%d"],
    *["%Y/%m/%d", "%Y-%m-%dT08:00:00Z", "%Y-%m-%d 00:00:00+01:00", "%m/%d/%Y 1:05 PM", "%Y年%m月%d日", "%b %d"],
    *["%y%m%d", "%d%m%Y", "%m%d%Y", "%d.%m.%Y 00.00"],
]


def read(text, **options):
    """Each series' first channel, with None for a gap."""
    Path("a.csv").write_text(text, "utf-8")
    return series_in("a.csv", **options)


def series_in(name, **options):
    clips = read_clips(name, **options)
    assert {clip.frames.shape[1] for clip in clips} == {1}
    return [[None if value != value else value for value in clip.frames[:, 0].tolist()] for clip in clips]


def table(heading, times, values=None):
    rows = zip(times, range(len(times)) if values is None else values, strict=True)
    return f"{heading},y\n" + "".join(f"{time},{value}\n" for time, value in rows)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_are_sorted_split_and_filled_however_they_are_spelled(spelling):
    def by(order, **options):
        return read(table("date", [format(DAYS[at], spelling) for at in order], order), **options)

    rising = list(range(20))
    for order in rising, rising[::-1], np.random.default_rng(0).permutation(20).tolist():
        assert by(order) == [rising]
    assert by(rising[::-1], start=1, stride=3, columns="y") == [rising[1::3]]
    assert by(rising + rising[:9]) == [rising, rising[:9]]
    assert by(rising[:6] + rising[9:], gaps=True) == [[*rising[:6], None, None, None, *rising[9:]]]
    assert by(rising[::-1], time_column=False) == [rising[::-1]]


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("at", ["2031-Q3", "2031-Q4", "2032-Q1", "2032-Q2"]),
        ("at", ["2031-W51", "2031-W52", "2032-W01", "2032-W02"]),
        ("at", ["Nov-20", "Dec-20", "Jan-21", "Feb-21"]),
        ("at", ["Dec 30", "Dec 31", "Jan 1", "Jan 2"]),
        ("at", ["30. Mär 2031", "31. Mär 2031", "1. Apr 2031", "2. Apr 2031"]),
        ("at", ["01/11/2030", "01/12/2030", "01/01/2031", "01/02/2031"]),
        ("at", ["30/12/68", "31/12/68", "01/01/69", "02/01/69"]),
        ("at", ["2031-01-31", "2031-02-28", "2031-03-31", "2031-04-30"]),
        ("at", ["1 day", "2 days", "3 days", "4 days"]),
        ("at", ["31/12/2019 22:00", "31/12/2019 23:00", "31/12/2019 24:00", "01/01/2020 01:00"]),
        ("at", [f"2031-10-26T02:{time}:00" for time in ("00:00+02", "30:00+02", "00:00+01", "30:00+01")]),
        ("at", ["2031-10-26 01:00", "2031-10-26 02:00", "2031-10-26 02:00", "2031-10-26 03:00"]),
        ("at", ["2031-10-26 02:00", "2031-10-26 02:30", "2031-10-26 02:00", "2031-10-26 02:30", "2031-10-26 03:00"]),
        ("at", ["2031-03-30 00:00", "2031-03-30 01:00", "2031-03-30 03:00", "2031-03-30 04:00"]),
        ("time", ["23:59:58", "23:59:59", "00:00:00", "00:00:01"]),
        ("time", ["11:58 AM", "11:59 AM", "12:00 PM", "12:01 PM"]),
        ("time", ["59:58.0", "59:59.0", "00:00.0", "00:01.0"]),
        ("time", [958, 959, 1000, 1001]),
        ("time", [0.5, 0.7, 1.9, 7.25]),
        ("t", [0, 0.033, 0.067, 0.1]),
        ("month", [203011, 203012, 203101, 203102]),
        ("timestamp", [1_700_000_000_000 + 20 * at for at in range(4)]),
        ("year", [1999, 2000, 2001, 2002]),
        ("frame", [10, 20, 30, 40]),
        ("date", [123019, 123119, "010120", "010220"]),
        ("week", [201751, 201752, 201801, 201802]),
        ("date", [20103, 20104, 20111, 20112]),
        ("Date", [1871.11, 1871.12, 1872.01, 1872.02]),
        ("season", ["2010/11", "2011/12", "2012/13", "2013/14"]),
        ("time", [0, 1, 2, 3, 5, 9][1:]),
        ("timestamp,ms", ["50,0", "50,500", "51,0", "51,500"]),
        ("Date,Time,AM/PM", [f"1/31/2031,{time}" for time in ("11:30,AM", "12:00,PM", "12:30,PM", "1:00,PM")]),
        ("date,clock", ["2031-01-01,23:58", ",23:59", "2031-01-02,00:00", ",00:01"]),
        ("date,hour", ["2031-01-01,22", "2031-01-01,23", "2031-01-02,0", "2031-01-02,1"]),
        ("Year,Month,Day,Hour", ["2020,2,29,22", "2020,2,29,23", "2020,3,1,0", "2020,3,1,1"]),
        ("YY,MM,DD,hh,mm", ["99,12,31,23,40", "99,12,31,23,50", "0,1,1,0,0", "0,1,1,0,10"]),
        ("year,month", ["2030,Nov", "2030,Dec", "2031,Jan", "2031,Feb"]),
        ("year,quarter", ["2030,3", "2030,4", "2031,1", "2031,2"]),
        ("year,week", ["2020,52", "2020,53", "2021,1", "2021,2"]),
        ("year,doy", ["2020,365", "2020,366", "2021,1", "2021,2"]),
        ("month,day", ["12,30", "12,31", "1,1", "1,2"]),
        ("day,hour", ["1,22", "1,23", "2,0", "2,1"]),
        ("hour,minute", ["23,58", "23,59", "0,0", "0,1"]),
    ],
)
def test_times_in_one_column_or_several_have_no_false_gap_and_run_forward(heading, times):
    values = [3, 1, 4, 1.5, 9][: len(times)]
    assert read(table(heading, times, values)) == [values]
    if not any(str(time).startswith(",") for time in times):
        assert read(table(heading, times[::-1], values[::-1])) == [values]


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("hour", [22, 23, 0, 1, 2]),
        ("day", [29, 30, 31, 1, 2]),
        ("frame", [254, 255, 0, 1, 2]),
        ("time_ms", [310, 290, 405, 380, 300]),
    ],
)
def test_a_measured_time_or_one_that_comes_round_leaves_the_rows_as_they_are(heading, times):
    assert read(table(heading, times), columns="y") == [[0, 1, 2, 3, 4]]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("names", [["north", "mill", "south"], [101, 7, 55]])
def test_a_label_splits_the_series_in_any_order_of_the_rows(suffix, names):
    frame = pd.DataFrame({"pond": np.repeat(names, 4), "day": DAYS[:4] * 3, "depth": np.arange(12.0) ** 2})
    for rows in (
        frame,
        frame.sort_values("day", kind="stable"),
        frame.sort_values("day", ascending=False, kind="stable"),
    ):
        getattr(rows, f"to_{suffix.replace('xlsx', 'excel')}")(f"a.{suffix}", index=False)
        assert series_in(f"a.{suffix}") == frame["depth"].to_numpy().reshape(3, 4).tolist()
    assert [len(one) for one in tpc.read_sequence(f"a.{suffix}", 2)] == [2, 2, 2]


@pytest.mark.parametrize(
    "text",
    [
        "Days,y\n1,1\n2,2\n3,3\n1,4\n2,5\n3,6\n",
        "time,y\n0.01,1\n0.12,2\n0.2,3\n0.02,4\n0.1,5\n0.22,6\n",
        "frame,id,y\n0,7,1\n0,9,4\n1,7,2\n1,9,5\n2,9,6\n2,7,3\n",
        "site,year,y\na,2001,1\n,2002,2\n,2003,3\nb,2002,4\n,2003,5\n,2004,6\n",
        "site,hour,y\na,21,1\na,22,2\na,23,3\nb,21,4\nb,22,5\nb,23,6\n",
        "site,time,y\na,0:00,1\na,8:00,2\na,16:00,3\nb,0:00,4\nb,8:00,5\nb,16:00,6\n",
        "site,site_id,t,y\na,4,0,1\na,4,1,2\na,4,2,3\nb,6,0,4\nb,6,1,5\nb,6,2,6\n",
    ],
)
def test_further_tables_of_two_series(text):
    assert read(text) == [[1, 2, 3], [4, 5, 6]]


def test_two_labels_together():
    rows = [(store, item, day) for day in range(3) for store in "ab" for item in "xy"]
    text = table("store,item,day", [",".join(map(str, row)) for row in rows], [at**2 for at in range(12)])
    assert read(text) == [[at**2 for at in range(first, 12, 4)] for first in range(4)]


@pytest.mark.parametrize("days", [[0, 1, 1, 2, 3], [0, 1, 2, 3, 2, 3, 4], [0, 0, 1, 1, 2, 2]])
def test_other_repeated_times_are_refused(days):
    text = table("date", [DAYS[at].date() for at in days])
    with pytest.raises(tpc.InputError, match=r"the time '2031-01-2\d' in the rows \d and \d.*time_column to false"):
        read(text)
    assert read(text, time_column=False) == [list(range(len(days)))]


def test_a_count_completes_a_coarse_clock_and_a_constant_date_is_none():
    assert read(table("time,sample", [f"10:00:0{at // 2},{at}" for at in range(6)], [5, 3, 8, 1, 9, 2])) == [
        [5, 3, 8, 1, 9, 2]
    ]
    assert read(table("date", ["2031-01-01"] * 3, [5, 3, 8])) == [[5, 3, 8]]


def test_a_gap_is_refused_unless_it_is_taken_or_not_wanted():
    text = table("date", [DAYS[at].date() for at in (0, 1, 2, 5, 6, 7)])
    with pytest.raises(tpc.InputError, match=r"skips 2 steps .* row 4 \(2031-01-27\) and row 5; set gaps"):
        read(text)
    assert read(text, length=3) == [[0, 1, 2]] and read(text, start=5) == [[3, 4, 5]]
    with pytest.raises(tpc.InputError, match=r"skips 36,\d+ steps.*correct the time"):
        read(text + "2131-01-01,6\n", gaps=True)


@pytest.mark.parametrize("jitter", [0.01, 0.1, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_jitter_and_a_late_burst_are_no_gaps_but_a_lost_row_is(jitter, seed):
    times = np.arange(300) + np.random.default_rng(seed).uniform(-jitter, jitter, 300)
    times[50:53] = 52.3, 52.4, 52.5
    kept = [at for at in range(300) if at not in (200, 201)]
    assert read(table("time", times / 30)) == [list(range(300))]
    assert read(table("time", times[kept] / 30, kept), gaps=True) == [[at if at in kept else None for at in range(300)]]


def test_a_business_calendar_skips_weekends_and_holidays():
    days = pd.bdate_range("2031-01-06", periods=40)
    for left_out, gaps in ([], 0), ([9, 10], 0), ([16, 17, 18], 0), (range(20, 25), 5):
        [values] = read(table("date", days.delete(list(left_out)).date), gaps=True)
        assert (len(values), values.count(None)) == (40 - len(left_out) + gaps, gaps)


def test_months_and_years_that_are_left_out():
    months = pd.date_range("2001", periods=120, freq="MS")
    [values] = read(table("date", months.delete(range(30, 90)).strftime("%d/%m/%Y")), gaps=True)
    assert values == [*range(30), *[None] * 60, *range(30, 60)]


def test_dates_whose_order_of_day_and_month_nothing_settles_are_refused():
    with pytest.raises(tpc.InputError, match="whose day and month no other row tells apart"):
        read(table("date", ["03/05/2031", "01/09/2031", "07/02/2031", "04/04/2031"]))


def test_a_clock_with_no_header_and_one_with_any_name():
    values = np.random.default_rng(0).normal(size=50).round(3).tolist()
    bare = table("", (np.arange(50) / 30).round(3), values).partition("\n")[2]
    assert read(bare) == [values]
    assert tpc.read_sequence("a.csv", time_column=False).shape == (50, 2)
    assert read(table("uhr", [3, 1, 2], [30, 10, 20]), time_column="uhr") == [[10, 20, 30]]


def test_the_times_may_be_a_data_frames_index():
    pd.DataFrame({"y": [3.0, 2, 1, 0]}, index=[DAYS[at] for at in (4, 2, 1, 0)]).to_parquet("a.parquet")
    assert series_in("a.parquet", gaps=True) == [[0, 1, 2, None, 3]]


def test_first_rows_with_no_values_are_gaps_and_no_titles():
    assert read(
        "site,date,y\n" + "".join(f"a,{day.date()},{y}\n" for day, y in zip(DAYS, ["", 2, 3, 5], strict=False)),
        gaps=True,
    ) == [[None, 2, 3, 5]]


def test_unasked_blank_rows_are_gaps_only_within_a_table_that_has_no_clock():
    assert read("y,\n,\n4,\n,\n6,\n5,\n,\n,\n", gaps="auto") == [[4, None, 6, 5]]
    assert read("t,y\n0,4\n,\n1,6\n2,5\n,\n", gaps="auto") == [[4, 6, 5]]
    assert read("y\n\n4\n\n6\n\n5\n\n", gaps="auto") == [[4, 6, 5]]


@pytest.mark.parametrize("fill", [-9999, -999.9, 9999, -99, 1e20, -32768])
def test_a_fill_value_is_a_gap_where_gaps_are_taken(fill):
    text = table("t", range(5), [11.5, fill, 14, 12, fill])
    assert read(text, gaps="auto") == [[11.5, None, 14, 12, None]]
    assert read(text) == [[11.5, fill, 14, 12, fill]]


def test_a_measurement_that_is_spelled_like_a_fill_value_stays():
    assert read(table("t", range(4), [1012, 999, 1003, 1020]), gaps="auto") == [[1012, 999, 1003, 1020]]


@pytest.mark.parametrize("typed", ["North", "north ", "north.", "\uff4eorth"])
def test_a_label_that_was_typed_otherwise_is_the_same(typed):
    assert read(f"site,t,y\n{typed},0,1\nnorth,1,2\nnorth,2,3\nmill,0,4\nmill,1,5\nmill,2,6\n") == [
        [1, 2, 3],
        [4, 5, 6],
    ]
    assert read("site,t,y\na,0,1\nA,0,4\na,1,2\nA,1,5\na,2,3\nA,2,6\n") == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("times", [["2031-01-01", "2031-01-02", "2031-01-03", "2031-01-04"], None])
@pytest.mark.parametrize("cell", ["about 11", "NaN", ""])
def test_a_faulty_first_row_that_starts_with_a_label_is_no_header(times, cell):
    heading, rows = ("site,day", [f"north,{time}" for time in times]) if times else ("site", ["north"] * 4)
    with pytest.raises(tpc.InputError, match="row 2, column 'y'"):
        read(table(heading, rows, [cell, 12, 19, 14]))


@pytest.mark.parametrize(("rate", "digits"), [(60, 2), (75, 2), (90, 2), (30, 2), (600, 3), (750, 3)])
def test_rounded_times_have_no_gaps_but_those_of_lost_rows(rate, digits):
    times, kept = (np.arange(600) / rate).round(digits), [at for at in range(600) if not 300 <= at < 320]
    assert read(table("time", times)) == [list(range(600))]
    [values] = read(table("time", times[kept], kept), gaps=True)
    assert values[:300] == kept[:300] and values[-280:] == kept[300:] and abs(values.count(None) - 20) <= 1


def test_a_clock_of_twelve_hours_and_a_time_that_cannot_be_read():
    assert read(table("date,time", [f"2031-01-01,{hour}:00" for hour in (11, 12, 1, 2)])) == [[0, 1, 2, 3]]
    hours = [f"2031-01-0{day} {hour:02}:00" for day in (1, 2) for hour in [12, *range(1, 12)] * 2]
    assert read(table("time", hours)) == [list(range(48))]
    assert read(table("Month", ["1-11", "1-12", "2-01"], [5, 3, 8])) == [[5, 3, 8]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("date,hour,min,max\n2031-01-01,1,4,9\n2031-01-01,2,7,8\n2031-01-01,3,5,7\n", ["min", "max"]),
        ("hour,mm,warmth\n1,0,9\n2,7,8\n3,5,7\n", ["mm", "warmth"]),
        ("kcal,minutes\n9,30\n1,45\n4,25\n3,35\n8,40\n", ["kcal", "minutes"]),
        ("time,cells\n0,10\n1.5,10\n4,35\n9,80\n", ["cells"]),
    ],
)
def test_measurements_with_the_names_of_times_stay_data(text, names):
    Path("a.csv").write_text(text)
    [clip] = read_clips("a.csv")
    assert clip.columns == names and clip.frames.tolist() == pd.read_csv("a.csv")[names].to_numpy().tolist()


def test_a_fill_value_among_zeros_is_a_gap():
    assert read(table("t", range(4), [0, -9999, 0, 0]), gaps=True) == [[0, None, 0, 0]]
