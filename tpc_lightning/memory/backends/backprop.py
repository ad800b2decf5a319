"""Backpropagation through time: the one place where autograd crosses from frame to frame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.memory.parts.part import recording
from tpc_lightning.memory.records import Signal
from tpc_lightning.memory.stepping import Stepper, first_rows, map_tensors

from .credit import Credit
from .interface import Energies, Lesson
from .rule_updates import GradientSum, signals_by_name, updates_for
from .stretch import Stretch, stretches

# The numbers that autograd keeps for each unit and frame: 5 to 6.3 in our layers, 11 in a GRU and 15 in an LSTM.
_KEPT_BY_NETWORKS, _KEPT_BY_OTHERS = 7, 16


def learn(lesson: Lesson) -> Energies:
    """Make a lesson's first pass. The gradient goes back as far as the last change of the weights."""
    _check_room(lesson)
    credit, network = Credit(updates_for(lesson, GradientSum), {}), lesson.memory.as_network()
    is_set_by_frame = network is not None and bool(network.cue or network.first)
    state = _state_at_first_frame(lesson, credit) if is_set_by_frame else lesson.first_state()
    energies, rows = [], 0
    for stretch in stretches(lesson, lesson.batch.time, int(is_set_by_frame)):
        state, energy = _take_gradients(lesson, first_rows(state, stretch.sequences), stretch, credit)
        credit.change_weights()
        energies.append(torch.stack([energy, *[torch.zeros_like(energy)] * (network.depth if network else 0), energy]))
        rows += stretch.rows
    return Energies(torch.stack(energies)[None], max(rows, 1), "bptt")


def _state_at_first_frame(lesson: Lesson, credit: Credit) -> Any:
    """A static network that infers it learns from its own errors, as under any credit."""
    step, batch = Stepper(lesson.memory, lesson.first_state()).show(*next(lesson.frames())), lesson.batch
    if step.signals and not batch.warmup and batch.observed[0]:
        credit.take_frame(signals_by_name(lesson, step.signals), len(batch))
    return step.state


def _take_gradients(lesson: Lesson, state: Any, stretch: Stretch, credit: Credit) -> tuple[Any, Tensor]:
    """Returns the state after the stretch, and twice its negative log-likelihood, which is the energy's scale."""
    network = lesson.memory.as_network()
    static = tuple(network.first.names) if network and network.first else ()  # it has no part in these frames
    sums = [one for name, one in credit.updates.items() if isinstance(one, GradientSum) and not name.startswith(static)]
    parameters, (frames, _, known) = [one for update in sums for one in update.parameters.values()], stretch.targets()
    loss, gradients = frames.new_zeros(()), [torch.zeros_like(one) for one in parameters]
    missed = seen = torch.ones_like(frames) if known is None else known.to(frames.dtype)
    if stretch.sequences:  # a rank's share of a batch may be empty
        with recording(), _tracked(parameters):
            expected, state = lesson.memory.unroll(state, stretch.inputs, stretch.learned)
            loss = expected.nll(frames, known).sum()
            if loss.requires_grad:
                gradients = list(torch.autograd.grad(loss, parameters, materialize_grads=True))
        if "precision" in credit.updates:
            missed = (frames - expected.output.detach()) * seen
    if stretch.rows:
        credit.take("precision", Signal(missed, seen), stretch.rows)
    remaining = iter(gradients)
    for update in sums:
        update.add([next(remaining) for _ in update.parameters], stretch.rows)
    return map_tensors(Tensor.detach, state), 2 * loss.detach()


@contextmanager
def _tracked(parameters: Sequence[Tensor]) -> Iterator[None]:
    untracked = [one.requires_grad_() for one in parameters if not one.requires_grad]
    try:
        yield
    finally:
        for one in untracked:
            one.requires_grad_(False)


def _check_room(lesson: Lesson) -> None:
    """Autograd keeps every activity back to the last change of the weights."""
    frames, memory = lesson.batch.frames, lesson.memory
    rows = frames.shape[:-2].numel() * min(lesson.window or lesson.batch.time, lesson.batch.time)
    kept = _KEPT_BY_NETWORKS if memory.as_network() else _KEPT_BY_OTHERS
    size = kept * rows * (sum(memory.hidden_widths) + memory.pixels) * frames.element_size()
    fix = "set updates to a number of frames, lower batch_size, or use credit traces"
    check_memory("Backpropagation through time", size, fix, frames.device)
