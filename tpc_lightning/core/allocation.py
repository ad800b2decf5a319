"""Cheap allocation of large arrays of zeros, and copies of tensors."""

import ctypes
import math
import platform
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]
LINE_BYTES = 64
_LARGE_BYTES = 2**22  # from where NumPy asks for large pages
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h


def aligned_zeros(shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
    """Allocate zeros that start on a cache line. The system supplies them in large pages, and only where used."""
    size = math.prod(shape)
    room = np.zeros(size + LINE_BYTES, dtype)
    skip = -room.ctypes.data % LINE_BYTES // dtype.itemsize
    return room[skip : skip + size].reshape(shape)


def dtype_of(tensor: Tensor) -> np.dtype[Any]:
    return np.dtype(np.float32 if tensor.dtype == torch.float32 else np.float64)


def new_zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return `like.new_zeros(shape)`, but faster: on the CPU, that call can take as long as several epochs."""
    large = math.prod(shape) * like.element_size() >= _LARGE_BYTES
    if large and like.device.type == "cpu" and like.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(aligned_zeros(shape, dtype_of(like)))
    return like.new_zeros(shape)


def sent_to(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Move a tensor to a device, without blocking if that is a CUDA device.

    A copy to a Mac's GPU blocks, as it could otherwise read memory that has been freed.
    """
    return tensor.to(device, dtype, non_blocking=device.type == "cuda")


def copy_of(tensor: Tensor) -> Tensor:
    return new_zeros(tensor, tensor.shape).copy_(tensor)


@cache
def keep_freed_memory() -> None:
    """Have glibc keep up to 512 MB of what is freed, for the rest of the process. Elsewhere it does nothing.

    It would give a chunk's activities back to the system after each update. Getting them again can take a third of the
    update's time.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, size in (_MMAP_THRESHOLD, 2**25 - 1), (_TRIM_THRESHOLD, 2**29):
            ctypes.CDLL(None).mallopt(setting, size)
