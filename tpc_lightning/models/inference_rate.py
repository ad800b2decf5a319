"""A rate at which inference stays stable, however large W_F has grown."""

from functools import lru_cache

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.layers.network import Network

HIGHEST = 0.2
#: The default rate, which is the paper's, and how often it may be halved.
USUAL, MOST_HALVINGS = 0.01, 30
_ITERATIONS = 6


def stable_rate(network: Network) -> float:
    """Return half the highest stable rate, which leaves room for the weights to grow within a pass."""
    curvature = max(map(_largest_curvature, filter(None, [network, network.first])))
    return min(HIGHEST, 1 / curvature) if curvature < torch.inf else HIGHEST  # divergence is reported elsewhere


def _largest_curvature(network: Network) -> float:
    lowest, *upper = network.hidden
    weights = (reduced[0] if (reduced := lowest.readout.reduced()) else lowest.readout).dense()
    from_frame = _squared_norm(weights[..., : lowest.units])
    above = max((_squared_norm(layer.readout.dense()) for layer in upper), default=0.0)
    steepest = lowest.curvature()
    own = max(float(steepest.max() if isinstance(steepest, Tensor) else steepest), 1.0)
    return (network.likelihood.largest_curvature() or 1.0) * from_frame + own * (1 + above**0.5) ** 2


def _squared_norm(weights: Tensor) -> float:
    """Estimate the largest squared singular value by power iteration. For an ensemble it is that of any member."""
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
