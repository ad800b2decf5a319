"""From the arrays that a file holds to frames."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.media.selection import Selection

from .array_files import load_array
from .pictures import Size, resize

Stored = np.ndarray | Tensor


def read_arrays(
    selection: Selection, size: Size | None, channels: int | None, key: str | None, most: int | None = None
) -> Tensor | list[Tensor]:
    """Time first. A cell array gives a list of its first `most` cells.

    uint8 is scaled to [0, 1], unless it holds only 0 and 1. Every other type keeps its values.
    """
    stored: Stored | list[np.ndarray]
    if selection.path.suffix.lower() == ".mat":
        from .matlab import load_matlab  # SciPy and h5py are slow to import

        stored = load_matlab(selection, key, most)
    else:
        stored = load_array(selection, key)
    each: Sequence[Stored] = stored if isinstance(stored, list) else [stored]
    each = [_time_first(selection, one) for one in each]
    pixels = any(map(_holds_pixels, each))
    frames = [_frames(selection, one, size, channels, pixels) for one in each]
    return frames if isinstance(stored, list) else frames[0]


def _time_first(selection: Selection, stored: Stored) -> Stored:
    path, axis = selection.path, selection.time_axis
    if stored.ndim == 0 or 0 in stored.shape:
        raise InputError(f"{path} has shape {tuple(stored.shape)}; save an array of frames, time first.")
    if not -stored.ndim <= axis < stored.ndim:
        raise InputError(f"{path} has shape {tuple(stored.shape)}, but time_axis is {axis}; it counts from 0.")
    return stored.movedim(axis, 0) if isinstance(stored, Tensor) else np.moveaxis(stored, axis, 0)


def _holds_pixels(stored: Stored) -> bool:
    """All of it decides, so that a dark stretch is read as the whole would be."""
    step = max(1, 2**22 // math.prod(stored.shape[1:]))
    eight_bits = str(stored.dtype).endswith("uint8")
    return eight_bits and any(stored[at : at + step].max() > 1 for at in range(0, len(stored), step))


def _frames(selection: Selection, stored: Stored, size: Size | None, channels: int | None, pixels: bool) -> Tensor:
    path, wanted = selection.path, selection.require(len(stored))
    if stored.ndim == 1:
        stored = stored[:, None]
    shape = list(stored.shape[1:])
    channels_last = len(shape) == 3 and shape[2] in (1, 3, 4) and shape[0] > 4
    if channels is not None and channels != (shape[2 if channels_last else 0] if len(shape) == 3 else 1):
        raise InputError(f"{path} is an array, whose channels are not converted; leave channels unset.")
    if size is not None:
        if len(shape) < 2:
            raise InputError(f"{path} has frames with no height and width; leave resolution unset.")
        shape[slice(0, 2) if channels_last else slice(-2, None)] = size

    first = _tensor(stored[:1], path)
    dtype = _float_type(first.dtype)
    selection.check_size(len(wanted), math.prod(shape), dtype.itemsize, resizable=len(shape) > 1)
    frames = torch.empty(len(wanted), *shape, dtype=dtype)
    step = max(1, 2**22 // first.numel())  # in blocks, so that a large mapped file is never copied whole
    for offset in range(0, len(wanted), step):
        indices = wanted[offset : offset + step]
        block = _tensor(stored[indices.start : indices.stop : indices.step], path).to(dtype)
        bad = (block.isinf() if selection.gaps else ~block.isfinite()).flatten(1).any(1)
        if bad.any():
            kind, way = (
                ("infinity", "") if selection.gaps else ("NaN or infinity", ", or set gaps if NaN means unobserved")
            )
            raise InputError(
                f"{path} has {kind} in frame {indices[int(bad.nonzero()[0])]}; fill in or remove those values{way}."
            )
        if size is not None:
            block = _resized(block, size, channels_last)
        frames[offset : offset + step] = block.round() / 255 if pixels and first.dtype == torch.uint8 else block
    return frames


def _float_type(stored: torch.dtype) -> torch.dtype:
    if stored.is_floating_point:
        return stored if stored.itemsize > 1 else torch.float32
    return torch.float64 if stored.itemsize > 2 else torch.float32  # float32 is exact only to 2**24


def _resized(block: Tensor, size: Size, channels_last: bool) -> Tensor:
    if channels_last:
        return _resized(block.movedim(-1, 1), size, False).movedim(1, -1)
    planes = block.flatten(0, -3).to(torch.promote_types(block.dtype, torch.float32))
    return resize(planes, size).reshape(*block.shape[:-2], *size)


def _tensor(values: np.ndarray | Tensor, path: Path) -> Tensor:
    if isinstance(values, Tensor):
        if not values.is_complex() and not values.is_quantized:
            return values
    elif values.dtype.kind in "biuf":
        native = np.dtype(f"{values.dtype.kind}{min(values.dtype.itemsize, 8)}")
        return torch.from_numpy(np.array(values, dtype=native, order="C"))
    raise InputError(f"{path} holds values of type {values.dtype}; save a plain array of real numbers.")
