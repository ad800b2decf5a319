"""Learning in the basis of the frames, so that a clip of 300 frames has 300 dimensions, whatever its resolution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.linalg import precise_product
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.readout import Readout

from .network_learner import Dispatch, NetworkLearner
from .paths import ANY, HEBBIAN_RULES, MATRICES, FastPath, Known, Task

_MOST_CACHED_BYTES = 2**28


class ProjectedLearner(NetworkLearner):
    """The learner of hidden layers on the frames' coordinates, if W_F starts from zeros and the rule is Hebbian.

    Projecting a batch costs more than an epoch on it, so the coordinates are kept for when the batch comes again.
    """

    def __init__(self, memory: NetworkMemory, options: LearningOptions, dispatch: Dispatch) -> None:
        super().__init__(memory, options, dispatch)
        self._probe = torch.rand(memory.pixels, generator=generator("fingerprint"), dtype=torch.float32) - 0.5
        self.carries_state = False  # the frames' coordinates change as the basis grows
        self.drop_caches()

    def drop_caches(self) -> None:
        self._cached: dict[Any, Batch] = {}
        self._cached_for: tuple[object, ...] = ()

    def learn_passes(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        if (reduced := self.memory.reduced()) is None:
            return super().learn_passes(batch, passes)
        energies = self._passes_of(reduced.memory, batch, passes)
        self.path = f"basis+{self.path}"
        return energies

    def _prepare(self, batch: Batch) -> Batch:
        readout = self.memory.network.output_weights
        if batch.known is not None:  # an error with gaps in it leaves the frames' span
            readout.whole()
        if not isinstance(readout, Readout) or readout.storage == "dense":
            return super()._prepare(batch)
        self._probe = self._probe.to(batch.frames)
        key = (batch.lengths, (batch.frames @ self._probe).cpu().numpy().tobytes())
        if self._cache_is_current(readout) and key in self._cached:
            return self._cached[key]
        batch = super()._prepare(batch)
        readout.admit_outputs(batch.rows_by_time(), self.ranks)
        if (parts := readout.reduced()) is None:
            return batch
        if (
            not self._cache_is_current(readout)
            or sum(one.frames.nbytes for one in self._cached.values()) > _MOST_CACHED_BYTES
        ):
            self._cached, self._cached_for = {}, self._meaning(readout)
        coordinates = precise_product(batch.frames, parts[1]).to(batch.frames)
        self._cached[key] = replace(batch, frames=coordinates, frame_shape=coordinates.shape[-1:])
        return self._cached[key]

    def _meaning(self, readout: Readout) -> tuple[object, ...]:
        """Return all that the coordinates of a frame depend on. Each is replaced when it changes."""
        return readout.coordinate_system, self.memory.offset, self.memory.scale

    def _cache_is_current(self, readout: Readout) -> bool:
        return bool(self._cached) and all(map(lambda old, new: old is new, self._cached_for, self._meaning(readout)))


class Basis(FastPath):
    """The fast path that learns hidden layers on the frames' coordinates in a basis of their span.

    With Q that basis, the matrix that predicts the frame is kept as W_F = Q V. A single layer from zeros is kept in the
    same way as W = V Qᵀ, with Q a basis of its inputs, until those span half the pixels.
    """

    name, learner = "basis", ProjectedLearner
    knows: ClassVar[Known] = {
        "rule": HEBBIAN_RULES,
        "matrix": MATRICES,
        **dict.fromkeys(("activation", "recurrence", "prior"), ANY),
    }

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if not network.depth:
            return "a single layer keeps a basis only under solve"
        if network.bounds is not None:
            return "clipping needs the frames themselves"
        return "the matrix that predicts the frame is held whole" if network.output_weights.storage == "dense" else None
