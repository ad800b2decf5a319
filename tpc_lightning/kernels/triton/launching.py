"""Starting a kernel, and sending it small tables, without waiting for the GPU."""

from typing import Any

import torch
from torch import Tensor
from triton.errors import TritonError

from tpc_lightning.core.allocation import sent_to

from .proof import KernelError


def launch(kernel: Any, programs: int, *args: Any, **settings: Any) -> None:
    try:
        kernel[(programs,)](*args, **settings, enable_fp_fusion=True)  # not every Triton's default
    except TritonError as error:  # from compiling, so nothing has run
        raise KernelError(error) from error


def sent(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return sent_to(torch.as_tensor(values, dtype=dtype or like.dtype), like.device)


def three(parts: list[Tensor]) -> list[Tensor]:
    """Return three tensors: the weights and their moments. Without Adam, a kernel ignores what stands in for those."""
    return parts if len(parts) == 3 else parts * 3


def power_of_two_from(size: float) -> int:
    return 1 << max(0, int(-(-size // 1)) - 1).bit_length()
