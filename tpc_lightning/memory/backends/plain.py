"""The plain loop: a pass over a lesson's frames, with a step and a call of the rule for each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Real

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.protocol import Signal, Step
from tpc_lightning.memory.stepping import Stepper
from tpc_lightning.memory.weights.synapses import Synapses

from .interface import Energies, Lesson

# Changes one matrix, from this rank's signals at one or more frames and each frame's rows on all ranks.
Update = Callable[[Sequence[Signal], Sequence[int]], None]


def learn(lesson: Lesson) -> Energies:
    """Make a lesson's first pass."""
    updates = [rule_update(lesson, matrix) for matrix in lesson.matrices]
    return learn_pass(lesson, memory_steps(lesson), updates, "per-frame")


def memory_steps(lesson: Lesson) -> Iterator[Step]:
    """The memory's own step to each frame, taken only when it is asked for."""
    stepper = Stepper(lesson.memory, lesson.first_state())
    for inputs in lesson.frames():
        stepper.keep_first(inputs.frame.shape[-2])
        yield stepper.show(*inputs)


def learn_pass(lesson: Lesson, steps: Iterable[Step], updates: list[Update], path: str) -> Energies:
    """Take the steps, and change the weights after each, or once at the end."""
    energies: list[Tensor] = []
    waiting: list[Sequence[Signal]] = []
    rows: list[int] = []

    def change_weights() -> None:
        for update, *signals in zip(updates, *waiting, strict=True):
            update(signals, rows[-len(waiting) :])
        waiting.clear()

    for time, (step, running) in enumerate(zip(steps, lesson.batch.running, strict=True)):
        if time >= lesson.batch.warmup and lesson.batch.observed[time] and step.signals:
            energies.append(_energies(step))
            waiting.append(checked_signals(lesson, step.signals))
            rows.append(running)
            if lesson.each_frame:
                change_weights()
    if not energies and any(lesson.batch.observed[lesson.batch.first_successor :]):
        checked_signals(lesson, [])
    if waiting:
        change_weights()
    return Energies(torch.stack(energies or [0 * _energies(step)])[None], max(sum(rows), 1), path)


def rule_update(lesson: Lesson, matrix: Synapses) -> Update:
    """W += rule.update(e, a, W), with the rows of every rank."""
    weights, state = matrix.whole(), lesson.rule_state(matrix)

    def update(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        change = lesson.rule.update(*lesson.gathered(signals, rows), weights, lr=lesson.lr, state=state)
        _check_rule(type(lesson.rule).__name__, change, weights, state)
        weights.add_(change)

    return update


def _energies(step: Step) -> Tensor:
    before = step.errors[0] if step.error_before is None else step.error_before
    return torch.stack([error.square().sum() for error in [*step.errors, before]])


def checked_signals(lesson: Lesson, signals: Sequence[Signal]) -> Sequence[Signal]:
    if len(signals) != len(lesson.matrices) or not signals:
        raise InputError(
            f"{type(lesson.memory).__name__} has {len(lesson.matrices)} Synapses, but its step_to gave {len(signals)} "
            "signals; return one for each, in the order in which they were made."
        )
    return signals


def _check_rule(name: str, change: object, weights: Tensor, state: dict[str, object]) -> None:
    if not isinstance(change, Tensor) or change.shape != weights.shape:
        got = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
        raise InputError(f"Expected {name}.update to return a change of shape {tuple(weights.shape)}, but got {got}.")
    for key, value in state.items():
        if not isinstance(value, Tensor | Real):
            raise InputError(
                f"{name} put a {type(value).__name__} in state[{key!r}]; only tensors and numbers can be saved."
            )
