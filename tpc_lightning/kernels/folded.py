"""The learner of a single layer under a Hebbian rule, for which many passes cost little more than one."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError
from tpc_lightning.core.allocation import copy_of, new_zeros
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.rules import Hebbian
from tpc_lightning.layers.network import Network

from .folding import FoldedBatch
from .network_learner import NetworkLearner
from .paths import FOR_A_SINGLE_LAYER, HEBBIAN_RULES, KERNEL_ACTIVATIONS, SINGLE_LAYER, FastPath, Known, Task


class _Cached(NamedTuple):
    batch: Batch
    coordinate_system: object
    folded: FoldedBatch


class FoldedLearner(NetworkLearner):
    """A learner that folds a batch's passes into one map.

    The map holds no weights, and is kept while the same batch comes again.
    """

    _cached: _Cached | None = None

    @property
    def takes_all_epochs_at_once(self) -> bool:
        return True

    def folds(self, batch: Batch) -> bool:
        return batch.known is None and batch.transitions > 0

    def useful_ranks(self, batch: Batch) -> int:
        return 1

    def drop_caches(self) -> None:
        self._cached = None

    def learn_passes(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        if not self.folds(batch):
            return super().learn_passes(batch, passes)
        folded = self._fold(batch)
        self._name_path(folded, passes)
        rows = folded.synapses.rows()
        start = copy_of(rows) if self.memory.learning_counters.passes or rows.any() else new_zeros(rows, rows.shape)
        targets = copy_of(folded.targets)  # the caller may change the frames before it asks for the energies
        try:
            self.check_energy(batch, float(folded.learn_unwatched(passes)))
        except DivergenceError:
            rows.copy_(start)
            raise
        self.memory.learning_counters.passes += passes
        return lambda: folded.energies(start, targets, passes)[:, None]

    def _learn_repeats(self, batch: Batch, repeats: int) -> list[float]:
        if not self.folds(batch):
            return super()._learn_repeats(batch, repeats)
        synapses, cached = self.memory.network.output_weights, self._cached
        if not (
            cached
            and cached.folded.synapses is synapses
            and cached.coordinate_system is synapses.coordinate_system
            and _same(cached.batch, batch)
        ):
            batch = _copy(batch)  # or one that is edited in place would look the same
            folded = self._fold(batch)
            cached = self._cached = _Cached(batch, synapses.coordinate_system, folded)
        self._name_path(cached.folded, repeats - 1)
        energy, remaining = cached.folded.learn(repeats).tolist()
        self.check_energy(batch, energy + remaining)
        self.memory.learning_counters.passes += repeats
        return [energy]

    def _fold(self, batch: Batch) -> FoldedBatch:
        assert isinstance(self.rule, Hebbian)
        return FoldedBatch(self.memory.network.lowest, batch, self.rule, self.lr, self.options.each_frame)

    def _name_path(self, folded: FoldedBatch, passes: int) -> None:
        self.reasons = {}
        self.path = f"{folded.synapses.storage}+solve" + ("+squaring" if folded.squaring_pays(passes) else "")


class Solve(FastPath):
    """The fast path that finds many frames' errors in one triangular solve, and composes passes.

    A solve takes up to 128 frames. It is in float64 and from the frames themselves, because a nearly still video leaves
    their float32 Gram matrix singular. One pass over a batch is an affine map of the weights, so k passes cost log k
    matrix products, which is the path `squaring`.
    """

    name, learner = "solve", FoldedLearner
    knows: ClassVar[Known] = {**SINGLE_LAYER, "rule": HEBBIAN_RULES, "activation": KERNEL_ACTIVATIONS}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        return FOR_A_SINGLE_LAYER if network.depth else None


def _copy(batch: Batch) -> Batch:
    return replace(batch, frames=batch.frames.clone(), controls=batch.controls and _copy(batch.controls))


def _same(one: Batch, other: Batch) -> bool:
    kinds = [(batch.lengths, batch.frames.dtype, batch.frames.device) for batch in (one, other)]
    same_controls = not (one.controls and other.controls) or _same(one.controls, other.controls)
    return kinds[0] == kinds[1] and torch.equal(one.frames, other.frames) and same_controls
