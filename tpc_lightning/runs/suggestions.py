"""Dropping those settings of a shipped config that would defeat one of the user's, since it only suggests them."""

from collections.abc import Collection, Mapping
from typing import Any

from tpc_lightning.results.registry import MEMORIES

from .config_files import dotted, short_key

#: The key under which a layer lists those of its settings that came from a shipped config.
SUGGESTED = "suggested"
# What suits only the config's own memory.
_OF_ITS_MEMORY = ("model.rule", "model.lr", "model.memory.hidden")
# What a baseline needs on a long recording, where the config does not set it for that baseline's sake.
_ON_RECORDINGS: dict[str, dict[str, Any]] = {"RNN": {"model.updates": 50}, "Kalman": {"trainer.max_epochs": 10}}
# Each setting, and those of the user's that turn it off.
_TURNED_OFF_BY = {
    "model.converge": ("model.repeats", "trainer.max_epochs", "trainer.max_steps"),
    "choose_memory": ("model.memory", "model.rule", "model.lr", "model.ridge", "model.relax_steps", "model_class"),
    "model.lr_decay": ("lr_scheduler",),
    "lr_scheduler": ("model.lr_decay",),
}
_VALIDATED, _ONLY_AT_THE_END = "trainer.check_val_every_n_epoch", 1000


def settings_in(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge layers into one dict, by the dotted keys that a user would type. Later layers win."""
    return {
        key if key == "model_class" else short_key(key): value
        for layer in layers
        for key, value in dotted(layer).items()
    }


def giving_way(layer: Mapping[str, Any], suggested: Collection[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Adapt a layer to the user's `given` settings, which lie above it. Only its `suggested` keys change."""
    own = settings_in(layer)
    dropped = {key for key, others in _TURNED_OFF_BY.items() if any(_sets(given, other) for other in others)}
    if str(given.get("model.lr_decay")) in ("1", "1.0"):
        dropped.discard("lr_scheduler")
    added: dict[str, Any] = {}
    if (kind := _name(given.get("model.memory"))) in MEMORIES and kind != _name(own.get("model.memory")):
        dropped |= {*_OF_ITS_MEMORY, *["trainer.max_epochs"] * (own.get("trainer.max_epochs") == 1)}
        if kind == "Kalman" or (kind == "EchoState" and "model.memory.likelihood" not in own | dict(given)):
            dropped.add("lr_scheduler")  # they have no rate
        if _name(own.get("data")) == "SeriesDataModule":
            added |= _ON_RECORDINGS.get(kind, {})
    if _VALIDATED in suggested and own.get(_VALIDATED) == _ONLY_AT_THE_END:
        added |= _validations_for(given)
    kept = _without(layer, {key for key in suggested if any(_covers(one, key) for one in dropped)})
    for key, value in added.items():
        if key in suggested or key not in own:
            section, name = key.split(".")
            kept[section] = kept.get(section, {}) | {name: value}
    return kept


def _validations_for(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the validation interval that the user's settings need in order to act, as a setting."""
    if _sets(given, "trainer.val_check_interval"):
        is_share = str(given.get("trainer.val_check_interval")).startswith(("0.", "1.0"))
        return {_VALIDATED: 1 if is_share else None}  # a number of batches, or a time, counts across epochs
    watchers = f"{given.get('lr_scheduler')} {[value for key, value in given.items() if 'trainer.callbacks' in key]}"
    watches = any(name in watchers for name in ("ReduceLROnPlateau", "EarlyStopping", "ModelCheckpoint"))
    monitor = str(given.get("monitor"))
    stops = _sets(given, "stopping.patience") or _sets(given, "monitor")
    return {_VALIDATED: 1} if watches or (stops and not monitor.startswith("heldout/")) else {}


def _sets(given: Mapping[str, Any], section: str) -> bool:
    return any(_covers(section, key) and value not in (None, "null") for key, value in given.items())


def _covers(section: str, key: str) -> bool:
    return f"{key}.".startswith(f"{section}.")


def _name(path: object) -> str:
    """Return the short name of one of our classes, however its path is spelled."""
    return str(path).rpartition(".")[2] if str(path).startswith("tpc_lightning.") else str(path)


def _without(settings: Mapping[str, Any], keys: Collection[str], prefix: str = "") -> dict[str, Any]:
    kept = {}
    for name, value in settings.items():
        if isinstance(value, dict) and value:
            if inner := _without(value, keys, f"{prefix}{name}."):
                kept[name] = inner
        elif short_key(prefix + name) not in keys:
            kept[name] = value
    return kept
