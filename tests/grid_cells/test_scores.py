"""Grid scores, on maps whose answer is known."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from tpc_lightning.plots.grid_scores import autocorrelograms, field_counts, grid_scores

X, Y = np.mgrid[:20, :20]


def waves(*degrees, period=7):
    angles = np.radians(degrees)
    return sum(np.cos(2 * np.pi / period * (X * np.cos(angle) + Y * np.sin(angle))) for angle in angles)


def bumps(*centres):
    return sum(np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 4) for x, y in centres)


def test_an_autocorrelogram_is_the_correlation_of_the_visited_bins_that_overlap():
    rates = np.random.default_rng(0).random((6, 6))
    rates[2, 3] = np.nan
    [own], padded = autocorrelograms(1e-8 * rates[None]), np.pad(rates, 5, constant_values=np.nan)
    for x, y in itertools.product(range(1, 10), repeat=2):
        shifted = padded[x : x + 6, y : y + 6]
        both = ~np.isnan(shifted + rates)
        assert own[x, y] == pytest.approx(np.corrcoef(shifted[both], rates[both])[0, 1], abs=1e-9)
    assert own[0, 0] == 0  # one bin has no variance


def test_the_score_is_that_of_the_best_ring():
    rates = waves(5, 65, 125) + np.random.default_rng(0).normal(size=X.shape)
    [own], radius, scores = autocorrelograms(rates[None]), np.hypot(*np.mgrid[-19:20, -19:20]), []
    for outer in np.linspace(8, 20, 10):
        ring = (radius > 4) & (radius <= outer)
        at = {
            angle: np.corrcoef(own[ring], ndimage.rotate(own, angle, reshape=False, order=1)[ring])[0, 1]
            for angle in range(30, 180, 30)
        }
        scores.append((at[60] + at[120]) / 2 - (at[30] + at[90] + at[150]) / 3)
    assert grid_scores(rates[None])[0] == pytest.approx(max(scores))


def test_only_hexagons_score_high_and_a_constant_map_has_no_score():
    hexagons, squares, stripes, constant = grid_scores(np.stack([waves(10, 70, 130), waves(0, 90), waves(20), 0.0 * X]))
    assert hexagons > 1.2 and squares < 0 and stripes < 0.4 and np.isnan(constant)


def test_fields_are_counted_but_not_a_speck_or_a_faint_one():
    speck = bumps((5, 5)) + (X == 15) * (Y == 15)
    maps = [bumps((9, 9)), bumps((3, 3), (3, 15), (19, 9)) - 4, speck, bumps((5, 5)) + 0.2 * bumps((14, 14)), 0.0 * X]
    with_a_dip = bumps((3, 3), (15, 15)) - bumps((3, 15))
    assert field_counts(np.stack([*maps, with_a_dip])).tolist() == [1, 3, 1, 1, 0, 2]
