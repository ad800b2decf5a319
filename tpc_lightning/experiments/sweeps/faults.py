"""Telling a GPU's fault from a trial's."""

import gc

import torch

from tpc_lightning.base.errors import chain_of
from tpc_lightning.base.memory_limit import NoRoom

# How a worker exits when its GPU is of no more use, and when the disk is full.
RETIRED, NO_SPACE = 75, 74
BROKEN, FULL = "has stopped working", "has been filled by another process"
_NO_MEMORY, _DRIVER = ("out of memory", "ALLOC_FAILED"), ("CUDA", "CUBLAS", "CUSOLVER", "cuda")


def gpu_fault(error: BaseException) -> str | None:
    """Return BROKEN or FULL if a trial failed because of its GPU, as every later one there would; or else None."""
    chain = list(chain_of(error))
    texts = [str(one) for one in chain if isinstance(one, RuntimeError) and any(word in str(one) for word in _DRIVER)]
    refused = any(isinstance(one, NoRoom) and one.device_type == "cuda" for one in chain)
    short = refused or any(word in text for text in texts for word in _NO_MEMORY)
    if not (texts or short):
        return None
    try:
        taken = _share_held_by_others()
    except (RuntimeError, AssertionError):  # after a sticky error, each call fails for as long as the process lives
        return FULL if short else BROKEN
    return FULL if short and taken > 0.5 else None


def _share_held_by_others() -> float:
    gc.collect()
    torch.cuda.synchronize()
    free, total = torch.cuda.mem_get_info()
    return 1 - (free + torch.cuda.memory_reserved()) / total
