"""Line plots. They use no pyplot, so they need no screen and leave a notebook's figures alone."""

import io
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from .pixels import extremes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_PANELS = 6


def draw_errors(curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], x_label: str) -> Image.Image:
    """Mean squared errors, as (x, y) by name, on a log scale if they allow one."""
    figure = Figure((6, 3.5), layout="constrained")
    axis = figure.subplots()
    values = torch.tensor([value for _, y in curves.values() for value in y], dtype=torch.float64)
    for colour, (name, (x, y)) in zip(COLOURS, curves.items(), strict=False):
        axis.plot(x, [min(value, 1e30) for value in y], ".-", color=colour, label=name)
    axis.set(
        xlabel=x_label, ylabel="MSE", yscale="log" if bool((values > 0).any() and not (values <= 0).any()) else "linear"
    )
    axis.legend(frameon=False)
    return to_image(figure)


def draw_surprise(times: Sequence[int], surprise: Tensor, moments: Sequence[tuple[int, int]]) -> Image.Image:
    """`surprise` is (sequences, times). `moments` are the sequences and places to mark, the most surprising first."""
    shown = list(dict.fromkeys([*(sequence for sequence, _ in moments), *range(len(surprise))]))[:_MOST_PANELS]
    figure = Figure((10, 1 + 2 * len(shown)), layout="constrained")
    axes = figure.subplots(len(shown), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axis, sequence in zip(axes, sorted(shown), strict=True):
        values = surprise[sequence].cpu().double().clamp(max=1e30)
        axis.plot(times, values, color=COLOURS[0], lw=0.8, marker="." if len(times) < 100 else "")
        for rank, (own, place) in enumerate(moments, 1):
            if own == sequence:
                axis.plot(times[place], values[place], "o", color=COLOURS[1], fillstyle="none")
                axis.annotate(str(rank), (times[place], values[place]), (5, 3), textcoords="offset points")
        axis.set_ylabel("surprise (MSE)" + (f"\nsequence {sequence}" if len(surprise) > 1 else ""))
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
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return Image.open(buffer).convert("RGB")
