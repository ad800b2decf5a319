"""The built-in rules in torch, in place, with no temporary the size of W at each frame."""

from collections.abc import Callable, Sequence

import torch
from torch.optim.adam import adam

from tpc_lightning.memory.protocol import Signal
from tpc_lightning.memory.rules import Adam, Hebbian
from tpc_lightning.memory.weights.synapses import Synapses

from .interface import Lesson, joined
from .rule_updates import Update

_FLUSH_EVERY, _FLUSH_BELOW = 100, 1e-30


def fused_update(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None] | None = None) -> Update:
    """`changed` hears of each change: as the two factors of its outer product, or None if it has none."""
    make = _adam_update if isinstance(lesson.rule, Adam) else _hebbian_update
    return make(lesson, matrix, changed or (lambda factors: None))


def exchange(lesson: Lesson, matrix: Synapses, signals: Sequence[Signal], rows: Sequence[int]) -> tuple[Signal, bool]:
    """Every rank's signals, or this rank's alone if summing the updates is less to send; and whether they are all."""
    outputs, inputs = matrix.shape[-2:]
    if lesson.ranks.world == 1 or sum(rows) * (outputs + inputs) < outputs * inputs:
        return lesson.gathered(signals, rows), True
    return joined(signals), False


def _hebbian_update(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None]) -> Update:
    rule = lesson.rule
    assert isinstance(rule, Hebbian)

    def update(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        (error, activity), complete = exchange(lesson, matrix, signals, rows)
        activity = activity * (lesson.lr / sum(rows) * rule.rates(activity))
        if complete:
            matrix.add_outer(error, activity)
        else:
            matrix.whole().add_(lesson.ranks.sum(error.mT @ activity))
        changed(Signal(error, activity) if complete else None)

    return update


def _adam_update(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None]) -> Update:
    weights, state = matrix.whole(), lesson.rule_state(matrix)
    mean, square = Adam.moments(weights, state)
    gradient = torch.empty_like(weights)
    steps = torch.full((), state["steps"], dtype=torch.float32, device=weights.device)

    def update(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        (error, activity), complete = exchange(lesson, matrix, signals, rows)
        outer = torch.mul if error.shape[-2] == 1 else torch.matmul
        outer(error.mT / -sum(rows), activity, out=gradient)
        if not complete:
            lesson.ranks.sum(gradient)
        adam(
            [weights], [gradient], [mean], [square], [], [steps], fused=True, amsgrad=False, maximize=False,
            beta1=Adam.beta1, beta2=Adam.beta2, lr=lesson.lr, weight_decay=0.0, eps=Adam.epsilon,
        )  # fmt: skip
        state["steps"] += 1
        if state["steps"] % _FLUSH_EVERY == 0 and weights.is_cpu:
            # A silent input's mean decays into subnormal numbers, on which a CPU is a hundred times slower.
            mean.masked_fill_(mean.abs() < _FLUSH_BELOW, 0)
        changed(None)

    return update
