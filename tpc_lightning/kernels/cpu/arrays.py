"""Turning tensors into the NumPy arrays that kernels take."""

from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.core.allocation import LINE_BYTES, Array


def padded(width: int, dtype: np.dtype[Any]) -> int:
    """Round a width up, so that each row starts a cache line and holds whole vectors."""
    line = LINE_BYTES // dtype.itemsize
    return -(-width // line) * line


def array_of(tensor: Tensor) -> Array:
    """Return a tensor as a contiguous array. It is the same memory, if the tensor is contiguous."""
    return tensor.detach().contiguous().numpy()


def with_members(tensor: Tensor, axes: int) -> Tensor:
    """Add a leading axis of members if there is none, making an ensemble of one. `axes` counts the other axes."""
    return tensor if tensor.ndim > axes else tensor[None]
