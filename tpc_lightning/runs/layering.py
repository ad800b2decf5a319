"""Every use of jsonargparse's private API. `pyproject.toml` bounds its version to those that were tested.

Its public calls check a config and resolve its interpolations at once, which is too early while more may be laid on.
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from itertools import groupby
from typing import Any, NamedTuple

from jsonargparse import ArgumentParser, Namespace, set_loader
from jsonargparse._common import parser_context
from jsonargparse._loaders_dumpers import get_loader_exceptions
from jsonargparse._optionals import get_omegaconf_loader, omegaconf_absolute_to_relative_paths

from .config_files import find_config, is_shipped, key_depth, read_config
from .suggestions import SUGGESTED, settings_in


def parse_layers(parser: ArgumentParser, layers: Sequence[Mapping[str, Any]]) -> Namespace:
    """Merge layers of settings into one parsed config. Later layers win, and keys may be nested or dotted."""
    config = Namespace()
    with parser_context(lenient_check=True):
        for layer in layers:
            for _, keys in groupby(sorted(layer, key=key_depth), key_depth):
                part = _nested({key: layer[key] for key in keys if not _set_in_list(config, key, layer[key])})
                part = omegaconf_absolute_to_relative_paths(part)  # as the parser does with a file
                config = parser.parse_object(part, config, defaults=False, _skip_validation=True)
    return parser.parse_object({}, config)


def parse_as_layer(parser: ArgumentParser, args: Sequence[str]) -> dict[str, Any]:
    """Parse command-line arguments into only the settings that they give, which need not be a whole config."""
    with parser_context(lenient_check=True):
        given = parser.parse_args(list(args), defaults=False, _skip_validation=True)
    return {key: value for key, value in given.as_dict().items() if key != "config"}


def keep_text_whole() -> None:
    """Keep jsonargparse from turning text values into null.

    It reads every text value as YAML once more, to which `#1` is a comment and `---` an empty document.
    """
    load = get_omegaconf_loader("omegaconf+")

    def load_value(text: str) -> Any:
        value = load(text)
        return text if value is None and text.strip() not in ("null", "Null", "NULL", "~") else value

    set_loader("omegaconf+", load_value, get_loader_exceptions("yaml"))


class Key(NamedTuple):
    name: str
    text: str
    default: Any


def keys_of(kind: type, skip: Iterable[str] = ()) -> list[Key]:
    """Return a class's config keys, with those that it passes on to its base, as its docstrings describe them."""
    parser = ArgumentParser()
    added = parser.add_class_arguments(kind, skip=set(skip))
    actions = {action.dest: action for action in parser._actions}
    return [Key(name, actions[name].help or "", actions[name].default) for name in added if name in actions]


def known_keys(parser: ArgumentParser) -> list[str]:
    return [action.dest for action in parser._actions]


def with_its_file(layer: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Expand a layer's key `config`, which names a file or a shipped config, into a layer beneath its other keys."""
    if not isinstance(name := layer.get("config"), str):
        return [layer]
    config = read_config(name)
    config |= {SUGGESTED: list(settings_in(config))} if is_shipped(find_config(name)) else {}
    return [config, {key: value for key, value in layer.items() if key != "config"}]


def _set_in_list(config: Namespace, key: str, value: Any) -> bool:
    """Set a key below a list of classes, such as the callbacks, and tell whether it was such a key.

    As on the command line, it belongs to the last class of the list.
    """
    names = key.split(".")
    for end in range(1, len(names)):
        items = config.get(".".join(names[:end]))
        if isinstance(items, list) and items and isinstance(items[-1], Namespace):
            items[-1]["init_args." + ".".join(names[end:]).removeprefix("init_args.")] = value
            return True
    return False


def _nested(settings: Mapping[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in settings.items():
        *parents, name = key.split(".")
        section = nested
        for parent in parents:
            section = section.setdefault(parent, {})
        # As on the command line, a number serves where text is wanted too.
        section[name] = str(value) if parents and type(value) is int else deepcopy(value)
    return nested
