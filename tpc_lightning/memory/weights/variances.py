"""The variance of each value's error, as a Gaussian likelihood learns it."""

from torch import Tensor, nn


class Variances(nn.Module):
    """A running mean of squared errors. That is a step down the energy's natural gradient, and needs no rule.

    Args:
        start: (1, values), after an ensemble's axis of members.
        rate: How far each frame moves it.
        highest: The highest precision that it may learn.
    """

    variance: Tensor

    def __init__(self, start: Tensor, rate: float, highest: float) -> None:
        super().__init__()
        self.rate, self.highest = rate, highest
        self.register_buffer("variance", start)

    @property
    def precision(self) -> Tensor:
        return self.variance.reciprocal()

    def learn(self, squares: Tensor, counts: Tensor) -> None:
        """Take in each value's sum of squared errors, over this many observations of it."""
        share = 1 - (1 - self.rate) ** counts
        self.variance = self.variance.lerp(squares / counts.clamp_min(1), share).clamp_min(1 / self.highest)
