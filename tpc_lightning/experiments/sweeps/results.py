"""What a sweep leaves: `results.csv`, `results.png` and `best.yaml`."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import yaml
from matplotlib.figure import Figure

from tpc_lightning.base.files import write_records, write_text
from tpc_lightning.experiments.report.finding import is_seed
from tpc_lightning.experiments.report.plots import draw_settings
from tpc_lightning.plots.writing import write_image

from .parameters import identity
from .spec import Sweep
from .trials import Trial, stored_config


class Best(NamedTuple):
    values: dict[str, Any]
    mean: float
    trials: list[Trial]


def write_results(
    sweep: Sweep, folder: Path, trials: list[Trial], config_for: Callable[[dict[str, Any]], dict[str, Any]]
) -> Best | None:
    """Write a sweep's table, plot and best config, and return its best setting.

    `config_for` gives the config for a trial's values, in case its folder has been deleted.
    """
    names = [parameter.name for parameter in sweep.parameters]
    rows = [
        {
            "trial": trial.number,
            **{name: _cell(trial.values[name]) for name in names},
            "status": trial.status,
            "error": trial.error,
        }
        | {"folder": trial.folder.name, **(trial.metrics or {})}
        for trial in trials
    ]
    write_records(folder / "results.csv", rows, first=["trial", *names, "status", "error", sweep.metric])
    if (best := best_setting(sweep, trials)) is None:
        return None
    summary = f"# {identity(best.values)}: {sweep.metric} {best.mean:.6g}, the mean of {len(best.trials)} trials.\n"
    config = stored_config(best.trials[0].folder) or config_for(best.trials[0].values)
    write_text(folder / "best.yaml", summary + yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    write_image(folder / "results.png", _plot(sweep, trials))
    return best


def best_setting(sweep: Sweep, trials: list[Trial]) -> Best | None:
    """Return the setting with the best mean over seeds. One that failed on a seed ranks behind those that did not."""
    groups = defaultdict(list)
    for trial in trials:
        groups[identity({name: value for name, value in trial.values.items() if not is_seed(name)})].append(trial)
    ranked = []
    for key, group in groups.items():
        if scored := [trial for trial in group if _score(sweep, trial) is not None]:
            mean = fmean(_score(sweep, trial) or 0 for trial in scored)
            ranked.append(
                (
                    (len(scored) < len(group), mean if sweep.goal == "minimize" else -mean),
                    Best(json.loads(key), mean, scored),
                )
            )
    return min(ranked, key=lambda entry: entry[0])[1] if ranked else None


def _plot(sweep: Sweep, trials: list[Trial]) -> Figure:
    points = [(trial.values, score) for trial in trials if (score := _score(sweep, trial)) is not None]
    varying = [name for name in points[0][0] if len({_cell(values[name]) for values, _ in points}) > 1]
    names = [name for name in varying if not is_seed(name)] or varying or list(points[0][0])[:1]
    return draw_settings(points, names, sweep.metric)


def _score(sweep: Sweep, trial: Trial) -> float | None:
    score = (trial.metrics or {}).get(sweep.metric)
    return score if score is not None and math.isfinite(score) else None


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) and not isinstance(value, bool) else json.dumps(value)
