"""NumPy and PyTorch files. Nothing is unpickled beyond tensors, so a file cannot run code."""

import math
import pickle
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.media.selection import Selection

from .pictures import Size, resize

_DAMAGE = (ValueError, EOFError, RuntimeError, LookupError, OSError, zipfile.BadZipFile, zlib.error)


def read_array(selection: Selection, size: Size | None, channels: int | None, key: str | None) -> Tensor:
    """Time first. uint8 is scaled to [0, 1]; every other type keeps its values."""
    path = selection.path
    stored = _load(selection, key)
    if stored.ndim == 0 or 0 in stored.shape:
        raise InputError(f"{path} has shape {tuple(stored.shape)}; save an array of frames, time first.")
    wanted = selection.require(len(stored))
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
        finite = block.isfinite().flatten(1).all(1)
        if not finite.all():
            raise InputError(
                f"{path} has NaN or infinity in frame {indices[int((~finite).nonzero()[0])]}; "
                "fill in or remove those values."
            )
        if size is not None:
            block = _resized(block, size, channels_last)
        frames[offset : offset + step] = block.round() / 255 if first.dtype == torch.uint8 else block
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


def _load(selection: Selection, key: str | None) -> np.ndarray | Tensor:
    path = selection.path
    is_torch = path.suffix.lower() in (".pt", ".pth")
    try:
        return _load_torch(selection, key) if is_torch else _load_numpy(selection, key)
    except (InputError, PermissionError):
        raise
    except (*_DAMAGE, pickle.UnpicklingError) as error:
        how = "a tensor with torch.save" if is_torch else "an array of numbers with numpy.save"
        raise InputError(f"{path} is damaged, or holds Python objects, which are never loaded; save {how}.") from error


def _load_numpy(selection: Selection, key: str | None) -> np.ndarray:
    path = selection.path
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            _check_no_key(path, key)
            return np.load(path, mmap_mode="r", allow_pickle=False)
        file.seek(0)
        stored = np.load(file, allow_pickle=False)
        name = _choose(path, stored.files, key)
        _check_unpacked_size(selection, stored.zip.infolist()[stored.files.index(name)].file_size)
        return np.asarray(stored[name])


def _load_torch(selection: Selection, key: str | None) -> Tensor:
    path = selection.path
    mappable = zipfile.is_zipfile(path)
    if not mappable:
        _check_unpacked_size(selection, path.stat().st_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about pickle protocols, ahead of a refusal that says more
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=mappable)
    if isinstance(stored, Mapping):
        named = {str(name): value for name, value in stored.items() if _holds_frames(value)}
        stored = named[_choose(path, named, key)]
    else:
        _check_no_key(path, key)
    if not _holds_frames(stored):
        raise InputError(f"{path} holds no tensor, or a list of unequal ones; save one tensor, time first.")
    return (stored if isinstance(stored, Tensor) else torch.stack(list(stored))).detach().to_dense()


def _holds_frames(value: object) -> bool:
    if isinstance(value, list | tuple) and value:
        return all(isinstance(frame, Tensor) and frame.shape == value[0].shape for frame in value)
    return isinstance(value, Tensor)


def _choose(path: Path, available: Iterable[str], key: str | None) -> str:
    names = list(available)
    if not names:
        raise InputError(f"{path} holds no array; save one, time first.")
    if key is None and len(names) == 1:
        return names[0]
    if key is None or key not in names:
        cause = f"holds {len(names)} arrays" if key is None else f"has no array named {key!r}"
        more = ", ..." if len(names) > 10 else ""
        raise InputError(f"{path} {cause}; set key to one of {', '.join(names[:10])}{more}.")
    return key


def _check_no_key(path: Path, key: str | None) -> None:
    if key is not None:
        raise InputError(f"{path} holds one array, with no name; leave key unset.")


def _check_unpacked_size(selection: Selection, size: int) -> None:
    if size > selection.max_bytes:
        raise InputError(
            f"{selection.path} must be unpacked whole, to {size} bytes, over the limit of "
            f"{selection.max_bytes}; save it as .npy, which is read in part, or raise max_bytes."
        )
    check_memory(f"Unpacking {selection.path}", size, "save it as .npy, which is read in part")
