"""Sheets: sequences from left to right, with the truth above each of its recalls."""

import math
from collections.abc import Mapping, Sequence

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .pixels import is_picture, to_rgb, value_range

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
) -> Image.Image:
    """`rows` maps a label to its version of each sequence. The first is the truth, and sets the grey scale.

    A long sequence is wrapped into `blocks` and then sampled evenly. Frames that are no pictures make line plots,
    rasters if they have many values, or text if there is an `alphabet`.
    """
    truth = next(iter(rows.values()))
    if not is_picture(truth[0].shape[1:]):
        from . import series_plots  # matplotlib is slow to import

        if alphabet:
            return series_plots.draw_text(rows, alphabet, cue_frames)
        many = truth[0][0].numel() > series_plots.MOST_LINES
        return (series_plots.draw_rasters if many else series_plots.draw_series)(rows, columns, cue_frames)
    limits, font = value_range(truth), ImageFont.load_default(12)
    layout = _blocks([max(map(len, versions)) for versions in zip(*rows.values(), strict=True)], blocks)
    height, width = to_rgb(truth[0][:1], limits).shape[1:3]
    side = max(height, width)
    zoom = math.ceil(_SMALLEST_SIDE / side) if side < _LARGEST_SIDE else _LARGEST_SIDE / side
    tile = (max(1, round(width * zoom)), max(1, round(height * zoom)))
    margin = 12 + round(max(map(font.getlength, rows)))
    pitch = (tile[0] + _GAP, max(tile[1], 14) + _GAP)
    block_height = _HEADING + len(rows) * pitch[1]
    size = (margin + max(len(times) for _, times in layout) * pitch[0], len(layout) * block_height + _GAP)
    sheet = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(sheet)
    for block, (sequence, times) in enumerate(layout):
        top = block * block_height + _HEADING
        for column, time in enumerate(times):
            pen.text(
                (margin + column * pitch[0], top - 3), str(time) if time >= cue_frames else "cue", "gray", font, "ls"
            )
        for row, (label, versions) in enumerate(rows.items()):
            y = top + row * pitch[1]
            pen.text((6, y + tile[1] // 2), label, "black", font, "lm")
            frames = versions[sequence][[time for time in times if time < len(versions[sequence])]]
            for column, frame in enumerate(to_rgb(frames, limits)):
                resample = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
                sheet.paste(Image.fromarray(frame.numpy()).resize(tile, resample), (margin + column * pitch[0], y))
    return sheet


def _blocks(lengths: list[int], wanted: int) -> list[tuple[int, list[int]]]:
    """Which sequence and which of its frames each block of rows shows."""
    most = _COLUMNS * max(1, wanted // len(lengths))
    blocks = []
    for sequence, length in enumerate(lengths[: _BLOCKS * _COLUMNS]):
        times = torch.linspace(0, length - 1, min(length, most)).round().long()
        blocks += [(sequence, part.tolist()) for part in times.split(_COLUMNS)]
    return blocks
