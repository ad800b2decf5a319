"""The command that a user would run after a fit."""

import re
import shlex
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT, LAST_CHECKPOINT
from tpc_lightning.callbacks.map_report import WALK
from tpc_lightning.callbacks.text_report import SAMPLES
from tpc_lightning.datamodules import FilesDataModule, SeriesDataModule, SymbolsDataModule, VideosDataModule
from tpc_lightning.reading.finding import find_sequences
from tpc_lightning.reading.symbols import holds_text
from tpc_lightning.runs.run import Outcome
from tpc_lightning.runs.saved import untrusted_classes
from tpc_lightning.training.metric_names import is_test_metric


def next_command(outcome: Outcome) -> str | None:
    """Return the command as a shell takes it, or None if the run has saved no weights."""
    saved = [str(path) for name in (BEST_CHECKPOINT, LAST_CHECKPOINT) if (path := outcome.folder / name).is_file()]
    if not saved:
        return None
    if untrusted_classes(outcome.config):
        words = _to_measure(outcome, "--config", str(outcome.folder / "config.yaml"), "--ckpt_path", saved[0])
    else:
        words = _to_use(outcome, saved[0]) or _to_measure(outcome, "--ckpt_path", saved[0])
    command = shlex.join(["python", "-m", "tpc_lightning", *words])
    return command if command.isprintable() else None


def _to_use(outcome: Outcome, checkpoint: str) -> list[str] | None:
    """Return the arguments that put the memory to work, if there is a walk, a prompt or a file to start from."""
    if (walk := outcome.folder / WALK).is_file() and outcome.metrics.get("test/shortest_routes", 1) > 0.5:
        steps = walk.read_bytes().count(b"\n")
        return ["plan", checkpoint, str(walk), str(steps // 3), str(2 * steps // 3), "--out", "route.png"]
    if (samples := outcome.folder / SAMPLES).is_file():
        opening = re.search(r"\w[\w ]{0,23}", samples.read_text("utf-8", "replace"))
        return ["recall", checkpoint, opening[0], "--sample"] if opening else None
    if isinstance(videos := outcome.data, VideosDataModule):
        split, cue = videos.videos, outcome.config["model"]["cue_frames"]
        video = _nearby((split["tested"] or split["validated"] or split["learned"])[0])
        ahead = "--cue-frames", str(cue), "--steps", str(videos.length - cue)
        return ["recall", checkpoint, video, *ahead, "--out", "ahead.png"]
    kind, data = type(outcome.data), outcome.config["data"].get("init_args", {})
    if kind not in (SeriesDataModule, SymbolsDataModule, FilesDataModule) or not (path := _first_file(data)):
        return None
    if kind is SymbolsDataModule and holds_text(Path(path)):
        return ["recall", checkpoint, path]
    if kind is not SeriesDataModule:
        return ["recall", checkpoint, path, "--out", "recalled.png"]
    if outcome.config["model"]["memory"]["class_path"].rpartition(".")[2] == "MapTPC":
        return ["decode", checkpoint, path, *["--table", "BEHAVIOUR.csv"] * bool(data["bin_width"]), "--by", "NAME"]
    if data["controls"] or data["counts"]:
        return ["trace", checkpoint, path, "--out", "surprise.png"]
    furthest = str(max(data["horizons"]))  # no further than it was scored
    return ["recall", checkpoint, path, "--cue-frames", "all", "--steps", furthest, "--out", "continued.csv"]


def _to_measure(outcome: Outcome, *source: str) -> list[str]:
    """Return the arguments of the measurement that the run has not made yet."""
    if any(map(is_test_metric, outcome.metrics)):
        return ["report", str(outcome.folder.parent), "--out", "report"]
    if any(name.startswith("heldout/") for name in outcome.metrics):
        return ["test", *source]
    return ["validate", *source, "--model.noise", "0.1"]


def _first_file(data: dict[str, Any]) -> str | None:
    try:
        return _nearby(find_sequences(data["path"], data["as_stored"])[0])
    except InputError:  # it was moved during the fit
        return None


def _nearby(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
