"""Calling the kernels that take a network's steps through many frames."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.allocation import aligned_zeros, dtype_of
from tpc_lightning.core.chunks import Chunk, chunk_of
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.steps import Step, Stepper
from tpc_lightning.kernels.compiled import (
    AdamSchedule,
    feedback_tensors,
    gain_settings,
    inference_settings,
    step_cost,
)
from tpc_lightning.kernels.paths import Replay
from tpc_lightning.layers.activations import ReLU
from tpc_lightning.layers.leaky import LeakyLayer, LeakyWeights
from tpc_lightning.layers.likelihoods import Bernoulli
from tpc_lightning.layers.network import Network, State

from . import steps as kernels
from .arrays import array_of, padded, with_members
from .step import TABLE_COLUMNS, VECTORS, Settings

# A call's results have about this many numbers, so that they stay in cache and take no new pages.
_CALL_NUMBERS = 2**20
# About a tenth of a second of multiplications. Ctrl-C is noticed only between two calls of a kernel.
_CALL_COST = 2e9


class LaidOut:
    """A network as the kernels take it.

    Attributes:
        arguments: The first three of each kernel.
        widths: Of the hidden layers.
        looks_back: How many values of past frames a state has after the hidden activities.
    """

    def __init__(self, network: Network, matrices: Sequence[Sequence[Tensor]]) -> None:
        """Lay a network out. `matrices` has each one's weights, and then any moments."""
        fixed = feedback_tensors(network) or [torch.empty(0, 0)]
        # Kept, as the table holds only their addresses.
        self._arrays = [list(map(array_of, parts)) for parts in [*matrices, fixed]]
        table = np.zeros((len(self._arrays), TABLE_COLUMNS), np.int64)
        for own, parts in zip(table, self._arrays, strict=True):
            own[: 2 + len(parts)] = *parts[0].shape[-2:], *(part.ctypes.data for part in parts)
        lowest, self._carries = network.lowest, bool(network.depth) and network.lowest.carries_expectation
        self.dtype, self.pixels = dtype_of(matrices[0][0]), network.output_weights.shape[-2]
        self.widths, self.looks_back = [layer.units for layer in network.hidden], lowest.fed_back
        layers, widest = max(network.depth, 1) + 1, padded(int(table[:, :2].max()), self.dtype)
        settings = Settings(
            lowest.controls, self.looks_back, lowest.decoder.has_bias, type(network.likelihood) is Bernoulli,
            isinstance(lowest, LeakyLayer), self._carries, type(lowest.f) is ReLU, *inference_settings(network),
        )  # fmt: skip
        self.arguments = aligned_zeros((layers * VECTORS, widest), self.dtype), table, tuple(settings)

    def as_vectors(self, state: State) -> Tensor:
        """Join a state's tensors into a new one, with a row for each sequence."""
        frames = [] if state.frames is None else [state.frames]
        return torch.cat([*state.carried * self._carries, *state.activities, *frames], -1)

    def as_state(self, vectors: Tensor) -> State:
        """Undo `as_vectors`."""
        *layers, frames = vectors.split([*self.widths * (1 + self._carries), self.looks_back], -1)
        return State(layers[-len(self.widths) :], layers[: len(self.widths)], frames if self.looks_back else None)


def stepper(network: Network, replay: Replay) -> Stepper:
    """Return the kernel as the step over a replay's chunks."""
    net = LaidOut(
        network, [_leaky(one) if isinstance(one, LeakyWeights) else [one.dense()] for one in network.matrices]
    )
    limits = np.array([[-np.inf], [np.inf]], net.dtype).repeat(net.pixels, 1)
    if (bounds := network.bounds) is not None:  # a value that was never observed has its lowest above its highest
        limits = np.where(array_of(bounds[0] <= bounds[1]), array_of(bounds), limits)
    layers = [net.pixels, *net.widths] * (replay.keep.errors and replay.is_online)
    logits = net.pixels * (type(network.likelihood) is Bernoulli and replay.is_online)

    def step(state: State, chunk: Chunk) -> Step:
        first, widths = net.as_vectors(state), (net.pixels, logits, sum(layers) + len(layers))
        shape = (*first.shape[:-2], len(chunk.times) * first.shape[-2])
        states, expected, output, kept = made = [first.new_empty(*shape, one) for one in (first.shape[-1], *widths)]
        arrays = [array_of(with_members(one, 2)) for one in (first, *_given(chunk, expected), *made)]
        kernels.take_steps(*net.arguments, *arrays[:3], limits, *arrays[3:])
        *errors, energies = kept.split([*layers, len(layers)], -1)
        every = net.as_state(states)
        return Step(
            net.as_state(chunk.last(states)), expected, errors, energies=energies.unbind(-1),
            output=chunk.pick(output if logits else expected), activities=every.activities, states=every,
        )  # fmt: skip

    numbers = 2 * sum(net.widths) + net.looks_back + net.pixels + logits + sum(layers)
    most_rows = min(_CALL_NUMBERS / numbers, _CALL_COST / step_cost(network, True))
    return Stepper(step, max(1, int(most_rows / replay.batch.frames.shape[:-2].numel())))


def learn(lesson: Lesson, network: Network) -> Energies:
    """Make one pass over one sequence."""
    batch, updates = lesson.batch, sum(lesson.batch.observed[lesson.batch.warmup :])
    adam = AdamSchedule(lesson, network.matrices, updates, 1)
    net = LaidOut(network, [adam.weights_and_moments(matrix) for matrix in network.matrices])
    [state] = array_of(net.as_vectors(network.first_state(lesson.first_noise(0).to(batch.frames))))
    energies, schedule = np.zeros((batch.time, network.depth + 2)), adam.changes()
    size, made = max(1, int(_CALL_COST / step_cost(network, True))), 0
    for start in range(0, batch.time, size):
        chunk = chunk_of(batch, range(start, min(start + size, batch.time)))
        frames, controls = map(array_of, _given(chunk, chunk.scored_targets()[0]))
        made = kernels.learn_steps(
            *net.arguments, state, frames, controls, schedule, energies[start : start + size], gain_settings(lesson),
            (batch.warmup - start, made),
        )  # fmt: skip
    adam.count_updates()
    return Energies(torch.from_numpy(energies)[None], max(updates, 1), "per-frame+steps")


def _given(chunk: Chunk, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return a chunk's frames, with NaN in gaps, and its controls. What it lacks is `rows` with no width."""
    frames = rows[..., :0] if chunk.targets is None else chunk.targets
    frames = frames if chunk.shown is None else frames.where(chunk.shown, torch.nan)
    return frames, rows[..., :0] if chunk.controls is None else chunk.controls


def _leaky(weights: LeakyWeights) -> list[Tensor]:
    """Return B, and the two vectors that make λ x equal a ⊙ x + b ⊙ (x with each pair swapped)."""
    if not (poles := weights.poles).is_complex():
        return [weights.entry.dense(), poles, torch.zeros_like(poles)]
    return [weights.entry.dense(), weights.unpaired(poles.real * (1 + 1j)), weights.unpaired(poles.imag * (-1 + 1j))]
