"""Calling the kernels that take a network's steps through many frames."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.memory.activations import ReLU
from tpc_lightning.memory.allocation import Array, aligned_zeros, dtype_of
from tpc_lightning.memory.backends.compiled import (
    AdamSchedule,
    feedback_tensors,
    gain_settings,
    inference_settings,
    step_cost,
)
from tpc_lightning.memory.backends.interface import Energies, Lesson
from tpc_lightning.memory.batches import Course
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.parts.likelihoods import Bernoulli
from tpc_lightning.memory.records import Steps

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
        """`matrices` has each one's weights, and then any moments."""
        fixed = feedback_tensors(network) or [torch.empty(0, 0)]
        # Kept, as the table holds only their addresses.
        self._arrays = [list(map(array_of, parts)) for parts in [*matrices, fixed]]
        table = np.zeros((len(self._arrays), TABLE_COLUMNS), np.int64)
        for own, parts in zip(table, self._arrays, strict=True):
            own[: 2 + len(parts)] = *parts[0].shape[-2:], *(part.ctypes.data for part in parts)
        self.dtype, self.pixels = dtype_of(matrices[0][0]), network.matrices[:2][-1].shape[-2]
        self.widths = [matrix.shape[-2] for matrix in network.recurrent][: network.depth]
        self.looks_back = self.pixels * (bool(network.feedback) if network.depth else network.context)
        layers, widest = max(network.depth, 1) + 1, padded(int(table[:, :2].max()), self.dtype)
        space = aligned_zeros((layers * VECTORS, widest), self.dtype)
        slots, self._carries = network.parts, network.carries_prediction
        settings = Settings(
            network.controls, self.looks_back, slots.decoder.has_bias, type(slots.likelihood) is Bernoulli,
            slots.recurrence.drives_every_layer, self._carries, type(network.f) is ReLU, *inference_settings(network),
        )  # fmt: skip
        self.arguments = space, table, tuple(settings)

    def as_vectors(self, past: Past) -> Tensor:
        """A new tensor. Before a first frame, zeros are fed back."""
        parts, last = [*(past.carried or past.activities) * self._carries, *past.activities], past.frames
        if self.looks_back:
            parts.append(parts[0].new_zeros(*parts[0].shape[:-1], self.looks_back) if last is None else last)
        return torch.cat(parts, -1)

    def as_past(self, vectors: Tensor) -> Past:
        *layers, frames = vectors.split([*self.widths * (1 + self._carries), self.looks_back], -1)
        carried, activities = layers[: -len(self.widths)], layers[-len(self.widths) :]
        return Past(activities, frames if self.looks_back else None, carried or None)


def take_steps(network: Network, past: Past, course: Course, bounds: Tensor | None) -> Iterator[Steps]:
    """The states are those of `Past`."""
    net = LaidOut(network, [[matrix.dense()] for matrix in network.matrices])
    state, layers = net.as_vectors(past), [net.pixels, *net.widths] * course.wants_errors
    sequences, rows = state.shape[:-1], state.shape[:-1].numel()
    limits = np.array([[-np.inf], [np.inf]], net.dtype).repeat(net.pixels, 1)
    if bounds is not None:  # a value that was never observed has its lowest above its highest
        limits = np.where(array_of(bounds[0] <= bounds[1]), array_of(bounds), limits)
    widths = state.shape[-1], net.pixels, sum(layers)
    size = max(1, int(min(_CALL_NUMBERS / sum(widths), _CALL_COST / step_cost(network, True)) / rows))
    for start in range(0, course.steps, size):
        count = min(size, course.steps - start)
        inputs = _frames_and_controls(course, slice(start, start + count))
        states, expected, errors = results = [state.new_empty(*sequences, count, width) for width in widths]
        outputs = (array_of(with_members(one, 3)) for one in results)
        kernels.take_steps(*net.arguments, array_of(with_members(state, 2)), *inputs, limits, *outputs)
        state = states[..., -1, :].clone()
        yield Steps(net.as_past(states), expected, list(errors.split(layers, -1)) if layers else [])


def learn(lesson: Lesson) -> Energies:
    """One pass over one sequence."""
    batch, course = lesson.batch, lesson.batch.course(0, lesson.batch.time)
    updates, first = sum(batch.observed[batch.warmup :]), lesson.memory.activities(lesson.first_state())
    network = lesson.memory.whole_step  # only now does it have an automatic rate for this pass
    assert network is not None
    adam = AdamSchedule(lesson, network.matrices, updates, 1)
    net = LaidOut(network, [adam.weights_and_moments(matrix) for matrix in network.matrices])
    states = array_of(net.as_vectors(Past(first)))
    energies, schedule = np.zeros((batch.time, network.depth + 2)), adam.rates_and_floors()
    size, made = max(1, int(_CALL_COST / step_cost(network, True))), 0
    for start in range(0, batch.time, size):
        times = slice(start, start + size)
        frames, controls = _frames_and_controls(course, times)
        made = kernels.learn_steps(
            *net.arguments, states[0], frames[0, 0], controls[0, 0], schedule, energies[times], gain_settings(lesson),
            (batch.warmup - start, made),
        )  # fmt: skip
    adam.count_updates()
    return Energies(torch.from_numpy(energies)[None], max(updates, 1), "per-frame+steps")


def _frames_and_controls(course: Course, times: slice) -> tuple[Array, Array]:
    frames = course.frames[..., times, :]
    frames = frames if course.known is None else frames.where(course.known[..., times, :], torch.nan)
    controls = frames[..., :0] if course.controls is None else course.controls[..., times, :]
    return array_of(with_members(frames, 3)), array_of(with_members(controls, 3))
