"""A rate at which inference stays stable, however large W_F has grown."""

from functools import lru_cache

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.weights.synapses import Synapses

HIGHEST = 0.2
_ITERATIONS = 6


def stable_rate(top_down: list[Synapses]) -> float:
    """Half the limit of 2 / the energy's largest curvature, which leaves room for the weights to grow within a pass."""
    readout, *upper = top_down
    curvature = _squared_norm(readout) + (1 + max(map(_squared_norm, upper), default=0.0) ** 0.5) ** 2
    return min(HIGHEST, 1 / curvature) if curvature < torch.inf else HIGHEST  # divergence is reported elsewhere


def _squared_norm(matrix: Synapses) -> float:
    """The largest singular value squared, by power iteration, and the largest over an ensemble."""
    weights = (parts[0] if (parts := matrix.reduced()) else matrix).dense()
    if (bound := float(torch.linalg.matrix_norm(weights).max()) ** 2) < 1:  # too small to matter
        return bound
    vectors = _start(weights.shape[-1]).to(weights)
    for iteration in range(1, _ITERATIONS + 1):
        vectors = torch.nn.functional.normalize(vectors, dim=-1) @ weights.mT @ weights
        # By half-way, a value that would lower the rate has shown itself.
        if iteration == _ITERATIONS // 2 and (early := float(vectors.norm(dim=-1).max())) < 1:
            return early
    return float(vectors.norm(dim=-1).max())


@lru_cache(8)
def _start(width: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.randn(1, width, generator=generator("power iteration"), dtype=torch.float32)
