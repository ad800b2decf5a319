"""The plots of a trace, their times and covariates, and the formats of all plots."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import binned_statistic, binned_statistic_2d, zscore

import tpc_lightning as tpc
from tests.runs import last_checkpoint, only_run
from tpc_lightning.datamodules import SeriesDataModule
from tpc_lightning.plots.lines import draw_forecast
from tpc_lightning.plots.tuning import binned_means

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")
RANDOM = np.random.default_rng(0)
TIMES, FRAMES, PLACES = 5 + np.arange(120) / 4, RANDOM.normal(size=(120, 3)), RANDOM.random((120, 2))
PLACES[[10, 12], 0] = np.nan


@pytest.fixture
def network():
    return tpc.TPC((3,), [5], "tanh", inference_steps=2)


@pytest.fixture
def table():
    """The memory reads a, b and c. A blank row is no frame, and x has empty cells."""
    rows = [",".join(map(str, row)).replace("nan", "") for row in np.c_[TIMES, FRAMES, PLACES]]
    Path("a.csv").write_text("\n".join(["time (s),a,b,c,$x^,y", *rows[:30], ",,,,,", *rows[30:]]))
    return "a.csv"


@pytest.fixture
def plotted(command, network, monkeypatch):
    """Runs `trace` with a network of the columns a, b and c, and returns the figure that it would write."""
    network.preprocessing, figures = {"columns": ["a", "b", "c"]}, []
    tpc.save(network, "net.ckpt")
    monkeypatch.setattr("tpc_lightning.plots.writing.write_plot", lambda path, figure: figures.append(figure))
    return lambda *args: command("trace", "net.ckpt", *args, "--out=a.pdf") and figures[-1]


def activity(network, rows=slice(None)):
    return tpc.trace(network, FRAMES[rows]).activities[0][0].double().numpy()


def texts(path):
    return re.findall(r"<text[^>]*>([^<]+)<", Path(path).read_text())


def test_tuning_takes_an_unread_column_at_the_traced_rows(network, table, plotted):
    rows = slice(4, 104, 2)
    figure = plotted(
        table, "--plot=tuning", "--by=$x^", "--bins=4", "--start=4", "--stride=2", "--length=50", "--skip=2"
    )
    known = ~np.isnan(x := PLACES[rows, 0][2:])
    expected = binned_statistic(x[known], activity(network, rows)[2:][known].T, bins=4).statistic
    for axis in figure.axes:
        unit = int(re.search(r"\d+", axis.get_title())[0])
        np.testing.assert_allclose(axis.lines[-1].get_ydata(), expected[unit], atol=1e-6)
    assert (len(figure.axes), figure.get_supxlabel()) == (5, "$x^")


def test_a_rate_map_has_the_first_covariate_across(network, table):
    traced, known = tpc.trace(network, FRAMES), ~np.isnan(PLACES[:, 0])
    expected = binned_statistic_2d(*PLACES[known].T, activity(network)[known, 3], bins=3).statistic
    np.savez("a.npz", x=PLACES[:, 0], y=PLACES[None, :, 1])
    for source, by in [
        (traced, PLACES),
        (traced, {"x": PLACES[:, 0], "y": list(PLACES[:, 1])}),
        (traced.with_table(table), ["$x^", "y"]),
        (traced.with_table("a.npz"), ["x", "y"]),
        (traced.with_table({"x": PLACES[:, 0].repeat(2), "y": PLACES[:, 1].repeat(2)}, stride=2), ["x", "y"]),
    ]:
        np.testing.assert_allclose(source.plot_tuning(by, bins=3, units=[3]).axes[0].images[0].get_array(), expected.T)


def test_a_blank_row_is_no_frame_where_the_clock_skips_nothing(table, plotted):
    dots = plotted(table, "--plot=path", "--by=y", "--gaps").axes[0].collections[-1]
    np.testing.assert_allclose(dots.get_array().filled(np.nan), PLACES[:, 1])


def test_a_second_table_gives_an_array_its_covariates_and_times(table, plotted):
    np.save("a.npy", FRAMES)
    for by, expected in ([], TIMES), (["--by=y"], PLACES[:, 1]):
        dots = plotted("a.npy", "--plot=path", f"--table={table}", "--stride=3", *by).axes[0].collections[-1]
        np.testing.assert_allclose(dots.get_array(), expected[::3])


def test_sequences_share_a_covariate_or_have_their_own(network):
    traced, own = tpc.trace(network, [FRAMES[:5], FRAMES[5:8]]), [np.arange(5), np.arange(3)]
    for by in own, np.concatenate(own), np.arange(5), np.tile(np.arange(5), (2, 1)):
        assert traced.plot_path(by, skip=1).axes[0].collections[-1].get_array().tolist() == [1, 2, 3, 4, 1, 2]


def test_the_raster_shows_the_second_half_at_its_times(network, table, plotted):
    figure = plotted(table, "--plot=raster", "--skip=20", "--window=10")
    course, lags = figure.axes[:2]
    shown, expected = course.images[0].get_array(), zscore(activity(network)[70:]).T
    np.testing.assert_allclose(shown[shown[:, 0].argsort()], expected[expected[:, 0].argsort()], atol=1e-5)
    assert course.get_xlim() == (TIMES[70] - 0.125, TIMES[-1] + 0.125) and lags.get_xlim() == (-1.375, 1.125)
    assert "first half" in figure.get_suptitle() and course.get_xlabel() == "time (s)"
    assert "3 even trials" in tpc.trace(network, FRAMES.reshape(5, 24, 3)).plot_raster().get_suptitle()


def test_the_surprise_goes_by_time_if_that_is_known_and_else_by_the_files_frames(network, table, plotted):
    np.save("a.npy", FRAMES)
    numbers = np.arange(120)
    for args, times in ([table], TIMES), (["a.npy", "--rate=8"], numbers / 8), (["a.npy"], numbers):
        np.testing.assert_allclose(plotted(*args, "--start=3", "--stride=2").axes[0].lines[0].get_xdata(), times[5::2])
    in_python = tpc.trace(network, FRAMES).with_rate(4, start=5).plot()
    np.testing.assert_allclose(in_python.axes[0].lines[0].get_xdata(), TIMES[1:])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--plot=raster", "add --out"),
        ("--plot=tuning --out=a.svg", "add --by"),
        ("--by=y --out=a.svg", "set --plot to tuning or path"),
        ("--plot=path --by=z --out=a.svg", "no column 'z'; choose from time (s), a"),
        ("--plot=path --by=y,a --out=a.svg", "give one"),
        ("--plot=tuning --by=y,a,b --out=a.svg", "two for rate maps"),
        ("--plot=path --by=y --table=short.csv --out=a.svg", "y has 2 values, but the trace has 120 frames"),
        ("--plot=raster --layer=1 --out=a.svg", "counts from 0"),
        ("--rate=0 --out=a.svg", "above 0"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(command, table, plotted, flags, message):
    Path("short.csv").write_text("y\n1\n2\n")
    assert message in command("trace", "net.ckpt", table, *flags.split(), status=2).err


def test_covariates_that_do_not_fit_are_refused(network):
    traced = tpc.trace(network, FRAMES)
    for by, message in ("y", "with_table"), (np.zeros((120, 3)), "3 covariates"), (np.zeros((120, 2, 2)), "shape"):
        with pytest.raises(tpc.InputError, match=message):
            traced.plot_tuning(by)
    with pytest.raises(tpc.InputError, match="from 0 to 4"):
        traced.plot_tuning(TIMES, units=[5])


@pytest.mark.plots
def test_text_stays_text_and_a_figure_can_be_edited(network):
    figure = tpc.trace(network, FRAMES).plot_path({"$x^ µ": TIMES})
    figure.axes[0].set_title("Mine")
    for name in "a.svg", "a.pdf":
        figure.savefig(name)
    assert isinstance(figure, Figure) and {"Mine", "$x^ µ"} <= set(texts("a.svg"))
    assert b"/FontFile2" in (pdf := Path("a.pdf").read_bytes()) and b"/Type3" not in pdf


@pytest.mark.plots
def test_sheets_of_pictures_and_receptive_fields_have_real_text_too():
    memory = tpc.TPC((6, 6))
    assert {"truth", "offline", "cue"} <= set(texts(tpc.recall(memory, torch.rand(3, 6, 6)).save("a.svg")))
    tpc.plot_weights(memory, count=4).savefig("b.svg")
    assert texts("b.svg")[0].startswith("Inputs of pixels")


@pytest.mark.slow
def test_a_run_keeps_its_figures_in_the_datas_time(command, table, monkeypatch):
    fit = "fit", "--config=series", f"--data.path={table}", "--data.columns=[a,b]", "--trainer.max_epochs=2"
    monkeypatch.setenv("TPC_PLOT_FORMATS", "eps")
    assert "choose one of pdf, svg, pickle" in command(*fit, "--trainer.default_root_dir=refused", status=2).err
    monkeypatch.setenv("TPC_PLOT_FORMATS", "pickle")
    command(*fit, "--model.memory.hidden=[4]", "--data.stride=2", "--data.horizons=[1]")
    pictures = [path for path in only_run().rglob("*.png") if "wandb" not in path.parts]
    figures = {path.stem: pickle.loads(path.with_suffix(".pickle").read_bytes()) for path in pictures}
    assert {"curves", "weights", "states", "mse_by_position"} <= set(figures)
    np.testing.assert_allclose(figures["forecast"].axes[-1].lines[0].get_xdata(), TIMES[::2][48:])
    np.testing.assert_allclose(figures["val-epoch-00002"].axes[0].lines[0].get_xdata(), np.arange(48) / 2)
    recalled = tpc.recall(tpc.load(last_checkpoint()), FRAMES[:9, :2]).plot()
    assert recalled.axes[-1].get_xlabel() == "time (s) since the first frame"


@pytest.mark.slow
@pytest.mark.plots
@pytest.mark.usefixtures("brief_gru")
def test_the_calcium_recording_gives_a_sorted_raster(command, shared):
    path = shared / "data" / "recordings" / "MackeviciusData.mat"
    command(
        "fit", "--config=spikes", f"--data.path={path}", "--data.key=NEURAL", "--data.time_axis=1", "--data.rate=30"
    )
    for name in "raster.pdf", "raster.svg":
        command("trace", last_checkpoint(), path, "--plot=raster", f"--out={name}")
    assert Path("raster.pdf").read_bytes().startswith(b"%PDF") and "time (s)" in texts("raster.svg")


def test_a_covariate_with_two_values_has_its_points_at_those(network, plotted):
    licks = np.arange(120) % 3 == 0
    rows = (",".join(map(str, row)) for row in np.c_[FRAMES, licks])
    Path("a.csv").write_text("\n".join(['a,b,c,"lick (0,1)"', *rows]))
    axis = plotted("a.csv", "--plot=tuning", "--by=lick (0,1)").axes[0]
    unit = activity(network)[:, int(re.search(r"\d+", axis.get_title())[0])]
    expected = [[0, unit[~licks].mean()], [1, unit[licks].mean()]]
    np.testing.assert_allclose(axis.lines[-1].get_xydata(), expected, atol=1e-6)


def test_moments_are_listed_with_their_times_and_a_cut_overview_says_so(command, network, table, plotted):
    frame, time = re.search(r"1\. frame (\d+),.* at time \(s\) (\S+)", command("trace", "net.ckpt", table).out).groups()
    assert float(time) == TIMES[int(frame)]
    assert "first 600 of 720 frames" in tpc.trace(network, np.tile(FRAMES, (6, 1))).plot_states().axes[1].get_title()


def test_mistakes_with_columns_get_their_own_fixes(command, plotted):
    rows = (f"{a},{b},{c},{at if at != 7 else 'left'}" for at, (a, b, c) in enumerate(FRAMES))
    Path("a.csv").write_text("\n".join(["a,b,c,zone", *rows]))
    for name, fix in {"zone": "categories as 0, 1", "zoen": "Did you mean zone?"}.items():
        assert fix in command("trace", "net.ckpt", "a.csv", "--plot=path", f"--by={name}", "--out=a.pdf", status=2).err
    assert "as in '[a,b]'" in command("fit", "--config=series", "--data.path=a.csv", "--data.columns=a,b", status=2).err


def test_a_recording_with_more_channels_than_frames_must_name_its_axis_of_time():
    np.save("wide.npy", RANDOM.normal(size=(70, 90)))
    assert [len(SeriesDataModule("wide.npy", time_axis=axis).recordings[0].frames) for axis in (0, 1)] == [70, 90]
    with pytest.raises(tpc.InputError, match=r"70 rows of 90 values.*time_axis"):
        assert SeriesDataModule("wide.npy").recordings


def test_rate_maps_have_a_bin_for_each_whole_number_and_take_a_pair():
    places = torch.cartesian_prod(torch.arange(6.0), torch.arange(8.0))
    means = binned_means(places.sum(1, keepdim=True), places, 20).means
    assert torch.equal(means[0], places.sum(1).view(6, 8).double())
    assert binned_means(places, places, (3, 4)).means.shape == (2, 3, 4)


@pytest.mark.parametrize("errors", [[0.8, 0.9], [0.15, 0.7], [0.02, 0.3], [1e-3, 0.5]])
def test_a_forecasts_errors_have_several_labelled_ticks(errors):
    axis = draw_forecast({"forecast": errors}, 0, torch.rand(5), {1: torch.rand(5)}, "x", "held-out", True).axes[0]
    assert sum(axis.get_ylim()[0] <= tick <= axis.get_ylim()[1] for tick in axis.get_yticks()) >= 2
