"""Property 1: the single-layer fixed point, W = Yᵀ A (AᵀA + ridge I)⁺, over everything shown so far.

The past is kept as a small least-squares problem with the same solution: with A = U S Vᵀ, the inputs
S Vᵀ and the targets Uᵀ Y. It never has more rows than a frame has pixels.
"""

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.linalg import precise, rank_cutoff, row_space, thin_svd
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.weights.synapses import Synapses

# Weights from a local rule enter as transitions this faint: kept where the new data is silent, and
# overruled where it is not.
_FAINT = 1e-5


def solve_exactly(memory: TPC, batch: Batch, ridge: float) -> Tensor:
    """Add the batch to what is stored, and return the energy that remains on it."""
    synapses = memory.matrices[0]
    size = 5 * 8 * (batch.frames.numel() + synapses.weight.numel())
    check_memory("The exact solution", size, "lower the length or the resolution", memory.device)
    before, after = batch.pairs()
    activity = memory.activation(before)
    untouched_draw = memory.init == "uniform" and memory.blank
    inherited = None if "exact" in synapses.states or untouched_draw else _as_transitions(synapses)
    if inherited:
        synapses.states["exact"] = inherited
    synapses.span(activity)
    inputs, targets = synapses.coordinates(activity), precise(after)
    if past := synapses.states.get("exact"):
        weight = _FAINT * float(inputs.norm()) or 1.0 if inherited else 1.0
        inputs = torch.cat([weight * past["inputs"].to(inputs), inputs], -2)
        targets = torch.cat([weight * past["targets"].to(targets), targets], -2)

    left, singular, right = thin_svd(inputs)
    targets = left.mT @ targets
    kept = singular > rank_cutoff(singular, inputs.shape, memory.dtype)
    gains = torch.where(kept, singular / (singular.square() + ridge), 0.0)
    synapses.weight.copy_(targets.mT @ (gains[..., None] * right))
    synapses.states["exact"] = {"inputs": singular[..., None] * right, "targets": targets}
    return (after - synapses(activity)).square_().sum(-1).mean()


def _as_transitions(synapses: Synapses) -> dict[str, Tensor] | None:
    """Transitions that the present weights satisfy, one along each direction that they respond to."""
    if not synapses.weight.any():
        return None
    weight = precise(synapses.weight)
    if synapses.basis is None and weight.ndim == 2:
        inputs = row_space(synapses.weight)[0].mT
    else:
        rank = weight.shape[-1]
        inputs = torch.eye(rank, dtype=weight.dtype, device=weight.device).expand(*weight.shape[:-2], rank, rank)
    return {"inputs": inputs, "targets": inputs @ weight.mT}
