"""A module's own settings in a checkpoint, from which `load_from_checkpoint` makes it again."""

from collections.abc import Mapping
from typing import Any

from tpc_lightning.base.files import AnyPath
from tpc_lightning.results.checkpoints import missing_class


def stored_settings(contents: dict[str, Any], path: AnyPath, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not `given`. Format 1 has them only in the config of a run from the command line."""
    stored = contents["tpc"].get("module") or contents.get("config", {}).get("model", {})
    settings = {name: value for name, value in stored.items() if name not in ("memory", "init_from", *given)}
    if isinstance(own := settings.get("rule"), dict):
        raise missing_class(path, own.get("class") or own["class_path"], "rule", "MemoryModule.load_from_checkpoint")
    return settings
