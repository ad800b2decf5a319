"""The variance of each value's error, as a Gaussian likelihood learns it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.steps import Signal, joined_signals
from tpc_lightning.core.weights.learned import Statistic


class Variances(Statistic):
    """A running mean of squared errors. That is a step down the energy's natural gradient, and needs no rule.

    Its signal has the error before inference, and a 1 for each value that was observed.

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

    def learn(self, signals: Sequence[Signal], rows: Sequence[int], ranks: Ranks, parts: Mapping[str, Any]) -> None:
        error, observed = joined_signals(signals)
        squares, counts = ranks.sum(torch.stack([error.square(), observed]).sum(-2, keepdim=True))
        share = 1 - (1 - self.rate) ** counts
        self.variance = self.variance.lerp(squares / counts.clamp_min(1), share).clamp_min(1 / self.highest)
