"""Decoding behaviour from states."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit
from sklearn.svm import SVR

import tpc_lightning as tpc
from tests.maps.head_cells import ANGLE, BINS, CELLS, COUNTS, LEARNED, MEMORIES
from tests.runs import last_checkpoint, metrics
from tpc_lightning.plots.state_plots import in_two_dimensions
from tpc_lightning.plots.states import States
from tpc_lightning.reading.timeline import Timeline
from tpc_lightning.results import decoders
from tpc_lightning.results.folds import folds_of
from tpc_lightning.results.untrained import untrained_twin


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
    folds, changed = (
        [(range(1000), range(1000, BINS))],
        np.r_[ANGLE[:1000], np.random.default_rng(1).permutation(ANGLE[1000:])],
    )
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


@pytest.mark.parametrize("kind", MEMORIES)
def test_the_untrained_network_is_the_one_after_no_epochs(kind):
    frames, learning = COUNTS[:60], {"rule": "adam"} if kind == "leaky" else {}
    tpc.memorize(memory := MEMORIES[kind](), frames, 0, **learning)
    before = tpc.trace(memory, frames).activities
    tpc.memorize(memory, frames, 1, **learning)
    torch.testing.assert_close(tpc.trace(untrained_twin(memory, memory.batch_of(frames)), frames).activities, before)
    assert not torch.allclose(tpc.trace(memory, frames).activities[0], before[0])
    assert tpc.decode(memory, COUNTS[:100], ANGLE[:100], circular=True, folds=2).learned_share < 0.7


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


@pytest.mark.parametrize(
    "folds",
    [
        KFold(2, shuffle=True, random_state=0),
        LeaveOneOut(),
        np.arange(200) % 4,
        100,
        ShuffleSplit(2, train_size=0.15, test_size=0.2, random_state=0),
        [*KFold(5).split(range(200)), (range(0, 200, 2), range(1, 200, 2))],
    ],
)
def test_folds_that_mix_neighbouring_frames_are_refused(folds):
    with pytest.raises(tpc.InputError, match="too low"):
        folds_of(folds, [200], np.ones(200, bool))


def test_short_folds_are_taken_if_a_margin_or_the_end_of_a_trial_keeps_them_apart():
    usable, by_trial = np.ones(200, bool), np.arange(200) // 2 % 4
    assert [len(fold.scored) for fold in folds_of(by_trial, [2] * 100, usable)] == [50] * 4
    assert [len(fold.scored) for fold in folds_of(20, [200], np.arange(200) % 5 == 0)] == [2] * 20
    assert len(folds_of([(range(0, 200, 10), range(5, 200, 10))], [200], usable)[0].scored) == 20
