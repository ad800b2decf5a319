"""Private random numbers: a result never depends on what else has drawn from torch's generator."""

import hashlib

import torch


def generator(*labels: int | str) -> torch.Generator:
    """Return a CPU generator that is seeded by the labels alone, so that every device and rank draws alike."""
    digest = hashlib.blake2b(":".join(map(str, labels)).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "little"))
