"""Sharding a single layer among ranks. Its rows never interact, so each rank can learn a block of them alone.

A rank keeps only its own rows' Adam moments. The ranks exchange their energies as they learn, and their rows at a
validation or a checkpoint.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks
from tpc_lightning.core.rules import RuleState, rule_name
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.layer import twin_of
from tpc_lightning.layers.network import Network

from .network_learner import NetworkLearner
from .paths import ANY, FOR_A_SINGLE_LAYER, SINGLE_LAYER, WINDOWS, FastPath, Known, Task


class RowShare:
    """This rank's rows of a matrix. It takes over their part of a rule's state, and the rest is let go.

    The other rows fall behind until `gather`. All ranks must call that together, and `lend_state` too.
    """

    def __init__(self, matrix: Synapses, ranks: Ranks, owner: str) -> None:
        self.matrix, self.ranks, self.owner = matrix, ranks, owner
        self.rows = ranks.blocks(matrix.shape[-2])[ranks.rank]
        self._state: RuleState = {
            name: value[..., self.rows, :].clone() if isinstance(value, Tensor) else value
            for name, value in matrix.states.pop(owner, {}).items()
        }
        matrix.state_is_shared_out = bool(self._state)

    @contextmanager
    def block(self) -> Iterator[Synapses]:
        """Lend the rows as a matrix of their own, to learn with."""
        view = self.matrix.whole()[..., self.rows, :]
        block, self.matrix.rows_are_behind = Synapses(view), True
        block.states[self.owner] = self._state
        try:
            yield block
        finally:
            self.matrix.state_is_shared_out = bool(self._state)
            if not view.is_contiguous():  # an ensemble's were copied
                view.copy_(block.rows())

    def gather(self) -> None:
        if self.matrix.rows_are_behind:
            weights = self.matrix.whole()
            self.ranks.fill_blocks(weights, weights[..., self.rows, :])
            self.matrix.rows_are_behind = False

    def give_back(self) -> None:
        """Make the matrix whole, with the rule's state on the CPU, so that a GPU never has to hold all of that."""
        self.gather()
        state = dict(self._state)
        for name, value in sorted(state.items()):
            if isinstance(value, Tensor):
                state[name] = self.ranks.fill_blocks(torch.empty(self.matrix.shape, dtype=value.dtype), value)
        self.matrix.states[self.owner], self.matrix.state_is_shared_out = state, False

    @contextmanager
    def lend_state(self) -> Iterator[None]:
        """Make the matrix and its rule's state whole within this block, so that they can be saved."""
        self.give_back()
        try:
            yield
        finally:
            del self.matrix.states[self.owner]
            self.matrix.state_is_shared_out = bool(self._state)


class ShardedLearner(NetworkLearner):
    """A learner that gives each rank its own rows of a single layer, for as long as the batches have no gaps."""

    _share: RowShare | None = None

    def useful_ranks(self, batch: Batch) -> int:
        return self.memory.pixels if batch.known is None and self.memory.pixels >= self.ranks.world else 1

    def gather(self) -> None:
        if self._share:
            self._share.gather()

    def whole_state(self) -> AbstractContextManager[None]:
        return self._share.lend_state() if self._share else nullcontext()

    def stop_sharing(self) -> None:
        if self._share:
            self._share.give_back()
        self._share = None

    def _learn_some(self, lesson: Lesson) -> Energies:
        if lesson.ranks.world == 1:
            return super()._learn_some(lesson)
        if lesson.batch.known is not None or not lesson.batch.transitions:
            self.stop_sharing()
            return super()._learn_some(lesson)
        if self.memory.pixels < lesson.ranks.world:  # some rank would have no row
            return super()._learn_some(replace(lesson, ranks=ONE_PROCESS))
        energies = self._learn_own_rows(lesson)
        return energies._replace(sums=lesson.ranks.sum(energies.sums).cpu())

    def _learn_own_rows(self, lesson: Lesson) -> Energies:
        single = self.memory.network.lowest
        if self._share is None:
            self._share = RowShare(single.recurrent, lesson.ranks, str(rule_name(self.rule)))
        with self._share.block() as block:
            twin = twin_of(self.memory, layers=nn.ModuleList([twin_of(single, recurrent=block)]))
            own = replace(
                lesson, memory=twin, learned=twin.learned_parts(), ranks=ONE_PROCESS, outputs=self._share.rows
            )
            parts: list[Energies] = []
            while left := lesson.passes - sum(len(part.sums) for part in parts):
                parts.append(self._learn_own_share(replace(own, passes=left)))
        # Ranks may have taken different paths, if a kernel failed on one. Their sums must still match in form.
        sums = torch.cat([part.sums.double().sum(1, keepdim=True) for part in parts])
        return Energies(sums, parts[-1].rows, f"{parts[-1].path}+sharded")


class Sharded(FastPath):
    """The fast path that shares a single layer's rows among ranks, under the built-in rules.

    A rule of the user's might mix the rows.
    """

    name, learner = "sharded", ShardedLearner
    knows: ClassVar[Known] = {**SINGLE_LAYER, WINDOWS: ANY}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if network.depth:
            return FOR_A_SINGLE_LAYER
        return "one rank has all the work" if task.lesson and task.lesson.ranks.world == 1 else None
