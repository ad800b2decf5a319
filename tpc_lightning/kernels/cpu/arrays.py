"""From a lesson to the arrays that kernels take."""

from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.core.allocation import LINE_BYTES, Array


def padded(width: int, dtype: np.dtype[Any]) -> int:
    """Rows of this length each start a cache line, and hold whole vectors."""
    line = LINE_BYTES // dtype.itemsize
    return -(-width // line) * line


def array_of(tensor: Tensor) -> Array:
    """The same memory, if it is contiguous."""
    return tensor.detach().contiguous().numpy()


def with_members(tensor: Tensor, axes: int) -> Tensor:
    """A single network is an ensemble of one. `axes` counts those after the members'."""
    return tensor if tensor.ndim > axes else tensor[None]
