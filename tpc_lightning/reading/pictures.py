"""Converting decoded pixels to frames. Every picture takes this one route, so equal pixels give equal tensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import InputError, warn

from .selection import Selection

#: The longest side that resolution="auto" leaves.
AUTO_SIDE = 128
_LUMA = (0.299, 0.587, 0.114)

Size = tuple[int, int]
Target = Size | Literal["auto"] | None


class Picture(NamedTuple):
    """Upright pixels, (height, width, grey | grey alpha | RGB | RGBA), or with any number of `planes` last.

    Unsigned integers run from black to white. Other numbers are kept as they are.
    """

    name: str
    pixels: np.ndarray
    planes: bool = False


@dataclass(frozen=True)
class PictureSource:
    """An open video or image file: what its header says, and the wanted pictures, which are decoded on demand."""

    pictures: Iterator[Picture]
    stated_frames: int
    stated_size: Size
    stated_channels: int
    fps: float | None = None


def collect(
    source: PictureSource, selection: Selection, target: Target, channels: int | None
) -> tuple[Tensor, Tensor | None]:
    """Decode a source's pictures, and return the frames and the mask of their known values (None if all are)."""
    stated, size = len(selection.among(source.stated_frames)), _fit(source.stated_size, target)
    selection.check_size(stated, (channels or source.stated_channels) * size[0] * size[1])

    # Each picture goes straight to its place: a list of them would double the memory that a long clip takes.
    frames, count, hidden_at = torch.empty(0, 1, *size, dtype=torch.float32), 0, {}
    first_name, own_size = "", (0, 0)
    with logged_progress(f"reading {selection.path.name}", stated) as advance:
        for name, pixels, planes in source.pictures:
            if not count:
                first_name, own_size = name, (pixels.shape[0], pixels.shape[1])
                size, frames = _fit(own_size, target), frames.to(_float_type(pixels.dtype))
            elif pixels.shape[:2] != own_size and not isinstance(target, tuple):
                raise InputError(
                    f"{selection.path} has frames of mixed size: {first_name} is {_spell(own_size)} but {name} "
                    f"is {_spell(pixels.shape[:2])}; set resolution to a number or a pair to give them one size."
                )
            own_depth = pixels.shape[2] if planes else channels or (3 if pixels.shape[2] > 2 else 1)
            if planes and channels not in (None, own_depth):
                raise InputError(
                    f"{selection.path} has {own_depth} planes, which are not converted; leave channels unset."
                )
            if count and own_depth != frames.shape[1] and (planes or frames.shape[1] not in (1, 3)):
                raise InputError(
                    f"{selection.path}: {first_name} and {name} differ in their channels; save them alike."
                )
            if pixels.dtype.kind == "f" and (np.isinf(pixels) if selection.gaps else ~np.isfinite(pixels)).any():
                raise InputError(
                    f"{selection.path} has NaN or infinity in {name}; fill it in, or set gaps if NaN means unobserved."
                )
            depth = max(frames.shape[1], own_depth)
            if count >= stated or not count or depth > frames.shape[1]:  # the header may have been wrong
                selection.check_size(max(count + 1, stated), depth * size[0] * size[1], frames.element_size())
            if count == len(frames) or depth > frames.shape[1]:
                earlier, frames = frames, frames.new_empty(stated if count < stated else 2 * count + 1, depth, *size)
                if count:
                    frames[:count] = earlier[:count]
                del earlier
            frames[count], hidden = _prepare(pixels, size, None if planes else channels, not planes)
            if hidden is not None:
                hidden_at[count] = hidden
            count += 1
            advance(1)
    if target == "auto" and own_size != size:
        warn(
            f"{selection.path} was shrunk from {_spell(own_size)} to {_spell(size)} "
            "(height x width); set resolution to choose another size."
        )
    frames = frames if count == len(frames) else frames[:count].clone()
    if not hidden_at:
        return frames, None
    known = torch.ones_like(frames, dtype=torch.bool)
    for index, hidden in hidden_at.items():
        known[index] = ~hidden
    return frames, known


def resize(planes: Tensor, size: Size) -> Tensor:
    """Resize (planes, height, width) with antialiasing. No weight is negative, so values stay within their range."""
    if planes.shape[1:] == size:
        return planes
    batch = planes.contiguous()[:, None]
    return torch.nn.functional.interpolate(batch, size, mode="bilinear", antialias=True)[:, 0]


def _float_type(stored: np.dtype) -> torch.dtype:
    return torch.float64 if stored.itemsize > (4 if stored.kind == "f" else 2) else torch.float32


def _prepare(pixels: np.ndarray, size: Size, channels: int | None, has_colours: bool) -> tuple[Tensor, Tensor | None]:
    """Return a picture's values at the final size, and the mask of where it is not opaque."""
    white = float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind == "u" else 1
    kind = np.float64 if _float_type(pixels.dtype) == torch.float64 else np.float32
    planes = torch.from_numpy(np.array(pixels.transpose(2, 0, 1), kind, order="C"))
    hidden = None
    if has_colours and len(planes) in (2, 4):
        planes, alpha = planes[:-1], planes[-1:]
        if (alpha < white).any():
            planes = planes * (alpha / white)
            hidden = resize((alpha < white).float(), size) > 0
    if channels == 1 and len(planes) == 3:
        planes = _LUMA[0] * planes[:1] + _LUMA[1] * planes[1:2] + _LUMA[2] * planes[2:]
        planes = planes.round() if white > 1 else planes
    planes = resize(planes, size)
    return planes.clamp(0, white).round() / white if white > 1 else planes, hidden


def _fit(size: Size, target: Target) -> Size:
    if isinstance(target, tuple):
        return target
    if target is None or max(size) <= AUTO_SIDE:
        return size
    scale = AUTO_SIDE / max(size)
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _spell(size: tuple[int, ...]) -> str:
    return f"{size[0]} x {size[1]}"


def upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Rotate or mirror a picture as `orientation`, the value of its EXIF tag, says."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
