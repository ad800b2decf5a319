"""A single layer under a Hebbian rule: many frames, and many passes, in a few products.

With activities in the rows of A, targets in Y, each row's rate in the diagonal D, and L the part of
A Aᵀ whose column is earlier than its row, the per-frame rule meets the errors E = (I + L D)⁻¹ (Y - A Wᵀ)
and adds Eᵀ D A. So one pass adds (Y - A Wᵀ)ᵀ K, where the gain K depends on the inputs alone, and k
passes add (Y - A Wᵀ)ᵀ K (I + T + ... + T^(k-1)), where T = I - Aᵀ K. All of it is in float64.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import add_product, blocks, geometric_sum, precise
from tpc_lightning.core.rules import Hebbian
from tpc_lightning.layers.single import Single

_RUN_ROWS = 128


class _Run(NamedTuple):
    """Consecutive frames that are solved together."""

    rows: slice
    coupling: Tensor | None  # L D, or None when the rows are simultaneous


class FoldedBatch:
    """One batch's passes, as a map on the weights. It reads the weights afresh at every call."""

    def __init__(self, layer: Single, batch: Batch, rule: Hebbian, lr: float, each_frame: bool) -> None:
        self.synapses = layer.recurrent
        activity, self.targets = layer.transitions(batch)
        self.synapses.admit(activity)
        self.inputs = self.synapses.coordinates(activity)
        counts = batch.running[batch.first_successor :] if each_frame else [batch.transitions]
        times = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts)).to(self.inputs.device)
        sizes = torch.tensor(counts).to(self.inputs)[times, None]
        rates = lr * rule.rates(self.inputs)  # the basis keeps their norms
        self.weighted = self.inputs * (rates / sizes)
        # While no update overshoots by as much as it corrects, the passes cannot diverge, and need no check.
        self._stable = bool((rates * self.inputs.square().sum(-1, keepdim=True)).max() < 1.999)
        self.runs = [self._run(rows, times[rows] if steps > 1 else None) for rows, steps in _cut(counts)]
        self._gains: dict[int, Tensor] = {}

    def squaring_pays(self, passes: int) -> bool:
        rows, rank = self.inputs.shape[-2:]
        size, outputs = min(rows, rank), self.targets.shape[-1]
        return (
            passes > 1 and size * size * (size + max(rows, rank)) * math.log2(passes) < passes * rows * rank * outputs
        )

    def learn(self, passes: int) -> Tensor:
        """Make the passes. Returns the first one's energy and, if later ones could diverge, the energy left."""
        energy = self.inputs.new_zeros(2)
        for weights, targets in self._blocks():
            energy[0] += self._one_pass(weights, targets)
            if passes > 1:
                self._fold(weights, targets, passes - 1)
                energy[1] += self._energy_at_risk(weights, targets)
        return energy / self.targets.shape[:-1].numel()

    def learn_unwatched(self, passes: int) -> Tensor:
        """Make the passes, and return the energy left, or 0 if they cannot diverge."""
        energy = self.inputs.new_zeros(())
        for weights, targets in self._blocks():
            self._fold(weights, targets, passes)
            energy += self._energy_at_risk(weights, targets)
        return energy / self.targets.shape[:-1].numel()

    def energies(self, weights: Tensor, targets: Tensor, passes: int) -> Tensor:
        """Return each pass's energy from these weights, by replaying the passes on as few outputs as give the same."""
        residual = self._residual(precise(weights), precise(targets))
        if residual.shape[-1] > residual.shape[-2]:
            residual = torch.linalg.qr(residual.mT, mode="r").R.mT
        change = residual.new_zeros(*residual.shape[:-2], residual.shape[-1], self.inputs.shape[-1])
        return torch.stack([self._one_pass(change, residual) for _ in range(passes)]) / targets.shape[:-1].numel()

    def _run(self, rows: slice, times: Tensor | None) -> _Run:
        if times is None:
            return _Run(rows, None)
        products = self.inputs[..., rows, :] @ self.weighted[..., rows, :].mT
        return _Run(rows, products * (times[:, None] > times))

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield float64 blocks of the weights' rows with their targets, as rows learn independently.

        What the caller does to a block is written back.
        """
        rows = self.synapses.rows()
        for part in blocks(rows.shape[-2], self.targets.shape[:-1].numel()):
            block = precise(rows[..., part, :])
            yield block, precise(self.targets[..., part])
            rows[..., part, :] = block

    def _residual(self, weights: Tensor, targets: Tensor, rows: slice = slice(None)) -> Tensor:
        multiply_add = torch.addmm if weights.ndim == 2 else torch.baddbmm
        return multiply_add(targets[..., rows, :], self.inputs[..., rows, :], weights.mT, alpha=-1)

    def _energy_at_risk(self, weights: Tensor, targets: Tensor) -> Tensor | float:
        return 0.0 if self._stable else self._residual(weights, targets).square_().sum()

    def _one_pass(self, weights: Tensor, targets: Tensor) -> Tensor:
        energy = weights.new_zeros(())
        for rows, coupling in self.runs:
            errors = self._residual(weights, targets, rows)
            if coupling is not None:
                errors = torch.linalg.solve_triangular(coupling, errors, upper=False, unitriangular=True)
            add_product(weights, errors.mT, self.weighted[..., rows, :])
            energy += errors.square().sum()
        return energy

    def _fold(self, weights: Tensor, targets: Tensor, passes: int) -> None:
        if self.squaring_pays(passes):
            add_product(weights, self._residual(weights, targets).mT, self._gain(passes))
        else:
            for _ in range(passes):
                self._one_pass(weights, targets)

    @cached_property
    def _pass_gain(self) -> Tensor:
        """The gain of one pass, K = (I + L D)⁻ᵀ D A, found by back substitution over the runs."""
        gains: list[Tensor] = []
        later = None  # Aᵀ K over the runs that follow
        for rows, coupling in reversed(self.runs):
            gain = self.weighted[..., rows, :]
            if later is not None:
                gain = gain - gain @ later
            if coupling is not None:
                gain = torch.linalg.solve_triangular(coupling.mT, gain, upper=True, unitriangular=True)
            if rows.start:
                later = self.inputs[..., rows, :].mT @ gain + (0 if later is None else later)
            gains.append(gain)
        return torch.cat(gains[::-1], -2)

    def _gain(self, passes: int) -> Tensor:
        if passes not in self._gains:
            gain, inputs = self._pass_gain, self.inputs
            rows, rank = inputs.shape[-2:]
            identity = torch.eye(min(rows, rank), dtype=gain.dtype, device=gain.device)
            if rank <= rows:
                gain = geometric_sum(gain, identity - inputs.mT @ gain, passes)
            else:  # K T = (I - K Aᵀ) K, and that matrix is the smaller
                step = identity - gain @ inputs.mT
                gain = geometric_sum(identity.expand_as(step), step, passes) @ gain
            self._gains = {passes: gain}
        return self._gains[passes]


def _cut(counts: list[int]) -> Iterator[tuple[slice, int]]:
    """Yield runs of whole time steps, with how many steps each holds. `counts` are the rows at each time."""
    start = stop = steps = 0
    for count in counts:
        if steps and stop + count - start > _RUN_ROWS:
            yield slice(start, stop), steps
            start, steps = stop, 0
        stop, steps = stop + count, steps + 1
    yield slice(start, stop), steps
