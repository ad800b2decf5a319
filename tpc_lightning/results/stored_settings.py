"""Settings as a checkpoint holds them: as plain values, with only the name of a user's class."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from tpc_lightning.base.errors import InputError, check_choice, warn
from tpc_lightning.base.files import AnyPath
from tpc_lightning.core.rules import Rule, rule_name
from tpc_lightning.layers.activations import Activation
from tpc_lightning.layers.part import Part
from tpc_lightning.layers.slots import PAPERS

from .registry import MEMORIES


def check_activation(path: AnyPath, stored: Any, given: Activation) -> None:
    name = stored["class"].rpartition(".")[2] if isinstance(stored, dict) else str(stored)
    if name.lower() != type(given).__name__.lower():
        raise InputError(
            f"{path} was trained with the activation {name}, and not {type(given).__name__}; give that one."
        )


def missing_class(path: AnyPath, name: str, argument: str, call: str = "tpc.load") -> InputError:
    return InputError(
        f"{path} needs the class {name}, and a checkpoint never imports code; "
        f"import it yourself and call {call}(path, {argument}=...)."
    )


def plain_values(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn settings into what a weights-only file can hold. Of a user's object, little more than its name stays."""
    return {name: _plain(value) for name, value in settings.items()}


def is_plain(value: Any) -> bool:
    """Tell whether a file that is loaded weights-only can hold it."""
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (str, int, float, bool, type(None), torch.Tensor)


def _plain(value: Any) -> Any:
    if isinstance(value, Rule | Activation):
        return (isinstance(value, Rule) and rule_name(value)) or {"class": class_name(type(value))}
    if isinstance(value, Part) and value.short_name:
        return {"part": value.short_name, "arguments": value.arguments()}
    if isinstance(value, Part):
        settings = {name: one for name, one in vars(value).items() if type(one) in (str, int, float, bool)}
        return {"class": class_name(type(value)), "settings": settings}
    if isinstance(value, torch.nn.Module):
        return {"class": class_name(type(value))}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def outline(header: dict[str, Any]) -> str:
    """Describe what must agree between a checkpoint and a memory. Modules are left out, as a class may move."""
    arguments = header["arguments"]
    words = f"{header['class'].rpartition('.')[2]} for frames of {tuple(arguments['frame_shape'])}"
    words += f", differences {header['differences']}" if header.get("differences") else ""
    if (own := getattr(MEMORIES.get(header["class"]), "shaping_arguments", None)) is not None:
        return words + "".join(f", {name} {arguments[name]}" for name in own if arguments.get(name))
    for name in ("hidden", "members", "activation", "controls", "feedback", *PAPERS):
        if (value := arguments.get(name)) and value != PAPERS.get(name):
            words += f", {name} {_kind(value)}"
    if "hidden" in arguments and arguments.get("context", 1) > 1:  # that of a Hopfield memory may change
        words += f", context {arguments['context']}"
    first_state = arguments.get("first_state")
    return words + f", first_state {first_state}" * (first_state in ("cue", "inferred"))


def _kind(stored: Any) -> str:
    """Describe what must agree in a setting. Of a part's own settings, only a learned precision has tensors."""
    if not isinstance(stored, dict):
        return str(stored)
    if "class" in stored:
        return stored["class"].rpartition(".")[2]
    learns = stored["arguments"].get("precision") == "learned"
    return stored["part"] + " with a learned precision" * learns


def restored_part(path: AnyPath, slot: str, stored: Any) -> Any:
    """Make a built-in part again from its plain values, and refuse a user's class. Anything else stays as it is."""
    if not isinstance(stored, dict):
        return stored
    if "class" in stored:
        raise InputError(
            f"{missing_class(path, stored['class'], slot)} For the commands recall and trace, add --{slot} with the "
            "import path of your class, or of a function that makes the part."
        )
    names = Part.built_in.get(slot, {})
    name = check_choice(f"The {slot} in {path}", stored.get("part"), names, ", after upgrading tpc_lightning")
    return names[name](**stored["arguments"])


def warn_of_other_settings(path: AnyPath, stored: dict[str, Any], given: dict[str, Any]) -> None:
    """Warn if a user's part, which is made anew for each load, is not as it was."""
    for slot in PAPERS:
        was, now = stored.get(slot), _plain(given.get(slot))
        if isinstance(was, dict) and isinstance(now, dict) and was.get("settings") != now.get("settings"):
            warn(f"The {slot} of {path} had {was.get('settings')}, but yours has {now.get('settings')}.")
