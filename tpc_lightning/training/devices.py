"""Checks for work that needs float64, which Apple's GPUs lack."""

from typing import Any

import torch

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.memory import Memory


def why_float64(precision: object, memory: Memory, data: Any) -> str | None:
    """Return the reason why this work needs float64, or None if it does not."""
    if str(precision).startswith("64"):
        return "precision is 64"
    if memory.dtype == torch.float64:
        return "the memory's weights are in float64"
    stored = getattr(data, "stored", None)
    if stored is not None and getattr(stored[0], "dtype", None) == torch.float64:
        return "the data is in float64, as tables are"
    if getattr(data, "standardizes", False):
        return "the data is standardized, which is done in float64"
    return None


def check_device(device: torch.device, precision: object, memory: Memory, data: Any) -> None:
    if device.type == "mps" and (reason := why_float64(precision, memory, data)):
        raise InputError(f"MPS has no float64, but {reason}; set trainer.accelerator to cpu.")


def check_precision(precision: str, memory: Memory) -> None:
    if precision not in ("32-true", "64-true", *["bf16-mixed"] * memory.takes_mixed_precision):
        mixed = ", or to bf16-mixed" * memory.takes_mixed_precision
        raise InputError(f"precision is {precision}, too coarse for a memory; set it to 32 or 64{mixed}.")
