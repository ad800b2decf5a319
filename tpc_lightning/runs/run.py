"""A run, as a function of its config. The command line, a sweep's workers and the tests all call this."""

import os
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from jsonargparse import Namespace

from tpc_lightning import callbacks
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import make_folder, new_folder
from tpc_lightning.base.memory_limit import previewing
from tpc_lightning.base.signals import deferred_signal, deferring_stop_signals
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.callbacks.recall_images import sheet_path
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.results import checkpoints
from tpc_lightning.results.run_files import read_metrics
from tpc_lightning.training import internals
from tpc_lightning.training.module import MemoryModule

from .config import RunConfig
from .failures import ERROR_FILE
from .launch import Job, requeue, requeue_signal
from .peak_memory import PeakMemory
from .profiling import save_profile_in, saved_profile
from .resuming import as_only_writer, folder_of, has_new_data, is_finished, is_out_of_time, undone_if_it_fails
from .saved import SavedRun
from .trainers import build_trainer, call_trainer


@dataclass(frozen=True)
class Outcome:
    folder: Path
    metrics: dict[str, float]
    sheet: Path | None
    profile: Path | None = None


def check_checkpoint(command: str, saved: SavedRun | None) -> None:
    if saved is None and command != "fit":
        raise InputError(f"{command} needs trained weights; add --ckpt_path runs/NAME/checkpoints/last.ckpt.")
    if saved is not None and command == "fit" and not internals.holds_a_run(saved.contents):
        raise InputError(
            f"{saved.path} holds a memory but no run to go on with; start a new run from it with --model.init_from."
        )


def run(command: str, config: RunConfig, folder: Path | None = None) -> Outcome | None:
    """Fit, validate, test or predict, in `folder` if one is given. Ranks other than 0 return None."""
    check_checkpoint(command, config.saved)
    record, is_trial = config.record(), folder is not None
    learning = record | {"wandb": None}  # a run's name may hold the time of its start
    job = Job.of([learning, config.saved and config.saved.path]) if command == "fit" and not is_trial else None
    if job and (folder := job.earlier_folder(config.root)) and (folder / LAST_CHECKPOINT).is_file():
        config.saved = SavedRun.read(str(folder / LAST_CHECKPOINT))
    made, trainer = _prepare(command, config, record)
    saved, module, data, leads = config.saved, made.model, made.data, trainer.is_global_zero

    home = folder_of(Path(saved.path)) if command == "fit" and saved else None
    with ExitStack() as guards:
        if home and leads:
            guards.enter_context(as_only_writer(home, saved))
        new_data = command == "fit" and saved is not None and has_new_data(saved, record, data)
        if command == "fit" and saved and (way_on := _way_past_the_end(trainer, made, saved, new_data)):
            warn(f"{saved.path} is a finished run, so nothing more is learned; {way_on}.")
            command, home = "validate", home if saved.has_settings(record) else None
            if home and (metrics := read_metrics(home, mend=leads)):
                sheet = sheet_path(home, "val", int(metrics["epoch"]))
                return Outcome(home, metrics, sheet if sheet.is_file() else None) if leads else None
        if not leads:
            folder = Path(trainer.default_root_dir)  # other ranks write nothing
        elif (folder := folder or home) is None:
            folder = new_folder(trainer.default_root_dir, _label(command, data))
        if leads:
            if not (saved and folder_of(Path(saved.path)) == folder.absolute()):
                guards.enter_context(as_only_writer(make_folder(folder), None))
            if job:
                job.claim(folder)
            if home:
                guards.enter_context(undone_if_it_fails(home))

        images = callbacks.RecallImages(folder)
        tracking = _tracking(folder, made, record, saved, goes_on=home is not None, announce=not is_trial)
        internals.callbacks_of(trainer).extend(
            [*_steering(folder, made, new_data), images, *_writers(folder, record), tracking]  # W&B last: it may stall
        )
        save_profile_in(folder, trainer)
        signal_to_requeue = requeue_signal(internals.cluster_of(trainer)) if job else None
        saves = command == "fit" and made.trainer.enable_checkpointing is not False
        try:
            # A signal before the first epoch waits for its end, and one after the last for the results.
            with deferring_stop_signals() if saves else nullcontext():
                call_trainer(trainer, command, module, data, saved.path if saved else None)
                late_signal = deferred_signal()
        except callbacks.Interrupted as stop:
            guards.close()
            if leads and stop.number == signal_to_requeue and requeue(folder):
                stop.message = "The job is in SLURM's queue again, and will go on from its checkpoint."
            raise
    if not leads:
        return None
    (folder / ERROR_FILE).unlink(missing_ok=True)
    if late_signal == signal_to_requeue:  # the job's script may hold more work
        requeue(folder)
    return Outcome(folder, module.status, images.last_sheet, saved_profile(trainer, command))


def dataset_name(data: SequenceDataModule) -> str:
    return type(data).__name__.removesuffix("DataModule")


def _prepare(command: str, config: RunConfig, record: dict[str, Any]) -> tuple[Namespace, pl.Trainer]:
    """The config's objects, with any checkpoint's weights. `record` gets the settings that the data decides."""
    with previewing(PeakMemory(record, learns=command == "fit")):
        made = config.instantiate()
    saved, module, data = config.saved, made.model, made.data
    record["model"]["memory"] = config.record()["model"]["memory"]
    if saved:
        checkpoints.restore(module.memory, saved.contents, saved.path)
        module.on_load_checkpoint(saved.contents)
        config.saved = saved.without_tensors()
    if command == "test":
        data.unseen  # noqa: B018  (a missing split must fail before a folder is made)
    if module.repeats == "auto":
        transitions = sum(len(one) - 1 for one in data.stored)
        record["model"]["repeats"] = module.repeats_for(len(data.train_dataloader()), transitions)
    settings = made.trainer.as_dict()
    if module.learner.one_shot:
        settings |= {"max_epochs": 1, "min_epochs": None, "check_val_every_n_epoch": 1}
    return made, build_trainer(settings, module, data)


def _way_past_the_end(trainer: pl.Trainer, made: Namespace, saved: SavedRun, new_data: bool) -> str | None:
    """What to change for a finished run to learn on, or None if it is not finished."""
    if is_finished(trainer, saved.contents):
        return "add data with --model.init_from" if made.model.learner.one_shot else "raise trainer.max_epochs to go on"
    if any(stopping.has_stopped(saved.contents) for stopping in _stopping(made, new_data)):
        return "set stopping.patience to null to go on"
    return "raise trainer.max_time, which it has used up, to go on" if is_out_of_time(trainer, saved.contents) else None


def _stopping(made: Namespace, new_data: bool) -> list[callbacks.StopAtPlateau]:
    patience = made.stopping.patience
    return [] if patience is None else [callbacks.StopAtPlateau(patience, new_data=new_data)]


def _steering(folder: Path, made: Namespace, new_data: bool) -> list[pl.Callback]:
    saving = callbacks.Checkpointing(folder, **asdict(made.checkpoint), new_data=new_data)
    return [
        callbacks.EpochGroups(),
        callbacks.FinalValidation(),
        *_stopping(made, new_data),
        *([] if made.trainer.enable_progress_bar is False else [callbacks.Progress()]),
        *([] if made.trainer.enable_checkpointing is False else [saving]),
    ]


def _writers(folder: Path, record: dict[str, Any]) -> list[pl.Callback]:
    return [
        callbacks.Forecast(folder),
        callbacks.LearnedImages(folder),
        callbacks.RecallError(folder),
        callbacks.RecallWriter(folder),
        callbacks.RunFolder(folder, record),
    ]


def _tracking(
    folder: Path, made: Namespace, record: dict[str, Any], saved: SavedRun | None, goes_on: bool, announce: bool
) -> callbacks.WandbRun:
    """A run that `goes_on` stays the W&B run that it was. Any other from a checkpoint goes to that one's project."""
    earlier = saved.contents if saved else {}
    place = earlier.get("wandb", {})
    if not goes_on:
        place = {key: os.environ.get(f"WANDB_{key.upper()}") or place.get(key) for key in ("project", "entity")}
    tracked, run_id = (
        record | _flat_columns(record, made.model, made.data),
        earlier.get("wandb_id") if goes_on else None,
    )
    return callbacks.WandbRun(folder, made.wandb.falling_back_on(place), tracked, run_id, announce=announce)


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
