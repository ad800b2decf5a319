"""The plain loop: a pass over a lesson's frames, with a step and a call of the rule for each."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from tpc_lightning.memory.records import Signal, Step, energies_of
from tpc_lightning.memory.stepping import Stepper

from .interface import Energies, Lesson
from .rule_updates import Update, signals_by_name, updates_for


def learn(lesson: Lesson) -> Energies:
    """Make a lesson's first pass."""
    return learn_pass(lesson, memory_steps(lesson), updates_for(lesson), "per-frame")


def memory_steps(lesson: Lesson) -> Iterator[Step]:
    """The memory's own step to each frame, taken only when it is asked for."""
    stepper = Stepper(lesson.memory, lesson.first_state())
    for inputs in lesson.frames():
        stepper.keep_first(inputs.frame.shape[-2])
        yield stepper.show(*inputs)


def learn_pass(lesson: Lesson, steps: Iterable[Step], updates: dict[str, Update], path: str) -> Energies:
    """Take the steps, and change the weights after each, or once at the end."""
    batch, energies, rows = lesson.batch, list[Tensor](), 0
    waiting: dict[str, list[tuple[Signal, int]]] = defaultdict(list)

    def change_weights() -> None:
        for name, update in updates.items():
            if name in waiting:
                update(*zip(*waiting[name], strict=True))
        waiting.clear()

    for time, (step, running) in enumerate(zip(steps, batch.running, strict=True)):
        if time >= batch.warmup and batch.observed[time] and step.signals:
            energies.append(_energies(step))
            rows += running
            for name, signal in signals_by_name(lesson, step.signals).items():
                waiting[name].append((signal, running))
            if lesson.each_frame:
                change_weights()
    if not energies and any(batch.observed[batch.first_successor :]):
        signals_by_name(lesson, [])
    change_weights()
    return Energies(torch.stack(energies or [0 * _energies(step)])[None], max(rows, 1), path)


def _energies(step: Step) -> Tensor:
    return torch.stack([energy.sum() for energy in [*energies_of(step.errors), step.energy_before]])
