"""Inference with one hidden layer, through the Gram matrix. The same steps as the reference's, for less work.

With G = W_Fᵀ W_F, b = W_Fᵀ x and p the temporal prediction, a step is

    z += rate · (p - z + f'(z) ⊙ (b - G f(z)))
"""

import torch
from torch import Tensor

from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.linalg import MIN_ROWS, add_product, geometric_sum
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Signal

from .reference import temporal_predictions

# Up to this width, the Gram matrix costs less to build than the calls that it saves.
_NARROW = 128


def gram_pays(network: Network, rows: int, frames: int) -> bool:
    """Whether the Gram matrix saves more over this many frames than it costs to build."""
    if network.depth != 1 or not activation_name(network.f):
        return False
    pixels, width = network.top_down[0].shape[-2:]
    saved = frames * network.steps * max(rows, MIN_ROWS) * (2 * pixels - width)
    return saved > width * pixels or (width <= _NARROW and network.steps > 0)


class GramInference:
    """It keeps G from frame to frame, so it must hear of every change to W_F."""

    def __init__(self, network: Network) -> None:
        self.readout = network.top_down[0]
        self.gram: Tensor | None = None

    def __call__(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        [prior] = temporal_predictions(network, previous)
        if self.gram is None:
            weights = self.readout.dense()
            self.gram = weights.mT @ weights
        solve = _linear_steps if activation_name(network.f) == "linear" else _tanh_steps
        drive = self.readout.transposed(frame)
        return [solve(prior, drive, self.gram, network.steps, network.rate) if prior.numel() else prior]

    def readout_changed(self, factors: Signal | None) -> None:
        # On a narrow layer or a large batch, building G afresh is the cheaper.
        if self.gram is None or factors is None or 8 * factors.error.shape[-2] > factors.activity.shape[-1]:
            self.gram = None
            return
        # With W now W₀ + eᵀa, G = G₀ + cᵀa + aᵀc, where c = e W - e eᵀ a / 2.
        error, activity = factors
        cross = self.readout.transposed(error) - 0.5 * (error @ error.mT) @ activity
        add_product(self.gram, torch.cat([cross, activity], -2).mT, torch.cat([activity, cross], -2))


def _linear_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """Each step is the one before it times (1 - rate) I - rate G, so they sum as a geometric series."""
    decay = gram * -rate
    decay.diagonal(dim1=-2, dim2=-1).add_(1 - rate)
    return prior + geometric_sum(rate * (drive - prior @ gram), decay, steps)


def _tanh_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """In as few calls as it takes, since each one is a launch on a GPU."""
    multiply_add, z = torch.addmm if gram.ndim == 2 else torch.baddbmm, prior.clone()
    for _ in range(steps):
        activity = z.tanh()
        pull = multiply_add(drive, activity, gram, alpha=-1)
        z.lerp_(prior, rate).add_(pull.addcmul_(activity.square_(), pull, value=-1), alpha=rate)
    return z
