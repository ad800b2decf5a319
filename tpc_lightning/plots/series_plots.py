"""Plots of the truth and its recalls, for frames that are no pictures.

The first row is the truth, and sets the scale.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import ImageFont
from torch import Tensor

from tpc_lightning.reading.pixels import extremes, value_range
from tpc_lightning.reading.symbols import END, printable, to_text
from tpc_lightning.reading.timeline import Timeline

from .collage import Collage
from .figures import Plot, show_cells
from .fonts import font_with
from .lines import COLOURS

Rows = Mapping[str, Sequence[Tensor]]
MOST_LINES, _SEQUENCES, _LINE_TIMES = 8, 4, 1000
# The most cells of a raster, along time and along the channels. Each must get a dot of the picture.
_RASTER_TIMES, _RASTER_CHANNELS = 900, 128
# A channel that spans less than one part in this many of the scale would look flat.
_HIDDEN = 20
_LETTERS, _MONO = 110, "DejaVu Sans Mono"
STEP_NUMBERS = Timeline.even("time step")


def draw_series(rows: Rows, columns: Sequence[str] | None, cue_frames: int, timeline: Timeline) -> Figure:
    """Draw line plots of the first sequences, a panel for each column. A long one is cut to around the cue's end."""
    truth = next(iter(rows.values()))[:_SEQUENCES]
    panels = truth[0][0].numel()
    figure = Plot((1.5 + 11 * len(truth) / (len(truth) + 0.6), 0.9 + 1.3 * panels), layout="constrained")
    axes = figure.subplots(panels, len(truth), sharex="col", squeeze=False)
    for sequence, true in enumerate(truth):
        longest = max(len(versions[sequence]) for versions in rows.values())
        first = max(0, min(cue_frames - _LINE_TIMES // 2, longest - _LINE_TIMES))
        times = slice(first, first + _LINE_TIMES)
        for column in range(panels):
            axis = axes[column, sequence]
            for index, (label, versions) in enumerate(rows.items()):
                style = {
                    "color": COLOURS[(index - 1) % len(COLOURS)],
                    "lw": 1.2,
                    "ls": ("-", "--", ":")[(index - 1) % 3],
                }
                values = versions[sequence][times].flatten(1)[:, column].cpu().double().clamp(-1e30, 1e30)
                axis.plot(
                    timeline.at(range(first, first + len(values)), sequence),
                    values,
                    label=label,
                    **(style if index else {"color": "0.75", "lw": 4}),
                )
            if len(true) > 1:  # a recall that blows up must not flatten the truth
                low, high = _extent([true.flatten(1)[:, column]])
                axis.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
            if cue_frames > 1:
                axis.axvspan(*timeline.at([first, cue_frames - 1], sequence), color="0.93", zorder=0)
            if sequence == 0:
                axis.set_ylabel(columns[column] if columns else f"column {column}", parse_math=False)
        cut = f" ({_LINE_TIMES:,} of {longest:,} frames are shown)" if longest > _LINE_TIMES else ""
        axes[-1, sequence].set_xlabel(timeline.title + cut, parse_math=False)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=min(len(rows), 4),
        frameon=False,
    )
    return figure


def draw_rasters(rows: Rows, columns: Sequence[str] | None, cue_frames: int, timeline: Timeline) -> Figure:
    """Draw every channel against time: the truth, and each recall with its error.

    Where cells merge, the largest shows.
    """
    sequences = [[one.flatten(1).cpu().double() for one in each[:_SEQUENCES]] for each in rows.values()]
    scaled = _in_own_ranges(sequences)
    (name, truth), *recalls = zip(rows, scaled or sequences, strict=True)
    low, high = _extent(truth)
    panels = [(name, truth, False)]
    for label, versions in recalls:
        errors = [_errors(one, true) for one, true in zip(versions, truth, strict=True)]
        panels += [(label, versions, False), (f"{label}\nerror", errors, True)]
    lengths = [max(len(versions[at]) for _, versions, _ in panels) for at in range(len(truth))]
    figure = Plot((13, 0.7 + 1.7 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), len(truth), sharex="col", sharey=True, squeeze=False)
    width, scales = truth[0].shape[1], {}
    for row, (label, versions, is_error) in zip(axes, panels, strict=True):
        colours = colormaps["Reds" if is_error else "Greys"].with_extremes(bad=COLOURS[5])
        limits = (0, high - low) if is_error else (low, high)
        for sequence, (axis, values, length) in enumerate(zip(row, versions, lengths, strict=True)):
            cells = _merged(values, _RASTER_TIMES // len(truth))
            edges, channels = (
                timeline.edges(0, len(values), sequence, len(cells)),
                np.linspace(0, width, cells.shape[1] + 1) - 0.5,
            )
            scales[is_error] = show_cells(axis, edges, channels, cells, cmap=colours, vmin=limits[0], vmax=limits[1])
            scales[is_error].set_interpolation("nearest")  # a lone error must not fade
            axis.set_xlim(*timeline.at([-0.5, length - 0.5], sequence))
            if cue_frames > 1:
                axis.axvline(timeline.at(cue_frames - 0.5, sequence), color=COLOURS[0], lw=0.8)
        row[0].set_ylabel(label, parse_math=False)
    if columns:
        ticks = range(0, width, math.ceil(width / 9))
        for axis in axes[:, 0]:
            axis.set_yticks(ticks, [columns[at][:24] for at in ticks], parse_math=False, fontsize=7)
    for axis in axes[-1]:
        axis.set_xlabel(timeline.title, parse_math=False)
    for is_error, scale in scales.items():
        figure.colorbar(
            scale,
            ax=axes[-1] if is_error else axes[0],
            label="absolute error" if is_error else "value" if scaled is None else "share of the\nchannel's range",
            pad=0.01,
        )
    return figure


def draw_text(rows: Rows, alphabet: str, cue_frames: int = 1) -> Collage:
    """Draw each line of text and its recalls, side by side if short. The cue is blue, and wrong symbols are red."""
    step, height = max(_font(symbol).getlength(printable(symbol)) for symbol in "m" + alphabet[1:]), 22
    lines = [[to_text(one, alphabet) + END for one in versions] for versions in zip(*rows.values(), strict=True)]
    longest, margin = max(len(text) for versions in lines for text in versions), max(map(len, rows)) + 2
    column = max(longest + 2, margin)
    cells: list[tuple[int, int, str, str | None, int]] = []  # a place, its text, the true text, and its first symbol
    if column * len(rows) <= _LETTERS:
        cells += [(at * column, 0, label, None, 0) for at, label in enumerate(rows)]
        cells += [
            (at * column, y, text, texts[0], 0) for y, texts in enumerate(lines, 1) for at, text in enumerate(texts)
        ]
    else:
        pieces = [(texts, first) for texts in lines for first in range(0, max(map(len, texts)), _LETTERS)]
        for block, (texts, first) in enumerate(pieces[:40]):
            for y, (label, text) in enumerate(zip(rows, texts, strict=True), block * (len(rows) + 1)):
                cells += [(0, y, label, None, 0), (margin, y, text[first : first + _LETTERS], texts[0], first)]
    size = max(x + len(text) for x, _, text, *_ in cells) + 2, max(y for _, y, *_ in cells) + 2
    picture = Collage((math.ceil(size[0] * step), size[1] * height))
    for x, y, text, true, first in cells:
        for at, symbol in enumerate(text, first):
            wrong = true is not None and true[at : at + 1] != symbol
            colour = "gray" if true is None else "red" if wrong else COLOURS[0] if at < cue_frames else "black"
            shown = {END: "\u00b6" if wrong else "", " ": "_" if wrong else " "}.get(symbol, printable(symbol))
            picture.text(((x + 1 + at - first) * step, (y + 0.5) * height), shown, colour, _font(shown or " "))
    return picture


@cache
def _font(symbol: str) -> ImageFont.FreeTypeFont:
    font = (symbol.isprintable() and font_with(symbol, _MONO)) or font_with("m", _MONO)
    assert font is not None  # it comes with matplotlib
    return ImageFont.truetype(font.fname, 16)


def _in_own_ranges(sequences: list[list[Tensor]]) -> list[list[Tensor]] | None:
    """Scale each channel so that its truth spans 0 to 1, if one scale for all would hide those that vary least."""
    truth = torch.cat(sequences[0])
    low, high = truth.nan_to_num(torch.inf).amin(0), truth.nan_to_num(-torch.inf).amax(0)
    spans = (high - low).clamp_min(0)
    if not spans.any() or high.max() - low.min() <= _HIDDEN * spans[spans > 0].min():
        return None
    spans = spans.where(spans > 0, spans[spans > 0].median())
    return [[(one - low) / spans for one in versions] for versions in sequences]


def _errors(recalled: Tensor, truth: Tensor) -> Tensor:
    """Return a recall's absolute errors, with NaN where there is no truth. One that has blown up has the largest."""
    count = min(len(recalled), len(truth))
    return (recalled[:count].nan_to_num(1e30) - truth[:count]).abs()


def _merged(values: Tensor, most_times: int) -> Tensor:
    if len(values) <= most_times and values.shape[1] <= _RASTER_CHANNELS:
        return values.clamp(-1e30, 1e30)
    size = min(len(values), most_times), min(values.shape[1], _RASTER_CHANNELS)
    largest = torch.nn.functional.adaptive_max_pool2d(values.clamp(-1e30, 1e30).nan_to_num(-1e31)[None], size)[0]
    return largest.masked_fill(largest < -2e30, torch.nan)


def _extent(values: Sequence[Tensor]) -> tuple[float, float]:
    low, high = extremes(values)
    return (low, high) if high > low else value_range(values)
