"""Sheets: sequences from left to right, with the truth above each of its recalls."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import torch
from PIL import Image, ImageFont
from torch import Tensor

from tpc_lightning.reading.pixels import drawn_range, is_picture, to_rgb
from tpc_lightning.reading.timeline import Timeline

from .collage import Collage
from .writing import Drawing

_COLUMNS, _BLOCKS = 16, 4
_SMALLEST_SIDE, _LARGEST_SIDE = 56, 160
_GAP, _HEADING = 2, 18


def draw_sheet(
    rows: Mapping[str, Sequence[Tensor]],
    columns: Sequence[str] | None = None,
    blocks: int = _BLOCKS,
    *,
    alphabet: str | None = None,
    cue_frames: int = 1,
    timeline: Timeline | None = None,
) -> Drawing:
    """Draw sequences from left to right, with the truth above each of its recalls.

    `rows` maps a label to its version of each sequence. The first is the truth, and sets the grey scale.
    A long sequence is wrapped into `blocks` and then sampled evenly. Frames that are no pictures make line plots,
    rasters if they have many values, or text if there is an `alphabet`.
    """
    truth = next(iter(rows.values()))
    if not is_picture(truth[0].shape[1:]):
        from . import series_plots  # matplotlib is slow to import

        if alphabet:
            return series_plots.draw_text(rows, alphabet, cue_frames)
        many = truth[0][0].numel() > series_plots.MOST_LINES
        draw = series_plots.draw_rasters if many else series_plots.draw_series
        return draw(rows, columns, cue_frames, timeline or series_plots.STEP_NUMBERS)
    limits, font = drawn_range(truth), _font("")
    caption = "" if limits == (0, 1) else f"black is {_spelled(limits)[0]}, and white {_spelled(limits)[1]}"
    layout = _blocks([max(map(len, versions)) for versions in zip(*rows.values(), strict=True)], blocks)
    height, width = to_rgb(truth[0][:1], limits).shape[1:3]
    side = max(height, width)
    zoom = math.ceil(_SMALLEST_SIDE / side) if side < _LARGEST_SIDE else _LARGEST_SIDE / side
    tile = (max(1, round(width * zoom)), max(1, round(height * zoom)))
    margin = 12 + round(max(_font(label).getlength(label) for label in rows))
    pitch = (tile[0] + _GAP, max(tile[1], 14) + _GAP)
    block_height = _HEADING + len(rows) * pitch[1]
    size = (margin + max(len(times) for _, times in layout) * pitch[0], len(layout) * block_height + _GAP)
    size = max(size[0], 12 + round(font.getlength(caption))), size[1] + _HEADING * bool(caption)
    sheet = Collage(size)
    sheet.text((6, size[1] - 5), caption, "gray", font, "ls")
    for block, (sequence, times) in enumerate(layout):
        top = block * block_height + _HEADING
        for column, time in enumerate(times):
            sheet.text(
                (margin + column * pitch[0], top - 3), str(time) if time >= cue_frames else "cue", "gray", font, "ls"
            )
        for row, (label, versions) in enumerate(rows.items()):
            y = top + row * pitch[1]
            sheet.text((6, y + tile[1] // 2), label, "black", _font(label), "lm")
            frames = versions[sequence][[time for time in times if time < len(versions[sequence])]]
            for column, frame in enumerate(to_rgb(frames, limits)):
                resample = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
                sheet.paste(Image.fromarray(frame.numpy()).resize(tile, resample), (margin + column * pitch[0], y))
    return sheet


def column_labels(settings: Mapping[str, Any]) -> list[str] | None:
    """Return a table's column names with their units, from a memory's `preprocessing`."""
    if not (names := settings.get("columns")):
        return None
    return [f"{name} ({unit})" if unit else name for name, unit in zip_longest(names, settings.get("units") or ())]


def _spelled(limits: tuple[float, float]) -> list[str]:
    """Format two limits with as many digits as tell them apart."""
    digits = 3 + max(0, math.floor(math.log10(max(map(abs, limits)) / (limits[1] - limits[0]))))
    return [f"{limit:.{digits}g}" for limit in limits]


def _font(label: str) -> Any:
    if not label.isascii():
        from .fonts import font_with

        if font := font_with(max(label)):
            return ImageFont.truetype(font.fname, 12)
    return ImageFont.load_default(12)


def _blocks(lengths: list[int], wanted: int) -> list[tuple[int, list[int]]]:
    """Return, for each block of rows, which sequence it shows and which of its frames."""
    most = _COLUMNS * max(1, wanted // len(lengths))
    blocks = []
    for sequence, length in enumerate(lengths[: _BLOCKS * _COLUMNS]):
        times = torch.linspace(0, length - 1, min(length, most)).round().long()
        blocks += [(sequence, part.tolist()) for part in times.split(_COLUMNS)]
    return blocks
