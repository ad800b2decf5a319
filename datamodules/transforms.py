"""Pure functions on sequences."""

import math

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.reading import pictures


def to_unit(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(pixels, dtype=np.float32, order="C")).div_(255)


def binarize(frames: Tensor) -> Tensor:
    """Threshold frames in [0, 1] at 0.5, to ±1."""
    return torch.where(frames > 0.5, 1, -1).to(frames)


def repeat_one_frame(sequences: Tensor, intruders: Tensor, share: float, random: torch.Generator) -> Tensor:
    """Replace a share of each sequence's frames, rounded up, by that sequence's intruder."""
    sequences = sequences.clone()
    for sequence, intruder in zip(sequences, intruders, strict=True):
        count = math.ceil(round(share * len(sequence), 9))
        sequence[torch.randperm(len(sequence), generator=random)[:count]] = intruder
    return sequences


def rotate(images: Tensor, length: int, degrees: float) -> Tensor:
    """Turn each of (images, channels, height, width) into a sequence that rotates anticlockwise."""
    from torchvision.transforms.v2 import InterpolationMode, functional

    check_size(images.numel() * length)
    turns = [functional.rotate(images, degrees * time, InterpolationMode.BILINEAR) for time in range(length)]
    return torch.stack(turns, 1).clamp_(0, 1)


def resize(sequences: Tensor, resolution: int | None) -> Tensor:
    """Resize 8-bit frames as `read_sequence` does, so that a frame read from a file is the same cue."""
    if resolution is None or sequences.shape[-2:] == (resolution, resolution):
        return sequences
    check_size(sequences.shape[:-2].numel() * resolution**2)
    levels = pictures.resize((sequences * 255).round().flatten(0, -3), (resolution, resolution))
    return (levels.round() / 255).unflatten(0, sequences.shape[:-2])


def check_size(numbers: int) -> None:
    check_memory("The sequences", 4 * numbers, "lower data.sequences, data.length or the size of a frame")


def stack_if_equal(sequences: list[Tensor]) -> Tensor | list[Tensor]:
    if len(sequences) == 1:
        return sequences[0][None]
    if len({len(one) for one in sequences}) > 1:
        return sequences
    check_size(sum(one.numel() for one in sequences))
    return torch.stack(sequences)
