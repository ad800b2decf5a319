"""The paper's algorithms as they are usually coded: dense weights, a frame at a time, autograd and torch.optim."""

import torch
from torch import Tensor


class Textbook:
    """Linear with one matrix, and tanh with two, from a zero first state."""

    def __init__(self, weights: list[Tensor], rule: str, lr: float) -> None:
        self.weights = [weight.clone().requires_grad_() for weight in weights]
        # The energy's gradient is -2 e aᵀ, so half of it gives our rates.
        self.optimizer = (torch.optim.Adam if rule == "adam" else torch.optim.SGD)(self.weights, lr)

    def epoch(self, sequences: Tensor) -> None:
        (self._single_layer if len(self.weights) == 1 else self._two_layers)(sequences)

    def _single_layer(self, sequences: Tensor) -> None:
        for time in range(1, sequences.shape[1]):
            self._learn(sequences[:, time] - torch.nn.functional.linear(sequences[:, time - 1], self.weights[0]))

    def _two_layers(self, sequences: Tensor) -> None:
        recurrent, sensory = self.weights
        previous = sequences.new_zeros(len(sequences), len(recurrent))
        for frame in sequences.unbind(1):
            with torch.no_grad():
                z = prior = previous.tanh() @ recurrent.T
                for _ in range(100):
                    activity = z.tanh()
                    feedback = (frame - activity @ sensory.T) @ sensory
                    z = z + 0.01 * (prior - z + (1 - activity * activity) * feedback)
            self._learn(z - previous.tanh() @ recurrent.T, frame - z.tanh() @ sensory.T)
            previous = z

    def _learn(self, *errors: Tensor) -> None:
        self.optimizer.zero_grad()
        (torch.stack([error.square().sum() for error in errors]).sum() / (2 * len(errors[0]))).backward()
        self.optimizer.step()
