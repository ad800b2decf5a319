"""The fast paths of the CPU. Each kernel is imported, and compiled, only when it is first needed."""

import os
from typing import ClassVar

from torch import Tensor

from tpc_lightning.memory.backends.compiled import declines_dtype
from tpc_lightning.memory.backends.fused import learn_by_steps
from tpc_lightning.memory.backends.interface import Energies, Lesson
from tpc_lightning.memory.backends.paths import (
    ANY,
    FOR_A_SINGLE_LAYER,
    FOR_HIDDEN_LAYERS,
    FOR_ONE_HIDDEN_LAYER,
    HIDDEN_LAYERS,
    SINGLE_LAYER,
    Backend,
    InferringBackend,
    Known,
    Task,
)
from tpc_lightning.memory.batches import Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.rules import Hebbian
from tpc_lightning.memory.traces import PLAIN_LOOPS, Loops

_NUMBA_COMPILES = os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"
# Products that repay loading a kernel: each of the many steps of an offline recall, and any with a vast matrix.
_LARGE_BYTES, _FEW_ROWS, _VAST_BYTES = 2**22, 32, 2**26
# A W_F of this size does not stay in cache from one product to the next.
_UNCACHED_BYTES = 2**23


class Rows(Backend):
    """Takes each row of a single layer through every frame and pass while it is in cache."""

    name, compiled = "rows", True
    knows = SINGLE_LAYER

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        return FOR_A_SINGLE_LAYER if network.depth else _numba_declines(task.like)

    def learn(self, lesson: Lesson) -> Energies:
        from .single_layer_calls import learn_by_rows

        assert lesson.network is not None
        return learn_by_rows(lesson, lesson.network)


class Lanes(Backend):
    """Works on several members of an ensemble with each instruction."""

    name, compiled = "lanes", True
    knows = HIDDEN_LAYERS

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        lesson = task.lesson
        if lesson is None or (lesson.memory.members or 1) == 1:
            return "it is for an ensemble"
        if network.depth != 1:
            return FOR_ONE_HIDDEN_LAYER
        if not lesson.each_frame or lesson.batch.warmup or lesson.ranks.world > 1:
            return "it needs an update after each frame, no warm-up and one rank"
        if reason := _numba_declines(task.like):
            return reason
        from . import ensemble_calls

        return None if ensemble_calls.pays(lesson, network) else "the members are too few or too wide to gain by it"

    def learn(self, lesson: Lesson) -> Energies:
        from . import ensemble_calls

        assert lesson.network is not None
        return ensemble_calls.learn(lesson, lesson.network)


class Span(InferringBackend):
    """Applies the weights only to the few directions within which one frame's inference stays."""

    name, compiled = "span", True
    knows: ClassVar[Known] = {**HIDDEN_LAYERS, "feedback": ANY}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if not network.depth:
            return FOR_HIDDEN_LAYERS
        if task.lesson and _spans_read_too_much(task.lesson, network):
            return "the frames are so large that gram is the faster"
        return _numba_declines(task.like)

    def infer(self, network: Network, past: Past, inputs: Inputs) -> list[Tensor]:
        from .hidden_calls import infer

        return infer(network, past, inputs.frame)

    def learn(self, lesson: Lesson) -> Energies:
        if lesson.ranks.world > 1:  # they exchange signals after each frame
            return learn_by_steps(lesson, "per-frame+span+fused")
        from .hidden_calls import learn

        assert lesson.network is not None
        return learn(lesson, lesson.network)


def products(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows · matrixᵀ, for tensors that fit each other."""
    count = rows.shape[:-1].numel()
    pays = count > 0 and matrix.nbytes >= (_LARGE_BYTES if count <= _FEW_ROWS else _VAST_BYTES)
    if not (pays and matrix.is_contiguous()) or _numba_declines(matrix):
        return rows @ matrix.mT
    from .products import products

    return products(rows, matrix)


def loops_for(frames: Tensor) -> Loops:
    """The kernels of leaky layers if they serve a batch of these frames, and otherwise plain torch."""
    if frames.ndim > 2 or _numba_declines(frames):
        return PLAIN_LOOPS
    from .traces import follow_inputs, scan

    return Loops(scan, follow_inputs)


def _numba_declines(like: Tensor) -> str | None:
    if like.device.type != "cpu":
        return "it is for the CPU"
    return declines_dtype(like) if _NUMBA_COMPILES else "NUMBA_DISABLE_JIT is set"


def _spans_read_too_much(lesson: Lesson, network: Network) -> bool:
    """A span reads W_F for each of its directions. On very large frames, torch's steps with a Gram matrix cost less.

    The bounds are where the two were measured to tie. Under Adam, the Gram matrix must be built anew for each frame.
    """
    (pixels, width), rows = network.top_down[0].shape[-2:], len(lesson.batch)
    uncached = pixels * width * lesson.batch.frames.element_size() >= _UNCACHED_BYTES
    tall = pixels * rows >= (16 if isinstance(lesson.rule, Hebbian) else 256) * width
    return network.depth == 1 and network.steps >= 20 and rows <= 16 and uncached and tall
