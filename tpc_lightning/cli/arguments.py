"""From a command line to what jsonargparse takes: shipped names, any encoding, and odd file names."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from tpc_lightning.base.errors import InputError
from tpc_lightning.runs.config_files import find_config, key_depth, parse_yaml, read_yaml
from tpc_lightning.runs.module_class import CLASS_KEY, flat_key, flattened, unambiguous

_PATH_OPTIONS = {f"--data.{key}": f"data.init_args.{key}" for key in ("path", "test_path", "root")}


def take_option(args: Sequence[str], *names: str) -> tuple[list[str], list[str]]:
    """An option's values, and the arguments without it."""
    pairs = list(_pairs(args, names))
    return [value for name, value in pairs if name], [value for name, value in pairs if not name]


def expand_configs(args: Sequence[str]) -> list[str]:
    """Replace each `--config` by its content, and keep a file's name from being read as YAML or as an option."""
    expanded = []
    for name, value in _pairs(args, ("--config", "-c", "--model", *_PATH_OPTIONS)):
        if not name:
            option, equals, given = value.partition("=")
            expanded.append(
                f"--{flat_key(option[2:])}{equals}{unambiguous(given)}"
                if option.startswith("--")
                else unambiguous(value)
            )
        elif name == "--model":
            expanded += as_arguments({"model": _model_section(value)})
        elif name in _PATH_OPTIONS:
            expanded += as_config({_PATH_OPTIONS[name]: value}) if os.path.lexists(value) else [f"{name}={value}"]
        elif value.lstrip().startswith("{"):
            expanded += as_arguments(parse_yaml(value, "--config"))
        else:
            expanded += as_arguments(read_yaml(find_config(value)))
    return expanded


def as_arguments(config: dict[str, Any]) -> list[str]:
    """Dotted keys, as a sweep gives them, become overrides. A class comes before its own arguments."""
    config = flattened(config)
    dotted = sorted((key for key in config if "." in key or key in ("ckpt_path", CLASS_KEY)), key=key_depth)
    nested = {key: value for key, value in config.items() if key not in dotted}
    return as_config(nested) + [
        f"--{key}={config[key] if isinstance(config[key], str) else json.dumps(config[key])}" for key in dotted
    ]


def as_config(config: dict[str, Any]) -> list[str]:
    return [f"--config={yaml.safe_dump(config, default_flow_style=True, width=10**9)}"] if config else []


def _model_section(value: str) -> Any:
    """`--model` takes its settings, a file of them, or a class."""
    if value.lstrip().startswith("{"):
        return parse_yaml(value, "--model")
    return read_yaml(Path(value)) if Path(value).is_file() else value


def _pairs(args: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """(name, value) for the named options, and (None, argument) for the rest."""
    remaining = iter(args)
    for argument in remaining:
        name, equals, value = argument.partition("=")
        if name not in names:
            yield None, argument
        elif equals:
            yield name, value
        elif (following := next(remaining, None)) is None:
            raise InputError(f"{name} needs a value.")
        else:
            yield name, following
