"""A module's own settings in a checkpoint, from which `load_from_checkpoint` makes it again."""

from collections.abc import Sequence
from typing import Any

from tpc_lightning.base.errors import warn
from tpc_lightning.base.files import AnyPath
from tpc_lightning.results.checkpoints import load
from tpc_lightning.results.stored_settings import missing_class

_FOR_LIGHTNING = ("hparams_file", "strict", "weights_only")


def module_arguments(
    contents: dict[str, Any], path: AnyPath, given: dict[str, Any], names: Sequence[str]
) -> dict[str, Any]:
    """Return the stored settings under the `given` ones. Of those, any that are not among `names` go to the memory."""
    arguments = dict(contents["tpc"].get("module", {}))
    arguments |= {name: value for name, value in given.items() if name in (*names, *_FOR_LIGHTNING)}
    if own_rule := _own_class(arguments.get("rule")):
        del arguments["rule"]
    if "memory" not in arguments:
        if own_rule:
            raise missing_class(path, own_rule, "rule", "MemoryModule.load_from_checkpoint")
        arguments["memory"] = load(path, **{name: value for name, value in given.items() if name not in arguments})
    if "rule" not in arguments:
        warn(f"{path} does not hold the rule that it learned by; to learn on as before, give rule and lr.")
    return arguments


def _own_class(rule: Any) -> str | None:
    """Return the first class of the user's that a stored rule names, for all matrices or for one."""
    if not isinstance(rule, dict):
        return None
    return rule.get("class") or rule.get("class_path") or next(filter(None, map(_own_class, rule.values())), None)
