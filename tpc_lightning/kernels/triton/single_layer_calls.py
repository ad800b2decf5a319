"""Sharing out a single layer's rows among a GPU's programs."""

from typing import Any

import torch
from torch import nn

from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.kernels.compiled import AdamSchedule, Transitions
from tpc_lightning.layers.network import Network

from . import launching, single_layer
from .launching import power_of_two_from, sent, three

# The bytes of weights that a thread holds, beside as many again for each moment.
_THREAD_BYTES = 96


def layout(columns: int, itemsize: int) -> dict[str, Any]:
    part = max(16, power_of_two_from(columns / 3))
    parts = 2 if columns <= 2 * part else 3
    row_bytes = parts * part * itemsize
    warps = min(16, power_of_two_from(row_bytes / (32 * _THREAD_BYTES)))
    return {"ROWS": 1 if row_bytes > 1024 else 4, "PART": part, "PARTS": parts, "num_warps": warps}


def learn(lesson: Lesson, network: Network) -> Energies:
    [matrix], data = network.matrices, Transitions.of(lesson, network)
    updates, transitions = len(data.bounds) - 1, data.bounds[-1]
    adam = AdamSchedule(lesson, [matrix], updates)
    parts, (*members, outputs, columns) = adam.weights_and_moments(matrix), matrix.shape
    blocks = layout(columns, data.inputs.element_size())
    inputs = nn.functional.pad(data.inputs, (0, blocks["PARTS"] * blocks["PART"] - columns)).contiguous()
    energies = inputs.new_zeros(lesson.passes, dtype=torch.float64)
    launching.launch(
        single_layer.learn_rows, torch.Size(members).numel() * -(-outputs // blocks["ROWS"]), *three(parts), inputs,
        data.targets.contiguous(), data.gains.contiguous(), sent(data.bounds, inputs, torch.int32),
        sent(adam.changes(), inputs), energies, outputs, columns, transitions, updates, lesson.passes,
        ADAM=len(parts) == 3, BATCHED=transitions > updates, **blocks,
    )  # fmt: skip
    adam.count_updates()
    return Energies.of_single_layer(energies, transitions, "rows+triton")
