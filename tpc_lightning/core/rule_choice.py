"""Choosing a learning rule and a rate for each matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from tpc_lightning.base.errors import InputError, check_number, warn_idle

from .rules import Rule, RuleSettings, RuleState, as_rule, rule_name

RuleChoice = str | Rule | Mapping[str, str | Rule | None]
RateChoice = float | Mapping[str, float | None] | None
DEFAULT_RULE = "normalized"


class RuleForEach(Rule):
    """Different rules or rates for a memory's matrices.

    Attributes:
        by_name: Each matrix's rule, and its rate as a share of the learner's. A frozen matrix is not among them.
    """

    def __init__(self, by_name: dict[str, tuple[Rule, float]]) -> None:
        self.by_name = by_name
        self.one_shot = bool(by_name) and all(own.one_shot for own, _ in by_name.values())

    def update(self, error: Tensor, activity: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        raise InputError("This learner applies one rule to all matrices; give one rule, and one lr.")


def for_matrix(rule: Rule, lr: float, name: str) -> tuple[Rule, float] | None:
    """Return the rule and the rate of the matrix of this name, or None if it is frozen."""
    if not isinstance(rule, RuleForEach):
        return rule, lr
    return (own := rule.by_name.get(name)) and (own[0], own[1] * lr)


def each_rule(rule: Rule) -> list[Rule]:
    return [own for own, _ in rule.by_name.values()] if isinstance(rule, RuleForEach) else [rule]


def chosen_rule(
    rule: RuleChoice, lr: RateChoice, names: Sequence[str], settings: RuleSettings
) -> tuple[Rule | None, float]:
    """Resolve the user's `rule` and `lr` to one `Rule`, which is None for exact, and the highest rate.

    `names` are those of the memory's matrices.
    """
    if not isinstance(rule, Mapping) and not isinstance(lr, Mapping):
        return _with_rate(as_rule(rule, settings), lr)
    rules, rates = _by_name("rule", rule, names, DEFAULT_RULE), _by_name("lr", lr, names, None)
    chosen = {name: _with_rate(as_rule(own, settings), rates[name]) for name, own in rules.items() if own is not None}
    if isinstance(lr, Mapping):
        for key in lr:
            covered = [own for name, (own, _) in chosen.items() if _covers(key, name)]
            if lr[key] is not None and all(own and own.one_shot for own in covered):
                warn_idle(f"lr.{key}", "under a rule with no rate" if covered else "on a frozen matrix")
    kinds = {
        (own and (repr((type(own), vars(own))) if rule_name(own) else id(own)), rate) for own, rate in chosen.values()
    }
    if len(kinds) == 1 and len(chosen) == len(names):  # so that the kernels serve it
        return next(iter(chosen.values()))
    highest, shares = max((rate for _, rate in chosen.values()), default=1.0), {}
    for name, (own, rate) in chosen.items():
        if own is None:
            raise InputError(f"The rule exact is for a TPC with a single layer; give {name} lateral, or another rule.")
        shares[name] = own, rate and rate / highest
    return RuleForEach(shares), highest


def _with_rate(rule: Rule | None, lr: float | None) -> tuple[Rule | None, float]:
    return rule, getattr(rule, "default_lr", 0.0) if lr is None else check_number("lr", lr)


def _by_name(setting: str, given: Any, names: Sequence[str], default: object) -> dict[str, Any]:
    """Map each matrix's name to its value of a setting: that of the longest key that covers the name."""
    if not names:
        raise InputError(f"This memory has no matrices that could each take a {setting}; give one for all, or none.")
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for key in given:
        if not any(_covers(key, name) for name in names):
            known = ", ".join(sorted({*names, *(name.partition(".")[0] for name in names)}))
            raise InputError(f"{setting} has the key {key!r}, which names no matrix of this memory; use {known}.")
    keys = {name: max((key for key in given if _covers(key, name)), key=len, default=None) for name in names}
    return {name: given.get(key, default) for name, key in keys.items()}


def _covers(key: str, name: str) -> bool:
    return f"{name}.".startswith(f"{key}.")
