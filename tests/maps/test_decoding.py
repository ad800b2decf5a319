"""Decoding from states, covariates with clocks of their own, and co-smoothing."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GroupKFold, KFold
from sklearn.svm import SVR

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics
from tpc_lightning.baselines import regression
from tpc_lightning.plots.lines import draw_forecast
from tpc_lightning.plots.state_plots import in_two_dimensions
from tpc_lightning.plots.states import States
from tpc_lightning.plots.tuning import binned_means
from tpc_lightning.reading.binning import Kind, in_bins
from tpc_lightning.reading.timeline import SECONDS, Timeline
from tpc_lightning.results import decoders
from tpc_lightning.results.co_smoothing import hidden_channels, inferred_channels
from tpc_lightning.results.covariates import Frames, SideTable, covariates_of
from tpc_lightning.results.untrained import untrained_twin
from tpc_lightning.runs.config import RunConfig

BINS, CELLS, LEARNED = 1500, 12, 1200
RANDOM = np.random.default_rng(0)
ANGLE = RANDOM.normal(0.1, 0.15, BINS).cumsum() % math.tau
RATES = 0.1 + 4 * np.exp(2 * np.cos(ANGLE[:, None] - np.linspace(0, math.tau, CELLS, endpoint=False)) - 2)
COUNTS = torch.tensor(RANDOM.poisson(RATES)).float()


@pytest.fixture(scope="module")
def cells():
    memory = tpc.MapTPC((CELLS,), 20, likelihood="poisson", seed=1)
    tpc.memorize(memory, COUNTS[:LEARNED])
    return memory


@pytest.fixture(autouse=True)
def _few_widths(monkeypatch):
    monkeypatch.setattr(decoders, "_WIDTHS", (0, 2))


def degrees_off(decoded, truth):
    return np.median(np.abs(np.angle(np.exp(1j * (decoded - truth)), deg=True)))


def test_an_angle_is_decoded_in_degrees_beside_both_controls(cells):
    result = tpc.decode(cells, COUNTS, ANGLE, circular=True)
    assert list(result.errors) == ["memory", "untrained", "smoothed"] and 80 < result.chance < 100
    for key, error in result.errors.items():
        assert 2 < error == pytest.approx(degrees_off(result.decoded[key][:, 0], ANGLE)) and error < 15
    assert result.was_learned[: LEARNED - 8].all() and not result.was_learned[LEARNED:].any()
    new = ~result.was_learned
    assert result.errors_on_new_frames["memory"] == pytest.approx(
        degrees_off(result.decoded["memory"][new, 0], ANGLE[new])
    )
    in_degrees = tpc.decode(cells, COUNTS, np.degrees(ANGLE) - 180, circular=True)
    assert in_degrees.errors == pytest.approx(result.errors, rel=1e-3) and in_degrees.decoded["memory"].min() < -170


def test_a_given_estimator_on_given_folds_is_a_plain_regression(cells, monkeypatch):
    monkeypatch.setattr(decoders, "_WIDTHS", (0,))
    place, split = np.c_[np.cos(ANGLE), np.sin(ANGLE)], np.repeat([[0, 1, 2], [2, 0, 1]], BINS // 3, 1)
    result = tpc.decode(cells, COUNTS, place, folds=split, estimator=LinearRegression())
    roots, missed = np.c_[COUNTS.double().sqrt(), np.ones(BINS)], []
    for row in split:
        weights = np.linalg.lstsq(roots[row == 0], place[row == 0])[0]
        missed += list(np.linalg.norm(roots[row == 2] @ weights - place[row == 2], axis=1))
    assert result.errors["smoothed"] == pytest.approx(np.median(missed), rel=1e-4)
    assert np.isnan(result.decoded["memory"][BINS // 3 : 2 * BINS // 3]).all()


def test_nothing_of_a_scored_frames_value_reaches_its_decoder(cells):
    folds, changed = [(range(1000), range(1000, BINS))], np.r_[ANGLE[:1000], RANDOM.permutation(ANGLE[1000:])]
    one, other = (tpc.decode(cells, COUNTS, values, circular=True, folds=folds) for values in (ANGLE, changed))
    for key in one.errors:
        np.testing.assert_array_equal(one.decoded[key], other.decoded[key])
        assert other.errors[key] > 70


def test_words_are_labels_and_trials_stay_whole(cells):
    sides = np.where(math.pi > ANGLE, "left", "right").astype(object)
    sides[::50] = None
    result = tpc.decode(cells, COUNTS, sides)
    assert result.errors["memory"] < 0.1 < 0.4 < result.chance and np.isnan(result.decoded["memory"][::50]).all()
    assert set(pd.read_csv(result.save("decoded.csv"))["covariate from memory"].dropna()) == {"left", "right"}
    trials = COUNTS[:600].view(20, 30, CELLS) + 5 * (torch.arange(20) % 2)[:, None, None]
    assert tpc.decode(cells, trials, np.arange(20) % 2, labels=True).errors["smoothed"] == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"folds": [(range(900), range(800, BINS))]}, "both fits to and scores frame 800"),
        ({"folds": np.zeros(7)}, "folds has the shape"),
        ({"covariate": ANGLE[:-5]}, "1,495 values"),
        ({"covariate": np.ones(BINS)}, "same value"),
        ({"covariate": 100 * ANGLE, "circular": True}, "its period"),
        ({"covariate": ANGLE[::2], "times": 100.0 * np.arange(0, BINS, 2), "rate": 10}, "one unit"),
        ({"covariate": ANGLE[::2], "times": np.arange(0, BINS, 2) / 10}, "give the frames' rate"),
        ({"memory": tpc.TPC((CELLS,))}, "no hidden states"),
    ],
)
def test_what_cannot_be_decoded_is_refused(cells, settings, words):
    with pytest.raises(tpc.InputError, match=words):
        tpc.decode(**{"memory": cells, "sequences": COUNTS, "covariate": ANGLE / 2} | settings)


def test_folds_that_shuffle_frames_get_a_caution(cells):
    with pytest.warns(tpc.Caution, match="too low"):
        tpc.decode(cells, COUNTS, ANGLE, circular=True, folds=KFold(2, shuffle=True, random_state=0))


MEMORIES = {
    "map": lambda: tpc.MapTPC((CELLS,), 6, likelihood="poisson", seed=3),
    "leaky": lambda: tpc.TPC(
        (CELLS,), [5], recurrence="leaky", decoder="affine", likelihood="poisson", feedback=True, seed=3
    ),
    "deep": lambda: tpc.DeepTPC((CELLS,), 4, 2, seed=3),
    "gru": lambda: tpc.RNN((CELLS,), 5, seed=3),
    "kalman": lambda: tpc.Kalman((CELLS,), 2, seed=3),
}


@pytest.mark.parametrize("kind", MEMORIES)
def test_the_untrained_network_is_the_one_after_no_epochs(kind):
    frames, learning = COUNTS[:60], {"rule": "adam"} if kind == "leaky" else {}
    tpc.memorize(memory := MEMORIES[kind](), frames, 0, **learning)
    before = tpc.trace(memory, frames).activities
    tpc.memorize(memory, frames, 1, **learning)
    torch.testing.assert_close(tpc.trace(untrained_twin(memory, memory.batch_of(frames)), frames).activities, before)
    assert not torch.allclose(tpc.trace(memory, frames).activities[0], before[0])
    assert tpc.decode(memory, COUNTS[:100], ANGLE[:100], circular=True, folds=2).learned_share < 0.7


@pytest.mark.parametrize("kind", MEMORIES)
def test_hidden_channels_do_not_reach_inference(kind):
    tpc.memorize(memory := MEMORIES[kind](), COUNTS[:60], 1, **{"rule": "adam"} if kind == "leaky" else {})
    hidden, others = hidden_channels(CELLS, 0.25), [COUNTS[:90].clone() for _ in range(2)]
    assert hidden.nonzero().flatten().tolist() == [1, 5, 9]
    others[0][60:, hidden], others[1][60:, 0] = 7, 7
    plain, same, different = (inferred_channels(memory, one, None, 60, hidden) for one in [COUNTS[:90], *others])
    assert plain.shape == (30, 3) and torch.equal(plain, same) and not torch.equal(plain, different)


def test_the_regression_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(regression, "_WIDTHS", (0,))
    monkeypatch.setattr(regression, "_PENALTIES", (0.03,))
    hidden = hidden_channels(CELLS, 0.25)
    fitted = regression.SmoothedRegression([COUNTS], hidden, True)
    features = (COUNTS.sqrt() if fitted._roots else COUNTS)[:, ~hidden].double().numpy()
    features = (features - features.mean(0)) / features.var(0).mean() ** 0.5
    wanted = PoissonRegressor(alpha=0.03, tol=1e-8).fit(features, COUNTS[:, 1]).predict(features)
    np.testing.assert_allclose(fitted(COUNTS)[:, 0], wanted, rtol=5e-3)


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


@pytest.mark.slow
def test_pynapples_objects_are_taken_as_they_are():
    nap = pytest.importorskip("pynapple")
    middles, epochs = 50.05 + np.arange(BINS) / 10, nap.IntervalSet([50, 130], [120, 200])
    trains = {cell: nap.Ts(middles.repeat(COUNTS[:, cell].long())) for cell in range(CELLS)}
    group, angle = nap.TsGroup(trains, time_support=epochs), nap.Tsd(middles, ANGLE)
    plain = [COUNTS[:700], COUNTS[800:]]
    memories = [tpc.MapTPC((CELLS,), 10, likelihood="poisson", seed=1) for _ in range(3)]
    with pytest.raises(tpc.InputError, match="bin_width"):
        tpc.memorize(memories[0], group)
    (
        tpc.memorize(memories[0], group, bin_width=0.1),
        tpc.memorize(memories[1], group.count(0.1)),
        tpc.memorize(memories[2], plain),
    )
    wanted = tpc.decode(memories[2], plain, [ANGLE[:700], ANGLE[800:]], circular=True).errors
    assert tpc.decode(memories[0], group, angle, circular=True).errors == pytest.approx(wanted)
    assert tpc.decode(memories[1], group.count(0.1), angle, circular=True).errors == pytest.approx(wanted)
    place = nap.TsdFrame(middles, np.c_[np.cos(ANGLE), np.sin(ANGLE)])
    assert tpc.decode(memories[0], group, place).errors["memory"] < 0.3
    assert tpc.trace(memories[0], group).plot_path(angle, circular=True).axes[0].collections[-1].get_clim() == (
        0,
        math.tau,
    )


def test_a_ring_shows_as_a_ring(cells):
    states = tpc.trace(cells, COUNTS, smooth=True).activities[0]
    points = torch.view_as_complex(in_two_dimensions(States(states, Timeline.even("frame")))[0].contiguous()).numpy()
    assert np.abs(points).std() < 0.2 * np.abs(points).mean()
    assert max(abs(np.mean(points / abs(points) * np.exp(sign * 1j * ANGLE))) for sign in (-1, 1)) > 0.9


def test_rate_maps_have_a_bin_for_each_whole_number_and_take_a_pair():
    places = torch.cartesian_prod(torch.arange(6.0), torch.arange(8.0))
    means = binned_means(places.sum(1, keepdim=True), places, 20).means
    assert torch.equal(means[0], places.sum(1).view(6, 8).double())
    assert binned_means(places, places, (3, 4)).means.shape == (2, 3, 4)


@pytest.mark.parametrize("errors", [[0.8, 0.9], [0.15, 0.7], [0.02, 0.3], [1e-3, 0.5]])
def test_a_forecasts_errors_have_several_labelled_ticks(errors):
    axis = draw_forecast({"forecast": errors}, 0, torch.rand(5), {1: torch.rand(5)}, "x", "held-out", True).axes[0]
    assert sum(axis.get_ylim()[0] <= tick <= axis.get_ylim()[1] for tick in axis.get_yticks()) >= 2


def test_the_units_and_the_prior_are_chosen_without_the_held_out_end(monkeypatch):
    monkeypatch.setattr("tpc_lightning.runs.choices.UNITS", (1, 2, 12))
    shown = []
    monkeypatch.setattr("tpc_lightning.runs.map_sizes.trace", lambda m, x, **k: shown.append(x) or tpc.trace(m, x, **k))
    np.save("counts.npy", COUNTS[:400])
    with pytest.warns(tpc.TPCWarning, match="12 units"):
        memory = RunConfig({"config": "spikes_map", "data.path": "counts.npy"}).instantiate().model.memory
    assert memory.units == 12 and all(torch.equal(frames, COUNTS[:320]) for [frames] in shown) and shown


@pytest.mark.usefixtures("brief_gru")
def test_from_a_matlab_file_to_a_decoded_figure(command):
    times = 900 + np.arange(BINS) // 2 / 10  # a slow camera, on a clock that the counts do not have
    scipy.io.savemat("cells.mat", {"Q": COUNTS.numpy().astype("u1"), "angle": np.c_[times, ANGLE]})
    fit = "fit", "--config=spikes_map", "--data.path=cells.mat", "--data.key=Q", "--data.rebin=2"
    assert "regression on the rest" in command(*fit, "--model.memory.hidden=16", "--model.memory.prior=1").out
    assert min(metrics()[f"forecast/co_bits_per_spike{ending}"] for ending in ("", "_linear")) > 0.4
    printed = command("decode", last_checkpoint(), "cells.mat", "--by=angle", "--circular", "--out=decoded.csv").out
    table, wanted = pd.read_csv("decoded.csv"), np.angle(np.exp(1j * ANGLE).reshape(-1, 2).mean(1)) % math.tau
    np.testing.assert_allclose(table["angle"], wanted, atol=1e-9)
    assert f"{degrees_off(table['angle from memory'], wanted):.3g}" in printed and "had learned 80%" in printed


@pytest.mark.slow
def test_calcium_traces_are_co_smoothed_by_their_error(command):
    np.save("calcium.npy", 100 + RATES + RANDOM.normal(0, 0.3, RATES.shape))
    command("fit", "--config=spikes_map", "--data.path=calcium.npy", "--model.memory.likelihood=gaussian")
    assert max(metrics()["forecast/co_nmse"], metrics()["forecast/co_nmse_linear"]) < 0.15
    command("test", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=tested")
    assert metrics("tested")["forecast/co_nmse"] == pytest.approx(metrics()["forecast/co_nmse"])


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


def test_an_angle_is_not_decoded_as_a_plain_number(cells):
    with pytest.raises(tpc.InputError, match="set circular"):
        tpc.decode(cells, COUNTS, ANGLE)


def test_frames_in_other_bins_are_not_called_new(cells):
    result = tpc.decode(cells, COUNTS[:800:2], ANGLE[:800:2], circular=True, folds=2)
    assert result.learned_share == 0 and "may still have learned" in repr(result)


def test_an_estimator_or_a_splitter_works_or_is_refused(cells):
    place = pd.DataFrame({"x": np.cos(ANGLE[:300]), "y": np.sin(ANGLE[:300])})
    result = tpc.decode(cells, COUNTS[:300], place, estimator=SVR(), folds=KFold(2).split(place))
    assert result.names == ["x", "y"] and result.errors["memory"] < result.chance / 3
    with pytest.raises(tpc.InputError, match="give a classifier"):
        tpc.decode(cells, COUNTS[:300], place.x > 0, labels=True, estimator=SVR())
    with pytest.raises(tpc.InputError, match="give the pairs"):
        tpc.decode(cells, COUNTS[:300], place.x, folds=GroupKFold(2))
