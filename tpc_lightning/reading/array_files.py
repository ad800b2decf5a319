"""Reading NumPy and PyTorch files. Nothing is unpickled beyond tensors, so a file cannot run code."""

import pickle
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.tensor_files import load_tensors

from .keys import choose_key
from .selection import DoesNotApply, Selection

_DAMAGE = (ValueError, EOFError, RuntimeError, LookupError, OSError, zipfile.BadZipFile, zlib.error)


def load_array(selection: Selection, key: str | None) -> np.ndarray | Tensor:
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
        headers = {
            name: _header(stored.zip, entry) for name, entry in zip(stored.files, stored.zip.infolist(), strict=True)
        }
        name = choose_key(path, headers, key)
        selection.check_unpacked_size(stored.zip.infolist()[stored.files.index(name)].file_size)
        return np.asarray(stored[name])


def _load_torch(selection: Selection, key: str | None) -> Tensor:
    path = selection.path
    mappable = zipfile.is_zipfile(path)
    if not mappable:
        selection.check_unpacked_size(path.stat().st_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about pickle protocols, ahead of a refusal that says more
        stored = load_tensors(path, mmap=mappable)
    if isinstance(stored, Mapping):
        named = {str(name): value for name, value in stored.items() if _holds_frames(value)}
        stored = named[choose_key(path, {name: _shape(value) for name, value in named.items()}, key)]
    else:
        _check_no_key(path, key)
    if not _holds_frames(stored):
        raise InputError(f"{path} holds no tensor, or a list of unequal ones; save one tensor, time first.")
    return (stored if isinstance(stored, Tensor) else torch.stack(list(stored))).detach().to_dense()


def _header(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> tuple[int, ...]:
    """Return the shape of an array in an .npz file, without unpacking it. An array of text counts as a scalar."""
    if not entry.filename.endswith(".npy"):
        return ()
    with archive.open(entry) as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        )(file)
    return () if dtype.kind in "SU" else shape


def _shape(frames: Tensor | list[Tensor]) -> tuple[int, ...]:
    return tuple(frames.shape) if isinstance(frames, Tensor) else (len(frames), *frames[0].shape)


def _holds_frames(value: object) -> bool:
    if isinstance(value, list | tuple) and value:
        return all(isinstance(frame, Tensor) and frame.shape == value[0].shape for frame in value)
    return isinstance(value, Tensor)


def _check_no_key(path: Path, key: str | None) -> None:
    if key is not None:
        raise DoesNotApply("key", f"{path} holds one array, with no name; leave key unset.")
