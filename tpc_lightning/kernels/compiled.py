"""A lesson in the flat form that compiled kernels take, on any device."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.allocation import sent_to
from tpc_lightning.core.lesson import Lesson
from tpc_lightning.core.rules import Adam, Hebbian, Normalized
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.activations import activation_name
from tpc_lightning.layers.dense import DenseLayer
from tpc_lightning.layers.leaky import LeakyWeights
from tpc_lightning.layers.network import Network


class Transitions(NamedTuple):
    """A single layer's work, with a row a transition, earliest first.

    Attributes:
        gains: Each error's weight in its update: its share of the mean, and the rate under the Hebbian rules.
        bounds: The rows between two neighbours of these share an update.
    """

    inputs: Tensor
    targets: Tensor
    gains: Tensor
    bounds: list[int]

    @classmethod
    def of(cls, lesson: Lesson, network: Network) -> "Transitions":
        (inputs, targets), counts = network.lowest.transitions(lesson.batch), lesson.update_sizes()
        gains = sent_to(torch.from_numpy(1 / np.repeat(counts, counts)), inputs.device, inputs.dtype)[:, None]
        if isinstance(lesson.rule, Hebbian):
            gains = gains * (lesson.lr * lesson.rule.rates(inputs))
        return cls(
            inputs, targets[..., lesson.outputs], gains[..., 0].expand(inputs.shape[:-1]), [0, *accumulate(counts)]
        )


class HiddenFrames(NamedTuple):
    """The work of a network with hidden layers.

    Attributes:
        frames: A row for each frame of each sequence, earliest first.
        starts: The first row of each time, and then the number of rows.
        first: Each layer's activity before the first frame, with a leading axis of passes, or of 1 if all are alike.
        fed_back: With feedback, the frame before each of `frames`.
        warmup: How many of these times are not learned.
    """

    frames: Tensor
    starts: list[int]
    first: list[Tensor]
    fed_back: Tensor | None = None
    warmup: int = 0

    @classmethod
    def of(cls, lesson: Lesson, network: Network) -> "HiddenFrames":
        batch = lesson.batch
        frames, counts = batch.rows_by_time(), batch.running
        last = None
        if network.lowest.fed_back:
            last = replace(
                batch, frames=torch.nn.functional.pad(batch.frames[..., :-1, :], (0, 0, 1, 0))
            ).rows_by_time()
        if network.cue:  # the first frame only sets the state
            first = [z[None] for z in network.cued(frames[..., : counts[1], :])]
            last = None if last is None else last[..., counts[0] :, :]
            return cls(
                frames[..., counts[0] :, :], [0, *accumulate(counts[1:])], first, last, batch.first_successor - 1
            )
        noise = torch.stack([lesson.first_noise(at) for at in range(lesson.passes if network.draws_first_state else 1)])
        first = network.first_state(sent_to(noise, frames.device, frames.dtype)).activities
        return cls(frames, [0, *accumulate(counts)], first, last, batch.warmup)


def declines_dtype(like: Tensor) -> str | None:
    return None if like.dtype in (torch.float32, torch.float64) else "it is for float32 and float64"


def gain_settings(lesson: Lesson) -> tuple[bool, bool, float]:
    """Return whether the rule is Adam, whether it is normalized, and the factor on its mean of e aᵀ."""
    adam = isinstance(lesson.rule, Adam)
    return adam, isinstance(lesson.rule, Normalized), 1.0 if adam else lesson.lr


def inference_settings(network: Network) -> tuple[bool, int, float]:
    """Return whether the activation is tanh, the steps, and their rate."""
    return activation_name(network.lowest.f) == "tanh", int(network.steps), float(network.rate)


def feedback_tensors(network: Network) -> list[Tensor]:
    """Return the fixed B and b of a dense layer with feedback, or nothing."""
    feedback = network.lowest.feedback if isinstance(network.lowest, DenseLayer) else None
    return [] if feedback is None else [feedback.weight, feedback.bias]


def step_cost(network: Network, infers: bool) -> float:
    """Count the multiplications of one sequence's step. A short row costs as much as one of 64."""
    shapes = [(one.entry if isinstance(one, LeakyWeights) else one).shape for one in network.matrices]
    sizes = [shape[-2] * max(shape[-1], 64) for shape in shapes]
    return sum(sizes) + 2 * infers * network.steps * sum(sizes[1::2])


class AdamSchedule:
    """Adam's moments and step sizes for `updates` updates in each of `passes`, by default all of the lesson's.

    Other rules leave it empty.
    """

    def __init__(self, lesson: Lesson, matrices: Sequence[Synapses], updates: int, passes: int | None = None) -> None:
        self._lr, self._updates = lesson.lr, updates * (passes or lesson.passes)
        adam = isinstance(lesson.rule, Adam)
        self._kept = 1 - lesson.lr * lesson.rule.weight_decay if isinstance(lesson.rule, Adam) else 1.0
        self._states = {matrix: lesson.rule_state(matrix) for matrix in matrices} if adam else {}

    def weights_and_moments(self, matrix: Synapses) -> list[Tensor]:
        """Return the weights and any moments, contiguous, to be changed in place."""
        weights = matrix.whole()
        return [weights, *(Adam.moments(weights, self._states[matrix]) if self._states else ())]

    def changes(self) -> np.ndarray[Any, Any]:
        """Return each update's rate, floor and kept share, as (updates, 3).

        An update makes a weight w into kept · w - rate · mean / (2 √square + floor), which corrects for Adam's bias.
        """
        if not self._states:
            return np.zeros((1, 3))
        return np.stack(np.broadcast_arrays(*self._change(np.arange(1, 1 + self._updates, dtype=np.float64))), 1)

    def next_change(self) -> tuple[float, float, float]:
        return self._change(1) if self._states else (0.0, 0.0, 1.0)

    def _change(self, ahead: Any) -> tuple[Any, Any, float]:
        steps = next(iter(self._states.values())).get("steps", 0) + ahead
        twice_root = 2 * (1 - Adam.beta2**steps) ** 0.5
        return self._lr * twice_root / (1 - Adam.beta1**steps), Adam.epsilon * twice_root, self._kept

    def count_updates(self) -> None:
        for state in self._states.values():
            state["steps"] += self._updates
