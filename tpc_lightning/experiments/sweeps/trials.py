"""A trial, and reading its settings back from the config in its folder."""

import filecmp
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import write_json
from tpc_lightning.models.inference_rate import USUAL
from tpc_lightning.results.run_files import read_record
from tpc_lightning.runs.config_files import dotted, read_yaml, short_key
from tpc_lightning.runs.launch import LAUNCH_KEYS

from .spec import Sweep

# Settings that have no say in a trial's result.
_INCIDENTAL = (
    *LAUNCH_KEYS, "wandb.", "checkpoint.", "trainer.default_root_dir", "trainer.enable_", "trainer.profiler",
    "data.download", "data.max_bytes", "data.test_path",
)  # fmt: skip
_PLACES = ("data.root", "data.path", "model.init_from")
_CLASSES: tuple[str, ...] = ("model.memory", "model.rule", "model.memory.activation", "data", "lr_scheduler")
_CLASSES += tuple(f"model.memory.{slot}" for slot in ("recurrence", "decoder", "likelihood", "prior"))
# A run records what these came to, which may not be what was asked.
_RESOLVED_BY_A_RUN = (
    "model.updates", "model.credit",
    "model.repeats", "model.rule", "model.lr", "model.ridge", "model.weight_decay", "model.cue_frames",
    "model.differences", "model.memory.hidden", "model.memory.controls", "model.memory.clip", "data.scale",
    "data.columns", "model.memory.feedback_scale",
)  # fmt: skip
_ASKED = ".asked.json"


@dataclass(frozen=True)
class Trial:
    number: int
    values: dict[str, Any]
    folder: Path
    status: str = "running"  # or finished, failed or killed
    error: str = ""
    metrics: dict[str, float] | None = None
    given_back: bool = False


def stored_config(folder: Path) -> dict[str, Any] | None:
    try:
        return read_yaml(folder / "config.yaml") or None
    except InputError:
        return None


def note_settings(folder: Path, config: dict[str, Any]) -> None:
    """Save the settings that a trial asks for, where its run's own config will show only what `auto` came to."""
    flat = _flat(config)
    of_memory = [key for key in flat if key.startswith(("model.memory", "choose_memory")) and flat.get("choose_memory")]
    write_json(folder / _ASKED, {"asked": {key: flat.get(key) for key in (*_RESOLVED_BY_A_RUN, *of_memory)}})


def stored_settings(folder: Path) -> dict[str, Any] | None:
    """Return a trial's stored config with the settings that it asked for, as `differences` takes it."""
    config = stored_config(folder)
    return config and config | (read_record(folder / _ASKED, "asked", mend=False) or {})


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """List the settings, each with both values, that would make a trial another experiment than the stored one."""
    asked, now = stored.get("asked", {}), _flat(wanted)
    return [
        f"{key} (was {value}, now {now[key]})"
        for key, value in (_flat(stored) | asked).items()
        if key in now
        and not key.startswith(_INCIDENTAL)
        and not (value == now[key] if key in asked else _agree(key, value, now[key]))
    ]


def values_in(config: dict[str, Any], sweep: Sweep) -> dict[str, Any]:
    """Return the swept values that a run's config shows, spelled as the sweep spells them."""
    flat, values = _flat(config), {}
    for parameter in sweep.parameters:
        listed = parameter.settings.get("values", [parameter.settings.get("value")])
        [key] = _flat({parameter.name: None})
        fitting = [
            value
            for value in sorted(listed, key=lambda value: value == "auto")
            if all(k in flat and _agree(k, flat[k], part) for k, part in _flat({parameter.name: value}).items())
        ]
        if fitting or key in flat:
            values[parameter.name] = fitting[0] if fitting else flat[key]
    return values


def _flat(config: dict[str, Any]) -> dict[str, Any]:
    return {short_key(key): value for key, value in dotted(config).items()}


def _agree(key: str, stored: Any, wanted: Any) -> bool:
    if stored == wanted or (wanted == "auto" and key in _RESOLVED_BY_A_RUN):
        return True
    if (key, stored, wanted) == ("model.memory.inference_rate", USUAL, None):  # it stays that while it is stable
        return True
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(_agree, [key] * len(stored), stored, wanted))
    if not (isinstance(stored, str) and isinstance(wanted, str)):
        return False
    if key in _CLASSES:  # one may have a short name
        ours = all("." not in name or name.startswith(("tpc_lightning.", "torch.")) for name in (stored, wanted))
        return ours and stored.rpartition(".")[2] == wanted.rpartition(".")[2]
    return key in _PLACES and _same_files(Path(stored), Path(wanted).expanduser())


def _same_files(before: Path, now: Path) -> bool:
    """Tell whether two paths hold the same data, or have the same name if one is missing.

    Configs hold absolute paths, which differ once a project is moved or copied, or on another machine.
    """
    if not (before.exists() and now.exists()):
        return before.name == now.name
    if before.is_dir() and now.is_dir():
        return before.samefile(now) or _same_tree(filecmp.dircmp(before, now))
    return filecmp.cmp(before, now)


def _same_tree(folders: filecmp.dircmp[str]) -> bool:
    alike = not (folders.left_only or folders.right_only or folders.diff_files)
    return alike and all(map(_same_tree, folders.subdirs.values()))
