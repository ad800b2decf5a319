"""Checks of whether a file's numbers can be learned as they are, and their statistics for standardizing."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.pixels import extremes

# Beyond these sizes, sums of squared errors leave the range of float64, and of float32.
_LARGEST, _LARGEST_SINGLE = 1e100, 1e12
# Values this many times as far from zero as from each other lose half of float32's digits.
_OFFSET = 1e4


def check_size_of_values(frames: Tensor, path: Path) -> None:
    size = max(map(abs, extremes([frames]))) if frames.dtype == torch.float64 else 1
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise InputError(
            f"{path} has values of up to {size:.1e} in size, whose squares cannot be summed; rescale them."
        )


def float32_would_spoil(sequences: Sequence[Tensor]) -> bool:
    low, high = extremes(sequences)
    if not (size := max(abs(low), abs(high))):
        return False
    return not 1 / _LARGEST_SINGLE < size < _LARGEST_SINGLE or size > _OFFSET * (high - low) > 0


def column_statistics(sequences: Tensor | list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation of each of a frame's values, in float64, passing over gaps."""
    rows = (sequences[0] if len(sequences) == 1 else torch.cat(list(sequences))).double()
    if not (gaps := rows.isnan()).any():
        constant = (rows == rows[0]).all(0)  # its deviation would be rounding, and not zero
        return rows.mean(0), rows.std(0, correction=0).masked_fill(constant, 0)
    mean = rows.nanmean(0).nan_to_num()
    constant = rows.masked_fill(gaps, -torch.inf).amax(0) <= rows.masked_fill(gaps, torch.inf).amin(0)
    return mean, (rows - mean).square().nanmean(0).sqrt().masked_fill(constant, 0)
