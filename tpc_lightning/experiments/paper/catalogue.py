"""The experiments by id, and their settings."""

from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.runs.config_files import SHIPPED, description, dotted, read_yaml, suggestion

from . import aliasing, behaviour, binary, continuous, generalization
from .experiment import Settings
from .later import (
    chorales,
    delays,
    depth,
    grid_cells,
    maps,
    neurons,
    pendulum,
    sparse_capacity,
    sparse_contests,
    tracking,
)

EXPERIMENTS = {
    "fig2a": binary.FIG2A,
    "fig2b": binary.FIG2B,
    "fig2c": binary.FIG2C,
    "fig3a": continuous.FIG3A,
    "fig3b": continuous.FIG3B,
    "fig4": continuous.FIG4,
    "fig5a": behaviour.FIG5A,
    "fig5b": behaviour.FIG5B,
    "fig6a": aliasing.FIG6A,
    "fig6b": aliasing.FIG6B,
    "fig6c": aliasing.FIG6C,
    "fig6def": generalization.FIG6DEF,
    "sm_cifar": continuous.SM_CIFAR,
    "sm_online": continuous.SM_ONLINE,
    "sm_aliased_video": aliasing.SM_ALIASED_VIDEO,
}
LATER = {
    "grid_cells": grid_cells.GRID_CELLS,
    "tracking": tracking.TRACKING,
    "pendulum": pendulum.PENDULUM,
    "copy": delays.COPY,
    "delayed_response": delays.DELAYED_RESPONSE,
    "chorales": chorales.CHORALES,
    "depth": depth.DEPTH,
    "maps": maps.MAPS,
    "neurons": neurons.NEURONS,
    "sparse_capacity": sparse_capacity.SPARSE_CAPACITY,
    "forgetting": sparse_contests.FORGETTING,
    "words": sparse_contests.WORD_GENERATION,
    "noise": sparse_contests.NOISE,
}
CATALOGUE = EXPERIMENTS | LATER
#: The ids that stand for several experiments. `all` is the first paper's.
COLLECTIONS = {"all": EXPERIMENTS, "later": LATER}
SCALES = ("full", "default", "quick")
VARIANTS = ("paper", "authors")


class Protocol(NamedTuple):
    settings: Settings
    departures: dict[str, Any]  # from the paper's protocol, by dotted key
    description: str


def protocols(names: list[str], scale: str, overrides: dict[str, Any], variant: str = "paper") -> dict[str, Protocol]:
    """Return each experiment's protocol, with the overrides applied.

    An override reaches each of the experiments that has its key, and those that reuse them.
    """
    keys = {key for name in names for key in dotted(_settings(name, "full", variant))}
    known = sorted(keys | set(map(_own_key, keys)))
    for key in overrides:
        if key not in known:
            raise InputError(f"These experiments have no setting {key}; {suggestion(key, known)}")
    chosen = {}
    for name in names:
        paper, examples = (dotted(_settings(name, "full", each)) for each in ("paper", variant))
        config = OmegaConf.create(_settings(name, scale, variant))
        for key, example in examples.items():
            given = key if key in overrides else _own_key(key)
            if given in overrides:
                OmegaConf.update(config, key, _checked(given, overrides[given], example), merge=False)
        settings: Any = OmegaConf.to_container(config)
        departures = {key: value for key, value in dotted(settings).items() if value != paper.get(key)}
        chosen[name] = Protocol(settings, departures, description(_file(name)))
    return chosen


def named_by(ids: list[str]) -> list[str]:
    """Return the experiments that these ids stand for, each once."""
    for given in ids:
        if given not in COLLECTIONS | CATALOGUE:
            raise InputError(f"There is no experiment {given}; {suggestion(given, [*CATALOGUE, *COLLECTIONS])}")
    return list(dict.fromkeys(name for given in ids for name in COLLECTIONS.get(given, [given])))


def group_of(name: str) -> str:
    """Return the folder of an experiment's settings, which is also its group in W&B."""
    return "later" if name in LATER else "paper"


def measured_minutes(name: str) -> float:
    """Return the minutes that an experiment took at the default scale, on two cores with two workers."""
    return float(read_yaml(_file(name))["minutes"])


def _own_key(key: str) -> str:
    """Return a reused experiment's key as that experiment names it: `seeds` for `fig3b.seeds`."""
    first, _, rest = key.partition(".")
    return rest if first in EXPERIMENTS else key


def _file(name: str) -> Path:
    return SHIPPED / group_of(name) / f"{name}.yaml"


def _settings(name: str, scale: str, variant: str) -> Settings:
    """Read an experiment's settings for a scale and a variant.

    A file gives the paper's protocol, and what `authors`, `default` and `quick` change. `reuses` names others.
    """
    file = read_yaml(_file(name))
    changes = {each: file.pop(each, {}) for each in (*SCALES, *VARIANTS, "minutes")}
    reused = {other: _settings(other, scale, variant) for other in file.pop("reuses", [])}
    merged: Any = OmegaConf.to_container(OmegaConf.merge(file, changes[variant], changes[scale], reused))
    return merged


def _checked(key: str, value: Any, example: Any) -> Any:
    if isinstance(example, list):
        if value == []:
            raise InputError(f"{key} is empty; give it values, such as {example[:2]}.")
        items = value if isinstance(value, list) else [value]
        if not isinstance(example[0], list):
            return [_checked(key, item, example[0]) for item in items]
        if not all(map(_is_pair_of_numbers, items)):
            raise InputError(f"{key} is {value}; give it pairs of a length and a value, such as {example[:2]}.")
        return items
    if isinstance(example, int) and not isinstance(example, bool):
        return check_count(key, value, min(example, 1))
    return value


def _is_pair_of_numbers(item: Any) -> bool:
    return isinstance(item, list) and len(item) == 2 and all(isinstance(each, int | float) for each in item)
