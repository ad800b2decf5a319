"""Making a memory's learner from the settings that a user gives."""

from collections.abc import Mapping
from typing import Any

from tpc_lightning.base.errors import InputError, warn_idle

from .learner import Learner
from .learning_options import LearningOptions
from .memory import Memory, check_is_memory
from .weights.learned import Weights

_DEFAULTS = {
    "rule": "normalized", "lr": None, "lr_decay": 1.0, "updates": "frame", "shuffle": False, "patience": None,
    "repeats": 1, "ridge": 0.0, "forgetting": 1.0, "credit": "step", "weight_decay": 0.0,
}  # fmt: skip


def with_own_defaults(memory: Memory, settings: dict[str, Any]) -> dict[str, Any]:
    """Fill the memory's own choices into the settings of learning that are auto, and into a rate that is None."""
    own = {"rule": memory.default_rule, "credit": memory.default_credit, "updates": memory.default_updates}
    settings = settings | {name: value for name, value in own.items() if settings.get(name) == "auto"}
    is_own_rate = settings.get("lr") is None and settings["rule"] == memory.default_rule
    return settings | {"lr": memory.default_lr if is_own_rate else settings.get("lr")}


def learner_of(memory: Memory, **settings: Any) -> Learner:
    """Make the memory's learner, from the arguments of `LearningOptions.checked`."""
    check_is_memory(memory)
    own = with_own_defaults(memory, settings)
    if own.get("credit") == "replay" != memory.default_credit:
        raise InputError(f"credit replay is for MapTPC; for a {type(memory).__name__}, set credit to auto.")
    matrices = [name for name, part in memory.learned_parts().items() if isinstance(part, Weights)]
    learner = memory.make_learner(LearningOptions.checked(**own, matrices=matrices))
    warn_of_idle_learning(learner, settings)
    if (after := learner.options.rollout_after) is not None:
        _check_rollout(memory, learner, after)
    return learner


def warn_of_idle_learning(learner: Learner[Any], given: Mapping[str, object]) -> None:
    """Warn of each setting, as the user wrote it, that has no effect on a learner that needs one showing."""
    if not learner.one_shot:
        return
    in_use, where = learner.settings_in_use()
    for name, value in given.items():
        if name not in in_use and value not in (_DEFAULTS.get(name, value), "auto"):
            warn_idle(name, where)


def _check_rollout(memory: Memory, learner: Learner, after: int) -> None:
    if not (memory.feeds_frames_back and learner.rolls_out):
        raise InputError(
            f"This {type(memory).__name__} cannot learn from its own predictions; leave rollout_after out, or use a "
            "DeepTPC, an RNN, or a TPC with one layer or with feedback, under a rule that learns over epochs."
        )
    if (window := learner.options.window) and after >= window:
        raise InputError(
            f"rollout_after counts from the last update, and updates is {window}, so it would never "
            "act; lower rollout_after, or raise updates."
        )
