"""Tuning curves against one covariate, and rate maps against two."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count

from .figures import Plot, show_cells
from .lines import COLOURS
from .states import Aligned, States, joined
from .tuning import BinnedMeans, Bins, bin_counts, binned_means, explained_shares

_MOST_PANELS, _MOST_BINS = 256, 500


def draw_tuning(states: States, covariates: Aligned, bins: Bins, units: int | Sequence[int]) -> Figure:
    """Draw each unit's tuning curve or rate map, titled with the share of its variance that the bins explain."""
    if len(covariates) not in (1, 2):
        raise InputError(f"There are {len(covariates)} covariates; give one for tuning curves, or two for rate maps.")
    if max(bin_counts(bins, len(covariates), 2)) > _MOST_BINS:
        raise InputError(f"bins is {bins}; set it to at most {_MOST_BINS}.")
    activity, labels = joined(states.sequences), list(covariates)
    values = torch.stack([torch.cat(list(sequences)) for sequences in covariates.values()], 1)
    shares = explained_shares(activity, values, bins)
    chosen = _chosen(units, shares)
    tuning, across = binned_means(activity[:, chosen], values, bins), math.ceil(math.sqrt(len(chosen)))
    down, are_maps = math.ceil(len(chosen) / across), len(labels) == 2
    figure = Plot((max(6.5, 0.8 + (2.5 if are_maps else 2.2) * across), 1.6 + 1.8 * down), layout="constrained")
    axes = [figure.add_subplot(down, across, place + 1) for place in range(len(chosen))]
    if are_maps:
        _plot_maps(axes, tuning)
    else:
        _plot_curves(axes, tuning, activity[:, chosen], values)
    for axis, unit in zip(axes, chosen, strict=True):
        axis.set_title(f"{states.unit_name} {unit}: {shares[unit]:.0%}", fontsize=9)
        axis.tick_params(labelsize=8)
    which = f"The {len(chosen)} most tuned" if isinstance(units, Integral) else str(len(chosen))
    key = (
        "Colour is mean activity, and grey was never visited" if are_maps else "Grey lines are each half of the frames"
    )
    figure.suptitle(f"{which} of {len(shares):,} {states.unit_name}s, with the variance explained\n{key}", fontsize=11)
    figure.supxlabel(labels[0], parse_math=False)
    figure.supylabel(labels[1] if are_maps else "mean activity", parse_math=False)
    return figure


def _chosen(units: int | Sequence[int], shares: Tensor) -> list[int]:
    if isinstance(units, Integral | float | str):
        chosen = shares.argsort(descending=True, stable=True)[: check_count("units", units)].tolist()
    elif not (chosen := [check_count("A unit", unit, 0) for unit in torch.as_tensor(units).tolist()]) or max(
        chosen
    ) >= len(shares):
        raise InputError(f"units is {chosen}, but there are {len(shares)}; list some from 0 to {len(shares) - 1}.")
    if len(chosen) > _MOST_PANELS:
        raise InputError(f"{len(chosen)} units are too many for one figure; set units to at most {_MOST_PANELS}.")
    return chosen


def _plot_curves(axes: Sequence[Axes], tuning: BinnedMeans, activity: Tensor, values: Tensor) -> None:
    """Plot each unit's tuning curve.

    Each half of the frames has a curve too, since tuning that is only noise differs between them.
    """
    [edges], levels = tuning.edges, values[values.isfinite()].unique()
    # A covariate with few values, such as a lick, has its points at those.
    places = levels if len(levels) == len(edges) - 1 else (edges[:-1] + edges[1:]) / 2
    bins = torch.bucketize(values, edges[1:-1], right=True).double().where(values.isfinite(), torch.nan)
    halves = zip(activity.tensor_split(2), bins.tensor_split(2), strict=True)
    for means in (binned_means(*half, len(places), [(-0.5, len(places) - 0.5)]).means for half in halves):
        for axis, curve in zip(axes, means, strict=True):
            axis.plot(places, curve, color="0.7", lw=0.8)
    for axis, curve in zip(axes, tuning.means, strict=True):
        axis.plot(places, curve, ".-", color=COLOURS[0], ms=4)


def _plot_maps(axes: Sequence[Axes], tuning: BinnedMeans) -> None:
    colours, (across, up) = colormaps["viridis"].with_extremes(bad="0.85"), (own.numpy() for own in tuning.edges)
    for axis, means in zip(axes, tuning.means, strict=True):
        (image := show_cells(axis, across, up, means, cmap=colours)).set_interpolation("nearest")
        axis.figure.colorbar(image, pad=0.03).ax.tick_params(labelsize=7)
