"""Line plots: of errors, of the surprise and of forecasts."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from tpc_lightning.reading.pixels import extremes
from tpc_lightning.reading.timeline import FRAME_NUMBERS, Timeline

from .figures import Band, Plot

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":")
_MOST_PANELS = 6
# Recall is exact to about this many roundings of its numbers.
_ROUNDINGS = 100

Curve = tuple[Sequence[float], Sequence[float]]
Curves = Mapping[str, Curve]


class Panel(NamedTuple):
    """Curves that share their axes.

    Attributes:
        floor: An error at or below this is only rounding.
        is_error: Whether the values suit a log scale.
        mark: A place along x, such as the best epoch, that gets a line.
    """

    curves: Curves
    x_label: str
    y_label: str
    floor: float = 0.0
    is_error: bool = True
    log_x: bool = False
    mark: float | None = None


def rounding_floor(mean_square: float, dtype: torch.dtype) -> float:
    """Return the MSE below which an error is only rounding, for values of this mean square."""
    return (_ROUNDINGS * torch.finfo(dtype).eps) ** 2 * mean_square if 0 < mean_square < math.inf else 0.0


def draw_panels(panels: Sequence[Panel]) -> Figure:
    """Draw panels of curves side by side, up to three in a row."""
    across = 2 if len(panels) == 4 else max(1, min(len(panels), 3))
    down = max(1, math.ceil(len(panels) / across))
    figure = Plot((1.5 + 4.5 * across, 3.5 * down), layout="constrained")
    for at, panel in enumerate(panels, 1):
        axis = figure.add_subplot(down, across, at)
        if panel.is_error:
            plot_errors(axis, panel.curves, panel.floor)
        else:
            each = zip(panel.curves.values(), cycle(COLOURS))
            legend(axis, [axis.plot(x, y, ".-", color=colour)[0] for (x, y), colour in each], list(panel.curves))
        axis.set(xlabel=panel.x_label, ylabel=panel.y_label, xscale="log" if panel.log_x else "linear")
        if not panel.log_x:
            axis.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        if panel.mark is not None:
            axis.axvline(panel.mark, color="0.6", lw=0.8, zorder=0)
            axis.annotate("best", (panel.mark, 1), xycoords=axis.get_xaxis_transform(), ha="center", va="bottom")
    return figure


def plot_errors(axis: Axes, curves: Curves, floor: float, styles: Sequence[dict[str, Any]] | None = None) -> None:
    """Plot errors on a log scale. Those at or below the `floor`, such as exactly 0, are drawn on it, in a grey band."""
    values = [value for _, y in curves.values() for value in y if not math.isnan(value)]
    lowest = min((value for value in values if value > 0), default=1.0)
    rounds, floor = floor > 0, floor or lowest / 100
    lines = []
    for at, (x, y) in enumerate(curves.values()):
        style: dict[str, Any] = {
            "color": COLOURS[at % len(COLOURS)],
            "ls": _DASHES[at % 3],
            "marker": "oxs+"[at % 4] * (len(x) < 60),
        }
        shown = [value if math.isnan(value) else min(max(value, floor), 1e300) for value in y]
        lines += axis.plot(x, shown, ms=4, **style | (styles[at] if styles else {}))
    axis.set_yscale("log" if values else "linear")
    labels = list(curves)
    if values and min(values) <= floor:
        lines.append(axis.axhspan(floor / 10, floor * 2, color="0.9", zorder=0))  # type: ignore[arg-type]
        labels.append("0, or rounding" if rounds else "exactly 0")
    if any(labels) and not styles:
        legend(axis, lines, labels)


def legend(axis: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend whose labels are plain text, whatever they hold."""
    shown = [(handle, f" {label}") for handle, label in zip(handles, labels, strict=True) if label]
    for text in axis.legend(*zip(*shown, strict=True), frameon=False, **options).get_texts():
        text.set_parse_math(False)


def surprise_band(surprise: Tensor, moments: Sequence[tuple[int, int, float]], label: str, timeline: Timeline) -> Band:
    """Make the band that plots the surprise against time, with a panel for each of a few sequences.

    `surprise` is (sequences, frames 1 onwards). `moments` are the sequences, frames and heights to mark.
    """
    shown = list(dict.fromkeys([*(sequence for sequence, *_ in moments), *range(len(surprise))]))[:_MOST_PANELS]

    def draw(figure: FigureBase) -> None:
        axes = figure.subplots(len(shown), sharex=len(timeline.times) == 1, sharey=True, squeeze=False)[:, 0]
        for axis, sequence in zip(axes, sorted(shown), strict=True):
            values = surprise[sequence].cpu().double().clamp(max=1e30)
            times = timeline.at(range(len(values) + 1), sequence)
            axis.plot(times[1:], values, color=COLOURS[0], lw=0.8, marker="." if len(values) < 100 else "")
            for rank, (own, frame, peak) in enumerate(moments, 1):
                if own == sequence:
                    axis.plot(times[frame], min(peak, 1e30), "o", color=COLOURS[1], fillstyle="none")
                    axis.annotate(str(rank), (times[frame], min(peak, 1e30)), (5, 3), textcoords="offset points")
            axis.set_ylabel(label + (f"\nsequence {sequence}" if len(surprise) > 1 else ""))
        axes[-1].set_xlabel(timeline.title, parse_math=False)

    return Band(10, 1 + 2 * len(shown), draw)


def draw_forecast(
    errors: Mapping[str, Sequence[float]],
    start: int,
    truth: Tensor,
    ahead: Mapping[int, Tensor],
    label: str,
    part: str,
    is_normalized: bool,
    timeline: Timeline | None = None,
) -> Figure:
    """Draw each method's error by horizon, and one channel from the frame `start` with its forecasts by horizon.

    `part` names the part of the recording.
    """
    figure = Plot((12, 1 + 1.6 * max(len(ahead), 2)), layout="constrained")
    grid = figure.add_gridspec(len(ahead), 2, width_ratios=(1, 2.4))
    axis = figure.add_subplot(grid[:, 0])
    for colour, (name, values) in zip(COLOURS, errors.items(), strict=False):
        axis.plot(range(1, len(values) + 1), [min(value, 1e30) for value in values], ".-", color=colour, label=name)
    if is_normalized:
        axis.axhline(1, color="0.6", lw=0.8, ls=":", label="the mean")
    shown = [value for values in errors.values() for value in values] + [1] * is_normalized
    is_wide = all(value > 0 for value in shown) and max(shown) > 100 * min(shown)  # so two powers of ten get a label
    axis.set(
        xlabel="steps ahead",
        ylabel=f"{part} {'NMSE' if is_normalized else 'MSE'}",
        yscale="log" if is_wide else "linear",
    )
    axis.legend(frameon=False)
    if timeline and (step := timeline.step):
        above = axis.secondary_xaxis("top", (partial(np.multiply, step), partial(np.multiply, 1 / step)))
        above.set_xlabel(f"{timeline.label} ahead", parse_math=False)
    timeline = timeline or FRAME_NUMBERS
    times, (low, high) = timeline.at(range(start, start + len(truth))), extremes([truth])
    for row, (horizon, forecast) in enumerate(ahead.items()):
        axis = figure.add_subplot(grid[row, 1])
        axis.plot(times, truth, color="0.75", lw=3, label="truth")
        axis.plot(times, forecast.clamp(-1e30, 1e30), color=COLOURS[0], lw=1, label="forecast")
        axis.set_ylim(low - 0.15 * (high - low or 1), high + 0.15 * (high - low or 1))
        axis.set_title(f"{horizon} step{'s' * (horizon > 1)} ahead", loc="left", fontsize=10)
        axis.set_ylabel(label, parse_math=False)
        if row == 0:
            axis.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, frameon=False)
    axis.set_xlabel(timeline.title, parse_math=False)
    return figure
