"""The one list of fast paths. The first that does not decline a task gets it, and the plain loop gets the rest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.pace import finishing_before_ctrl_c
from tpc_lightning.memory.batches import Course, Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.records import FastStream, Steps, Teaching

from . import backprop, plain, reference
from .cpu import backend as cpu
from .cuda.backend import TritonHidden, TritonRows
from .cuda.proof import KernelError
from .fused import Fused
from .gram import Gram
from .interface import Energies, Lesson
from .lateral_blocks import LateralBlocks
from .layouts import BASIS, SHARDED, SOLVE
from .leaky_stretches import LeakyStretches
from .paths import Backend, FastPath, InferringBackend, SteppingBackend, Task
from .shapes import kernel_can_learn, lesson_fits, past_fits, step_fits, units_fit

FAST_PATHS: list[FastPath] = [
    SOLVE, BASIS, SHARDED, TritonRows(), TritonHidden(), cpu.Rows(), cpu.Lanes(), cpu.Span(), cpu.Stepwise(),
    Gram(), LeakyStretches(), Fused(), LateralBlocks(),
]  # fmt: skip


def learn(lesson: Lesson, fast: bool) -> tuple[Energies, dict[str, str]]:
    """Make and count a lesson's first pass, or all. Also returns why each path before the one taken declined."""
    if lesson.credit == "bptt":
        return _counted(lesson, backprop.learn(lesson)), {}
    declined: dict[str, str] = {}
    for backend in _willing(lesson, fast, declined):
        try:
            # Several passes in one call are short ones, and can be counted only once all are made.
            with finishing_before_ctrl_c() if backend.compiled and lesson.passes > 1 else nullcontext():
                return _counted(lesson, backend.learn(lesson)), declined
        except KernelError:
            declined[backend.name] = "its kernel does not compile at this size"
    with lesson.memory.in_plain_torch(not fast):
        return _counted(lesson, plain.learn(lesson)), declined


def infer(network: Network, past: Past, inputs: Inputs) -> list[Tensor]:
    """The hidden activities that explain a frame, by the fastest path that can find them."""
    weights = (weight for matrix in network.matrices for weight in matrix.parameters())
    if inputs.known is not None or _autograd_follows(inputs.frame, *past.activities, *weights):
        return reference.descend(network, past, inputs)
    # The rest of the frame pulls on no activity.
    if not (network.feedback or network.unusual) and (parts := network.top_down[0].reduced()):
        network = network._replace(matrices=[network.matrices[0], parts[0], *network.matrices[2:]])
        inputs = inputs._replace(frame=inputs.frame @ parts[1])
    task = Task(network, inputs.frame)
    for path in FAST_PATHS if step_fits(network, past, inputs.frame) else ():
        if isinstance(path, InferringBackend) and not path.declines(task):
            return path.infer(network, past, inputs)
    return reference.descend(network, past, inputs)


def take_steps(network: Network, past: Past, course: Course, bounds: Tensor | None) -> Iterator[Steps]:
    """All of a course's steps, or none if no fast path serves them."""
    path = _stepping(Task(network, course.frames, course=course), past, course.frames.shape[:-2])
    return path.take_steps(network, past, course, bounds) if path else iter(())


def fast_stream(
    memory: Memory, network: Network, past: Past, teaching: Teaching | None, as_state: Callable[[Past], Any]
) -> FastStream | None:
    """A stream of one sequence, if a fast path serves it."""
    if not units_fit(memory):
        return None
    lesson = teaching.lesson if teaching else None
    task = Task(network, memory.offset, lesson.rule if lesson else None)
    path = _stepping(task, past, (1,)) if not lesson or kernel_can_learn(replace(lesson, network=network)) else None
    return path.fast_stream(memory, network, past, teaching, as_state) if path else None


def products(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows · matrixᵀ, by a kernel where that pays."""
    regular = (rows.shape[-1:], rows.dtype, rows.device) == (matrix.shape[1:], matrix.dtype, matrix.device)
    fast = regular and rows.ndim > 1 and not _autograd_follows(rows, matrix)
    return cpu.products(rows, matrix) if fast else rows @ matrix.mT


def _stepping(task: Task, past: Past, sequences: Sequence[int]) -> SteppingBackend | None:
    assert task.network is not None
    paths = (path for path in FAST_PATHS if isinstance(path, SteppingBackend) and not path.declines(task))
    return next(paths, None) if past_fits(task.network, past, task.like, sequences) else None


def _willing(lesson: Lesson, fast: bool, declined: dict[str, str]) -> Iterator[Backend]:
    task = Task(lesson.network, lesson.batch.frames, lesson.rule, lesson)
    misfit = "the matrices do not agree in their shapes, or in how many steps of Adam they have had"
    for_all = "fast is off" if not fast else None if lesson_fits(lesson) else misfit
    for_all = for_all or ("the automatic rate of inference changes within the pass" if lesson.retunes else None)
    for path in FAST_PATHS:
        if reason := for_all or path.declines(task):
            declined[path.name] = reason
        elif isinstance(path, Backend):
            yield path


def _counted(lesson: Lesson, energies: Energies) -> Energies:
    lesson.memory.learning_counters.passes += len(energies.sums)
    return energies


def _autograd_follows(*tensors: Tensor) -> bool:
    """Whether autograd records what is done with these. It can follow only the reference."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
