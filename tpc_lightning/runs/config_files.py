"""Reading configs, sweep files and settings: by shipped name or by path, however an editor saved them."""

import difflib
import os
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.text import read_text
from tpc_lightning.results.migrations import migrated_config

SHIPPED = Path(str(files("tpc_lightning.configs")))
#: A sweep keeps its own copies of the shipped configs in a folder, which this variable names for its processes.
PINNED_FOLDER, PINNED_VARIABLE = ".configs", "TPC_CONFIGS"
_SCHEDULE_LENGTHS = ("T_max", "total_steps", "total_iters")


def shipped_configs(group: str = "") -> dict[str, Path]:
    folders = [SHIPPED / group, *(Path(one, group) for one in filter(None, [os.environ.get(PINNED_VARIABLE)]))]
    return {file.stem: file for folder in folders for file in sorted(folder.glob("*.yaml"))}


def is_shipped(file: Path) -> bool:
    return file.resolve().parent == SHIPPED.resolve() or file.parent.name == PINNED_FOLDER


def description(file: Path) -> str:
    """Return what a shipped config is for, which the comment on its first line says."""
    return read_text(file).splitlines()[0].lstrip("# ")


def find_config(name: str, group: str = "") -> Path:
    """Return the path of a config file, or else of a shipped config.

    `mnist`, `mnist.yaml` and `configs/mnist.yaml` all name the same shipped one.
    """
    path = Path(name).expanduser()
    shipped = shipped_configs(group)
    if path.is_file():
        return shipped.get(path.stem, path) if path.resolve().parent == (SHIPPED / group).resolve() else path
    if path.parent in (Path(), Path("configs", group), Path(group)) and path.name.removesuffix(".yaml") in shipped:
        return shipped[path.name.removesuffix(".yaml")]
    raise InputError(f"There is no file {name}; give a path, or one of the shipped {', '.join(shipped)}.")


def read_config(name: str) -> dict[str, Any]:
    """Read the settings of a file or of a shipped config."""
    path = find_config(name)
    is_a_runs = path.name == "config.yaml" and path.with_name("metrics.csv").exists()
    return with_schedule_linked(read_yaml(path)) if is_a_runs else read_yaml(path)


def with_schedule_linked(config: dict[str, Any]) -> dict[str, Any]:
    """Link a schedule that lasted for all of a run's epochs to `trainer.max_epochs`, so that it follows a change."""
    schedule, epochs = config.get("lr_scheduler") or {}, (config.get("trainer") or {}).get("max_epochs")
    arguments = schedule.get("init_args") or {}
    linked = {key: "${trainer.max_epochs}" for key in _SCHEDULE_LENGTHS if epochs and arguments.get(key) == epochs}
    return config | {"lr_scheduler": schedule | {"init_args": arguments | linked}} if linked else config


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        return migrated_config(parse_yaml(read_text(path), str(path)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}; check its permissions.") from error


def parse_yaml(text: str, source: str) -> dict[str, Any]:
    """Parse a YAML config with OmegaConf, which reads 1e-4 as a number. Interpolations are left as they are."""
    try:
        loaded: Any = OmegaConf.to_container(OmegaConf.create(text.replace("\N{NO-BREAK SPACE}", " ")))
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        if mark and "\t" in [*text.splitlines(), ""][min(mark.line, len(text.splitlines()))]:
            problem = "it has a tab; indent with spaces"
        raise InputError(
            f"{source} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}."
        ) from error
    except (OmegaConfBaseException, AssertionError) as error:
        raise InputError(
            f"{source} is not a config: {str(error).partition(chr(10))[0] or 'it has no keys'}."
        ) from error
    if not isinstance(loaded, dict) or not all(isinstance(key, str) for key in loaded):
        raise InputError(f"{source} is not a config; write it as lines of `key: value`.")
    return loaded


def check_keys(given: Mapping[str, Any], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(f"{where} has the key {key!r}, which is not supported; {suggestion(str(key), known)}")


def suggestion(key: str, known: list[str]) -> str:
    close = difflib.get_close_matches(key, known, 1)
    return f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}."


def dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten nested settings to dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        inner = dotted(value) if isinstance(value, dict) else {"": value}
        flat |= {f"{key}.{name}" if name else key: item for name, item in inner.items()}
    return flat


def short_key(key: str) -> str:
    """Return a dotted key as a user would type it."""
    return "model" if key == "model_class" else key.replace(".init_args", "").removesuffix(".class_path")


def key_depth(key: str) -> int:
    """Return a dotted key's depth. Keys are applied in this order, so that a class comes before its own arguments."""
    return key.removesuffix(".class_path").count(".")
