"""The figures' common style: one colour a model, the spread over seeds, and strips of frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tpc_lightning.plots.lines import COLOURS
from tpc_lightning.reading.pixels import to_rgb, value_range

from .experiment import EXACT, MCAHN, TPC1, TPC2, Row, average, deviation, samples

MODEL_COLOURS = {
    TPC1: COLOURS[0],
    TPC2: COLOURS[2],
    EXACT: COLOURS[5],
    MCAHN: COLOURS[1],
    "AHN d=1": COLOURS[4],
    "AHN d=2": COLOURS[3],
    "AHN d=3": "#882255",
    "SparseTPC": COLOURS[5],
    "PAM": COLOURS[3],
    "Hopfield": COLOURS[1],
    "tPC step": COLOURS[2],
    "tPC traces": COLOURS[0],
    "BPTT": COLOURS[1],
    "one-step BPTT": COLOURS[4],
    "MapTPC": COLOURS[0],
    "DeepTPC": COLOURS[2],
    "MapTPC step": COLOURS[5],
    "GRU": COLOURS[3],
    "reservoir": COLOURS[4],
}
# Neither black nor white, so that it cannot pass for part of a frame.
_FRAME_BORDER = (150, 180, 210)
_STYLES = ("o-", "s--", "^:")


def curves(
    axis: Axes, rows: Sequence[Row], names: Sequence[str] | None = None, deviations: bool = False, **labels: Any
) -> None:
    """Plot each series' mean over seeds, in a band from the lowest seed to the highest or of one standard deviation."""
    names = names or list(dict.fromkeys(row.series for row in rows))
    models = [name.partition(",")[0] for name in names]
    for at, (name, model) in enumerate(zip(names, models, strict=True)):
        values, colour = samples(rows, name), MODEL_COLOURS.get(model, "black")
        style = _STYLES[models[:at].count(model) % len(_STYLES)] if model in MODEL_COLOURS else "x:"
        size = 4 + 2 * max(0, 2 - at)  # earlier markers are larger, so that a curve on top of them hides nothing
        axis.plot(list(values), [average(each) for each in values.values()], style, color=colour, label=name, ms=size)
        lowest, highest = ([bound(each) for each in values.values()] for bound in (min, max))
        if deviations:
            lowest, highest = ([average(each) + sign * deviation(each) for each in values.values()] for sign in (-1, 1))
        axis.fill_between(list(values), lowest, highest, color=colour, alpha=0.2, lw=0)
    ticks = sorted({row.x for row in rows if row.series in names})
    if "yscale" not in labels:  # room for the legend
        low, high = axis.get_ylim()
        axis.set_ylim(low, high + 0.07 * len(names) * (high - low))
    axis.set(**labels)
    if len(ticks) <= 12:
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_xticks([], minor=True)
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, fontsize=8)


def strips(axis: Axes, title: str, sequences: Mapping[str, Tensor]) -> None:
    """Draw a row of frames for each label. The first row sets the grey scale."""
    limits = value_range([next(iter(sequences.values()))])
    tiles = torch.stack([to_rgb(frames, limits) for frames in sequences.values()])
    gap = max(1, tiles.shape[2] // 24)
    tiles = torch.nn.functional.pad(tiles, (0, 0, 0, gap, 0, gap), value=0)
    tiles[:, :, -gap:] = tiles[:, :, :, -gap:] = torch.tensor(_FRAME_BORDER, dtype=torch.uint8)
    count, length, height, width = tiles.shape[:4]
    axis.imshow(tiles.permute(0, 2, 1, 3, 4).reshape(count * height, length * width, 3), interpolation="nearest")
    axis.set_yticks([(row + 0.5) * height - gap / 2 - 0.5 for row in range(count)], list(sequences), fontsize=8)
    times = range(0, length, 1 if length <= 12 else 4)
    axis.set_xticks(
        [(time + 0.5) * width - gap / 2 - 0.5 for time in times],
        [str(time or "cue") for time in times],
        fontsize=8,
    )
    axis.set_xlabel("frame", fontsize=8, labelpad=0)
    axis.set_title(title, fontsize=9)
    axis.tick_params(length=0)
    axis.spines[:].set_visible(False)


def below_gallery(
    figure: Figure, pictures: Mapping[str, Mapping[str, Tensor]], size: tuple[float, float],
    heights: tuple[float, float], columns: int = 1,
) -> Any:  # fmt: skip
    """Draw any pictures in the upper part of a figure of this size in inches, and return the lower part."""
    if not pictures:
        figure.set_size_inches(size[0], 1 + size[1] * heights[1] / sum(heights))
        return figure
    figure.set_size_inches(size)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    for at, (title, sequences) in enumerate(pictures.items(), 1):
        strips(upper.add_subplot(-(-len(pictures) // columns), columns, at), title, sequences)
    return lower
