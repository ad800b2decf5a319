"""Bits per spike, and three models of spike counts to set beside a memory's.

Each model learns from what the memory learned. Where it has a setting to choose, it chooses on the last fifth of that,
and then learns all of it anew. A recording is a `Batch` of one sequence, with zeros in its gaps.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.core.autograd import cut_off, recording
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.learner_choice import learner_of
from tpc_lightning.core.steps import PREDICTIONS

from .rnn import RNN

#: From a recording to the rate at each of its frames, given those before it: (time, neurons).
Rates = Callable[[Batch], Tensor]

_CHOOSING_SHARE, _MOST_FRAMES, _MOST_CHOSEN_ON = 0.2, 20_000, 1000
_TIME_CONSTANTS, _PENALTIES = (1.0, 4.0, 16.0), (10.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
# The GRU learns on batches of short pieces, whose first frames only set its state.
_UNITS, _RATE, _WEIGHT_DECAYS = 32, 5e-3, (1.0, 0.03)
_PIECES, _PIECE, _LEAD_IN = 16, 30, 3
_CHECK_EVERY, _PATIENCE, _MOST_CHECKS = 5, 10, 150


def bits_per_spike(rates: Tensor, counts: Tensor, mean: Tensor) -> float:
    """Return the counts' log-likelihood under the rates less that under a constant `mean`, in bits per spike.

    NaN is a gap. Neurons whose mean is zero are left out, as no model has seen them fire.
    """
    rates, counts, mean = (one.cpu().double()[..., mean.cpu() > 0] for one in (rates, counts, mean))
    gain = counts * (rates.clamp_min(1e-12) / mean).log() - (rates - mean)
    return float(gain.nansum() / counts.expand_as(gain).nansum()) / math.log(2)


class CountModels:
    """Baseline models of spike counts: a mean rate, a log-linear model and a GRU.

    Each is fitted on the CPU to the learned parts of some recordings, or to their last 20,000 frames.

    Attributes:
        mean: Each neuron's mean count in all that was learned.
    """

    def __init__(self, learned: Sequence[Batch]) -> None:
        self.mean = torch.cat([_counts(one) for one in learned]).nanmean(0).nan_to_num()
        most = max(_MOST_FRAMES // len(learned), 2 * _PIECE)
        self._counts = [_counts(one)[-most:] for one in learned]
        inputs = [self._raw_inputs(one)[-most:] for one in learned]
        every, neurons = torch.cat(inputs), len(self.mean)
        self._centre, self._spread = every.mean(0), every.std(0)
        self._spread[:neurons] = self._spread[:neurons].square().mean().sqrt()  # or a rare spike would count hugely
        self._spread = self._spread.where(self._spread > 0, 1)
        self._inputs = [(one - self._centre) / self._spread for one in inputs]
        self._chosen_from = [len(one) - round(_CHOOSING_SHARE * len(one)) for one in inputs]

    def mean_rate(self) -> Rates:
        return lambda batch: self.mean.expand(batch.time, -1)

    def linear(self) -> Rates:
        """Fit a log-linear model of the recent counts and controls, averaged over three time scales, with a ridge."""
        features, counts = torch.cat([_history(one) for one in self._inputs]), torch.cat(self._counts)
        early = torch.cat(
            [torch.arange(len(one)) < end for one, end in zip(self._counts, self._chosen_from, strict=True)]
        )
        weights, tried = torch.zeros(features.shape[1], len(self.mean)), []
        weights[-1] = self.mean.clamp_min(1e-6).log()
        for penalty in _PENALTIES:
            weights = poisson_regression(features[early], counts[early], penalty, weights)
            tried.append((float(poisson_loss(features[~early] @ weights, counts[~early])), penalty, weights))
            if len(tried) > 2 and tried[-1][0] > tried[-2][0] > tried[-3][0]:
                break
        weights = poisson_regression(features, counts, *min(tried, key=lambda one: one[0])[1:])
        return lambda batch: (_history(self._inputs_of(batch)) @ weights).exp()

    def gru(self) -> Rates:
        """Fit a small GRU, with the weight decay and the number of updates that do best."""
        _, checks, decay = min((*self._best_check(decay), decay) for decay in _WEIGHT_DECAYS)
        network = next(islice(self._learning_gru(list(map(len, self._counts)), decay), checks, None))
        return lambda batch: _log_rates(network, self._inputs_of(batch)).exp()

    def _best_check(self, decay: float) -> tuple[float, int]:
        """Return the GRU's least loss on the last fifth, and the number of the check at which it had that."""
        losses: list[float] = []
        for network in islice(self._learning_gru(self._chosen_from, decay), _MOST_CHECKS):
            parts = zip(self._inputs, self._counts, self._chosen_from, strict=True)
            late = (
                (x[max(end - _PIECE, 0) :][:_MOST_CHOSEN_ON], y[max(end - _PIECE, 0) :], min(end, _PIECE))
                for x, y, end in parts
            )
            losses.append(
                sum(float(poisson_loss(_log_rates(network, x)[lead:], y[lead : len(x)])) for x, y, lead in late)
            )
            if len(losses) - losses.index(min(losses)) > _PATIENCE:
                break
        return min(losses), losses.index(min(losses))

    def _learning_gru(self, ends: Sequence[int], decay: float) -> Iterator[RNN]:
        """Train a GRU, and yield that same network before any update and then after every few."""
        width, length, random = self._inputs[0].shape[1], min(_PIECE, *ends), generator("pieces")
        network = RNN(self.mean.shape, _UNITS, controls=width, feedback=False, likelihood="poisson", seed=0).float()
        network.readout.whole().zero_()[:, -1] = self.mean.clamp_min(1e-6).log()
        learner = learner_of(network, rule="adam", lr=_RATE, weight_decay=decay, warmup=min(_LEAD_IN, length // 2))
        starts = [(at, start) for at, end in enumerate(ends) for start in range(end - length + 1)]
        while True:
            yield network
            for drawn in torch.randint(len(starts), (_CHECK_EVERY, _PIECES), generator=random).tolist():
                counts, inputs = (
                    torch.stack([parts[starts[one][0]].narrow(0, starts[one][1], length) for one in drawn])
                    for parts in (self._counts, self._inputs)
                )
                learner.step(network.batch_of(counts, inputs, gaps=True))

    def _raw_inputs(self, batch: Batch) -> Tensor:
        """Return the counts of the frame before, with the mean for those that are not known, and the controls."""
        before = torch.cat([self.mean[None], _counts(batch)[:-1]])
        controls = [] if batch.controls is None else [_counts(replace(batch.controls, known=None))]
        return torch.cat([before.where(~before.isnan(), self.mean), *controls], -1)

    def _inputs_of(self, batch: Batch) -> Tensor:
        return (self._raw_inputs(batch) - self._centre) / self._spread


def _counts(batch: Batch) -> Tensor:
    return batch.sequences()[0].flatten(1).cpu().float()


def _history(inputs: Tensor) -> Tensor:
    """Return the inputs' running means at each time scale, and a column of ones."""
    from scipy.signal import lfilter

    leaks = (math.exp(-1 / one) for one in _TIME_CONSTANTS)
    means = [torch.from_numpy(lfilter([(1 - leak**2) ** 0.5], [1, -leak], inputs.numpy(), 0)) for leak in leaks]
    return torch.cat([*means, torch.ones(len(inputs), 1)], 1).float()


def _log_rates(network: RNN, inputs: Tensor) -> Tensor:
    chunk = Chunk(inputs.new_zeros(len(inputs), network.pixels), inputs, times=range(len(inputs)), sequences=1)
    output = network.step(network.initial_state(inputs[:1, :0]), chunk, PREDICTIONS).output
    assert output is not None
    return output


def poisson_loss(log_rates: Tensor, counts: Tensor) -> Tensor:
    """Return the Poisson negative log-likelihood per frame, less its constant."""
    each = log_rates.clamp_max(30).exp() - counts.nan_to_num() * log_rates
    return each.where(~counts.isnan(), 0).sum() / max(len(counts), 1)


def poisson_regression(features: Tensor, counts: Tensor, penalty: float, start: Tensor) -> Tensor:
    """Fit a log-linear model with a ridge on all weights but those of the last feature, which is 1."""
    with recording():
        features, counts, weights = cut_off(features), cut_off(counts), start.detach().clone().requires_grad_()
        search = torch.optim.LBFGS([weights], max_iter=60, history_size=10, line_search_fn="strong_wolfe")

        def penalized_loss() -> Tensor:
            search.zero_grad()
            total = poisson_loss(features @ weights, counts) + penalty / 2 * weights[:-1].square().sum()
            total.backward()
            return total.detach()

        search.step(penalized_loss)
    return weights.detach()
