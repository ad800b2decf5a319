"""Pictures of a network's weights."""

import math
from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from PIL import Image, ImageFont
from torch import Tensor

from tpc_lightning.reading.pixels import channels_first

from .collage import Collage
from .figures import Plot

_TILE, _GAP, _CAPTION = 72, 3, 22
_NEGATIVE, _POSITIVE = torch.tensor([0.0, 114, 178]), torch.tensor([213.0, 94, 0])


def draw_fields(fields: Tensor, caption: str) -> Collage:
    """Draw receptive fields of (fields, *frame) as a grid.

    Each has its own scale. The weights of a grey field run from blue through white to red.
    """
    fields = channels_first(fields.cpu().float().nan_to_num(0, 0, 0)).movedim(1, -1)
    fields = fields / fields.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
    if fields.shape[-1] == 3:
        tiles, key = 127.5 * (1 + fields), "grey is zero"
    else:
        tiles, key = (
            255 + fields.abs() * (torch.where(fields > 0, _POSITIVE, _NEGATIVE) - 255),
            "red is positive, blue negative",
        )
    zoom, across = _TILE / max(tiles.shape[1:3]), math.ceil(math.sqrt(len(tiles)))
    height, width = (max(1, round(side * zoom)) for side in tiles.shape[1:3])
    font, caption = ImageFont.load_default(12), f"{caption}; {key}"
    size = (
        max(across * (width + _GAP), round(font.getlength(caption))) + _GAP,
        -(-len(tiles) // across) * (height + _GAP) + _CAPTION,
    )
    picture = Collage(size, (225, 225, 225))
    picture.text((_GAP, 4), caption, "black", font)
    for at, tile in enumerate(tiles.round().to(torch.uint8).contiguous()):
        resample = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
        place = _GAP + at % across * (width + _GAP), _CAPTION + at // across * (height + _GAP)
        picture.paste(Image.fromarray(tile.numpy()).resize((width, height), resample), place)
    return picture


def draw_matrix(weights: Tensor, x_label: str, columns: Sequence[str] | None) -> Figure:
    """Draw a heat map of the weights that predict a frame, with a row for each of its values."""
    figure = Plot((8, 2 + min(len(weights), 40) / 10), layout="constrained")
    axis, weights = figure.subplots(), weights.cpu().double().nan_to_num(0, 0, 0)
    limit = float(weights.abs().max()) or 1
    image = axis.imshow(weights, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ticks = range(0, len(weights), math.ceil(len(weights) / 16))
    axis.set_yticks(ticks, [columns[at][:24] if columns else str(at) for at in ticks], parse_math=False)
    axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    axis.set(xlabel=x_label, ylabel="predicted value")
    figure.colorbar(image, label="weight")
    return figure
