"""Weight updates: collecting each part's signals or gradients, and applying its rule to them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim.adam import adam

from tpc_lightning.base.errors import InputError

from .lesson import Lesson
from .ranks import Ranks
from .rule_choice import each_rule
from .rules import Adam, Hebbian, Normalized, Rule, RuleState
from .steps import Signal, joined_signals
from .weights.learned import Gradients, Statistic, Weights
from .weights.synapses import Synapses

_FLUSH_EVERY, _FLUSH_BELOW = 100, 1e-30


class Update(Protocol):
    """An accumulator of what one part is to learn from, until the weights change."""

    def add(self, signal: Any, rows: int) -> None:
        """Take this rank's `Signal` or gradients for a chunk. `rows` counts the learned frames of all ranks."""

    def apply(self) -> None:
        """Change the part by all that has been added since the last change, if anything has."""


class Updates:
    """The updates of all the parts that are not frozen, and that their rule can change.

    Args:
        lesson: It has the parts, and their rules.
        for_matrix: Makes the update of a matrix that learns from plain signals.
    """

    def __init__(self, lesson: Lesson, for_matrix: "MatrixUpdate") -> None:
        self._by_name, self._ranks = dict[str, Update](), lesson.ranks
        for name, part in lesson.learned.items():
            if isinstance(part, Statistic):
                self._by_name[name] = SignalList(partial(part.learn, ranks=lesson.ranks, parts=lesson.learned))
            elif own := lesson.for_matrix(name):
                if own.rule.uses_gradients and (lesson.credit != "step" or not isinstance(part, Synapses)):
                    self._by_name[name] = GradientSum(own, part)
                elif isinstance(part, Synapses):
                    self._by_name[name] = for_matrix(own, part)

    def add(self, signals: Mapping[str, Signal | Gradients], rows: int) -> None:
        """Hand each part what a chunk has for it. With no `rows`, the chunk is not learned."""
        for name, signal in signals.items() if rows else ():
            if update := self._by_name.get(name):
                update.add(signal, rows)

    def apply(self, *own: Tensor) -> list[Tensor]:
        """Change the parts. Ranks sum all their gradients in one exchange, which also returns the sums of `own`."""
        summing = [update for update in self._by_name.values() if isinstance(update, GradientSum)]
        totals = iter(self._ranks.sum_together([*(one for update in summing for one in update.sums), *own]))
        for gradients in summing:
            gradients.sums = [next(totals) for _ in gradients.sums]
        for update in self._by_name.values():
            update.apply()
        return list(totals)


MatrixUpdate = Callable[[Lesson, Synapses], Update]


class SignalList:
    """An update that keeps the signals, and hands them to `change` together with each one's rows on all ranks."""

    def __init__(self, change: Callable[[Sequence[Signal], Sequence[int]], None]) -> None:
        self._change, self._waiting = change, list[tuple[Signal, int]]()

    def add(self, signal: Signal, rows: int) -> None:
        self._waiting.append((signal, rows))

    def apply(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            self._change(*zip(*waiting, strict=True))


class GradientSum:
    """An update by `rule.update_from_gradient`. It sums gradients as they come, and so needs no room for signals.

    Attributes:
        sums: This rank's since the last change. `Updates` puts those of all ranks in their place before the next.
    """

    def __init__(self, lesson: Lesson, part: Weights) -> None:
        self._lesson, self._part, self._parameters = lesson, part, part.learned_parameters()
        owners = (f"{lesson.rule_owner} {name}" for name in self._parameters)
        self._states = (
            [lesson.rule_state(part)]
            if isinstance(part, Synapses)
            else [part.rule_state(owner, lesson.rule.state_dtype) for owner in owners]
        )
        self.sums, self._rows = list[Tensor](), 0

    def add(self, signal: Signal | Gradients, rows: int) -> None:
        gradients = signal if isinstance(signal, list) else self._part.gradients(signal)
        self.sums = [a + b for a, b in zip(self.sums, gradients, strict=True)] if self._rows else gradients
        self._rows += rows

    def apply(self) -> None:
        lesson, sums, rows = self._lesson, self.sums, self._rows
        self.sums, self._rows = [], 0
        if not rows:
            return
        for weights, total, state in zip(self._parameters.values(), sums, self._states, strict=True):
            mean = total.contiguous() / rows
            if type(rule := lesson.rule) is Adam and _fits_fused_adam(weights, mean, state):
                _adam_in_place(rule, lesson.lr, weights.detach(), mean, state)
                continue
            change = lesson.rule.update_from_gradient(mean, weights.detach(), lr=lesson.lr, state=state)
            _add_checked(f"{type(lesson.rule).__name__}.update_from_gradient", change, weights, state)


def rule_update(lesson: Lesson, matrix: Synapses) -> Update:
    """Make the plain update, W += rule.update(e, a, W), with the rows of every rank."""
    weights, state = matrix.whole(), lesson.rule_state(matrix)

    def change(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        own = lesson.rule.update(*_gathered(lesson.ranks, signals, rows), weights, lr=lesson.lr, state=state)
        _add_checked(f"{type(lesson.rule).__name__}.update", own, weights, state)

    return SignalList(change)


def can_fuse(rule: Rule) -> bool:
    """Tell whether `fused_update` serves every matrix under this rule."""
    return all(type(own) in (Hebbian, Normalized, Adam) for own in each_rule(rule))


def fused_update(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None] | None = None) -> Update:
    """Make an update by a built-in rule that works in place, with no temporary the size of W at each frame.

    `changed` hears of each change: as the two factors of its outer product, or as None if it has none.
    """
    moments = lesson.rule_state(matrix).values() if isinstance(lesson.rule, Adam) else ()
    if any(isinstance(one, Tensor) and one.shape != matrix.shape for one in moments):
        return rule_update(lesson, matrix)  # it raises an error, where torch's fused kernel would crash
    make = _fused_adam if isinstance(lesson.rule, Adam) else _fused_hebbian
    return SignalList(make(lesson, matrix, changed or (lambda factors: None)))


def _fused_hebbian(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None]) -> Callable[..., None]:
    rule = lesson.rule
    assert isinstance(rule, Hebbian)

    def change(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        (error, activity), complete = _exchange(lesson.ranks, matrix, signals, rows)
        activity = activity * (lesson.lr / sum(rows) * rule.rates(activity))
        if complete:
            matrix.add_outer(error, activity)
        else:
            matrix.whole().add_(lesson.ranks.sum(error.mT @ activity))
        changed(Signal(error, activity) if complete else None)

    return change


def _fused_adam(lesson: Lesson, matrix: Synapses, changed: Callable[[Signal | None], None]) -> Callable[..., None]:
    rule, weights, state = lesson.rule, matrix.whole(), lesson.rule_state(matrix)
    assert isinstance(rule, Adam)
    Adam.moments(weights, state)
    gradient = torch.empty_like(weights)

    def change(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        (error, activity), complete = _exchange(lesson.ranks, matrix, signals, rows)
        outer = torch.mul if error.shape[-2] == 1 else torch.matmul
        outer(error.mT / -sum(rows), activity, out=gradient)
        if not complete:
            lesson.ranks.sum(gradient)
        _adam_in_place(rule, lesson.lr, weights, gradient, state)
        changed(None)

    return change


def _fits_fused_adam(weights: Tensor, gradient: Tensor, state: RuleState) -> bool:
    """Tell whether all are laid out alike. torch's fused kernel does not check."""
    others = gradient, *Adam.moments(weights, state)
    return weights.is_contiguous() and all((one.shape, one.dtype) == (weights.shape, weights.dtype) for one in others)


def _adam_in_place(rule: Adam, lr: float, weights: Tensor, gradient: Tensor, state: RuleState) -> None:
    """Take a step of Adam in torch's fused kernel."""
    mean, square = state["mean"], state["square"]
    steps = torch.full((), state["steps"], dtype=torch.float32, device=weights.device)
    adam(
        [weights], [gradient], [mean], [square], [], [steps], fused=True, amsgrad=False, maximize=False,
        beta1=Adam.beta1, beta2=Adam.beta2, lr=lr, eps=Adam.epsilon, weight_decay=rule.weight_decay,
        decoupled_weight_decay=True,
    )  # fmt: skip
    state["steps"] += 1
    if state["steps"] % _FLUSH_EVERY == 0 and weights.is_cpu:
        # A silent input's mean decays into subnormal numbers, on which a CPU is a hundred times slower.
        mean.masked_fill_(mean.abs() < _FLUSH_BELOW, 0)


def _exchange(ranks: Ranks, matrix: Synapses, signals: Sequence[Signal], rows: Sequence[int]) -> tuple[Signal, bool]:
    """Return every rank's signals and True, or this rank's and False if summing the updates is less to send."""
    outputs, inputs = matrix.shape[-2:]
    if ranks.world == 1 or sum(rows) * (outputs + inputs) < outputs * inputs:
        return _gathered(ranks, signals, rows), True
    return joined_signals(signals), False


def _gathered(ranks: Ranks, shares: Sequence[Signal], rows: Sequence[int]) -> Signal:
    """Join several frames' signals into one with the rows of every rank. `rows` says how many each frame has."""
    if ranks.world > 1:
        outputs = shares[0].error.shape[-1]
        whole = (ranks.gather(torch.cat(share, -1), total) for share, total in zip(shares, rows, strict=True))
        shares = [Signal(both[..., :outputs], both[..., outputs:]) for both in whole]
    return joined_signals(shares)


def _add_checked(method: str, change: object, weights: Tensor, state: dict[str, object]) -> None:
    """Add a rule's change to the weights, once it and the rule's state have proved usable."""
    if not isinstance(change, Tensor) or change.shape != weights.shape:
        got = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
        raise InputError(f"Expected {method} to return a change of shape {tuple(weights.shape)}, but got {got}.")
    for key, value in state.items():
        if not isinstance(value, Tensor | Real):
            raise InputError(
                f"{method.partition('.')[0]} put a {type(value).__name__} in state[{key!r}]; only tensors and numbers "
                "can be saved."
            )
    weights.add_(change)
