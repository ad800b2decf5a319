"""Warnings about settings of learning and recall that can have no effect."""

from collections.abc import Mapping
from typing import Any

from tpc_lightning.base.errors import warn_idle

from .learner import Learner

_DEFAULTS = {
    "rule": "normalized", "lr": None, "lr_decay": 1.0, "updates": "frame", "shuffle": False, "patience": None,
    "repeats": 1, "ridge": 0.0, "forgetting": 1.0, "credit": "step", "weight_decay": 0.0,
}  # fmt: skip


def warn_of_idle_learning(learner: Learner[Any], given: Mapping[str, object]) -> None:
    """`given` has settings by their names, as the user wrote them."""
    if not learner.one_shot:
        return
    in_use, where = learner.settings_in_use()
    for name, value in given.items():
        if name not in in_use and value not in (_DEFAULTS.get(name, value), "auto"):
            warn_idle(name, where)


def warn_of_idle_relaxing(relax_steps: int | None, relax_rate: float) -> None:
    if relax_steps is None and relax_rate != 0.1:
        warn_idle("relax_rate", "without relax_steps")
