"""Sharing out a single layer's rows among threads."""

import numpy as np
import torch

from tpc_lightning.core.allocation import aligned_zeros, dtype_of
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.kernels.compiled import AdamSchedule, Transitions
from tpc_lightning.layers.network import Network

from .arrays import array_of, padded, with_members
from .single_layer import BLOCK_ROWS, learn_rows, spare_size
from .threads import share_out, threads_for

_MOST_PIECES = 32


def learn_by_rows(lesson: Lesson, network: Network) -> Energies:
    [matrix], data = network.matrices, Transitions.of(lesson, network)
    adam = AdamSchedule(lesson, [matrix], len(data.bounds) - 1)
    parts = [array_of(with_members(part, 2)) for part in adam.weights_and_moments(matrix)]
    (members, outputs, columns), dtype = parts[0].shape, dtype_of(data.inputs)
    parts += [np.empty((members, 0, 0), dtype)] * (3 - len(parts))

    transitions = data.inputs.shape[-2]
    targets, gains = array_of(with_members(data.targets, 2).mT), array_of(with_members(data.gains, 1))
    bounds, schedule = np.array(data.bounds), adam.changes()
    inputs = aligned_zeros((members, transitions, padded(columns, dtype)), dtype)
    inputs[..., :columns] = data.inputs.numpy()

    # The pieces do not depend on the number of threads, so neither does the order in which energies are summed.
    size = BLOCK_ROWS * -(-outputs * members // (_MOST_PIECES * BLOCK_ROWS))
    pieces = [(member, slice(first, first + size)) for member in range(members) for first in range(0, outputs, size)]
    threads = threads_for(8 * parts[0].size * transitions * lesson.passes, len(pieces))
    energies = np.zeros((len(pieces), lesson.passes))
    spare = aligned_zeros((threads, spare_size(transitions, padded(columns, dtype))), dtype)

    def work(piece: int, thread: int) -> None:
        member, rows = pieces[piece]
        frames = inputs[member], targets[member, rows], gains[member]
        learn_rows(*(part[member, rows] for part in parts), *frames, bounds, schedule, energies[piece], spare[thread])

    share_out(work, len(pieces), threads)
    adam.count_updates()
    return Energies.of_single_layer(torch.from_numpy(energies.sum(0)), transitions, "rows")
