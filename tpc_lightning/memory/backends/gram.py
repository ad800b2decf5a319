"""Inference with one hidden layer, through the Gram matrix. The same steps as `inference`, for less work.

With G = W_Fᵀ W_F, b = W_Fᵀ x and p the temporal prediction, a step is

    z += rate · (p - z + f'(z) ⊙ (b - G f(z)))
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.linalg import MIN_ROWS, add_product, geometric_sum

from .reference import Inference
from .tanh_steps import gram_matrix, is_small, small_tanh_steps, tanh_steps

if TYPE_CHECKING:
    from tpc_lightning.memory.models.tpc import TPC

# Up to this width, the Gram matrix costs less to build than the calls that it saves.
_NARROW = 128


def choose_inference(memory: "TPC", rows: int, frames_per_gram: int) -> Inference:
    """The Gram matrix, if it saves more over `frames_per_gram` frames than it costs to build."""
    if len(memory.hidden) == 1 and activation_name(memory.activation):
        width, pixels = memory.hidden[0], memory.pixels
        saved = frames_per_gram * memory.inference_steps * max(rows, MIN_ROWS) * (2 * pixels - width)
        if saved > width * pixels or (width <= _NARROW and memory.inference_steps > 0):
            return GramInference(memory)
    return Inference(memory)


class GramInference(Inference):
    def __init__(self, memory: "TPC") -> None:
        super().__init__(memory)
        self.linear = activation_name(memory.activation) == "linear"
        self.gram: Tensor | None = None

    def settle(self, frame: Tensor, temporal: list[Tensor]) -> list[Tensor]:
        weight, prior = self.top_down[0], temporal[0]
        if self.gram is None:
            self.gram = gram_matrix(weight)
        solve = self._settle_linear if self.linear else self._settle_tanh
        return [solve(prior, frame @ weight, self.gram) if prior.numel() else prior]

    def sensory_weights_changed(self, error: Tensor | None, activity: Tensor | None) -> None:
        # On a narrow layer or a large batch, building G afresh is the cheaper.
        if self.gram is None or error is None or activity is None or 8 * error.shape[-2] > activity.shape[-1]:
            self.gram = None
            return
        # With W now W₀ + eᵀa, G = G₀ + cᵀa + aᵀc, where c = e W - e eᵀ a / 2.
        cross = error @ self.top_down[0] - 0.5 * (error @ error.mT) @ activity
        add_product(self.gram, torch.cat([cross, activity], -2).mT, torch.cat([activity, cross], -2))

    def _settle_linear(self, prior: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        """Each step is the one before it times (1 - rate) I - rate G, so they sum as a geometric series."""
        decay = gram * -self.rate
        decay.diagonal(dim1=-2, dim2=-1).add_(1 - self.rate)
        return prior + geometric_sum(self.rate * (drive - prior @ gram), decay, self.steps)

    def _settle_tanh(self, prior: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        return (small_tanh_steps if is_small(prior) else tanh_steps)(prior, drive, gram, self.steps, self.rate)
