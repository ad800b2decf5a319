"""A run, as a function of its config. The command line, a sweep's workers and the tests all call this."""

from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from jsonargparse import Namespace

from tpc_lightning import callbacks
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import make_folder, new_folder, write_json
from tpc_lightning.base.memory_limit import previewing
from tpc_lightning.base.signals import deferred_signal, deferring_stop_signals
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.callbacks.recall_images import sheet_path
from tpc_lightning.core.intake import as_batch
from tpc_lightning.datamodules import ClipsDataModule, SequenceDataModule, TextDataModule
from tpc_lightning.results import checkpoints
from tpc_lightning.results.run_files import EVALUATION_FILE, read_metrics
from tpc_lightning.training import internals
from tpc_lightning.training.held_out import keep_sets_apart

from . import assembly
from .config import RunConfig
from .data_outline import check_has_loader
from .failures import ERROR_FILE
from .launch import Job, requeue, requeue_signal
from .monitoring import check_monitor
from .peak_memory import PeakMemory
from .profiling import save_profile_in, saved_profile
from .resuming import as_only_writer, folder_of, has_new_data, is_finished, is_out_of_time, undone_if_it_fails
from .saved import SavedRun
from .trainers import build_trainer, call_trainer


@dataclass(frozen=True)
class Outcome:
    folder: Path
    metrics: dict[str, float]
    config: dict[str, Any]
    data: pl.LightningDataModule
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

    ends_in_test = command == "fit" and made.test_after_fit
    home = folder_of(Path(saved.path)) if command == "fit" and saved else None
    with ExitStack() as guards:
        if home and leads:
            guards.enter_context(as_only_writer(home, saved))
        new_data = command == "fit" and saved is not None and has_new_data(saved, record, data)
        way_on = _way_past_the_end(trainer, made, saved, new_data) if command == "fit" and saved else None
        is_own = saved and home and saved.has_settings(record)
        metrics = read_metrics(home, mend=leads and bool(way_on)) if home and is_own else None
        if saved and is_own and not metrics and (way_on or saved.contents.get("should_stop")):
            internals.end_without_learning(trainer)  # it was stopped after its last epoch, before its results
        elif saved and way_on:
            warn(f"{saved.path} is a finished run, so nothing more is learned; {way_on}.")
            command, home = "validate", home if is_own else None
            if home and metrics and (not ends_in_test or any(name.startswith("test/") for name in metrics)):
                sheet = sheet_path(home, "val", int(metrics["epoch"]))
                return Outcome(home, metrics, record, data, sheet if sheet.is_file() else None) if leads else None
        if saved and not home and command != "fit":
            module.progress.best = None  # it is another folder's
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
            elif saved and command != "fit":
                _note_evaluation(folder, command, saved, record)

        sheets = assembly.sheets(folder, ends_in_test)
        internals.callbacks_of(trainer).extend(
            [
                *assembly.steering(folder, made, new_data),
                *sheets,
                *assembly.writers(folder, data, record, ends_in_test),
                # W&B comes after all that write files, since it may stall.
                assembly.tracking(folder, made, record, saved, goes_on=home is not None, announce=not is_trial),
                *[callbacks.FinalTest(folder)] * ends_in_test,
            ]
        )
        save_profile_in(folder, trainer)
        signal_to_requeue = requeue_signal(internals.cluster_of(trainer)) if job else None
        saves = command == "fit" and made.trainer.enable_checkpointing is not False
        try:
            # A signal before the first epoch waits for its end, and one after the last for the results.
            with deferring_stop_signals() if saves else nullcontext(), module.as_fast_as_asked():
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
    return Outcome(folder, module.results, record, data, sheets[0].last_sheet, saved_profile(trainer, command))


def _prepare(command: str, config: RunConfig, record: dict[str, Any]) -> tuple[Namespace, pl.Trainer]:
    """Build the config's objects, with any checkpoint's weights, and the trainer.

    `record` gets the settings that the data decides.
    """
    with previewing(PeakMemory(record, learns=command == "fit")):
        made = config.instantiate()
    saved, module, data = config.saved, made.model, made.data
    record |= config.record()
    for name in ("rule", "credit", "updates"):
        if record["model"].get(name) == "auto":
            record["model"][name] = getattr(module.memory, f"default_{name}")
    if saved:
        checkpoints.restore(module.memory, saved.contents, saved.path)
        checkpoints.restore_beside_memory(module, saved.contents)
        module.on_load_checkpoint(saved.contents)
        config.saved = saved.without_tensors()
    _check_held_out(command, made)
    if command == "fit":
        check_monitor(made, record)
    if record["model"].get("repeats") == "auto" and isinstance(data, SequenceDataModule):
        transitions = sum(len(one) - 1 for one in data.stored)
        record["model"]["repeats"] = module.repeats_for(len(data.train_dataloader()), transitions)
    settings = made.trainer.as_dict()
    if module.learner.one_shot:
        settings |= {"max_epochs": 1, "min_epochs": None, "check_val_every_n_epoch": 1}
    return made, build_trainer(settings, module, data)


def _check_held_out(command: str, made: Namespace) -> None:
    """Refuse a held-out set that is missing or was learned, before a folder is made and before any learning."""
    memory, data = made.model.memory, made.data
    tests = command == "test" or (command == "fit" and made.test_after_fit)
    keep_sets_apart(memory, data, command == "fit", has_learned=not memory.blank)
    if isinstance(data, ClipsDataModule) and (cue := made.model.recall_options.cue_frames) >= data.length:
        raise InputError(
            f"A cue of {cue} frames leaves nothing to predict in clips of {data.length}; lower model.cue_frames, or "
            "raise data.length."
        )
    if not isinstance(data, SequenceDataModule):
        for stage, is_needed in {"test": tests, "val": command == "validate", "predict": command == "predict"}.items():
            if is_needed:
                check_has_loader(data, stage)
                if isinstance(data, ClipsDataModule | TextDataModule):  # theirs need no setup, and may refuse
                    getattr(data, f"{stage}_dataloader")()
        return
    data.check_held_out(tests, validates := command in ("fit", "validate"))
    for name, sequences in data.scored_sets(tests, validates).items():
        try:
            memory.check_data(as_batch(one, memory.frame_shape, None, one, gaps=True) for one in sequences)
        except InputError as error:
            raise InputError(f"In the {name}: {error}") from error


def _way_past_the_end(trainer: pl.Trainer, made: Namespace, saved: SavedRun, new_data: bool) -> str | None:
    """Return what to change for a finished run to learn on, or None if it is not finished."""
    if is_finished(trainer, saved.contents):
        return "add data with --model.init_from" if made.model.learner.one_shot else "raise trainer.max_epochs to go on"
    if made.model.may_settle and saved.contents["tpc"].get("settled") and not new_data:
        return "set model.converge to false to go on"
    if assembly.has_stopped(made, saved, new_data):
        return "set stopping.patience to null to go on"
    return "raise trainer.max_time, which it has used up, to go on" if is_out_of_time(trainer, saved.contents) else None


def _note_evaluation(folder: Path, command: str, saved: SavedRun, record: dict[str, Any]) -> None:
    """Record in a new run folder which checkpoint its run scores."""
    changed, path = saved.changed_settings(record, also_new=True), Path(saved.path).absolute()
    write_json(folder / EVALUATION_FILE, {"command": command, "checkpoint": str(path), "changed": changed})


def _label(command: str, data: pl.LightningDataModule) -> str:
    return assembly.dataset_name(data).lower() + ("" if command == "fit" else f"-{command}")
