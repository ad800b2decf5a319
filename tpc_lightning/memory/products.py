"""Large float32 products on the CPU go through oneDNN, which on AMD is twice as fast as torch's default BLAS."""

from collections.abc import Callable

import torch
from torch import Tensor

# From this many multiplications, oneDNN repays its slower call.
_WORTHWHILE = 800_000


def product(left: Tensor, right: Tensor) -> Tensor:
    if _onednn_serves(right, left.shape[-2]):
        return torch.ops.mkldnn._linear_pointwise(left.contiguous(), right.mT.contiguous(), None, "none", [], "")
    return left @ right


def affine(offset: Tensor, matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """rows ↦ offset + rows @ matrix, for many calls."""
    if _onednn_serves(matrix, offset.shape[-2]):
        packed = torch.ops.mkldnn._reorder_linear_weight(matrix.mT.contiguous(), len(offset))
        linear = torch.ops.mkldnn._linear_pointwise.binary
        return lambda rows: linear(rows, offset, packed, None, "add")
    multiply_add = torch.addmm if matrix.ndim == 2 else torch.baddbmm
    return lambda rows: multiply_add(offset, rows, matrix)


def _onednn_serves(matrix: Tensor, rows: int) -> bool:
    return (
        matrix.ndim == 2
        and rows > 1
        and rows * matrix.numel() >= _WORTHWHILE
        and matrix.dtype == torch.float32
        and matrix.device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
        and hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
    )
