"""Tuning: each unit's mean activity in bins of one or two covariates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count

Bins = int | Sequence[int]


class BinnedMeans(NamedTuple):
    """Tuning curves, or rate maps.

    Attributes:
        means: (units, bins) or (units, bins of the first covariate, bins of the second). NaN in a bin with no sample.
        edges: Those of each covariate's bins. A bin includes its lower edge, and the last one its upper edge too.
    """

    means: Tensor
    edges: list[Tensor]


def binned_means(
    activity: Tensor, covariates: Tensor, bins: Bins, limits: Sequence[tuple[float, float]] | None = None
) -> BinnedMeans:
    """Average each unit's activity in equal bins of the covariates, in float64 on the CPU.

    Args:
        activity: (samples, units).
        covariates: (samples, 1) or (samples, 2). A sample is left out if one is NaN, or outside its limits.
        bins: How many along each covariate, or a number for each. Without `limits`, a covariate that has no more values
            than that gets a bin around each.
        limits: Each covariate's lowest and highest edge. By default its range.
    """
    sums, counts, edges, _ = _binned(activity, covariates, bins, limits)
    return BinnedMeans((sums.T / counts).unflatten(1, [len(own) - 1 for own in edges]), edges)


def explained_shares(activity: Tensor, covariates: Tensor, bins: Bins) -> Tensor:
    """Return the share of each unit's variance that its `binned_means` explain, beyond chance for as many bins.

    This is the adjusted R², from 0 to 1. Chance is that of independent samples.
    """
    sums, counts, _, used = _binned(activity, covariates, bins, None)
    visited, variance = counts > 0, used.var(0, correction=0)
    between = counts[visited].double() @ (sums[visited] / counts[visited, None] - used.mean(0)).square() / len(used)
    shares = 1 - (1 - between / variance) * (len(used) - 1) / (len(used) - visited.sum())
    return shares.nan_to_num(0, 0, 0).clamp(0, 1).where(used.amax(0) > used.amin(0), 0)


def _binned(
    activity: Tensor, covariates: Tensor, bins: Bins, limits: Sequence[tuple[float, float]] | None
) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
    """Bin activity by the covariates.

    Return the sums of (cells, units), each cell's number of samples, the edges, and the activity that was counted.
    """
    if activity.ndim != 2 or covariates.shape not in ((len(activity), 1), (len(activity), 2)):
        raise InputError(
            f"The activity has the shape {tuple(activity.shape)} and the covariates {tuple(covariates.shape)}; "
            "give (samples, units) and (samples, 1 or 2)."
        )
    activity, covariates = activity.detach().cpu().double(), covariates.detach().cpu().double()
    edges = _edges(covariates, bins, limits)
    inside = torch.stack([(own >= ends[0]) & (own <= ends[-1]) for own, ends in zip(covariates.T, edges, strict=True)])
    used = activity[inside.all(0)]
    cells = torch.zeros(len(used), dtype=torch.long)
    for own, ends in zip(covariates[inside.all(0)].T, edges, strict=True):
        cells = cells * (len(ends) - 1) + torch.searchsorted(ends[1:-1], own.contiguous(), right=True)
    sums = activity.new_zeros(math.prod(len(ends) - 1 for ends in edges), activity.shape[1]).index_add_(0, cells, used)
    return sums, cells.bincount(minlength=len(sums)), edges, used


def bin_counts(bins: Bins, covariates: int, least: int = 1) -> list[int]:
    """Return the number of bins along each covariate."""
    each = list(bins) if isinstance(bins, list | tuple) else [bins] * covariates
    if len(each) != covariates:
        raise InputError(f"bins is {bins}; give one number, or one for each of the {covariates} covariates.")
    return [check_count("bins", count, least) for count in each]


def _edges(covariates: Tensor, bins: Bins, limits: Sequence[tuple[float, float]] | None) -> list[Tensor]:
    counts = bin_counts(bins, covariates.shape[1])
    if limits is None:
        known = covariates[covariates.isfinite().all(1)]
        if not len(known):
            raise InputError("No frame has a value of every covariate; choose covariates that are not all NaN.")
        return [_around(own.unique(), count) for own, count in zip(known.T, counts, strict=True)]
    if len(limits) != covariates.shape[1] or not all(low < high for low, high in limits):
        raise InputError(f"limits is {limits!r}; give a lower and a higher edge for each covariate.")
    return [torch.linspace(*ends, count + 1, dtype=torch.float64) for ends, count in zip(limits, counts, strict=True)]


def _around(levels: Tensor, count: int) -> Tensor:
    """Return the edges of `count` equal bins over some sorted values or, if they are no more, of one around each."""
    if len(levels) > count:
        return torch.linspace(float(levels[0]), float(levels[-1]), count + 1, dtype=torch.float64)
    half = float(levels.diff().min()) / 2 if len(levels) > 1 else 0.5
    return torch.cat([levels[:1] - half, (levels[:-1] + levels[1:]) / 2, levels[-1:] + half])
