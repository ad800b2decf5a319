"""The rule lateral on a single layer, whose activities are known beforehand, so that a block of them is one update.

A block has 96 frames, and takes a few matrix products. `SparseTPC` stores its frames in the same way.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from tpc_lightning.core.lateral import BLOCK, LateralWeights
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.linalg import add_product, precise
from tpc_lightning.core.rules import LATERAL, Lateral
from tpc_lightning.layers.decoders import Affine
from tpc_lightning.layers.network import Network

from .paths import FOR_A_SINGLE_LAYER, SINGLE_LAYER, Known, Learns, Task


class LateralBlocks(Learns):
    name = "blocks"
    knows: ClassVar[Known] = {**SINGLE_LAYER, "rule": (Lateral,), "decoder": (Affine,)}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if network.depth:
            return FOR_A_SINGLE_LAYER
        return "forgetting acts at each update" if getattr(task.rule, "forgetting", 1) < 1 else None

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        assert isinstance(lesson.rule, Lateral)
        [matrix], (activity, targets) = network.matrices, network.lowest.transitions(lesson.batch)
        matrix.admit(activity)
        lateral = LateralWeights(matrix.rule_state(LATERAL, torch.float64), lesson.rule.ridge, targets.dtype)
        weights, done = precise(matrix.rows()), 0
        energy = weights.new_zeros(())
        for sizes in _blocks(lesson.update_sizes()):
            rows = (..., slice(done, done := done + sum(sizes)), slice(None))
            inputs = matrix.coordinates(activity[rows])
            error = precise(targets[rows]) - inputs @ weights.mT
            if len(sizes) == 1:
                weights += lateral.change_for(error, inputs)
            else:
                novelty = lateral.take_in(inputs)
                add_product(weights, (whitened := novelty.whitened(error)).mT, novelty.directions.mT)
                # The errors that each update would have met, once those before it were made.
                error = _diagonal_blocks_times(novelty.factor, sizes, whitened)
            energy += error.square().sum()
        matrix.rows().copy_(weights)
        # Every rank does all the work, and their energies will be summed.
        return Energies.of_single_layer(energy[None] / lesson.ranks.world, done, self.name)


def _diagonal_blocks_times(matrix: Tensor, sizes: Sequence[int], rows: Tensor) -> Tensor:
    if max(sizes) == 1:
        return matrix.diagonal(dim1=-2, dim2=-1)[..., None] * rows
    block = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes)).to(rows.device)
    return matrix.where(block[:, None] == block, 0) @ rows


def _blocks(sizes: Sequence[int]) -> Iterator[list[int]]:
    """Group the updates into runs with at most `BLOCK` rows. A larger update stands alone."""
    run, rows = list[int](), 0
    for size in sizes:
        if run and rows + size > BLOCK:
            yield run
            run, rows = [], 0
        run.append(size)
        rows += size
    yield run
