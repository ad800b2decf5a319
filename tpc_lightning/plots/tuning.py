"""Tuning: each unit's mean activity in bins of one or two covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count


class BinnedMeans(NamedTuple):
    """Tuning curves, or rate maps.

    Attributes:
        means: (units, bins) or (units, bins of the first covariate, bins of the second). NaN in a bin with no sample.
        edges: (covariates, bins + 1). A bin includes its lower edge, and the last one its upper edge too.
    """

    means: Tensor
    edges: Tensor


def binned_means(
    activity: Tensor, covariates: Tensor, bins: int, limits: Sequence[tuple[float, float]] | None = None
) -> BinnedMeans:
    """Average each unit's activity in equal bins of the covariates, in float64 on the CPU.

    Args:
        activity: (samples, units).
        covariates: (samples, 1) or (samples, 2). A sample is left out if one is NaN, or outside its limits.
        bins: How many, along each covariate.
        limits: Each covariate's lowest and highest edge. By default its range.
    """
    sums, counts, edges, _ = _binned(activity, covariates, bins, limits)
    return BinnedMeans((sums.T / counts).unflatten(1, (bins,) * len(edges)), edges)


def explained_shares(activity: Tensor, covariates: Tensor, bins: int) -> Tensor:
    """Return the share of each unit's variance that its `binned_means` explain, beyond chance for as many bins.

    This is the adjusted R², from 0 to 1. Chance is that of independent samples.
    """
    sums, counts, _, used = _binned(activity, covariates, bins, None)
    visited, variance = counts > 0, used.var(0, correction=0)
    between = counts[visited].double() @ (sums[visited] / counts[visited, None] - used.mean(0)).square() / len(used)
    shares = 1 - (1 - between / variance) * (len(used) - 1) / (len(used) - visited.sum())
    return shares.nan_to_num(0, 0, 0).clamp(0, 1).where(used.amax(0) > used.amin(0), 0)


def _binned(
    activity: Tensor, covariates: Tensor, bins: int, limits: Sequence[tuple[float, float]] | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Bin activity by the covariates.

    Return the sums of (cells, units), each cell's number of samples, the edges, and the activity that was counted.
    """
    check_count("bins", bins)
    if activity.ndim != 2 or covariates.shape not in ((len(activity), 1), (len(activity), 2)):
        raise InputError(
            f"The activity has the shape {tuple(activity.shape)} and the covariates {tuple(covariates.shape)}; "
            "give (samples, units) and (samples, 1 or 2)."
        )
    activity, covariates = activity.detach().cpu().double(), covariates.detach().cpu().double()
    edges = _edges(covariates, bins, limits)
    inside = ((covariates >= edges[:, 0]) & (covariates <= edges[:, -1])).all(1)
    places = torch.searchsorted(edges, covariates[inside].T.contiguous(), right=True).clamp(max=bins) - 1
    cells, used = places[0] if len(edges) == 1 else places[0] * bins + places[1], activity[inside]
    sums = activity.new_zeros(bins ** len(edges), activity.shape[1]).index_add_(0, cells, used)
    return sums, cells.bincount(minlength=len(sums)), edges, used


def _edges(covariates: Tensor, bins: int, limits: Sequence[tuple[float, float]] | None) -> Tensor:
    if limits is None:
        known = covariates[covariates.isfinite().all(1)]
        if not len(known):
            raise InputError("No frame has a value of every covariate; choose covariates that are not all NaN.")
        ranges = zip(known.amin(0).tolist(), known.amax(0).tolist(), strict=True)
        limits = [(low, high) if low < high else (low - 0.5, high + 0.5) for low, high in ranges]
    if len(limits) != covariates.shape[1] or not all(low < high for low, high in limits):
        raise InputError(f"limits is {limits!r}; give a lower and a higher edge for each covariate.")
    return torch.stack([torch.linspace(low, high, bins + 1, dtype=torch.float64) for low, high in limits])
