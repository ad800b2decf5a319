"""A matrix with a bias."""

import torch
from torch import Tensor, nn

from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.learned import Gradients, Weights

from .products import linear, summed_outer


class AffineMap(Weights):
    """The map W a + b + offset, with W first uniform within 1 / √inputs, and b zero.

    Attributes:
        offset: A part of the bias that is not learned, and that weight decay therefore leaves alone.
    """

    offset: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        bound = inputs**-0.5
        self.weight = nn.Parameter(torch.empty(outputs, inputs).uniform_(-bound, bound), requires_grad=False)
        self.bias = nn.Parameter(torch.zeros(outputs), requires_grad=False)
        self.register_buffer("offset", torch.zeros(outputs))

    @property
    def shape(self) -> torch.Size:
        return self.weight.shape

    def forward(self, activity: Tensor) -> Tensor:
        """Return the output in the weights' dtype, also where autocast has lowered the product's."""
        return linear(activity, self.weight, self.bias + self.offset).to(self.weight.dtype)

    def start_at(self, output: Tensor) -> None:
        """Set the offset, so that no input gives this one row of output."""
        self.offset.copy_(output[0])

    def input_grad(self, activity: Tensor, error: Tensor) -> Tensor:
        return linear(error, self.weight.mT).to(self.weight.dtype)

    def learned_parameters(self) -> dict[str, Tensor]:
        return {"weight": self.weight, "bias": self.bias}

    def gradients(self, signal: Signal) -> Gradients:
        return [one.neg_() for one in self.gradients_from(*signal)]

    def gradients_from(self, grad: Tensor, activity: Tensor) -> Gradients:
        """Return the gradients in W and b, given that in the output."""
        return [summed_outer(grad, activity).to(self.weight.dtype), grad.flatten(0, -2).sum(0)]
