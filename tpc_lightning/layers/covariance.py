"""The covariance of a hidden layer's error, as a dense recurrence learns it.

The error after inference, e = z - prediction, is only the part of the prediction's error that the frame revealed. The
rest is what remains unknown about z, which is the inverse of the energy's curvature. So the covariance P follows

    P ← mean of  e eᵀ + (P⁻¹ + Jᵀ R⁻¹ J)⁻¹,        J = W_F diag f'(z)

where R⁻¹ has the likelihood's precisions, and zeros at gaps. This is a step of expectation maximization. It rests where
J P Jᵀ + R accounts for the frame's error before inference, which in a linear network with the true weights and R is at
the Kalman filter's steady predicted covariance. On e eᵀ alone, P would shrink to zero.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.linalg import precise
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.learned import Statistic

#: Its name among a network's learned parts and signals.
COVARIANCE = "covariance"


def covariance_signal(error: Tensor, slopes: Tensor, trust: Tensor) -> Signal:
    """Pack what the covariance learns from: the layer's error and f'(z) after inference, and the diagonal of R⁻¹."""
    return Signal(error, torch.cat([slopes, trust], -1))


class Covariance(Statistic):
    """A running estimate of the covariance of a hidden layer's error. It starts as the identity, and needs no rule.

    Args:
        units: The layer's width.
        members: The size of an ensemble, which is then the first axis of each buffer.
        rate: How far each frame moves it.
        highest: The highest precision that it may learn, in any direction.

    Attributes:
        precision: Its inverse.
        steepest: (1, 1), the precision's largest eigenvalue.
    """

    covariance: Tensor
    precision: Tensor
    steepest: Tensor

    def __init__(self, units: int, members: int | None, rate: float, highest: float) -> None:
        super().__init__()
        self.rate, self.highest = rate, highest
        for name, size in {"covariance": units, "precision": units, "steepest": 1}.items():
            self.register_buffer(name, torch.eye(size).repeat(*filter(None, [members]), 1, 1))

    def learn(self, signals: Sequence[Signal], rows: Sequence[int], ranks: Ranks, parts: Mapping[str, Any]) -> None:
        readout, squares = parts["readout.0"].dense(), torch.zeros_like(self.covariance)
        for signal in signals:  # one at a time, as each row takes a matrix of its own
            squares += self._expected_squares(signal, readout)
        self._move_towards(ranks.sum(squares), sum(rows))

    def _expected_squares(self, signal: Signal, readout: Tensor) -> Tensor:
        """Return the sum over a signal's rows of e eᵀ and the posterior covariance of z. Any bias in W_F is ignored."""
        error, units = signal.error, signal.error.shape[-1]
        slopes, trust = signal.activity[..., :units], signal.activity[..., units:]
        if (trust == trust[..., :1, :]).all():  # without gaps, one product with W_F serves all rows
            trust = trust[..., :1, :]
        readout = readout[..., None, :, :units]
        from_frame = (readout.mT * trust[..., None, :]) @ readout * slopes[..., None, :] * slopes[..., None]
        unknown = torch.linalg.inv_ex(self.precision.unsqueeze(-3) + from_frame).inverse
        return error.mT @ error + unknown.sum(-3)

    def _move_towards(self, squares: Tensor, rows: int) -> None:
        moved = self.covariance.lerp(squares / rows, 1 - (1 - self.rate) ** rows)
        if not moved.isfinite().all():  # the learner reports divergence, with its cause
            return
        variances, directions = torch.linalg.eigh(precise(moved))
        variances = variances.clamp_min(1 / self.highest).unsqueeze(-2)
        self.covariance = ((directions * variances) @ directions.mT).to(moved)
        self.precision = ((directions / variances) @ directions.mT).to(moved)
        self.steepest = variances[..., :1].reciprocal().to(moved)
