"""The algorithms as they are usually coded: dense weights, a frame at a time, autograd and torch.optim."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def check_agreement(name: str, first: Sequence[Any], ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> None:
    """Stop unless both have changed the `first` weights alike."""
    for start, one, other in zip(first, ours, theirs, strict=True):
        if not (gap := (one - other.detach()).norm() / (other.detach() - start).norm()) <= 1e-3:
            raise SystemExit(f"{name}: the two differ by {gap:.1e} of the weights' change.")


class Textbook:
    """Linear with one matrix, and tanh with two, from a zero first state."""

    def __init__(self, weights: list[Tensor], rule: str, lr: float, steps: int = 100, bernoulli: bool = False) -> None:
        self.steps, self.bernoulli = steps, bernoulli
        self.weights = [weight.clone().requires_grad_() for weight in weights]
        # The energy's gradient is -2 e aᵀ, so half of it gives our rates.
        self.optimizer = (torch.optim.Adam if rule == "adam" else torch.optim.SGD)(self.weights, lr)

    def epoch(self, sequences: Tensor) -> None:
        (self._single_layer if len(self.weights) == 1 else self._two_layers)(sequences)

    def _single_layer(self, sequences: Tensor) -> None:
        for time in range(1, sequences.shape[1]):
            error = sequences[:, time] - torch.nn.functional.linear(sequences[:, time - 1], self.weights[0])
            self._learn(error.square().sum() / 2, len(error))

    def _two_layers(self, sequences: Tensor) -> None:
        recurrent, sensory = self.weights
        previous = sequences.new_zeros(len(sequences), len(recurrent))
        for frame in sequences.unbind(1):
            with torch.no_grad():
                z = prior = previous.tanh() @ recurrent.T
                for _ in range(self.steps):
                    activity = z.tanh()
                    output = activity @ sensory.T
                    feedback = (frame - (output.sigmoid() if self.bernoulli else output)) @ sensory
                    z = z + 0.01 * (prior - z + (1 - activity * activity) * feedback)
            output = z.tanh() @ sensory.T
            sensed = output.exp().log1p() - frame * output if self.bernoulli else (frame - output).square() / 2
            self._learn((z - previous.tanh() @ recurrent.T).square().sum() / 2 + sensed.sum(), len(z))
            previous = z

    def _learn(self, energy: Tensor, rows: int) -> None:
        self.optimizer.zero_grad()
        (energy / rows).backward()
        self.optimizer.step()


def least_squares(activities: Tensor, targets: Sequence[Tensor], ridge: float, sparse: bool = False) -> list[Tensor]:
    """The rule lateral as one update of rank one for each frame. Returns a matrix of (in, out) for each target."""
    lateral = torch.eye(activities.shape[1], dtype=torch.float64, device=activities.device)
    weights = [one.new_zeros(len(lateral), one.shape[1]) for one in targets]

    def product(activity: Tensor, matrix: Tensor) -> Tensor:
        return matrix[activity > 0].sum(0) if sparse else activity.to(matrix) @ matrix

    for activity, *wanted in zip(activities.double(), *targets, strict=True):
        novel = product(activity, lateral)
        gain = novel / (ridge + activity @ novel)
        for matrix, target in zip(weights, wanted, strict=True):
            matrix.addr_(gain.to(matrix), target - product(activity, matrix))
        lateral.addr_(gain, novel, alpha=-1)
    return weights


def with_traces(weights: list[Tensor], batches: Tensor, steps: int, rate: float, lr: float) -> list[Tensor]:
    """A linear leaky layer with feedback and the likelihood bernoulli, with a step down the gradient for each batch."""
    units, readout = len(weights[0]), weights[1].clone()
    logits, entry = weights[0].diagonal().logit(), weights[0][:, units:].clone()
    for batch in batches:
        leaks, (of_logits, of_entry, of_readout) = logits.sigmoid(), map(torch.zeros_like, (logits, entry, readout))
        prior, last = batch.new_zeros(len(batch), units), torch.zeros_like(batch[:, 0])
        leak_traces, entry_traces = torch.zeros_like(prior), prior.new_zeros(len(batch), *entry.shape)
        for frame in batch.unbind(1):
            leak_traces, entry_traces = leaks * leak_traces + prior, leaks[:, None] * entry_traces + last[:, None]
            z = prior = leaks * prior + last @ entry.T
            for _ in range(steps):
                z = z + rate * (prior - z + (frame - (z @ readout.T).sigmoid()) @ readout)
            of_readout += (frame - (z @ readout.T).sigmoid()).T @ z
            of_entry += ((z - prior)[..., None] * entry_traces).sum(0)
            of_logits += ((z - prior) * leak_traces).sum(0) * leaks * (1 - leaks)
            last = frame
        for own, descent in (logits, of_logits), (entry, of_entry), (readout, of_readout):
            own += lr / batch.shape[:2].numel() * descent
    return [torch.cat([logits.sigmoid().diag(), entry], 1), readout]
