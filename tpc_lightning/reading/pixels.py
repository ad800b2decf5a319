"""Converting frames of any range to the 8-bit pictures that files and dashboards show."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn

_SMALLEST_PLANE = 5
# Values that span less than this share of the usual range would be drawn in one shade.
_DIM = 0.25


def is_picture(frame_shape: Sequence[int]) -> bool:
    """Tell whether a frame's shape is that of a picture: grey, colour or a stack of planes, channels first or last."""
    if len(frame_shape) != 3:
        return len(frame_shape) == 2
    return bool({frame_shape[0], frame_shape[2]} & {1, 3}) or sorted(frame_shape)[1] >= _SMALLEST_PLANE


def planes_first(frames: Tensor) -> Tensor:
    """Return pictures as (time, channels or planes, height, width)."""
    if frames.ndim == 3:
        return frames[:, None]
    first, last = frames.shape[1], frames.shape[3]
    return frames.movedim(-1, 1) if first not in (1, 3) and (last in (1, 3) or last <= 4 < first) else frames


def channels_first(frames: Tensor) -> Tensor:
    """Return any frames as pictures of (time, 1 or 3, height, width).

    Other numbers of planes are laid out in a grid, and a frame that is no picture as a strip.
    """
    if not is_picture(frames.shape[1:]):
        return frames.flatten(1)[:, None, None]
    if (planes := (frames := planes_first(frames)).shape[1]) in (1, 3):
        return frames
    across = math.ceil(math.sqrt(planes))
    filled = torch.cat([frames, frames[:, :1].amin((2, 3), keepdim=True).expand_as(frames)[:, : -planes % across]], 1)
    return filled.unflatten(1, (-1, across)).transpose(2, 3).flatten(3).flatten(1, 2)[:, None]


def extremes(sequences: Sequence[Tensor]) -> tuple[float, float]:
    """Return the least and the greatest value of some sequences, ignoring NaN. With no value, both are 0."""
    found = []
    for one in sequences:
        ends = [float(one.min()), float(one.max())]
        if math.isnan(ends[0]):
            ends = [float(end) for end in values.aminmax()] if len(values := one[~one.isnan()]) else []
        found += ends
    return min(found, default=0.0), max(found, default=0.0)


def value_range(sequences: Sequence[Tensor]) -> tuple[float, float]:
    """Return the values of black and white: [0, 1] or [-1, 1] if the data lies within, and otherwise its own range."""
    low, high = extremes(sequences)
    if low >= -1 and high <= 1:
        return (0.0 if low >= 0 else -1.0), 1.0
    return (low, high) if high > low else (low - 1, high + 1)


def drawn_range(sequences: Sequence[Tensor]) -> tuple[float, float]:
    """Return `value_range`, or the data's own range where the pictures would be too dim to see."""
    (low, high), (black, white) = extremes(sequences), value_range(sequences)
    if not 0 < high - low < _DIM * (white - black):
        return black, white
    warn(f"The values span only {low:.3g} to {high:.3g}, so pictures draw that range from black to white.")
    return low, high


def to_rgb(frames: Tensor, limits: tuple[float, float]) -> Tensor:
    """Convert frames to uint8 (time, height, width, 3), on the CPU. What lies outside the limits is clipped."""
    frames = channels_first(frames).cpu().to(torch.promote_types(frames.dtype, torch.float32))
    scaled = (frames - limits[0]) * (255 / (limits[1] - limits[0]))
    return scaled.nan_to_num_(0).clamp_(0, 255).round_().to(torch.uint8).expand(-1, 3, -1, -1).movedim(1, -1)
