"""Finding the runs below some folders, and the settings in which they differ."""

import json
import math
import re
import statistics
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.results.migrations import is_unrecorded_evaluation, with_unnamed_settings
from tpc_lightning.results.run_files import EVALUATION_FILE, read_cells, read_history, read_metrics, read_record
from tpc_lightning.runs.config_files import dotted, read_yaml, short_key

# Settings that say where and how a run was recorded, and not what it learned.
_INCIDENTAL = (
    "wandb.", "checkpoint.", "trainer.default_root_dir", "trainer.enable_", "trainer.profiler", "data.download",
    "data.max_bytes", "test_after_fit",
)  # fmt: skip
#: Stands for a setting that a run does not have, such as one of another kind of memory.
ABSENT = "-"


@dataclass(frozen=True)
class Evaluation:
    """What a run that only read a checkpoint records: that one's run folder, if known, and the settings it changed."""

    fit_folder: Path | None
    changed: list[str]
    ended: float


@dataclass(frozen=True)
class Run:
    """A run, as read from its folder.

    `metrics` is None if it has not finished. `energy` pairs a pass's number with its energy.
    """

    folder: Path
    settings: dict[str, Any]
    metrics: dict[str, Any] | None
    history: list[dict[str, float]]
    energy: list[tuple[float, float]]
    evaluation: Evaluation | None = None


@dataclass(frozen=True)
class Group:
    """Finished runs that differ only in their seeds. `settings` are those that tell it from the other groups."""

    settings: dict[str, Any]
    runs: list[Run]

    @property
    def label(self) -> str:
        return (
            ", ".join(f"{name.rpartition('.')[2]} {spelled(value)}" for name, value in self.settings.items())
            or "all runs"
        )

    def count(self, metric: str) -> int:
        """Count the runs that have a metric."""
        return sum(metric in (run.metrics or {}) for run in self.runs)

    def summary(self, metric: str) -> tuple[float, float | None] | None:
        """Return a metric's mean and, with several runs, its sample standard deviation. None if no run has it."""
        found = [run.metrics[metric] for run in self.runs if run.metrics and metric in run.metrics]
        values = [math.nan if value is None else float(value) for value in found]  # one that overflowed must show
        if not values:
            return None
        if not all(map(math.isfinite, values)):
            return math.nan, None
        return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None


def find_runs(paths: Iterable[Path]) -> list[Run]:
    """Read the runs below some paths. Each is a run's folder, a sweep's, or a folder of those."""
    folders: dict[Path, Path] = {}
    for path in paths:
        if not path.is_dir():
            raise InputError(f"{path} is no folder; give the folder of a run or of a sweep.")
        if not (found := _run_folders(path, 2)):
            raise InputError(f"{path} holds no run; give a folder that fit or sweep has written.")
        folders |= {folder.resolve(): folder for folder in found}
    return [run for folder in folders.values() if (run := _read(folder))]


def grouped(runs: Sequence[Run]) -> list[Group]:
    """Group the finished runs that differ only in their seeds, in the order of their settings."""
    finished = [run for run in runs if run.metrics]
    names = [name for name in dict.fromkeys(name for run in finished for name in run.settings) if not is_seed(name)]
    # A setting that only some have is told by their class, unless it differs among those too.
    names = [
        name
        for name in names
        if len({json.dumps(run.settings[name], default=str) for run in finished if name in run.settings}) > 1
    ]
    groups: dict[str, Group] = {}
    for run in finished:
        settings = {name: run.settings.get(name, ABSENT) for name in names}
        groups.setdefault(json.dumps(settings, default=str), Group(settings, [])).runs.append(run)
    return sorted(groups.values(), key=lambda group: [in_order(value) for value in group.settings.values()])


def is_seed(name: str) -> bool:
    return name.rpartition(".")[2] in ("seed", "seed_everything")


def spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def in_order(value: Any) -> tuple[Any, ...]:
    """Return a sort key that orders numbers by size, also within lists and text."""
    if isinstance(value, int | float):
        return 0, value
    if isinstance(value, list):
        return 1, [in_order(item) for item in value]
    return 2, [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", spelled(value)))]


def _run_folders(path: Path, depth: int) -> list[Path]:
    if (path / "config.yaml").is_file():
        return [path]
    inner = sorted(one for one in path.iterdir() if one.is_dir() and ".earlier" not in one.name) if depth else []
    return [folder for one in inner for folder in _run_folders(one, depth - 1)]


def _read(folder: Path) -> Run | None:
    """Read a run from its folder, and change nothing there, even if a file is damaged."""
    try:
        config = dotted(read_yaml(folder / "config.yaml"))
    except InputError as error:
        warn(f"{folder} is left out: {error}")
        return None
    settings = {
        short_key(key): (
            value.rpartition(".")[2]
            if key.endswith("class_path") and str(value).startswith(("tpc_lightning.", "torch."))
            else value
        )
        for key, value in config.items()
    }
    settings = {name: value for name, value in settings.items() if not name.startswith(_INCIDENTAL)}
    settings = with_unnamed_settings(settings)
    for unused in (read_record(folder / "run.json", "path", mend=False) or {}).get("unused_settings", []):
        settings.pop(f"model.{unused}", None)
    metrics, evaluation = read_metrics(folder, mend=False), _evaluation(folder)
    history = read_history(folder, mend=False, own=metrics or ())
    return Run(folder, settings, metrics, history, _energy(folder), evaluation)


def _evaluation(folder: Path) -> Evaluation | None:
    record, ended = read_record(folder / EVALUATION_FILE, "checkpoint", mend=False), folder.stat().st_mtime
    if record is None:
        return Evaluation(None, [], ended) if is_unrecorded_evaluation(folder) else None
    checkpoint, changed = Path(record["checkpoint"]), [short_key(key) for key in record.get("changed", [])]
    return Evaluation(checkpoint.parents[1] if checkpoint.parent.name == "checkpoints" else checkpoint, changed, ended)


def _energy(folder: Path) -> list[tuple[float, float]]:
    with suppress(ValueError):  # it is missing or damaged
        return [(float(passes) + 1, float(energy)) for passes, energy in read_cells(folder / "energy.csv")[1:]]
    return []
