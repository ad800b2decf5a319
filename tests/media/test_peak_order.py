"""A sorted raster shows a sequence that is there, and none in noise."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.stats import spearmanr, zscore

from tpc_lightning import InputError
from tpc_lightning.plots.peak_order import order_by_lags, order_by_trials

UNITS = 60


def noise(frames, seed):
    """Smooth, as calcium is, so that halves of interleaved frames would share their peaks."""
    return zscore(gaussian_filter1d(np.random.default_rng(seed).normal(size=(frames, UNITS)), 2, axis=0))


def repeats(frames, onsets, seed):
    """A sequence of 40 frames in noise, and each unit's delay within it."""
    delays = np.random.default_rng(0).permutation(np.linspace(0, 40, UNITS))
    bumps = np.exp(-((np.arange(frames)[:, None, None] - delays[:, None] - onsets) ** 2) / 8).sum(-1)
    return torch.tensor(4 * bumps + noise(frames, seed)), delays


def diagonal(order):
    """How nearly the peaks that are shown come in the order of the rows."""
    return spearmanr(np.arange(len(order.units)), order.profiles.argmax(0)).statistic


@pytest.mark.parametrize("seed", range(5))
def test_noise_shows_no_sequence(seed):
    recording = torch.tensor(noise(800, seed))
    assert abs(diagonal(order_by_lags(*recording.chunk(2)))) < 0.35
    assert abs(diagonal(order_by_trials(recording.chunk(8)))) < 0.35


def test_trials_are_sorted_on_the_even_ones_and_shown_on_the_odd():
    trials = [repeats(length, [5], seed)[0] for seed, length in enumerate([55, 55, 55, 55, 80, 55, 30])]
    order, delays = order_by_trials(trials), repeats(1, [0], 0)[1]
    assert diagonal(order) > 0.9 and spearmanr(np.arange(UNITS), delays[order.units]).statistic > 0.9
    np.testing.assert_allclose(order.profiles, zscore(np.mean(trials[1::2], 0))[:, order.units])


@pytest.mark.parametrize("jitter", [0, 25])
def test_a_sequence_that_repeats_in_one_recording_is_found_however_it_is_spaced(jitter):
    onsets = np.arange(30, 1500, 90) + np.random.default_rng(1).integers(-jitter, jitter + 1, 17)
    recording, delays = repeats(1560, onsets, 0)
    order = order_by_lags(*recording.chunk(2))
    assert diagonal(order) > 0.9 and spearmanr(np.arange(UNITS), delays[order.units]).statistic > 0.9
    assert jitter or len(order.profiles) == pytest.approx(90, abs=1)


def test_the_second_half_is_shown_as_correlations_and_has_no_part_in_the_order():
    first, second, other = torch.tensor(noise(300, 0)).chunk(3)
    first[:, 7] = 1
    order = order_by_lags(first, second, window=11)
    assert order.units.tolist() == order_by_lags(first, other, window=11).units.tolist() and 7 not in order.units
    scores = zscore(second.numpy())
    expected = [np.correlate(scores[:, unit], scores[:, order.reference], "full")[94:105] for unit in order.units]
    np.testing.assert_allclose(order.profiles.T, np.array(expected) / 100, atol=1e-12)


@pytest.mark.parametrize(
    ("half", "window", "message"),
    [(torch.eye(5), None, "at least 16"), (torch.eye(9), 10, "lower it"), (torch.ones(9, 2), None, "nothing to sort")],
)
def test_what_cannot_be_sorted_is_refused(half, window, message):
    with pytest.raises(InputError, match=message):
        order_by_lags(half, half, window)
