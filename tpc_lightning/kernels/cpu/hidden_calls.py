"""Calling the kernel for hidden layers: on one thread, a member to a thread, or with threads that share each frame."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.allocation import Array, aligned_zeros, dtype_of
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.kernels.compiled import (
    AdamSchedule,
    HiddenFrames,
    feedback_tensors,
    gain_settings,
    inference_settings,
)
from tpc_lightning.layers.network import Network, State

from .arrays import array_of, padded, with_members
from .hidden import GRAM, INFER, LEARN, run_frames, spare_size
from .inference import NARROW, PROGRESS_COLUMNS, SHARED_COLUMNS, SHARED_ROWS, TOGETHER, Activities
from .layout import FROM_ABOVE, FROM_PAST, OFFSET, TABLE_COLUMNS, WIDTH
from .spans import SPAN_COLUMNS, SPAN_ROWS
from .threads import on_threads, share_out, threads_for

# About how many directions a span takes for one frame.
_DIRECTIONS = 10
# About a tenth of a second of multiplications. Ctrl-C is noticed only between two calls of the kernel.
_CALL_COST = 2e9


class _Work(NamedTuple):
    """The memory for one member's frames, which threads may share."""

    vectors: Array
    gram: Array

    @property
    def z(self) -> Array:
        return self.vectors[Activities._fields.index("z")]


class _Learning(NamedTuple):
    passes: int
    schedule: Array
    gains: tuple[bool, bool, float]
    each_frame: bool


_ONLY_INFERENCE = _Learning(1, np.zeros((1, 3)), (False, False, 0.0), True)


class _Call:
    """The kernel's arguments for some frames. `matrices` has each one's weights, and then any moments."""

    def __init__(self, network: Network, matrices: Sequence[Sequence[Tensor]], data: HiddenFrames) -> None:
        self.matrices, self.dtype = matrices, dtype_of(data.frames)  # kept, as the table holds only their addresses
        self.frames, self.starts = array_of(with_members(data.frames, 2)), np.array(data.starts)
        self.members, self.batch, self.times = len(self.frames), data.starts[1], len(data.starts) - 1
        self.inference, self.warmup = inference_settings(network), data.warmup
        self.fed_back = array_of(with_members(data.frames[..., :0] if data.fed_back is None else data.fed_back, 2))
        self.table = np.zeros((network.depth + 1, TABLE_COLUMNS), np.int64)
        self.table[0, WIDTH], self.columns, self.places = self.frames.shape[-1], 0, []
        for layer, z in enumerate(data.first, 1):
            self.table[layer, WIDTH], self.table[layer, OFFSET] = z.shape[-1], self.columns
            self.places.append(slice(self.columns, self.columns + z.shape[-1]))
            self.columns += padded(z.shape[-1], self.dtype)
        for at, parts in enumerate(matrices):
            layer, column = (at // 2, FROM_ABOVE) if at % 2 else (at // 2 + 1, FROM_PAST)
            self.table[layer, column : column + len(parts)] = [part.data_ptr() for part in parts]
        self.feedback = list(map(array_of, feedback_tensors(network)))
        self.table[0, FROM_PAST : FROM_PAST + len(self.feedback)] = [part.ctypes.data for part in self.feedback]
        self.first_z = aligned_zeros((len(data.first[0]), self.members, self.batch, self.columns), self.dtype)
        for place, z in zip(self.places, data.first, strict=True):
            self.first_z[..., place] = z.detach().numpy().reshape(*self.first_z.shape[:3], -1)

        pixels, width = self.table[:2, WIDTH].tolist()
        images = self.batch * min(_DIRECTIONS, network.steps)
        self.gram_rows = width if width <= NARROW or images * (2 * pixels - width) > pixels * width * 0.6 else 0
        readouts = sum(parts[0].numel() for parts in matrices[1::2]) / self.members
        self.frame_cost = 2 * (images + 2 * self.batch) * readouts + 100 * network.steps * self.batch * self.columns

    def work(self, rows: int) -> _Work:
        gram = aligned_zeros((self.gram_rows, padded(self.gram_rows, self.dtype)), self.dtype)
        return _Work(aligned_zeros((4, rows, self.columns), self.dtype), gram)

    def run(self, learning: _Learning, done: Callable[[int, _Work], None] | None = None) -> Array:
        """Run the kernel, and return the energies. `done` hears of each member when it has finished."""
        passes, rule = learning.passes, (*learning.gains, learning.each_frame, self.warmup)
        count, rows = passes * self.times, self.batch if learning.each_frame else int(self.starts[-1])
        tasks = [GRAM] * bool(self.gram_rows) + [INFER] + [LEARN] * (learning is not _ONLY_INFERENCE)
        by_member = threads_for(self.frame_cost * count * self.members, self.members)
        by_share = threads_for(self.frame_cost, self.batch // 4)
        threads = max(by_member, by_share)
        own, works = [self._own_memory(rows) for _ in range(threads)], [self.work(rows) for _ in range(by_member)]
        energies = np.zeros((threads, passes, self.times, len(self.table) + 1))

        def call(work: _Work, thread: int, member: int, frames: range, tasks: int, share: tuple[int, int]) -> None:
            job = (member, frames.start, len(frames), tasks, *share)
            run_frames(
                self.frames, self.fed_back, self.starts, self.first_z, *work, self.table, learning.schedule,
                energies[thread], *own[thread], self.inference, rule, job,
            )  # fmt: skip

        def share_of_a_frame(member: int, index: int, task: int, thread: int) -> None:
            call(works[0], thread, member, range(index, index + 1), task, (thread, threads))

        def one_member(member: int, thread: int) -> None:
            if by_member >= by_share:
                size = max(1, int(_CALL_COST / self.frame_cost))
                for first in range(0, count, size):
                    call(works[thread], thread, member, range(first, min(first + size, count)), sum(tasks), (0, 1))
            else:
                for index, task in product(range(count), tasks):
                    on_threads(partial(share_of_a_frame, member, index, task), threads)
            if done:
                done(member, works[thread])

        share_out(one_member, self.members, by_member if by_member >= by_share else 1)
        return energies.sum(0)

    def _own_memory(self, rows: int) -> tuple[Array, Array, Array]:
        """Make one thread's own memory, for updates of this many rows."""
        widest = padded(max(*self.table[1:, WIDTH].tolist(), SHARED_COLUMNS, SPAN_COLUMNS), self.dtype)
        spans = min(self.batch, TOGETHER) * (len(self.matrices) - 1)
        space = aligned_zeros((SHARED_ROWS + spans * SPAN_ROWS, widest), self.dtype)
        return (
            space,
            np.zeros((TOGETHER, PROGRESS_COLUMNS), np.int64),
            aligned_zeros([spare_size(rows, widest)], self.dtype),
        )


def infer(network: Network, before: State, frame: Tensor) -> list[Tensor]:
    matrices, previous = [[matrix.dense().contiguous()] for matrix in network.matrices], before.carried
    data = HiddenFrames(frame, [0, frame.shape[-2]], [z[None] for z in previous], before.frames)
    call = _Call(network, matrices, data)
    settled = np.empty((call.members, call.batch, call.columns), call.dtype)

    def keep(member: int, work: _Work) -> None:
        settled[member] = work.z

    call.run(_ONLY_INFERENCE, keep)
    pairs = zip(call.places, previous, strict=True)
    return [torch.from_numpy(settled[..., place].copy()).view(z.shape) for place, z in pairs]


def learn(lesson: Lesson, network: Network) -> Energies:
    data = HiddenFrames.of(lesson, network)
    adam = AdamSchedule(lesson, network.matrices, len(data.starts) - 1 - data.warmup if lesson.each_frame else 1)
    call = _Call(network, [adam.weights_and_moments(matrix) for matrix in network.matrices], data)
    energies = call.run(_Learning(lesson.passes, adam.changes(), gain_settings(lesson), lesson.each_frame))
    adam.count_updates()
    return Energies(torch.from_numpy(energies), data.starts[-1] - data.starts[data.warmup], "per-frame+span")
