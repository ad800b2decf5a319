"""Full float32 in our products, whatever the user has chosen for theirs. TF32 would cost six digits of recall."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Use full float32 for products, convolutions and recurrent layers, within a block or as a decorator.

    cuDNN has flags of its own for the last two, which allow TF32 unasked.
    """
    cudnn: Any = torch.backends.cudnn
    lowered = [part for part in (cudnn.conv, cudnn.rnn) if part.fp32_precision == "tf32"]
    for part in lowered:
        part.fp32_precision = "ieee"
    try:
        with _full_products():
            yield
    finally:
        for part in lowered:
            part.fp32_precision = "tf32"


@contextmanager
def _full_products() -> Iterator[None]:
    """Use full float32 for matrix products within this block.

    Since torch 2.9 there is an older setting for all backends, and a newer one for each.
    """
    backends: list[Any] = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    newer = [(backend, backend.fp32_precision) for backend in backends if hasattr(backend, "fp32_precision")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses once the newer ones have been set
        older = "highest"
    if older == "highest" and all(value in ("none", "ieee") for _, value in newer):
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, value in newer:
            backend.fp32_precision = "none"  # which follows torch's global switch, as it may have before
            if backend.fp32_precision != value:
                backend.fp32_precision = value
