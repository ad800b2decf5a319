"""A linear Gaussian model of a sequence, and the two halves of the Kalman filter's step.

    z = A ẑ + B u + noise of covariance Q
    x = C z + d + noise of covariance R

Means are (batch, units). Covariances are (batch, units, units), or have one row while all sequences share them.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class StateSpace(NamedTuple):
    """A, B, C, d, Q and R, and the mean and covariance of z before the first frame. R may be only its diagonal."""

    transition: Tensor
    control: Tensor
    observation: Tensor
    bias: Tensor
    process_noise: Tensor
    observation_noise: Tensor
    first_mean: Tensor
    first_covariance: Tensor

    def next_mean(self, mean: Tensor, control: Tensor | None) -> Tensor:
        moved = mean @ self.transition.mT
        return moved if control is None else moved + control @ self.control.mT

    def next_covariance(self, covariance: Tensor) -> Tensor:
        return self.transition @ covariance @ self.transition.mT + self.process_noise

    def frame_at(self, state: Tensor) -> Tensor:
        return state @ self.observation.mT + self.bias

    def correction(self, covariance: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the gain, (batch, values, units), and the covariance once the `known` values of a frame are seen.

        It solves in the units, and not in a frame's values, of which there may be far more.
        """
        seen, noise = self.observation, self.observation_noise
        if known is not None:
            seen = seen * known[..., None]
        if noise.ndim == 1:
            weighted = seen / noise[:, None]
        else:
            if known is not None:
                noise = noise * known[:, None] * known[..., None] + torch.diag_embed(~known)
            weighted = torch.linalg.solve(noise, seen)
        identity = torch.eye(covariance.shape[-1], dtype=seen.dtype, device=seen.device)
        system = identity + covariance @ (seen.mT @ weighted)
        after = torch.linalg.solve(system, covariance.expand_as(system))
        after = (after + after.mT) / 2
        return weighted @ after, after


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply each row by its own matrix, or by the one that all share."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]
