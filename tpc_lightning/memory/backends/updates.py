"""Applying a rule to one matrix: as it is written, or in place for the built-in rules."""

from numbers import Real

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.learning.per_frame import Signal
from tpc_lightning.memory.linalg import add_product
from tpc_lightning.memory.ranks import Ranks
from tpc_lightning.memory.rules import Adam, Hebbian, Rule, rule_name
from tpc_lightning.memory.weights.synapses import Synapses

_FLUSH_EVERY, _FLUSH_BELOW = 100, 1e-30


class Update:
    """W += rule.update(e, a, W), with the rows of every rank."""

    def __init__(self, synapses: Synapses, rule: Rule, lr: float, ranks: Ranks) -> None:
        synapses.densify()
        self.weight, self.rule, self.lr, self.ranks = synapses.weight, rule, lr, ranks
        self.state = synapses.rule_state(rule_name(rule) or f"own {type(rule).__name__}")
        self.placement = (self.weight.dtype, self.weight.device)
        if not self.state:
            synapses.check_memory(4 if isinstance(rule, Adam) else 1)

    def __call__(self, shares: list[Signal], rows: list[int]) -> Signal | None:
        """Learn from one frame's signals, or several frames'. Returns the change as two factors, if it has them."""
        error, activity = self.gather(shares, rows)
        change = self.rule.update(error, activity, self.weight, lr=self.lr, state=self.state)
        name = type(self.rule).__name__
        if not isinstance(change, Tensor) or change.shape != self.weight.shape:
            got = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
            raise InputError(
                f"Expected {name}.update to return a change of shape {tuple(self.weight.shape)}, but got {got}."
            )
        for key, value in self.state.items():
            if not isinstance(value, Tensor | Real):
                raise InputError(
                    f"{name} put a {type(value).__name__} in state[{key!r}]; only tensors and numbers can be saved."
                )
        self.weight.add_(change)
        return None

    def serves(self, synapses: Synapses) -> bool:
        """False once loading, `.to()` or another learner has replaced what this update holds."""
        return synapses.weight is self.weight and self.placement == (self.weight.dtype, self.weight.device)

    def gather(self, shares: list[Signal], rows: list[int]) -> Signal:
        if self.ranks.world > 1:
            outputs = self.weight.shape[-2]
            whole = (self.ranks.gather(torch.cat(share, -1), total) for share, total in zip(shares, rows, strict=True))
            shares = [Signal(both[..., :outputs], both[..., outputs:]) for both in whole]
        return _joined(shares)

    def signals_are_smaller(self, rows: int) -> bool:
        """Whether ranks send less by gathering errors and activities than by summing their updates."""
        outputs, inputs = self.weight.shape[-2:]
        return self.ranks.world == 1 or rows * (outputs + inputs) < outputs * inputs


class HebbianUpdate(Update):
    """The Hebbian rules, with no temporary the size of W."""

    rule: Hebbian

    def __call__(self, shares: list[Signal], rows: list[int]) -> Signal | None:
        gathered = self.signals_are_smaller(sum(rows))
        error, activity = self.gather(shares, rows) if gathered else _joined(shares)
        activity = activity * (self.lr / sum(rows) * self.rule.rates(activity))
        if not gathered:
            self.weight.add_(self.ranks.sum(error.mT @ activity))
            return None
        add_product(self.weight, error.mT, activity)
        return Signal(error, activity)


class AdamUpdate(Update):
    """Adam in torch's fused kernel, from a gradient buffer that is allocated once."""

    def __init__(self, synapses: Synapses, rule: Rule, lr: float, ranks: Ranks) -> None:
        super().__init__(synapses, rule, lr, ranks)
        self.mean, self.square = Adam.moments(self.weight, self.state)
        self.gradient = torch.empty_like(self.weight)
        self.steps = torch.zeros((), dtype=torch.float32, device=self.weight.device)

    def __call__(self, shares: list[Signal], rows: list[int]) -> None:
        gathered = self.signals_are_smaller(sum(rows))
        error, activity = self.gather(shares, rows) if gathered else _joined(shares)
        outer = torch.mul if error.shape[-2] == 1 else torch.matmul
        outer(error.mT / -sum(rows), activity, out=self.gradient)
        if not gathered:
            self.ranks.sum(self.gradient)
        self.state["steps"] += 1
        torch._fused_adam_(
            [self.weight],
            [self.gradient],
            [self.mean],
            [self.square],
            [],
            [self.steps.fill_(self.state["steps"])],
            lr=self.lr,
            beta1=Adam.beta1,
            beta2=Adam.beta2,
            eps=Adam.epsilon,
            weight_decay=0.0,
            amsgrad=False,
            maximize=False,
        )
        if self.state["steps"] % _FLUSH_EVERY == 0:
            # A silent input's mean decays into subnormal numbers, on which a CPU is a hundred times slower.
            torch.ops.aten.hardshrink.out(self.mean, _FLUSH_BELOW, out=self.mean)


def choose_update(rule: Rule, fast: bool) -> type[Update]:
    if not fast or rule_name(rule) is None:
        return Update
    return AdamUpdate if isinstance(rule, Adam) else HebbianUpdate


def _joined(signals: list[Signal]) -> Signal:
    if len(signals) == 1:
        return signals[0]
    return Signal(*(torch.cat(parts, -2) for parts in zip(*signals, strict=True)))
