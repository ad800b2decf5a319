"""The plain loop: a pass over a lesson's frames, with a step and a call of the rule for each."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from tpc_lightning.memory.records import Step, energies_of
from tpc_lightning.memory.stepping import Stepper
from tpc_lightning.memory.traces import traces_for

from .credit import Credit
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
    """Take the steps, and change the weights after each, after each window of them, or once at the end."""
    batch, energies, rows = lesson.batch, list[Tensor](), 0
    credit = Credit(updates, traces_for(lesson.learned) if lesson.credit == "traces" else {})
    for time, (step, running) in enumerate(zip(steps, batch.running, strict=True)):
        is_learned = time >= batch.warmup and batch.observed[time]
        if step.signals and (is_learned or credit.traces):
            credit.take_frame(signals_by_name(lesson, step.signals), running * is_learned)
        if step.signals and is_learned:
            energies.append(_energies(step))
            rows += running
        if lesson.each_frame or (lesson.window and (time + 1) % lesson.window == 0):
            credit.change_weights()
        if lesson.retunes and step.has_overshot:
            lesson.memory.tune_inference()
    if not energies and any(batch.observed[batch.first_successor :]):
        signals_by_name(lesson, [])
    credit.change_weights()
    return Energies(torch.stack(energies or [0 * _energies(step)])[None], max(rows, 1), path)


def _energies(step: Step) -> Tensor:
    return torch.stack([energy.sum() for energy in [*energies_of(step.errors), step.energy_before]])
