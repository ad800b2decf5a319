"""Calling the kernel for ensembles: members go into groups that fill a vector, and a group to a thread."""

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.allocation import Array, aligned_zeros, dtype_of
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.kernels.compiled import AdamSchedule, HiddenFrames, gain_settings, inference_settings
from tpc_lightning.layers.network import Network

from .ensemble import learn_group, spare_vectors
from .simd import REGISTER_BYTES, WIDE
from .threads import share_out, threads_for


def pays(lesson: Lesson, network: Network) -> bool:
    """Tell whether a step of whole groups costs less than one of each member alone, in rough cycles."""
    members, width = lesson.memory.members or 1, network.lowest.units
    groups = -(-members // _lanes(lesson.batch.frames))
    return groups * WIDE * width * (width + 16) < 200 * members


def learn(lesson: Lesson, network: Network) -> Energies:
    data = HiddenFrames.of(lesson, network)
    (members, rows, pixels), [first], times = data.frames.shape, data.first, len(data.starts) - 1
    adam, (batch, width) = AdamSchedule(lesson, network.matrices, times), first.shape[-2:]
    matrices = [adam.weights_and_moments(matrix) for matrix in network.matrices]
    recurrent, readout = (_grouped(torch.stack(parts, 1)) for parts in matrices)
    frames, first_z, starts = _grouped(data.frames), _grouped(first.movedim(1, 0)), np.array(data.starts)
    threads = threads_for(16 * members * rows * lesson.passes * (network.steps + pixels) * width**2, len(frames))
    spare = aligned_zeros((threads, spare_vectors(batch, width, pixels) * frames.shape[-1]), frames.dtype)
    energies, schedule = np.zeros((len(frames), lesson.passes, times, 3)), adam.changes()
    settings = inference_settings(network), gain_settings(lesson)

    def work(group: int, thread: int) -> None:
        weights = recurrent[group], readout[group]
        learn_group(
            frames[group], starts, first_z[group], *weights, schedule, energies[group], spare[thread], *settings
        )

    share_out(work, len(frames), threads)
    for parts, grouped in zip(matrices, (recurrent, readout), strict=True):
        learned = np.moveaxis(grouped, -1, 1).reshape(-1, *grouped.shape[1:-1])
        for at, part in enumerate(parts):
            part.numpy()[:] = learned[:members, at]
    adam.count_updates()
    return Energies(torch.from_numpy(energies.sum(0)), rows, "per-frame+lanes")


def _lanes(like: Tensor) -> int:
    return WIDE * REGISTER_BYTES // like.element_size()


def _grouped(tensor: Tensor) -> Array:
    """Lay (members, ...) out as (groups, ..., lanes). The members that fill the last group are zero, and stay so."""
    lanes, values = _lanes(tensor), tensor.numpy()
    grouped = aligned_zeros((-(-len(values) // lanes), *values.shape[1:], lanes), dtype_of(tensor))
    for group, first in zip(grouped, range(0, len(values), lanes), strict=True):
        members = values[first : first + lanes]
        group[..., : len(members)] = np.moveaxis(members, 0, -1)
    return grouped
