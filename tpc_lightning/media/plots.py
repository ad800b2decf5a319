"""Line plots. They use no pyplot, so they need no screen and leave a notebook's figures alone."""

import io
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from .pixels import value_range

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PANELS, _SEQUENCES = 8, 4


def draw_series(rows: Mapping[str, Sequence[Tensor]], columns: Sequence[str] | None) -> Image.Image:
    """A panel a column, for the first columns and sequences. The first row is the truth, and sets the scale."""
    truth = next(iter(rows.values()))[:_SEQUENCES]
    width = truth[0][0].numel()
    panels = min(width, _PANELS)
    figure = Figure((1.5 + 11 * len(truth) / (len(truth) + 0.6), 0.9 + 1.3 * panels), layout="constrained")
    axes = figure.subplots(panels, len(truth), sharex="col", squeeze=False)
    for sequence, true in enumerate(truth):
        for column in range(panels):
            axis = axes[column, sequence]
            for index, (label, versions) in enumerate(rows.items()):
                style = {
                    "color": COLOURS[(index - 1) % len(COLOURS)],
                    "lw": 1.2,
                    "ls": ("-", "--", ":")[(index - 1) % 3],
                }
                values = versions[sequence].flatten(1)[:, column].cpu().double().clamp(-1e30, 1e30)
                axis.plot(values, label=label, **(style if index else {"color": "0.75", "lw": 4}))
            if len(true) > 1:  # a recall that blows up must not flatten the truth
                low, high = _extent(true.flatten(1)[:, column])
                axis.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
            if sequence == 0:
                axis.set_ylabel(columns[column] if columns else f"column {column}", parse_math=False)
        axes[-1, sequence].set_xlabel("time step" + (f" (first {panels} of {width} columns)" if width > panels else ""))
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=min(len(rows), 4),
        frameon=False,
    )
    return to_image(figure)


def draw_errors(curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], x_label: str) -> Image.Image:
    """Mean squared errors, as (x, y) by name, on a log scale if they allow one."""
    figure = Figure((6, 3.5), layout="constrained")
    axis = figure.subplots()
    values = torch.tensor([value for _, y in curves.values() for value in y], dtype=torch.float64)
    for colour, (name, (x, y)) in zip(COLOURS, curves.items(), strict=False):
        axis.plot(x, [min(value, 1e30) for value in y], ".-", color=colour, label=name)
    axis.set(xlabel=x_label, ylabel="MSE", yscale="log" if bool((values > 0).all()) else "linear")
    axis.legend(frameon=False)
    return to_image(figure)


def to_image(figure: Figure) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return Image.open(buffer).convert("RGB")


def _extent(values: Tensor) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return (low, high) if high > low else value_range([values])
