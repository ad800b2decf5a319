"""The fast paths of the CPU. Each kernel is imported, and compiled, only when it is first needed."""

import os
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from tpc_lightning.core.frame_learner import learn_pass
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rules import Hebbian
from tpc_lightning.core.steps import Stepper
from tpc_lightning.core.streaming import FastStream
from tpc_lightning.core.updates import fused_update
from tpc_lightning.kernels.compiled import declines_dtype, step_cost
from tpc_lightning.kernels.paths import (
    ANY,
    FOR_A_SINGLE_LAYER,
    FOR_HIDDEN_LAYERS,
    FOR_ONE_HIDDEN_LAYER,
    GAPS,
    HIDDEN_LAYERS,
    KERNEL_ACTIVATIONS,
    KERNEL_RULES,
    MATRICES,
    SINGLE_LAYER,
    Infers,
    Known,
    Learns,
    Replay,
    Replays,
    Task,
)
from tpc_lightning.kernels.shapes import lesson_fits
from tpc_lightning.layers.activations import ReLU
from tpc_lightning.layers.competition import Filtered, plain_filter, plain_replay
from tpc_lightning.layers.decoders import Affine
from tpc_lightning.layers.inference import Evidence
from tpc_lightning.layers.leaky import Diagonal, Leaky, LeakyLayer, LeakyWeights
from tpc_lightning.layers.likelihoods import Bernoulli
from tpc_lightning.layers.network import Network, State
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.scan import plain_scan

_NUMBA_COMPILES = os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"
# A W_F of this size does not stay in cache from one product to the next.
_UNCACHED_BYTES = 2**23
# Torch's calls for one step take about as long as this many multiplications: with inference, and without.
_INFERRING_CALLS, _PREDICTING_CALLS = 10_000_000, 4_000_000
# A single layer takes this many steps in torch in the time that a kernel takes to load.
_FEWEST_STEPS = 1000


class Rows(Learns):
    """The fast path that takes each row of a single layer through every frame and pass while it is in cache."""

    name, compiled = "rows", True
    knows = SINGLE_LAYER

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        return FOR_A_SINGLE_LAYER if network.depth else _numba_declines(task.like)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        from .single_layer_calls import learn_by_rows

        return learn_by_rows(lesson, network)


class Lanes(Learns):
    """The fast path that works on several members of an ensemble with each SIMD instruction."""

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

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        from . import ensemble_calls

        return ensemble_calls.learn(lesson, network)


class Span(Learns, Infers):
    """The fast path that applies the weights only to the few directions within which one frame's inference stays.

    They are about ten. Threads share out a batch. One sequence takes one thread, as its frames are too short to share.
    """

    name, compiled = "span", True
    knows: ClassVar[Known] = {**HIDDEN_LAYERS, "feedback": ANY}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if not network.depth:
            return FOR_HIDDEN_LAYERS
        if task.lesson and _spans_read_too_much(task.lesson, network):
            return "the frames are so large that gram is the faster"
        return _numba_declines(task.like)

    def infer(self, network: Network, evidence: Evidence) -> list[Tensor]:
        from .hidden_calls import infer

        return infer(network, evidence.before, evidence.frames)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        if lesson.ranks.world > 1:  # they exchange signals after each frame
            return learn_pass(lesson, "per-frame+span+fused", fused_update)
        from .hidden_calls import learn

        return learn(lesson, network)


class Stepwise(Learns, Replays):
    """The fast path that takes one sequence through its frames with no call of torch, keeping a small network in cache.

    It also takes recall, `trace`, forecasts and `Stream.step`, for a single layer or any number of hidden ones, with
    feedback, controls, a context, gaps, clipping and a cue of many frames. It leaves these to torch:

    - A step of more than about ten million multiplications. The products then outweigh the calls, and `span` has fewer
      of them.
    - A matrix that is kept in a basis, or a single layer with under 1,000 steps to take. The kernel would not repay a
      dense copy, or its own loading.
    - `sample`, `relax_steps`, `by_step`, and offline recall with `snap`. These need more of each step than the kernel
      keeps.
    - A stream with leaky layers, an ensemble, a rule other than hebbian, normalized and adam, or learning under
      bernoulli; and a part or a subclass that it does not know.
    """

    name, compiled = "steps", True
    knows: ClassVar[Known] = {
        "rule": KERNEL_RULES,
        "matrix": (*MATRICES, LeakyWeights),
        "activation": (*KERNEL_ACTIVATIONS, ReLU),
        "recurrence": (Leaky, Diagonal),
        "decoder": (Affine,),
        "likelihood": (Bernoulli,),
        **dict.fromkeys(("feedback", "controls", "context", GAPS), ANY),
    }

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        lesson, replay, rows, infers = task.lesson, task.replay, 1, bool(network.depth)
        if isinstance(network.lowest, LeakyLayer) and not replay:
            return "it takes leaky layers only through recall, trace and forecasts"
        if lesson and (reason := _not_stepwise(lesson, network)):
            return reason
        if not lesson and any(getattr(matrix, "storage", "") == "basis" for matrix in network.matrices):
            return "a matrix is kept in a basis"
        if type(network.likelihood) is Bernoulli and task.rule and not lesson:
            return "it does not check a stream's frames, as bernoulli needs"
        if replay:
            rows, infers = replay.batch.frames.shape[:-2].numel(), infers and replay.is_online
            if replay.keep.signals or replay.keep.trajectory:
                return "it keeps neither signals nor the steps of inference"
            if not network.depth and rows * len(replay.times) < _FEWEST_STEPS:
                return "the steps are too few to repay loading a kernel"
        # Where the span declines, each step of inference is several calls of torch.
        spanned = not (lesson or task.unknown_to(Span.knows))
        calls = _INFERRING_CALLS * (1 if spanned else 1 + network.steps / 10) if infers else _PREDICTING_CALLS
        if rows * step_cost(network, infers) > calls:
            return "a step is so large that its products outweigh torch's calls"
        return _numba_declines(task.like)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        from .steps_calls import learn

        return learn(lesson, network)

    def stepper(self, memory: NetworkMemory, replay: Replay) -> Stepper:
        from .steps_calls import stepper

        return stepper(memory.network, replay)

    def fast_stream(
        self, memory: NetworkMemory, state: State, lesson: Lesson | None, ordinary: tuple[float, float] | None
    ) -> FastStream:
        from .stream_calls import CompiledStream

        return CompiledStream(memory, state, lesson, ordinary or (-torch.inf, torch.inf))


def _not_stepwise(lesson: Lesson, network: Network) -> str | None:
    if not network.depth:
        return FOR_HIDDEN_LAYERS
    if lesson.batch.frames.shape[:-2] != (1,) or not lesson.each_frame or network.cue:
        return "it learns one sequence in one network, after each frame, from a random or zero first state"
    return None if lesson_fits(lesson, network) else "the matrices do not agree in their shapes"


def scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Scan one network's tensors, which fit each other, in a kernel if they are on the CPU."""
    if _numba_declines(drives.real):
        return plain_scan(factors, state, drives, reverse)
    from .scan import scan

    return scan(factors, state, drives, reverse)


def gated_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Scan with a factor for each frame, in a kernel if the tensors are on the CPU."""
    if _numba_declines(drives):
        return plain_scan(factors, state, drives, reverse)
    from .gated_scan import gated_scan

    return gated_scan(factors, state, drives, reverse)


def competition(like: Tensor) -> tuple[Callable[..., Filtered], Callable[..., Tensor]]:
    """Return the filter and the replay of units that compete, as kernels if the tensors are on the CPU."""
    if _numba_declines(like):
        return plain_filter, plain_replay
    from .competition import sparse_filter, sparse_replay

    return sparse_filter, sparse_replay


def _numba_declines(like: Tensor) -> str | None:
    if like.device.type != "cpu":
        return "it is for the CPU"
    return declines_dtype(like) if _NUMBA_COMPILES else "NUMBA_DISABLE_JIT is set"


def _spans_read_too_much(lesson: Lesson, network: Network) -> bool:
    """Tell whether frames are so large that a Gram matrix costs less than a span, which reads W_F for each direction.

    The bounds are where the two were measured to tie. Under Adam, the Gram matrix must be built anew for each frame.
    """
    (pixels, width), rows = network.output_weights.shape[-2:], len(lesson.batch)
    uncached = pixels * width * lesson.batch.frames.element_size() >= _UNCACHED_BYTES
    tall = pixels * rows >= (16 if isinstance(lesson.rule, Hebbian) else 256) * width
    return network.depth == 1 and network.steps >= 20 and rows <= 16 and uncached and tall
