"""Refuse what would not fit in memory, before the operating system kills the process over it."""

from pathlib import Path

import psutil
import torch

from .errors import InputError

_ALWAYS_FITS = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class NoRoom(InputError):
    device_type = "cpu"


def check_memory(what: str, size: int, fix: str, device: torch.device | None = None) -> None:
    """`size` is in bytes."""
    if size > _ALWAYS_FITS and size > (free := _free_bytes(device)):
        error = NoRoom(f"{what} would need {size / 1e9:,.1f} GB but {free / 1e9:,.1f} GB are free; {fix}.")
        error.device_type = device.type if device else "cpu"
        raise error


def _free_bytes(device: torch.device | None) -> int:
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for file in map(Path, _CONTAINER_LIMITS):
        if file.is_file() and (limit := file.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free
