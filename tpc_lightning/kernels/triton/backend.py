"""The fast paths of an NVIDIA GPU. Each declines a use for which its kernel has failed its proof."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from tpc_lightning.core.frame_learner import learn_pass
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rules import rule_name
from tpc_lightning.core.updates import fused_update
from tpc_lightning.kernels.compiled import declines_dtype
from tpc_lightning.kernels.paths import (
    FOR_A_SINGLE_LAYER,
    FOR_ONE_HIDDEN_LAYER,
    HIDDEN_LAYERS,
    SINGLE_LAYER,
    Infers,
    Learns,
    Task,
)
from tpc_lightning.layers.activations import activation_name
from tpc_lightning.layers.inference import Evidence, descend
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.scan import plain_scan

from .proof import KernelError, Use, distrust, is_trusted, scan_is_trusted

# Beyond these sizes the registers overflow, and beyond this batch torch's matrix products are the faster.
MOST_INPUTS, MOST_UNITS, MOST_ROWS_AN_UPDATE = 12_288, 2048, 64


class TritonRows(Learns):
    """The fast path that makes every pass of a single layer in one launch."""

    name, compiled = "rows+triton", True
    knows = SINGLE_LAYER

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if network.depth or task.lesson is None:
            return FOR_A_SINGLE_LAYER
        if reason := _triton_declines(task.like):
            return reason
        batch = task.lesson.batch
        rows = len(batch) if task.lesson.each_frame else batch.transitions
        if network.matrices[0].inputs > MOST_INPUTS or rows > MOST_ROWS_AN_UPDATE:
            return f"it takes up to {MOST_INPUTS:,} inputs, and {MOST_ROWS_AN_UPDATE} transitions an update"
        return "ranks share the updates" if task.lesson.ranks.world > 1 else _unproven(network, task.like, task.lesson)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        return _learn_by_kernel(lesson, network)


class TritonHidden(Learns, Infers):
    """The fast path that makes all the inference steps of a frame in one launch, and each update in another."""

    name, compiled = "triton", True
    knows = HIDDEN_LAYERS

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if network.depth != 1:
            return FOR_ONE_HIDDEN_LAYER
        if reason := _triton_declines(task.like):
            return reason
        if network.matrices[0].inputs > MOST_UNITS:
            return f"it takes up to {MOST_UNITS:,} units"
        return _unproven(network, task.like, task.lesson if task.lesson and _learns_each_frame(task.lesson) else None)

    def infer(self, network: Network, evidence: Evidence) -> list[Tensor]:
        from .hidden_calls import infer

        with suppress(KernelError), _launching(_use(network, evidence.frames, None)):
            return infer(network, evidence.frames, evidence.before.carried)
        return descend(network, evidence)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        if _learns_each_frame(lesson):
            return _learn_by_kernel(lesson, network)
        return learn_pass(lesson, "per-frame+triton+fused", fused_update)


def gated_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Scan with a factor for each frame, in a kernel if that has proved right on this GPU."""
    if not _triton_declines(drives):
        from .gated_scan import gated_scan

        with torch.cuda.device(drives.device):
            if scan_is_trusted(gated_scan, drives.device, drives.dtype):
                return gated_scan(factors, state, drives, reverse)
    return plain_scan(factors, state, drives, reverse)


def _learns_each_frame(lesson: Lesson) -> bool:
    """Tell whether the kernel can make the updates too. It learns every frame, and on one rank."""
    return lesson.ranks.world == 1 and not lesson.batch.warmup


def _triton_declines(like: Tensor) -> str | None:
    if like.device.type != "cuda":
        return "it is for an NVIDIA GPU"
    return declines_dtype(like) if _has_triton() else "Triton is not installed"


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _unproven(network: Network, like: Tensor, lesson: Lesson | None) -> str | None:
    with torch.cuda.device(like.device):
        return None if is_trusted(_use(network, like, lesson), _learn) else "its kernel has failed on this device"


def _use(network: Network, like: Tensor, lesson: Lesson | None) -> Use:
    """Return what a lesson, or else inference alone, asks of a kernel."""
    width, activation = network.matrices[0].inputs if network.depth else 0, str(activation_name(network.lowest.f))
    if lesson is None:
        return Use.of(like, width, "hebbian", activation, True)
    return Use.of(like, width, str(rule_name(lesson.rule)), activation, len(lesson.batch) > 1 or not lesson.each_frame)


@contextmanager
def _launching(use: Use) -> Iterator[None]:
    with torch.cuda.device(use.device):  # Triton launches on the current one
        try:
            yield
        except KernelError as error:  # at this size
            distrust(use, error)
            raise


def _learn_by_kernel(lesson: Lesson, network: Network) -> Energies:
    with _launching(_use(network, lesson.batch.frames, lesson)):
        return _learn(lesson, network)


def _learn(lesson: Lesson, network: Network) -> Energies:
    from . import hidden_calls, single_layer_calls

    return (hidden_calls if network.depth else single_layer_calls).learn(lesson, network)
