"""A sweep's parameters: their values on a grid, and their draws, as W&B defines its distributions."""

import bisect
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from tpc_lightning.base.errors import InputError, check_choice
from tpc_lightning.runs.config_files import check_keys

if TYPE_CHECKING:
    from optuna import Trial

_RANGE, _NORMAL = ("min", "max"), ("mu", "sigma")
# The keys of each distribution. A `q_` before a name rounds its draws to multiples of q.
_KEYS = {
    "constant": ("value",),
    "categorical": ("values",),
    "categorical_w_probabilities": ("values", "probabilities"),
    "int_uniform": _RANGE,
    "inv_log_uniform": _RANGE,
    "inv_log_uniform_values": _RANGE,
    **dict.fromkeys(("uniform", "log_uniform", "log_uniform_values"), _RANGE),
    **{f"q_{name}": (*_RANGE, "q") for name in ("uniform", "log_uniform", "log_uniform_values")},
    **dict.fromkeys(("normal", "log_normal"), _NORMAL),
    **{f"q_{name}": (*_NORMAL, "q") for name in ("normal", "log_normal")},
}
_DEFAULTS = {"mu": 0.0, "sigma": 1.0, "q": 1}


@dataclass(frozen=True)
class Parameter:
    name: str
    distribution: str
    settings: dict[str, Any]

    def grid(self) -> tuple[int, Callable[[int], Any]]:
        """Return the number of grid values, and a function from an index to its value. They may be too many to list."""
        settings = self.settings
        if self.distribution == "constant" or "values" in settings:
            given = settings.get("values") or [settings["value"]]
            values = list({identity(value): value for value in given}.values())
            return len(values), values.__getitem__
        if self.distribution in ("int_uniform", "q_uniform"):
            step = settings.get("q", 1)
            count = math.floor(round((settings["max"] - settings["min"]) / step, 9)) + 1
            return count, lambda at: _tidy(settings["min"] + at * step)
        raise InputError(
            f"A grid cannot cover the {self.distribution} parameter {self.name}; give it values, or use method random."
        )

    def draw(self, trial: "Trial") -> Any:
        name, settings, kind = self.name, self.settings, self.distribution.removeprefix("q_")
        if kind == "constant":
            return settings["value"]
        if kind == "categorical":  # by index, as Optuna takes no lists for values
            return settings["values"][trial.suggest_categorical(name, range(len(settings["values"])))]
        if kind == "categorical_w_probabilities":
            bounds = list(itertools.accumulate(settings["probabilities"]))[:-1]
            return settings["values"][bisect.bisect(bounds, trial.suggest_float(name, 0, 1))]
        if kind == "int_uniform":
            return trial.suggest_int(name, settings["min"], settings["max"])
        if kind.endswith("normal"):
            value = NormalDist(settings["mu"], settings["sigma"]).inv_cdf(trial.suggest_float(name, 1e-9, 1 - 1e-9))
        else:
            value = trial.suggest_float(name, settings["min"], settings["max"], log=kind.endswith("_values"))
        if kind in ("log_uniform", "log_normal", "inv_log_uniform"):  # these give their bounds as logarithms
            value = math.exp(-value if kind.startswith("inv") else value)
        return _tidy(round(value / settings["q"]) * settings["q"]) if "q" in settings else value


def identity(values: Any) -> str:
    return json.dumps(values, sort_keys=True)


def read_parameters(specs: Any, prefix: str = "") -> list[Parameter]:
    if not isinstance(specs, dict) or not specs:
        raise InputError(f"{prefix}parameters is missing or empty; give each as `data.length: {{values: [8, 16]}}`.")
    parameters = []
    for key, spec in specs.items():
        name = f"{prefix}{key}"
        if not isinstance(spec, dict):
            raise InputError(
                f"The parameter {name} is {spec!r}; "
                f"write it as {{value: ...}}, {{values: [...]}} or {{min: ..., max: ...}}."
            )
        if "parameters" in spec:
            check_keys(spec, ["parameters"], f"The parameter {name}")
            parameters += read_parameters(spec["parameters"], f"{name}.")
        else:
            parameters.append(_read(name, dict(spec)))
    return parameters


def _read(name: str, spec: dict[str, Any]) -> Parameter:
    where = f"The parameter {name}"
    check_keys(spec, dict.fromkeys(["distribution", *itertools.chain(*_KEYS.values())]), where)
    distribution = spec.pop("distribution", None) or _implied(spec)
    distribution = (
        "categorical_w_probabilities" if distribution == "categorical" and "probabilities" in spec else distribution
    )
    keys = _KEYS[check_choice(f"The distribution of {name}", distribution, _KEYS)]
    check_keys(spec, keys, f"The {distribution} parameter {name}")
    settings: dict[str, Any] = {key: spec.get(key, _DEFAULTS.get(key)) for key in keys}
    for key, value in settings.items():
        number = isinstance(value, int if distribution == "int_uniform" else int | float) and math.isfinite(value)
        if key in ("values", "probabilities") and not (
            isinstance(value, list) and len(value) == len(settings["values"]) > 0
        ):
            raise InputError(f"{where} has {key} {value!r}; give a list with an item for each value.")
        if key in (*_RANGE, *_DEFAULTS) and not number:
            raise InputError(
                f"{where} has {key} {value!r}; give a {'whole' if distribution == 'int_uniform' else 'finite'} number."
            )
        if (key in ("q", "sigma") or (key == "min" and distribution.endswith("_values"))) and value <= 0:
            raise InputError(f"{where} has {key} {value}; raise it above 0.")
    if "min" in settings and settings["min"] > settings["max"]:
        raise InputError(f"{where} has its min above its max; swap them.")
    if "probabilities" in settings and not math.isclose(sum(settings["probabilities"]), 1, abs_tol=1e-6):
        raise InputError(f"{where} has probabilities that do not sum to 1; scale them.")
    return Parameter(name, distribution, settings)


def _implied(spec: dict[str, Any]) -> str:
    if "value" in spec or "values" in spec:
        return "constant" if "value" in spec else "categorical"
    return "int_uniform" if all(isinstance(spec.get(key), int) for key in _RANGE) else "uniform"


def _tidy(multiple: float) -> float:
    """Round off the error that steps leave, and return an int where possible, since a count refuses 8.0."""
    rounded = float(f"{multiple:.12g}")
    return int(rounded) if rounded.is_integer() else rounded
