"""From decoded pixels to frames. Every picture takes this one route, so equal pixels give equal tensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.media.selection import Selection

#: The longest side that resolution="auto" leaves.
AUTO_SIDE = 128
_LUMA = (0.299, 0.587, 0.114)

Size = tuple[int, int]
Target = Size | Literal["auto"] | None


@dataclass(frozen=True)
class PictureSource:
    """What a header says, and the wanted pictures, which are decoded on demand.

    A picture is its name and its upright (height, width, grey | grey alpha | RGB | RGBA) pixels:
    uint8, uint16, or float32 in [0, 1].
    """

    pictures: Iterator[tuple[str, np.ndarray]]
    stated_frames: int
    stated_size: Size
    stated_channels: int
    fps: float | None = None


def collect(
    source: PictureSource, selection: Selection, target: Target, channels: int | None
) -> tuple[Tensor, Tensor | None]:
    """The frames, and which of their values are known (None for all)."""
    height, width = _fit(source.stated_size, target)
    stated = len(selection.among(source.stated_frames))
    selection.check_size(stated, 4 * (channels or source.stated_channels) * height * width)

    kept: list[tuple[Tensor, int, Tensor | None]] = []
    first_name, own_size, depth = "", (0, 0), 1
    for name, pixels in source.pictures:
        size = (pixels.shape[0], pixels.shape[1])
        if not kept:
            first_name, own_size = name, size
            height, width = _fit(size, target)
        elif size != own_size and not isinstance(target, tuple):
            raise InputError(
                f"{selection.path} has frames of mixed size: {first_name} is {_spell(own_size)} but {name} "
                f"is {_spell(size)}; set resolution to a number or a pair to give them one size."
            )
        depth = max(depth, channels or (3 if pixels.shape[2] > 2 else 1))
        selection.check_size(len(kept) + 1, 4 * depth * height * width)
        kept.append(_prepare(pixels, (height, width), channels))
    if target == "auto" and own_size != (height, width):
        warn(
            f"{selection.path} was shrunk from {_spell(own_size)} to {_spell((height, width))} "
            "(height x width); set resolution to choose another size."
        )

    frames = torch.empty(len(kept), depth, height, width, dtype=torch.float32)
    transparent = any(hidden is not None for _, _, hidden in kept)
    known = torch.ones_like(frames, dtype=torch.bool) if transparent else None
    for index, (levels, white, hidden) in enumerate(kept):
        frames[index] = levels.float() / white
        if known is not None and hidden is not None:
            known[index] = ~hidden
    return frames, known


def resize(planes: Tensor, size: Size) -> Tensor:
    """Antialiased (planes, height, width). No weight is negative, so values stay within their range."""
    if planes.shape[1:] == size:
        return planes
    batch = planes.contiguous()[:, None]
    return torch.nn.functional.interpolate(batch, size, mode="bilinear", antialias=True)[:, 0]


def _prepare(pixels: np.ndarray, size: Size, channels: int | None) -> tuple[Tensor, int, Tensor | None]:
    """A picture's levels at the final size, the level of white, and where it is not opaque."""
    white = 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)
    planes = torch.from_numpy(pixels.transpose(2, 0, 1).astype(np.float32, order="C"))
    hidden = None
    if len(planes) in (2, 4):
        planes, alpha = planes[:-1], planes[-1:]
        if (alpha < white).any():
            planes = planes * (alpha / white)
            hidden = resize((alpha < white).float(), size) > 0
    if channels == 1 and len(planes) == 3:
        planes = (_LUMA[0] * planes[:1] + _LUMA[1] * planes[1:2] + _LUMA[2] * planes[2:]).round()
    planes = resize(planes, size).clamp(0, white)
    if white > 1:
        planes = planes.round()
    return planes.to(torch.uint8 if white == 255 else torch.float32), white, hidden


def _fit(size: Size, target: Target) -> Size:
    if isinstance(target, tuple):
        return target
    if target is None or max(size) <= AUTO_SIDE:
        return size
    scale = AUTO_SIDE / max(size)
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _spell(size: Size) -> str:
    return f"{size[0]} x {size[1]}"
