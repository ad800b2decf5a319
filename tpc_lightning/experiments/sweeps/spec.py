"""Reading and checking a sweep file."""

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, check_choice, check_count
from tpc_lightning.runs.config_files import check_keys, read_yaml

from .parameters import Parameter, read_parameters

_KEYS = (
    "method",
    "metric",
    "parameters",
    "run_cap",
    "command",
    "program",
    "name",
    "description",
    "project",
    "entity",
)
_AS_CONFIG, _AS_FLAGS = ("${args_json}", "${args_json_file}"), ("${args}", "${args_no_equals}")
_EXAMPLE = "command: ['${interpreter}', -m, tpc_lightning, fit, --config, mnist, --config, '${args_json}']"


@dataclass(frozen=True)
class Sweep:
    """A checked sweep file. `file` is its content, and `arguments` are the command's words after `fit`."""

    file: dict[str, Any]
    method: str
    metric: str
    goal: str
    parameters: list[Parameter]
    run_cap: int | None
    arguments: list[str]

    def grid(self) -> Iterator[dict[str, Any]]:
        """Yield the grid's points, with the last parameter changing fastest."""
        axes = [parameter.grid() for parameter in self.parameters]
        sizes = [size for size, _ in axes]
        for number in range(math.prod(sizes)):
            yield {
                parameter.name: value_at(number // math.prod(sizes[at + 1 :]) % size)
                for at, (parameter, (size, value_at)) in enumerate(zip(self.parameters, axes, strict=True))
            }

    @property
    def total(self) -> int | None:
        """The number of trials, or None if the sweep runs until it is stopped."""
        if self.method != "grid":
            return self.run_cap
        size = math.prod(parameter.grid()[0] for parameter in self.parameters)
        return min(size, self.run_cap or size)

    @property
    def fixed_arguments(self) -> list[str]:
        """The command's arguments that are the same for every trial."""
        words: list[str] = []
        for word in self.arguments:
            if word not in _AS_FLAGS:
                words = words[:-1] if word in _AS_CONFIG else [*words, word]  # a --config comes before it
        return words


def read_sweep(path: Path, extra: Sequence[str] = ()) -> Sweep:
    """Read and check a sweep file. `extra` are further arguments for every trial."""
    file = read_yaml(path)
    check_keys(file, _KEYS, str(path))
    method = check_choice("method", file.get("method", "missing"), ("grid", "random", "bayes"))
    metric = file.get("metric") or {}
    if not isinstance(metric, dict):
        raise InputError(f"metric is {metric!r}; write it as {{name: val/mse_offline, goal: minimize}}.")
    check_keys(metric, ("name", "goal"), "metric")
    name = str(metric.get("name", "val/mse_offline"))
    goal = check_choice("metric.goal", metric.get("goal", "minimize"), ("minimize", "maximize"))
    run_cap = None if file.get("run_cap") is None else check_count("run_cap", file["run_cap"])

    command = file["command"] if isinstance(file.get("command"), list) else []
    words = [word if isinstance(word, str) else json.dumps(word) for word in command]
    if "fit" not in words or not {*_AS_CONFIG, *_AS_FLAGS} & set(words):
        raise InputError(f"{path} needs a command that runs fit with a trial's values, such as\n{_EXAMPLE}")
    arguments = [
        re.sub(r"\$\{envvar:(\w+)\}", lambda match: os.environ.get(match[1], match[1]), word)
        for word in words[words.index("fit") + 1 :]
    ]
    for word in arguments:
        if word.startswith("${args") and word not in (*_AS_CONFIG, *_AS_FLAGS):
            raise InputError(f"The command's {word} is not supported; use --config ${{args_json}}.")
    sweep = Sweep(file, method, name, goal, read_parameters(file.get("parameters")), run_cap, [*arguments, *extra])
    fixed = {word.partition("=")[0].replace(".init_args", "") for word in sweep.arguments}
    for parameter in sweep.parameters:
        if f"--{parameter.name.replace('.init_args', '')}" in fixed:
            raise InputError(f"{parameter.name} is both swept and given as an argument; leave out one of the two.")
    if method == "grid":
        next(sweep.grid())  # refuses a range that no grid covers
    return sweep
