"""`fit`, `validate`, `test` and `predict`."""

import json
import math
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from tpc_lightning import callbacks
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import new_folder
from tpc_lightning.cli.arguments import as_config, check_classes_supplied, expand_configs, take_option
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.results import checkpoints
from tpc_lightning.training.module import MemoryModule

from .config import ParsedRun
from .resuming import folder_of, is_finished, undone_if_it_diverges
from .trainers import build_trainer, call_trainer, quieten_lightning


@dataclass(frozen=True)
class Outcome:
    folder: Path
    metrics: dict[str, float]
    sheet: Path | None


def main(command: str, args: Sequence[str]) -> int:
    try:
        outcome = run(command, args)
    except callbacks.Interrupted as stop:
        if stop.message:
            print(stop.message, file=sys.stderr)
        return int(stop.code or 1)
    if outcome is not None:
        _report(outcome)
    return 0


def parse(command: str, args: Sequence[str]) -> tuple[ParsedRun, str | None, dict[str, Any]]:
    """The settings and, if there is a checkpoint, its path and its contents without the tensors."""
    quieten_lightning()
    paths, args = take_option(expand_configs(args), "--ckpt_path")
    path = paths[-1] if paths and paths[-1] != "null" else None
    saved = {} if path is None else {key: value for key, value in checkpoints.read(path).items() if key != "state_dict"}
    if (
        path is None
        and command != "fit"
        and not any(one.startswith(("-h", "--help", "--print_config")) for one in args)
    ):
        raise InputError(f"{command} needs trained weights; add --ckpt_path runs/NAME/checkpoints/last.ckpt.")
    if path is not None and command == "fit" and "loops" not in saved:
        raise InputError(
            f"{path} holds a memory but no run to go on with; start a new run from it with --model.init_from."
        )
    base = saved.get("config", {})
    check_classes_supplied(base, args, str(path))
    if not base and not args:
        raise InputError("There are no settings; add --config with a file or a shipped name, such as quickstart.")
    return ParsedRun(command, [*as_config(base), *args]), path, saved


def run(command: str, args: Sequence[str], folder: Path | None = None) -> Outcome | None:
    """Run a command, in `folder` if one is given. Ranks other than 0 return None."""
    parsed, path, saved = parse(command, args)
    config = parsed.record()
    made = _instantiate(parsed, path)
    module, data = made.model, made.data
    if command == "test":
        data.unseen  # noqa: B018  (a missing split must fail before a folder is made)
    if module.repeats == "auto":
        transitions = sum(len(one) - 1 for one in data.stored)
        config["model"]["repeats"] = module.repeats_for(len(data.train_dataloader()), transitions)
    settings = made.trainer.as_dict()
    if module.learner.one_shot:
        settings |= {"max_epochs": 1, "min_epochs": None, "check_val_every_n_epoch": 1}
    trainer = build_trainer(settings)

    home = folder_of(Path(path)) if command == "fit" and path else None
    if command == "fit" and path and is_finished(trainer, saved):
        more = "add data with --model.init_from" if module.learner.one_shot else "raise trainer.max_epochs to go on"
        warn(f"{path} is a finished run, so nothing more is learned; {more}.")
        command, home = "validate", home if config == saved.get("config") else None
        if home and (home / "metrics.json").is_file():
            metrics = json.loads((home / "metrics.json").read_text(encoding="utf-8"))
            return (
                Outcome(home, metrics, max(home.glob("recall/*.png"), default=None)) if trainer.is_global_zero else None
            )
    if not trainer.is_global_zero:
        folder = Path(trainer.default_root_dir)  # other ranks write nothing
    elif (folder := folder or home) is None:
        folder = new_folder(trainer.default_root_dir, _label(command, data))

    images = callbacks.RecallImages(folder)
    tracked = config | _flat_columns(config, module, data)
    trainer.callbacks += [  # type: ignore[attr-defined]
        callbacks.FinalValidation(),
        *([] if settings["enable_progress_bar"] is False else [callbacks.Progress()]),
        *(
            []
            if settings["enable_checkpointing"] is False
            else [callbacks.Checkpointing(folder, **asdict(made.checkpoint))]
        ),
        images,
        callbacks.RecallError(folder),
        callbacks.RecallWriter(folder),
        callbacks.WandbRun(folder, made.wandb, tracked, saved.get("wandb_id") if home else None),
        callbacks.RunFolder(folder, config),
    ]
    with undone_if_it_diverges(home) if home and trainer.is_global_zero else nullcontext():
        call_trainer(trainer, command, module, data, path)
    return Outcome(folder, module.status, images.last_sheet) if trainer.is_global_zero else None


def _instantiate(parsed: ParsedRun, path: str | None) -> Namespace:
    if path is None:
        return parsed.instantiate()
    parsed.config.model.init_from = None  # the checkpoint's weights replace any that its run started from
    made, contents = parsed.instantiate(), checkpoints.read(path)
    checkpoints.restore(made.model.memory, contents, path)
    made.model.on_load_checkpoint(contents)
    return made


def dataset_name(data: SequenceDataModule) -> str:
    return type(data).__name__.removesuffix("DataModule")


def _label(command: str, data: SequenceDataModule) -> str:
    return dataset_name(data).lower() + ("" if command == "fit" else f"-{command}")


def _flat_columns(config: dict[str, Any], module: MemoryModule, data: SequenceDataModule) -> dict[str, Any]:
    """What a dashboard groups runs by."""
    rule, learned = config["model"]["rule"], hasattr(module.memory, "hidden")
    return {
        "memory": type(module.memory).__name__,
        "rule": (rule["class_path"] if isinstance(rule, dict) else rule) if learned else None,
        "lr": None if module.learner.one_shot else module.learner.lr,
        "hidden": "x".join(map(str, getattr(module.memory, "hidden", ()))) or "none",
        "dataset": dataset_name(data),
        "length": max(map(len, data.stored)),
        "seed": config["seed_everything"],
    }


def _report(outcome: Outcome) -> None:
    names = {"online": "online recall", "offline": "offline recall", "copy": "copying the last frame"}
    for key, value in outcome.metrics.items():
        if (name := names.get(key.partition("/mse_")[2])) is not None:
            print(f"{name:<24}MSE {math.nan if value is None else value:.2e}")
    print(f"{'run':<24}{outcome.folder}")
    if outcome.sheet:
        print(f"{'picture':<24}{outcome.sheet}")
