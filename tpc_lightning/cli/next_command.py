"""The command that a user would run after a fit."""

import re
import shlex
from pathlib import Path
from typing import Any

from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT, LAST_CHECKPOINT
from tpc_lightning.callbacks.map_report import WALK
from tpc_lightning.callbacks.text_report import SAMPLES
from tpc_lightning.runs.run import Outcome
from tpc_lightning.training.metric_names import is_test_metric


def next_command(outcome: Outcome) -> str | None:
    """Return the command as a shell takes it, or None if the run has saved no weights."""
    saved = [path for name in (BEST_CHECKPOINT, LAST_CHECKPOINT) if (path := outcome.folder / name).is_file()]
    if not saved:
        return None
    words = _to_use(outcome, str(saved[0])) or _to_measure(outcome, str(saved[0]))
    command = shlex.join(["python", "-m", "tpc_lightning", *words])
    return command if command.isprintable() else None


def _to_use(outcome: Outcome, checkpoint: str) -> list[str] | None:
    """Return the arguments that put the memory to work, if there is a file or a prompt to start from."""
    if (walk := outcome.folder / WALK).is_file():
        steps = walk.read_bytes().count(b"\n")
        return ["plan", checkpoint, str(walk), str(steps // 3), str(2 * steps // 3), "--out", "route.png"]
    if (samples := outcome.folder / SAMPLES).is_file():
        opening = re.search(r"\w[\w ]{0,23}", samples.read_text("utf-8", "replace"))
        return ["recall", checkpoint, opening[0], "--sample"] if opening else None
    kind, data = _class_and_arguments(outcome.config["data"])
    paths = data.get("path") if isinstance(data.get("path"), list) else [data.get("path")]
    if not (paths and paths[0]):
        return None
    path = str(Path(paths[0]).relative_to(Path.cwd()) if Path(paths[0]).is_relative_to(Path.cwd()) else paths[0])
    if kind == "SeriesDataModule":
        if _class_and_arguments(outcome.config["model"]["memory"])[0] == "MapTPC":
            return ["decode", checkpoint, path, *["--table", "FILE"] * bool(data.get("bin_width")), "--by", "NAME"]
        if data.get("controls") or data.get("counts"):
            return ["trace", checkpoint, path, "--out", "surprise.png"]
        return ["recall", checkpoint, path, "--cue-frames", "all", "--steps", "100", "--out", "ahead.csv"]
    if kind == "SymbolsDataModule" and path.lower().endswith(".txt"):
        return ["recall", checkpoint, path]
    is_replay = kind in ("FilesDataModule", "SymbolsDataModule")
    return ["recall", checkpoint, path, "--out", "recalled.png"] if is_replay else None


def _to_measure(outcome: Outcome, checkpoint: str) -> list[str]:
    """Return the arguments of the measurement that the run has not made yet."""
    if any(map(is_test_metric, outcome.metrics)):
        return ["report", str(outcome.folder.parent), "--out", "report"]
    if any(name.startswith("heldout/") for name in outcome.metrics):
        return ["test", "--ckpt_path", checkpoint]
    return ["validate", "--ckpt_path", checkpoint, "--model.noise", "0.1"]


def _class_and_arguments(section: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    return section["class_path"].rpartition(".")[2], section.get("init_args") or {}
