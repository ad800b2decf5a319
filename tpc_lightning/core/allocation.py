"""Large arrays of zeros, at little cost."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]
LINE_BYTES = 64
_LARGE_BYTES = 2**22  # from where NumPy asks for large pages


def aligned_zeros(shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
    """They start a cache line. The system supplies their memory in large pages, and only where it is used."""
    size = math.prod(shape)
    room = np.zeros(size + LINE_BYTES, dtype)
    skip = -room.ctypes.data % LINE_BYTES // dtype.itemsize
    return room[skip : skip + size].reshape(shape)


def dtype_of(tensor: Tensor) -> np.dtype[Any]:
    return np.dtype(np.float32 if tensor.dtype == torch.float32 else np.float64)


def new_zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_zeros(shape)`, which on the CPU can take as long as several epochs."""
    large = math.prod(shape) * like.element_size() >= _LARGE_BYTES
    if large and like.device.type == "cpu" and like.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(aligned_zeros(shape, dtype_of(like)))
    return like.new_zeros(shape)


def sent_to(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """With no wait for a CUDA device. A Mac's GPU, if it were not waited for, could read memory that is freed."""
    return tensor.to(device, dtype, non_blocking=device.type == "cuda")


def copy_of(tensor: Tensor) -> Tensor:
    return new_zeros(tensor, tensor.shape).copy_(tensor)
