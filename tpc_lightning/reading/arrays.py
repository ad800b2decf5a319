"""Converting the arrays that a file holds to frames."""

import math
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError

from .array_files import load_array
from .axes import Stored, sequence_axis_of, time_first
from .pictures import Size, resize
from .pixels import is_picture
from .selection import Selection
from .timeline import Timeline

Scale = bool | Literal["auto", "pictures"]
HDF5 = (".h5", ".hdf5", ".hdf", ".nwb")


class Arrays(NamedTuple):
    """The sequences of a file, time first, and what they were in it: one array, its `parts`, or `cells`."""

    sequences: list[Tensor]
    layout: Literal["one", "parts", "cells"]
    timeline: Timeline | None


def read_arrays(
    selection: Selection, size: Size | None, channels: int | None, key: str | None, most: int | None = None,
    scale: Scale = "pictures",
) -> Arrays:  # fmt: skip
    """Read the first `most` sequences of a file. Only uint8 may be scaled, as `scale` says."""
    with open_arrays(selection, key, most) as stored:
        layout: Literal["one", "parts", "cells"] = "one"
        if isinstance(stored, list):
            layout, each = "cells", [time_first(selection, cell) for cell in stored]
        elif getattr(stored, "knows_its_time", False):
            each = [stored]
        elif 0 in stored.shape or (axis := sequence_axis_of(selection, tuple(stored.shape))) is None:
            each = [time_first(selection, stored)]
        else:
            layout, each = (
                "parts",
                [time_first(selection, stored, (axis, at)) for at in range(stored.shape[axis])[:most]],
            )
            frames = len(each) * len(selection.among(len(each[0])))
            selection.check_size(frames, math.prod(size or each[0].shape[1:]), resizable=each[0].ndim > 2)
        pixels = _are_scaled(selection, each, scale)
        sequences = [_frames(selection, one, size, channels, pixels) for one in each]
        return Arrays(sequences, layout, getattr(stored, "timeline", None))


def open_arrays(
    selection: Selection, key: str | None, most: int | None = None, keep_empty: bool = False
) -> AbstractContextManager[Any]:
    """Open a file's array, or its list of cells. SciPy and h5py are imported only here, since that is slow."""
    if (suffix := selection.path.suffix.lower()) in HDF5:
        from .nwb import open_series

        return open_series(selection, key)
    if suffix == ".mat":
        from .matlab import load_matlab

        return nullcontext(load_matlab(selection, key, most, keep_empty))
    return nullcontext(load_array(selection, key))


def _are_scaled(selection: Selection, each: list[Stored], scale: Scale) -> bool:
    eight_bits, pictures = [one for one in each if str(one.dtype).endswith("uint8")], is_picture(each[0].shape[1:])
    if isinstance(scale, bool) or not eight_bits or (scale == "pictures" and not pictures):
        return scale is True
    return any(_exceeds_one(selection, one) for one in eight_bits)


def _exceeds_one(selection: Selection, stored: Stored) -> bool:
    """Tell whether an array has a value above 1.

    All of it decides, and not only the wanted frames, so that a dark stretch is read as the whole would be.
    """
    values = math.prod(stored.shape[1:])
    step, end = max(1, 2**22 // values), min(len(stored), selection.max_bytes // values)
    return any(stored[at : at + step].max() > 1 for at in range(0, end, step))


def _frames(selection: Selection, stored: Stored, size: Size | None, channels: int | None, pixels: bool) -> Tensor:
    path, wanted = selection.path, selection.require(len(stored))
    own_shape = stored.shape[1:] or (1,)
    shape = list(own_shape)
    channels_last = len(shape) == 3 and shape[2] in (1, 3, 4) and shape[0] > 4
    if channels is not None and channels != (shape[2 if channels_last else 0] if len(shape) == 3 else 1):
        raise InputError(f"{path} is an array, whose channels are not converted; leave channels unset.")
    if size is not None:
        if len(shape) < 2:
            raise InputError(f"{path} has frames with no height and width; leave resolution unset.")
        shape[slice(0, 2) if channels_last else slice(-2, None)] = size

    first = _tensor(stored[:0], path)
    dtype = _float_type(first.dtype)
    selection.check_size(len(wanted), math.prod(shape), dtype.itemsize, resizable=len(shape) > 1)
    frames = torch.empty(len(wanted), *shape, dtype=dtype)
    if size is not None:
        selection.check_unpacked_size(math.prod(own_shape) * dtype.itemsize)
    step = max(1, 2**22 // math.prod(own_shape))  # in blocks, so that a large mapped file is never copied whole
    for offset in range(0, len(wanted), step):
        indices = wanted[offset : offset + step]
        block = _tensor(stored[indices.start : indices.stop : indices.step], path).to(dtype).reshape(-1, *own_shape)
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
