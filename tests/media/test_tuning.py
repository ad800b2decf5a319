"""Tuning curves and rate maps, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy.stats import binned_statistic_dd

from tpc_lightning import InputError
from tpc_lightning.plots.tuning import binned_means, explained_shares


@pytest.mark.parametrize("limits", [None, (-1.0, 4.0)])
@pytest.mark.parametrize("count", [1, 2])
def test_binned_means_are_scipys(count, limits):
    random = np.random.default_rng(0)
    activity, covariates = random.normal(size=(200, 3)), random.normal(size=(200, count))
    limits = limits and [limits] * count
    expected = binned_statistic_dd(covariates, list(activity.T), bins=7, range=limits)
    with_a_gap = (torch.tensor(np.vstack([one, one[:1] * np.nan])) for one in (activity, covariates))
    means, edges = binned_means(*with_a_gap, 7, limits)
    np.testing.assert_allclose(means, expected.statistic)
    np.testing.assert_allclose(edges, expected.bin_edges, atol=1e-12)


@pytest.mark.parametrize(
    ("covariates", "limits", "message"),
    [
        (torch.zeros(5, 3), None, "1 or 2"),
        (torch.zeros(5, 1), [(1, 0)], "higher edge"),
        (torch.zeros(5, 1) / 0, None, "NaN"),
    ],
)
def test_covariates_that_cannot_be_binned_are_refused(covariates, limits, message):
    with pytest.raises(InputError, match=message):
        binned_means(torch.zeros(5, 2), covariates, 4, limits)


def test_the_explained_share_is_the_adjusted_r_squared_of_a_regression_on_the_bins():
    random = np.random.default_rng(0)
    place = random.integers(0, 4, 100)
    activity = np.c_[place**2 + random.normal(size=100), np.full(100, 0.1)]
    residual = np.linalg.lstsq(np.eye(4)[place], activity[:, 0])[1][0]
    shares = explained_shares(torch.tensor(activity), torch.tensor(place)[:, None], 10)
    assert shares.tolist() == pytest.approx([1 - residual / 96 / activity[:, 0].var(ddof=1), 0])
