"""From frames of any range to the 8-bit pictures that files and dashboards show."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def is_picture(frame_shape: Sequence[int]) -> bool:
    return len(frame_shape) == 2 or (len(frame_shape) == 3 and bool({frame_shape[0], frame_shape[2]} & {1, 3}))


def channels_first(frames: Tensor) -> Tensor:
    """(time, 1 or 3, height, width). A frame that is no picture becomes a strip."""
    if not is_picture(frames.shape[1:]):
        return frames.flatten(1)[:, None, None]
    if frames.ndim == 3:
        return frames[:, None]
    return frames if frames.shape[1] in (1, 3) else frames.movedim(-1, 1)


def extremes(sequences: Sequence[Tensor]) -> tuple[float, float]:
    """The least and the greatest value, passing over gaps. With no value, both are 0."""
    found = []
    for one in sequences:
        ends = [float(one.min()), float(one.max())]
        if math.isnan(ends[0]):
            ends = [float(end) for end in values.aminmax()] if len(values := one[~one.isnan()]) else []
        found += ends
    return min(found, default=0.0), max(found, default=0.0)


def value_range(sequences: Sequence[Tensor]) -> tuple[float, float]:
    """The values of black and white: [0, 1] or [-1, 1] when the data lies within, and otherwise its own."""
    low, high = extremes(sequences)
    if low >= -1 and high <= 1:
        return (0.0 if low >= 0 else -1.0), 1.0
    return (low, high) if high > low else (low - 1, high + 1)


def to_rgb(frames: Tensor, limits: tuple[float, float]) -> Tensor:
    """uint8 (time, height, width, 3), on the CPU. What lies outside the limits is clipped."""
    scaled = (channels_first(frames).cpu().float() - limits[0]) * (255 / (limits[1] - limits[0]))
    return scaled.nan_to_num_(0).clamp_(0, 255).round_().to(torch.uint8).expand(-1, 3, -1, -1).movedim(1, -1)
