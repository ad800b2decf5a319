"""A frame through one hidden layer: a few products by torch, around the kernels for inference and for updates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.kernels.compiled import AdamSchedule, HiddenFrames, gain_settings, inference_settings
from tpc_lightning.layers.network import Network

from . import hidden, launching
from .launching import power_of_two_from, sent, three
from .proof import NARROW

_TILE = {"ROWS": 16, "COLUMNS": 64, "num_warps": 2}
# The most that a span's directions may take of a multiprocessor's 256 kB of registers. Their images take as much.
_SPAN_BYTES = 2**16


class Activities(NamedTuple):
    """The hidden layer's vectors, with a row for each frame.

    `before` is f(ẑ), `prior` is W_H f(ẑ), `pull` is W_Fᵀ e there, `after` is f(z), and `error` is z - prior.
    """

    before: Tensor
    prior: Tensor
    pull: Tensor
    z: Tensor
    after: Tensor
    error: Tensor


def layout(width: int, itemsize: int) -> dict[str, Any]:
    block = max(8, power_of_two_from(width))
    if width <= NARROW:
        return {"WIDTH": block, "DIRECTIONS": 0, "num_warps": max(1, block**2 // 2048)}
    return {"WIDTH": block, "DIRECTIONS": min(16, _SPAN_BYTES // (block * itemsize)), "num_warps": 8}


class _Frames:
    """The room for some frames' activities and errors, and the launches that fill it."""

    def __init__(self, network: Network, data: HiddenFrames, rates: list[float] | Any, normalized: bool) -> None:
        self.network, self.starts, self.frames = network, data.starts, data.frames
        *members, self.rows, _ = data.frames.shape
        self.members, self.width, self.counts = (
            math.prod(members),
            data.first[0].shape[-1],
            np.diff(data.starts).tolist(),
        )
        self.tanh, self.steps, rate = inference_settings(network)
        self.rates, self.normalized = sent(np.append(rate, rates), data.frames), normalized
        self.padded = -(-self.width // hidden.GRAM_ROWS.value) * hidden.GRAM_ROWS.value
        self.layout = layout(self.width, data.frames.element_size())
        room = data.frames.new_empty
        self.activities = room(len(Activities._fields), *members, self.rows, self.width)
        self.gains, self.spare = room(2, *members, self.rows), room(self.members * self.counts[0], self.padded)
        self.gram = data.frames.new_zeros(*members, self.padded, self.padded)
        self.errors = room(2, *data.frames.shape)  # on the frame, before inference and after it
        self.all = Activities(*self.activities)
        wholes = (*self.all, data.frames, *self.errors)
        self.by_time = list(zip(*(whole.split(self.counts, -2) for whole in wholes), strict=True))
        self.recurrent, self.readout = (matrix.dense() for matrix in network.matrices)
        # Views that are made once, since a frame is bound by the host's time.
        self.recurrent_t, self.readout_t = self.recurrent.mT, self.readout.mT
        self.signals = (self.all.error, self.all.before, self.gains[0]), (self.errors[1], self.all.after, self.gains[1])
        self.own_gram = self.gram[..., : self.width, : self.width]
        self.product: Callable[..., Tensor] = torch.bmm if members else torch.mm
        self.add_product: Callable[..., Tensor] = torch.baddbmm if members else torch.addmm

    def start(self, z: Tensor) -> None:
        self.by_time[0][0].copy_(self.network.lowest.f(z))

    def settle(self, time: int, new_weights: bool) -> None:
        before, prior, pull, *_, frame, surprise, _ = self.by_time[time]
        self.product(before, self.recurrent_t, out=prior)
        self.add_product(frame, self.network.lowest.f(prior), self.readout_t, alpha=-1, out=surprise)
        self.product(surprise, self.readout, out=pull)
        if new_weights and self.steps > 1:
            self.product(self.readout_t, self.readout, out=self.own_gram)
        count, going_on = self.counts[time], self.counts[time + 1] if time + 1 < len(self.counts) else 0
        launching.launch(
            hidden.settle, self.members * count, self.activities, self.gains, self.gram, self.spare, self.rates,
            self.members, self.rows, self.starts[time], count, going_on, self.width, self.padded, self.steps,
            TANH=self.tanh, NORMALIZED=self.normalized, **self.layout,
        )  # fmt: skip

    def find_error(self, time: int) -> None:
        *_, after, _, frame, _, error = self.by_time[time]
        self.add_product(frame, after, self.readout_t, alpha=-1, out=error)

    def learn(self, matrices: list[list[Tensor]], first: int, count: int, update: int) -> None:
        for parts, signal in zip(matrices, self.signals, strict=True):
            outputs = parts[0].shape[-2]
            tiles = -(-outputs // _TILE["ROWS"]) * -(-self.width // _TILE["COLUMNS"])
            launching.launch(
                hidden.learn_matrix, self.members * tiles, *three(parts), *signal, self.rates, self.rows, first, count,
                update, outputs, self.width, ADAM=len(parts) == 3, NORMALIZED=self.normalized, **_TILE,
            )  # fmt: skip

    def energies(self) -> Tensor:
        """Return the energies as (members, rows, 3), in the order of `Energies.sums`."""
        before, after = self.errors.square().sum(-1)
        return torch.stack([after, self.all.error.square().sum(-1), before], -1).view(self.members, self.rows, 3)


def infer(network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    work = _Frames(network, HiddenFrames(frame, [0, frame.shape[-2]], previous), [], False)
    work.start(previous[0])
    work.settle(0, True)
    return [work.all.z.clone()]


def learn(lesson: Lesson, network: Network) -> Energies:
    data = HiddenFrames.of(lesson, network)
    times, [first] = len(data.starts) - 1, data.first
    adam = AdamSchedule(lesson, network.matrices, times if lesson.each_frame else 1)
    matrices, (_, normalized, factor) = (
        [adam.weights_and_moments(one) for one in network.matrices],
        gain_settings(lesson),
    )
    work, energies = _Frames(network, data, np.append(factor, adam.changes()), normalized), []
    last_rows = sent(data.starts[1:], first, torch.int64) - 1
    for number in range(lesson.passes):
        work.start(first[number % len(first)])
        for time in range(times):
            work.settle(time, lesson.each_frame or time == 0)
            work.find_error(time)
            if lesson.each_frame:
                work.learn(matrices, data.starts[time], work.counts[time], number * times + time)
        if not lesson.each_frame:
            work.learn(matrices, 0, work.rows, number)
        energies.append(work.energies().sum(0, dtype=torch.float64).cumsum(0)[last_rows])
    adam.count_updates()
    running = torch.stack(energies)
    sums = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))
    return Energies(sums, work.rows, f"per-frame+{'span' if work.layout['DIRECTIONS'] else 'gram'}+triton")
