"""Plots of runs' curves on shared axes, and of a metric against the settings that vary."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations, islice
from statistics import fmean
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tpc_lightning.plots.lines import COLOURS, legend, plot_errors
from tpc_lightning.training.metric_names import is_built_in, is_test_metric

from .finding import Group, in_order, spelled

Point = tuple[dict[str, Any], float]
_CURVES = (
    "val/mse_offline", "val/mse_online", "train/energy", "heldout/mse_offline", "heldout/mse_online", "heldout/nmse_1",
    "forecast/nmse_1", "heldout/nll",
)  # fmt: skip
_MOST_OTHERS, _ACROSS = 4, 3
_MOST_PAIRS, _MOST_LINES, _MOST_LABELS = 6, 8, 24


def of_each_loader(metric: str, names: Iterable[str]) -> list[str]:
    """Return the logged names of a metric: one, or with several loaders one for each."""
    return [name for name in names if name.partition("/dataloader_idx_")[0] == metric]


def draw_curves(groups: Sequence[Group]) -> Figure | None:
    """Draw the curves, with a line for each run and a colour for each group. Returns None if no run has a history."""
    runs = [(at, run) for at, group in enumerate(groups) for run in group.runs]
    logged = list(dict.fromkeys(name for _, run in runs for row in run.history for name in row))
    others = [name for name in logged if not (is_built_in(name) or is_test_metric(name))][:_MOST_OTHERS]
    if not (names := [*(name for metric in _CURVES for name in of_each_loader(metric, logged)), *others]):
        return None
    styles = [{"color": _colour(at, len(groups)), "ls": "-", "marker": "o", "lw": 1.2} for at in range(len(groups))]
    labelled = groups if len(groups) <= _MOST_LABELS else []
    across = len(names) if len(names) <= _ACROSS + 1 else _ACROSS
    down = math.ceil(len(names) / across)
    figure = Figure((max(4 * across, 8), 3.4 * down + 0.22 * math.ceil(len(labelled) / 2)), layout="constrained")
    for place, name in enumerate(names, 1):
        axis = figure.add_subplot(down, across, place)
        rows = [[row for row in run.history if name in row] for _, run in runs]
        curves = {str(at): ([row["epoch"] for row in own], [row[name] for row in own]) for at, own in enumerate(rows)}
        if by_pass := name == "train/energy" and all(
            run.energy for (_, run), own in zip(runs, rows, strict=True) if own
        ):
            curves = {
                str(at): ([x for x, _ in run.energy], [y for _, y in run.energy]) for at, (_, run) in enumerate(runs)
            }
        # Such a metric may be no error at all, and a likelihood's energy may be negative.
        if name in others or any(value < 0 for _, values in curves.values() for value in values):
            for (at, _), (x, y) in zip(runs, curves.values(), strict=True):
                axis.plot(x, y, ms=4, **styles[at])
        else:
            plot_errors(axis, curves, 0.0, [styles[at] for at, _ in runs])
        axis.set(xlabel="pass over a batch" if by_pass else "epoch", xscale="log" if by_pass else "linear")
        axis.set_ylabel(name, parse_math=False)
    if labelled:
        handles = [Line2D([], [], color=style["color"]) for style in styles]
        legend(figure, handles, [_short(group.label, 70) for group in groups], loc="outside lower center", ncols=2)
    return figure


def draw_settings(points: Sequence[Point], names: Sequence[str], metric: str) -> Figure:
    """Draw a metric against the settings, with a dot for each run.

    Two settings share a panel, since the mean over one can hide which value of the other wins.
    """
    by_levels = sorted(names, key=lambda name: -len(_levels(points, name)))
    pairs: list[tuple[str, ...]] = [*islice(combinations(by_levels, 2), _MOST_PAIRS)]
    pairs = pairs or [tuple(names)]
    across = min(len(pairs), 3)
    figure = Figure((1.5 + 4.5 * across, 3.8 * math.ceil(len(pairs) / across)), layout="constrained")
    for at, (name, *other) in enumerate(pairs, 1):
        axis = figure.add_subplot(math.ceil(len(pairs) / across), across, at)
        if other and len(_levels(points, other[0])) > _MOST_LINES:
            _plot_map(figure, axis, points, name, other[0], metric)
        else:
            _plot_lines(axis, points, name, other[0] if other else None)
            axis.set_ylabel(metric, parse_math=False)
        axis.set_xlabel(name, parse_math=False)
    return figure


def _plot_lines(axis: Axes, points: Sequence[Point], name: str, other: str | None) -> None:
    """Plot a line through the means for each value of the `other` setting."""
    places, curves, styles = _places(axis.xaxis, points, name), {}, []
    levels = _levels(points, other) if other else [""]
    for at, level in enumerate(levels):
        scores = defaultdict(list)
        for place, (values, score) in zip(places, points, strict=True):
            if not other or spelled(values[other]) == level:
                scores[place].append(score)
        order, colour = sorted(scores), _colour(at, len(levels))
        curves[f"mean {at}"] = order, [fmean(scores[place]) for place in order]
        curves[f"runs {at}"] = (
            [place for place in order for _ in scores[place]],
            [s for place in order for s in scores[place]],
        )
        styles += [{"color": colour, "ls": "-", "marker": ""}, {"color": colour, "ls": "", "marker": "o", "alpha": 0.6}]
    if _is_wide([score for _, score in points if score] or [1]):
        plot_errors(axis, curves, 0.0, styles)
    else:
        for (x, y), style in zip(curves.values(), styles, strict=True):
            axis.plot(x, y, ms=4, **style)
    if other:
        legend(
            axis, axis.lines[::2], [_short(f"{other.rpartition('.')[2]} {level}", 40) for level in levels], fontsize=9
        )


def _plot_map(figure: Figure, axis: Axes, points: Sequence[Point], name: str, other: str, metric: str) -> None:
    scores = [score for _, score in points]
    x, y = _places(axis.xaxis, points, name), _places(axis.yaxis, points, other)
    figure.colorbar(axis.scatter(x, y, c=scores, norm=LogNorm() if _is_wide(scores) else None), label=metric)
    axis.set_ylabel(other, parse_math=False)


def _places(axis: Any, points: Sequence[Point], name: str) -> list[float]:
    """Return each point's position along an axis, and set that axis's scale or its labels."""
    values, levels = [values[name] for values, _ in points], _levels(points, name)
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        axis.axes.set(**{f"{axis.axis_name}scale": "log" if _is_wide(values) else "linear"})
        return values
    slanted = {"rotation": 20, "ha": "right"} if sum(map(len, levels)) > 40 else {}
    axis.set_ticks(range(len(levels)), [_short(level, 30) for level in levels], parse_math=False, **slanted)
    return [levels.index(spelled(value)) for value in values]


def _levels(points: Sequence[Point], name: str) -> list[str]:
    return list(dict.fromkeys(map(spelled, sorted((values[name] for values, _ in points), key=in_order))))


def _is_wide(values: Sequence[float]) -> bool:
    return bool(min(values) > 0 and max(values) > 20 * min(values))


def _colour(at: int, count: int) -> Any:
    return COLOURS[at] if count <= len(COLOURS) else colormaps["turbo"](at / (count - 1))


def _short(text: str, most: int) -> str:
    """Shorten text by cutting its middle. More of the end stays, since the end of a path says more than its start."""
    return text if len(text) <= most else f"{text[: most // 3]}...{text[-2 * most // 3 :]}"
