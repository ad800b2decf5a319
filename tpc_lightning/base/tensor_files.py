"""Reading what `torch.save` wrote, with no code run and no damage passed over."""

import zipfile
from typing import Any

import torch

from .files import AnyPath


def load_tensors(path: AnyPath, mmap: bool = False) -> Any:
    """Load a file of tensors and plain values onto the CPU, after verifying its checksums."""
    check_sums(path)
    return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)


def check_sums(path: AnyPath) -> None:
    """Refuse a file whose checksums are wrong.

    torch writes a checksum for each tensor, unless it is told not to, but never reads them.
    """
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(entry.CRC for entry in archive.infolist()) and (name := archive.testzip()):
                raise zipfile.BadZipFile(f"{name} does not match its checksum")
