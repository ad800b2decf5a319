"""Backpropagation through time: the one place where autograd crosses from frame to frame."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory

from .allocation import keep_freed_memory
from .autograd import recording
from .chunks import Chunk
from .credit import local_credit
from .lesson import Lesson
from .states import map_tensors
from .steps import NO_INFERENCE, Signal, Step
from .weights.learned import FIRST, PRECISION, Gradients, Weights


class Backprop:
    """The step and the gradients of one pass of backpropagation through time, truncated at each weight update.

    Attributes:
        first_alone: Whether the first frame sets the state in a way of its own. Its step is then the usual one, and a
            static network that infers the state learns from its own errors.
    """

    def __init__(self, lesson: Lesson) -> None:
        self._lesson, self.first_alone = lesson, lesson.memory.has_own_first_step
        self._hidden_layers = lesson.memory.inferred_layers  # their energy is zero without inference
        parts = {name: part for name, part in lesson.learned.items() if isinstance(part, Weights)}
        self._parameters = {
            name: list(part.learned_parameters().values())
            for name, part in parts.items()
            if lesson.for_matrix(name) and not name.endswith(FIRST)
        }
        frames, memory = lesson.batch.frames, lesson.memory
        rows = frames.shape[:-2].numel() * min(lesson.window or lesson.batch.time, lesson.batch.time)
        numbers = memory.kept_by_autograd * (sum(memory.hidden_widths) + memory.pixels)
        fix = "set updates to a number of frames, lower batch_size, or use credit traces"
        check_memory("Backpropagation through time", numbers * rows * frames.element_size(), fix, frames.device)
        keep_freed_memory()

    def step(self, state: Any, chunk: Chunk) -> Step:
        """Predict a chunk with autograd on and no inference. The first energy is twice the negative log-likelihood."""
        memory = self._lesson.memory
        if chunk.first and self.first_alone:
            return memory.step(state, chunk)._replace(errors=[])
        targets, shown = chunk.scored_targets()
        step, loss = Step(state, targets, [], output=targets), targets.sum(-1)
        if chunk.sequences:  # a rank's share of a batch may be empty
            with recording():
                step = memory.step(state, chunk, NO_INFERENCE)
                loss = 2 * memory.likelihood.nll(targets, step.output, shown).sum()
        missed = targets - step.expected.detach()
        return Step(
            map_tensors(Tensor.detach, step.state), step.expected, [missed if shown is None else missed * shown],
            energies=[loss, *[torch.zeros_like(loss)] * self._hidden_layers], output=step.output,
        )  # fmt: skip

    def credit(self, chunk: Chunk, step: Step) -> dict[str, Signal | Gradients]:
        """Give each part the gradient of the chunk's negative log-likelihood."""
        if chunk.first and self.first_alone:
            return local_credit(self._lesson, {}, chunk, step)
        parameters, loss = [one for own in self._parameters.values() for one in own], step.energies[0]
        if loss.requires_grad and parameters:
            gradients = iter(torch.autograd.grad(loss, parameters, torch.full_like(loss, 0.5), materialize_grads=True))
        else:
            gradients = map(torch.zeros_like, parameters)
        [missed], (_, shown) = step.errors, chunk.scored_targets()
        seen = torch.ones_like(missed) if shown is None else shown.to(missed.dtype)
        by_name = {name: [next(gradients) for _ in own] for name, own in self._parameters.items()}
        return {**by_name, PRECISION: Signal(missed, seen)}

    @contextmanager
    def tracking(self) -> Iterator[None]:
        """Let autograd track the weights within this block."""
        untracked = [one.requires_grad_() for own in self._parameters.values() for one in own if not one.requires_grad]
        try:
            yield
        finally:
            for one in untracked:
                one.requires_grad_(False)
