"""Rewriting a command line for jsonargparse, to allow shipped names, any encoding, and odd file names."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from tpc_lightning.base.errors import InputError
from tpc_lightning.runs.config_files import find_config, is_shipped, key_depth, parse_yaml, read_config, read_yaml
from tpc_lightning.runs.module_class import CLASS_KEY, flat_key, flattened, unambiguous
from tpc_lightning.runs.suggestions import giving_way, settings_in

_PATH_OPTIONS = {f"--data.{key}": f"data.init_args.{key}" for key in ("path", "test_path", "root")}


def take_option(args: Sequence[str], *names: str) -> tuple[list[str], list[str]]:
    """Return an option's values, and the arguments without it."""
    pairs = list(_pairs(args, names))
    return [value for name, value in pairs if name], [value for name, value in pairs if not name]


def expand_configs(args: Sequence[str]) -> tuple[list[str], list[str]]:
    """Replace each `--config` by its content, and keep a file's name from being read as YAML or as an option.

    Also returns the keys whose values are still those of a shipped config.
    """
    pairs, expanded, suggested = list(_pairs(args, ("--config", "-c", "--model", *_PATH_OPTIONS))), [], set[str]()
    layers = [_layer_of(name, value) for name, value in pairs]
    words = [*(value if not name else "--" for name, value in pairs[1:]), "--"]
    given = [_flag(value, words[at]) if not name else layers[at] for at, (name, value) in enumerate(pairs)]
    for at, (name, value) in enumerate(pairs):
        suggested -= settings_in(given[at]).keys()
        if not name:
            option, equals, text = value.partition("=")
            is_flag = option.startswith("--")
            expanded.append(f"--{flat_key(option[2:])}{equals}{unambiguous(text)}" if is_flag else unambiguous(value))
        elif name in _PATH_OPTIONS:
            expanded += as_config(layers[at]) if os.path.lexists(value) else [f"{name}={value}"]
        elif name != "--model" and not value.lstrip().startswith("{") and is_shipped(find_config(value)):
            layer = giving_way(layers[at], settings_in(layers[at]), settings_in(*given[at + 1 :]))
            expanded, suggested = [*expanded, *as_arguments(layer)], suggested | settings_in(layer).keys()
        else:
            expanded += as_arguments(layers[at])
    return expanded, sorted(suggested)


def _layer_of(name: str | None, value: str) -> dict[str, Any]:
    """Return the settings given by an option that takes a file or a section."""
    if not name:
        return {}
    if name in _PATH_OPTIONS:
        return {_PATH_OPTIONS[name]: value}
    if name == "--model":
        return flattened({"model": _model_section(value)})
    return flattened(parse_yaml(value, "--config") if value.lstrip().startswith("{") else read_config(value))


def _flag(word: str, following: str) -> dict[str, Any]:
    """Return the setting that a word of the command line gives, if it is a flag."""
    if not word.startswith("--"):
        return {}
    key, equals, value = word[2:].partition("=")
    value = value if equals else following
    with suppress(InputError):  # the parser reports it
        return {flat_key(key): parse_yaml(value, word) if value.lstrip().startswith("{") else value}
    return {}


def as_arguments(config: dict[str, Any]) -> list[str]:
    """Convert a config to command-line arguments.

    Dotted keys, as a sweep gives them, become overrides. A class comes before its own arguments.
    """
    config = flattened(config)
    dotted = sorted((key for key in config if "." in key or key in ("ckpt_path", CLASS_KEY)), key=key_depth)
    nested = {key: value for key, value in config.items() if key not in dotted}
    return as_config(nested) + [
        f"--{key}={config[key] if isinstance(config[key], str) else json.dumps(config[key])}" for key in dotted
    ]


def as_config(config: dict[str, Any]) -> list[str]:
    return [f"--config={yaml.safe_dump(config, default_flow_style=True, width=10**9)}"] if config else []


def _model_section(value: str) -> Any:
    """Parse the value of `--model`: its settings, a file of them, or a class."""
    if value.lstrip().startswith("{"):
        return parse_yaml(value, "--model")
    return read_yaml(Path(value)) if Path(value).is_file() else value


def _pairs(args: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Yield (name, value) for the named options, and (None, argument) for the rest."""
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
