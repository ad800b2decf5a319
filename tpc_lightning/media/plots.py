"""Line plots. They use no pyplot, so they need no screen and leave a notebook's figures alone."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image
from torch import Tensor

from .fonts import families_for
from .pixels import extremes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":")
_MOST_PANELS = 6
# Recall is exact to about this many roundings of its numbers.
_ROUNDINGS = 100

Curve = tuple[Sequence[float], Sequence[float]]
Curves = Mapping[str, Curve]


def rounding_floor(mean_square: float, dtype: torch.dtype) -> float:
    """An MSE below this is only rounding, for values of this size."""
    return (_ROUNDINGS * torch.finfo(dtype).eps) ** 2 * mean_square if 0 < mean_square < math.inf else 0.0


def draw_errors(curves: Curves, x_label: str, floor: float = 0.0, energy: Curve | None = None) -> Image.Image:
    """Mean squared errors by name; and beside them any `energy`, by the passes that came before it."""
    figure = Figure((6 + 4.5 * bool(energy), 3.5), layout="constrained")
    *first, axis = figure.subplots(1, 1 + bool(energy), squeeze=False)[0]
    plot_errors(axis, curves, floor)
    axis.set(xlabel=x_label, ylabel="MSE")
    axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if energy:
        plot_errors(first[0], {"": ([passes + 1 for passes in energy[0]], energy[1])}, 0.0)
        first[0].set(xlabel="pass over a batch", ylabel="energy", xscale="log" if energy[0][-1] > 100 else "linear")
    return to_image(figure)


def plot_errors(axis: Axes, curves: Curves, floor: float, styles: Sequence[dict[str, Any]] | None = None) -> None:
    """On a log scale. Errors at or below the `floor`, such as exactly 0, are drawn on it, in a grey band."""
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
    """Its labels are plain text, whatever they hold."""
    shown = [(handle, f" {label}") for handle, label in zip(handles, labels, strict=True) if label]
    for text in axis.legend(*zip(*shown, strict=True), frameon=False, **options).get_texts():
        text.set_parse_math(False)


def draw_surprise(
    times: Sequence[int], surprise: Tensor, moments: Sequence[tuple[int, int, float]], label: str
) -> Image.Image:
    """`surprise` is (sequences, times). `moments` are the sequences, times and heights to mark, in order."""
    shown = list(dict.fromkeys([*(sequence for sequence, *_ in moments), *range(len(surprise))]))[:_MOST_PANELS]
    figure = Figure((10, 1 + 2 * len(shown)), layout="constrained")
    axes = figure.subplots(len(shown), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axis, sequence in zip(axes, sorted(shown), strict=True):
        values = surprise[sequence].cpu().double().clamp(max=1e30)
        axis.plot(times, values, color=COLOURS[0], lw=0.8, marker="." if len(times) < 100 else "")
        for rank, (own, time, peak) in enumerate(moments, 1):
            if own == sequence:
                axis.plot(time, min(peak, 1e30), "o", color=COLOURS[1], fillstyle="none")
                axis.annotate(str(rank), (time, min(peak, 1e30)), (5, 3), textcoords="offset points")
        axis.set_ylabel(label + (f"\nsequence {sequence}" if len(surprise) > 1 else ""))
    axes[-1].set_xlabel("frame")
    return to_image(figure)


def draw_forecast(
    errors: Mapping[str, Sequence[float]], start: int, truth: Tensor, ahead: Mapping[int, Tensor], label: str
) -> Image.Image:
    """Each method's error by horizon; and one channel from the frame `start`, with its forecasts by horizon."""
    figure = Figure((12, 1 + 1.6 * max(len(ahead), 2)), layout="constrained")
    grid = figure.add_gridspec(len(ahead), 2, width_ratios=(1, 2.4))
    axis = figure.add_subplot(grid[:, 0])
    for colour, (name, values) in zip(COLOURS, errors.items(), strict=False):
        axis.plot(range(1, len(values) + 1), [min(value, 1e30) for value in values], ".-", color=colour, label=name)
    axis.axhline(1, color="0.6", lw=0.8, ls=":", label="the mean")
    positive = all(value > 0 for values in errors.values() for value in values)
    axis.set(xlabel="steps ahead", ylabel="held-out NMSE", yscale="log" if positive else "linear")
    axis.legend(frameon=False)
    times, (low, high) = range(start, start + len(truth)), extremes([truth])
    for row, (horizon, forecast) in enumerate(ahead.items()):
        axis = figure.add_subplot(grid[row, 1])
        axis.plot(times, truth, color="0.75", lw=3, label="truth")
        axis.plot(times, forecast.clamp(-1e30, 1e30), color=COLOURS[0], lw=1, label="forecast")
        axis.set_ylim(low - 0.15 * (high - low or 1), high + 0.15 * (high - low or 1))
        axis.set_title(f"{horizon} step{'s' * (horizon > 1)} ahead", loc="left", fontsize=10)
        axis.set_ylabel(label, parse_math=False)
        if row == 0:
            axis.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, frameon=False)
    axis.set_xlabel("frame")
    return to_image(figure)


def to_image(figure: Figure) -> Image.Image:
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(families_for(text.get_text()))
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # it has been said
        figure.savefig(buffer, format="png", dpi=100)
    return Image.open(buffer).convert("RGB")
