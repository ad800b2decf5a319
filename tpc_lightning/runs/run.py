"""A run, as a function of its config. The command line, a sweep's workers and the tests all call this."""

import json
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tpc_lightning import callbacks
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import new_folder
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.results import checkpoints
from tpc_lightning.training import internals
from tpc_lightning.training.module import MemoryModule

from .config import RunConfig
from .resuming import folder_of, is_finished, undone_if_it_diverges
from .saved import SavedRun
from .trainers import build_trainer, call_trainer


@dataclass(frozen=True)
class Outcome:
    folder: Path
    metrics: dict[str, float]
    sheet: Path | None


def check_checkpoint(command: str, saved: SavedRun | None) -> None:
    if saved is None and command != "fit":
        raise InputError(f"{command} needs trained weights; add --ckpt_path runs/NAME/checkpoints/last.ckpt.")
    if saved is not None and command == "fit" and not internals.holds_a_run(saved.contents):
        raise InputError(
            f"{saved.path} holds a memory but no run to go on with; start a new run from it with --model.init_from."
        )


def run(command: str, config: RunConfig, folder: Path | None = None) -> Outcome | None:
    """Fit, validate, test or predict, in `folder` if one is given. Ranks other than 0 return None."""
    saved, record = config.saved, config.record()
    check_checkpoint(command, saved)
    made = config.instantiate()
    module, data = made.model, made.data
    record["model"]["memory"] = config.record()["model"]["memory"]  # with the width that the data has decided
    if saved:
        checkpoints.restore(module.memory, saved.contents, saved.path)
        module.on_load_checkpoint(saved.contents)
        saved = config.saved = saved.without_tensors()
    if command == "test":
        data.unseen  # noqa: B018  (a missing split must fail before a folder is made)
    if module.repeats == "auto":
        transitions = sum(len(one) - 1 for one in data.stored)
        record["model"]["repeats"] = module.repeats_for(len(data.train_dataloader()), transitions)
    settings = made.trainer.as_dict()
    if module.learner.one_shot:
        settings |= {"max_epochs": 1, "min_epochs": None, "check_val_every_n_epoch": 1}
    trainer = build_trainer(settings, module, data)

    home = folder_of(Path(saved.path)) if command == "fit" and saved else None
    new_data, patience = saved is not None and not saved.has_settings(record, "data."), made.stopping.patience
    stopping = [] if patience is None else [callbacks.StopAtPlateau(patience, new_data=new_data)]
    at_plateau = saved is not None and any(callback.has_stopped(saved.contents) for callback in stopping)
    if command == "fit" and saved and (at_plateau or is_finished(trainer, saved.contents)):
        more = "set stopping.patience to null to go on" if at_plateau else "raise trainer.max_epochs to go on"
        more = "add data with --model.init_from" if module.learner.one_shot else more
        warn(f"{saved.path} is a finished run, so nothing more is learned; {more}.")
        command, home = "validate", home if saved.has_settings(record) else None
        if home and (home / "metrics.json").is_file():
            return _stored_outcome(home) if trainer.is_global_zero else None
    if not trainer.is_global_zero:
        folder = Path(trainer.default_root_dir)  # other ranks write nothing
    elif (folder := folder or home) is None:
        folder = new_folder(trainer.default_root_dir, _label(command, data))

    images = callbacks.RecallImages(folder)
    tracked = record | _flat_columns(record, module, data)
    saving = callbacks.Checkpointing(folder, **asdict(made.checkpoint), new_data=new_data)
    internals.callbacks_of(trainer).extend(
        [
            callbacks.EpochGroups(),
            callbacks.FinalValidation(),
            *stopping,
            *([] if settings["enable_progress_bar"] is False else [callbacks.Progress()]),
            *([] if settings["enable_checkpointing"] is False else [saving]),
            images,
            callbacks.RecallError(folder),
            callbacks.RecallWriter(folder),
            callbacks.WandbRun(folder, made.wandb, tracked, saved.contents.get("wandb_id") if saved and home else None),
            callbacks.RunFolder(folder, record),
        ]
    )
    with undone_if_it_diverges(home) if home and trainer.is_global_zero else nullcontext():
        call_trainer(trainer, command, module, data, saved.path if saved else None)
    return Outcome(folder, module.status, images.last_sheet) if trainer.is_global_zero else None


def dataset_name(data: SequenceDataModule) -> str:
    return type(data).__name__.removesuffix("DataModule")


def _stored_outcome(folder: Path) -> Outcome:
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    return Outcome(folder, metrics, max(folder.glob("recall/*.png"), default=None))


def _label(command: str, data: SequenceDataModule) -> str:
    return dataset_name(data).lower() + ("" if command == "fit" else f"-{command}")


def _flat_columns(record: dict[str, Any], module: MemoryModule, data: SequenceDataModule) -> dict[str, Any]:
    """What a dashboard groups runs by."""
    rule, learner = record["model"]["rule"], module.learner
    return {
        "memory": type(module.memory).__name__,
        "rule": (rule["class_path"] if isinstance(rule, dict) else rule) if learner.follows_rule else None,
        "lr": None if learner.one_shot else learner.lr,
        "hidden": "x".join(map(str, module.memory.hidden_widths)) or "none",
        "dataset": dataset_name(data),
        "length": max(map(len, data.stored)),
        "seed": record["seed_everything"],
    }
