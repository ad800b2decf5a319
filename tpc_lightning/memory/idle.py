"""Warnings about settings of learning and recall that can have no effect."""

from collections.abc import Mapping
from typing import Any

from tpc_lightning.base.errors import warn_idle

from .learner import Learner

_DEFAULTS = {
    "rule": "normalized", "lr": None, "lr_decay": 1.0, "updates": "frame", "shuffle": False, "patience": None,
    "repeats": 1, "ridge": 0.0,
}  # fmt: skip


def warn_of_idle_learning(learner: Learner[Any], given: Mapping[str, object]) -> None:
    """`given` has settings by their names, as the user wrote them."""
    if not learner.one_shot:
        return
    memory = type(learner.memory).__name__
    where = "under the rule exact" if learner.follows_rule else f"on {memory}, which stores at one showing"
    for name, value in given.items():
        acts = learner.follows_rule and name in ("rule", "ridge")
        if not acts and value not in (_DEFAULTS[name], "auto"):
            warn_idle(name, where)


def warn_of_idle_relaxing(relax_steps: int | None, relax_rate: float) -> None:
    if relax_steps is None and relax_rate != 0.1:
        warn_idle("relax_rate", "without relax_steps")
