"""Medians and quartiles over seeds, for errors whose mean one bad draw would decide."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tpc_lightning.experiments.paper.drawing import MODEL_COLOURS
from tpc_lightning.experiments.paper.experiment import Row, samples

_STYLES = ("o-", "s--", "^:")


def at_end(rows: list[Row], series: str) -> list[float]:
    """Return a series' values at its highest x."""
    return next(reversed(samples(rows, series).values()), [])


def median(values: Sequence[float]) -> float:
    """Return the median, or NaN for no values, so that a comparison with it is false."""
    return float(np.median(values)) if values else float("nan")


def spell_spread(values: Sequence[float]) -> str:
    if not values:
        return "no values"
    lowest, lower, middle, upper, highest = np.percentile(values, [0, 25, 50, 75, 100])
    return f"median {middle:.3g}, quartiles {lower:.3g} and {upper:.3g}, from {lowest:.3g} to {highest:.3g}"


def median_curves(axis: Axes, rows: list[Row], labels: Mapping[str, str], **settings: Any) -> None:
    """Plot the median of each series that has a label, with whiskers to the quartiles."""
    for at, (series, label) in enumerate(labels.items()):
        values = samples(rows, series)
        lower, middle, upper = np.percentile(list(values.values()), [25, 50, 75], axis=1)
        places = np.array(list(values)) + 0.012 * max(values) * at  # side by side, so that no whisker hides another
        axis.plot(places, middle, _STYLES[at % len(_STYLES)], color=_colour(series), label=label, ms=4)
        axis.vlines(places, lower, upper, color=_colour(series), alpha=0.4, lw=1)
        axis.set_xticks(list(values))
    axis.set(**settings)
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, fontsize=8)


def dots(axis: Axes, rows: list[Row], labels: Mapping[str, str], **settings: Any) -> None:
    """Plot a column for each series that has a label, with a dot for each seed and a bar at their median."""
    for column, series in enumerate(labels):
        values = at_end(rows, series)
        axis.plot(column + np.linspace(-0.2, 0.2, len(values)), values, ".", color=_colour(series), alpha=0.6)
        axis.hlines(median(values), column - 0.3, column + 0.3, color="black", zorder=3)
    axis.set_xticks(range(len(labels)), list(labels.values()), fontsize=8)
    axis.set(**settings)
    axis.spines[["top", "right"]].set_visible(False)


def _colour(series: str) -> str:
    return MODEL_COLOURS.get(series.partition(",")[0], "0.4")
