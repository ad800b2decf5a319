"""A subclass of `MemoryModule` in a config. Its arguments stay directly below `model`, so that every config fits it."""

import pkgutil
from collections.abc import Mapping
from inspect import signature
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.training.module import MemoryModule

CLASS_KEY = "model_class"
_NESTED, _FLAT = "model.init_args.", "model."


def flattened(layer: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite Lightning's `class_path` and `init_args` of the model in a layer to `model_class` and `model`."""
    flat: dict[str, Any] = {}
    for key, value in layer.items():
        value = _with_flat_references(value)
        if key == "model" and isinstance(value, str):
            key = CLASS_KEY
        elif key == "model" and isinstance(value, dict):
            flat |= {CLASS_KEY: value.pop("class_path")} if "class_path" in value else {}
            value |= value.pop("init_args", None) or {}
        if value != {} or key != "model":
            flat[flat_key(key)] = value
    return flat


def flat_key(key: str) -> str:
    return (
        CLASS_KEY
        if key == "model.class_path"
        else _FLAT + key.removeprefix(_NESTED)
        if key.startswith(_NESTED)
        else key
    )


def unambiguous(name: str) -> str:
    """Resolve the name `ReduceLROnPlateau` to our class, and leave any other as it is.

    torch and Lightning each have a scheduler of this name. Ours takes the arguments of both.
    """
    return "tpc_lightning.training.rates.ReduceLROnPlateau" if name == "ReduceLROnPlateau" else name


def module_class(name: object) -> type[MemoryModule]:
    if name in (None, "null", "MemoryModule"):
        return MemoryModule
    try:
        kind = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The model's class {name} cannot be imported ({error}); give it as module.Class.") from error
    if not (isinstance(kind, type) and issubclass(kind, MemoryModule)):
        raise InputError(f"The model's class {name} is no subclass of tpc_lightning.MemoryModule; derive it from that.")
    # A config can fill only an argument whose type is known, and one that is passed on has that of the base.
    base, own = MemoryModule.__init__.__annotations__, kind.__init__.__annotations__
    own.update({name: base[name] for name in signature(kind).parameters if name in base and name not in own})
    return kind


def _with_flat_references(value: Any) -> Any:
    """Return a copy whose interpolations point to the flattened keys."""
    if isinstance(value, dict):
        return {key: _with_flat_references(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_flat_references, value))
    return unambiguous(value.replace("${" + _NESTED, "${" + _FLAT)) if isinstance(value, str) else value
