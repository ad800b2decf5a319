"""Inferring the hidden activity that explains a cue, wherever in a sequence that lies.

It has the least ‖x - W z‖² / σ² among all z ≥ 0 that have no lateral energy and sum to no more than a code. The
solver is ADMM, which takes turns between the equations and the bounds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.linalg import blocks, precise, precise_product

from .weights import CodeWeights

_STEPS, _OVERSHOOT = 40, 1.6
# In these further steps, active units excite themselves more and more, until one code is left.
_SHARPENING_STEPS, _EXCITATION = 30, 2.0
# How firmly each turn holds to the last, in units of the noise's variance.
_HOLD = 50.0
_NOISE_STEPS = 30
# Weaker directions, as a share of the strongest one's squared gain, are only rounding.
_FAINT = 1e-11


class Noise(NamedTuple):
    """For each cue, the estimated variance of its noise, and the degrees of freedom of that estimate."""

    variance: Tensor
    freedom: Tensor


class Inference:
    """The solver for one matrix from the units to a cue's values, which it holds as singular values and vectors."""

    def __init__(self, weights: CodeWeights, matrix: Tensor) -> None:
        self.matrix, self.active, (units, values) = matrix, weights.active, matrix.shape
        self.stored = max(1.0, units - weights.spare)
        self.lateral = weights.derived(_quick_lateral)
        gram = precise_product(matrix, matrix.mT) if units < values else precise_product(matrix.mT, matrix)
        gains, vectors = torch.linalg.eigh(gram)
        kept = gains > _FAINT * gains[-1]
        self.gains, vectors = gains[kept], vectors[:, kept]
        self.directions = vectors if units < values else precise(matrix) @ vectors / self.gains.sqrt()
        self._quick_directions = self.directions.float()

    def noise(self, cues: Tensor) -> Noise:
        """Estimate each cue's likeliest noise, from its part in directions where stored frames have little or none."""
        squares, total = self._coordinates(cues).square(), precise(cues).square().sum(-1, keepdim=True)
        outside, values = (total - squares.sum(-1, keepdim=True)).clamp_min(0), cues.shape[-1]
        signal, variance = self.gains * self.active / self.stored, total / values + 1e-300
        for _ in range(_NOISE_STEPS):
            share = variance / (variance + signal)
            freedom = values - len(signal) + share.sum(-1, keepdim=True)
            variance = (outside + (share.square() * squares).sum(-1, keepdim=True)) / freedom.clamp_min(1e-3) + 1e-300
        return Noise(variance[:, 0].cpu(), freedom[:, 0].cpu())

    def activities(self, cues: Tensor, variances: Tensor) -> Tensor:
        """Infer each cue's activity, which may blend several codes, and a sharpened one.

        The result is (cues, 2, units), on the CPU.
        """
        return torch.cat([self._solve(cues[part], variances[part]) for part in blocks(len(cues), len(self.matrix))])

    def frame_span(self) -> Tensor:
        """Return orthonormal columns that span all that the matrix can put out."""
        return precise_product(self.matrix.mT, self.directions) / self.gains.sqrt()

    def _solve(self, cues: Tensor, variances: Tensor) -> Tensor:
        wanted, directions = (self._coordinates(cues) / self.gains.sqrt()).float(), self._quick_directions
        trust = (self.gains / (self.gains + _HOLD * variances.to(self.gains.device)[:, None])).float()
        (bounded, excess), results = wanted.new_zeros(2, len(cues), len(directions)), []
        for step in range(1 - _STEPS, _SHARPENING_STEPS + 1):
            start = bounded - excess
            free = start - start @ self.lateral + (trust * (wanted - start @ directions)) @ directions.mT
            excess = excess + bounded.lerp(free, 1.0 if step > 0 else _OVERSHOOT)
            bounded = _within_bounds(excess + _EXCITATION * max(step, 0) / _SHARPENING_STEPS * bounded, self.active)
            excess = excess - bounded
            if step in (0, _SHARPENING_STEPS):  # the second term ranks the units that the bounds have silenced
                results.append(bounded + 0.01 * free.clamp_min(0))
        return torch.stack(results, 1).cpu()

    def _coordinates(self, cues: Tensor) -> Tensor:
        return precise_product(cues, self.matrix.mT) @ self.directions / self.gains.sqrt()


def from_frames(weights: CodeWeights) -> Inference:
    return Inference(weights, weights.readout)


def from_signatures(weights: CodeWeights) -> Inference:
    return Inference(weights, weights.labels[:, 1:])


def _quick_lateral(weights: CodeWeights) -> Tensor:
    return weights.lateral.float()


def _within_bounds(activity: Tensor, total: float) -> Tensor:
    """Bring each row within 0 to 1 and to a sum of at most `total`, by taking the same threshold off every unit."""
    ordered = activity.sort(descending=True).values
    counts = torch.arange(1, activity.shape[-1] + 1, device=activity.device)
    threshold = ((ordered.cumsum(-1) - total) / counts).amax(-1, keepdim=True).clamp_min(0)
    return (activity - threshold).clamp(0, 1)
