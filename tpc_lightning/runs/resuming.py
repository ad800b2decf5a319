"""Resuming in an earlier run's folder, without putting that run at risk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import Timer

from tpc_lightning.base.errors import DivergenceError, InputError, in_one_line, machine_fault, warn
from tpc_lightning.base.files import freeze
from tpc_lightning.base.locks import exclusively
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT, LAST_CHECKPOINT
from tpc_lightning.callbacks.run_folder import EARLIER_METRICS
from tpc_lightning.training.internals import callbacks_of

from .saved import SavedRun

# Settings of the data that leave the stored sequences as they are.
_HANDLING = ("batch_size", "shuffle", "download", "max_bytes", "test_path", "horizons")
_VALIDATION_SET = "data.init_args.validation_sequences"


def folder_of(path: Path) -> Path | None:
    """Return the run folder whose latest checkpoint this is.

    For a copy or an older checkpoint it is None, as that goes on in a new folder.
    """
    folder = path.absolute().parent.parent
    return folder if path.absolute() == folder / LAST_CHECKPOINT and (folder / "config.yaml").is_file() else None


def is_finished(trainer: pl.Trainer, saved: dict[str, Any]) -> bool:
    epochs = saved["tpc"].get("epochs_done", 0) - bool(saved.get("batches_done"))
    limits = [(epochs, trainer.max_epochs), (saved["global_step"], trainer.max_steps)]
    return any(limit is not None and 0 <= limit <= done for done, limit in limits)


def is_out_of_time(trainer: pl.Trainer, saved: dict[str, Any]) -> bool:
    """Tell whether a checkpoint's run has used up `max_time`, which counts its earlier fits too."""
    spent = saved.get("callbacks", {}).get("Timer", {}).get("time_elapsed", {}).get("train", 0)
    limits = [timer.time_remaining() for timer in callbacks_of(trainer) if isinstance(timer, Timer)]
    return any(limit is not None and limit <= spent for limit in limits)


def has_new_data(saved: SavedRun, record: dict[str, Any], data: pl.LightningDataModule) -> bool:
    """Tell whether the user has chosen other sequences to learn or to validate on.

    If they changed with no setting changed, that is refused.
    """
    changed = saved.changed_settings(record)
    chosen = "config" not in saved.contents or any(
        key == "seed_everything" or (key.startswith("data.") and key.rpartition(".")[2] not in _HANDLING)
        for key in changed
    )
    if (before := saved.contents.get("data_fingerprint")) is None or before == getattr(data, "fingerprint", None):
        return (chosen and before is None) or _VALIDATION_SET in changed
    if not chosen:
        raise InputError(
            f"The data has changed since {saved.path} was saved, so the run's curves cannot go on; put the old data "
            f"back, or start a new run on the new data with --config and --model.init_from {saved.path}."
        )
    warn(f"The settings choose other data than {saved.path} has learned; for a run of its own, use --model.init_from.")
    return True


@contextmanager
def as_only_writer(folder: Path, saved: SavedRun | None) -> Iterator[None]:
    """Lock a run's folder for this block, and refuse to go on if another fit holds it or has just saved there.

    `saved` is the folder's checkpoint, as it was read before the lock was held.
    """
    way_out = "wait for it to end, or branch off with --model.init_from"
    with exclusively(folder / ".run.lock", f"Another fit is running in {folder}; {way_out}."):
        if saved and saved.was_replaced():
            raise InputError(f"Another fit has just saved {saved.path} anew; run this command again to go on from it.")
        yield


@contextmanager
def undone_if_it_fails(folder: Path) -> Iterator[None]:
    """Restore a run's earlier files if this block fails before it saves, or if it diverges.

    Weights may have been saved while they blew up, unnoticed.
    """
    kept, last = folder / ".before-resuming", folder / LAST_CHECKPOINT
    files = [last, *(path for pattern in ("*.yaml", "*.json", "*.csv") for path in folder.glob(pattern))]
    files += filter(Path.is_file, [folder / BEST_CHECKPOINT])
    saved_at = last.stat().st_mtime_ns

    def put_back() -> None:
        (folder / EARLIER_METRICS).unlink(missing_ok=True)
        for path in files:
            (kept / path.name).replace(path)

    try:
        for path in files:
            freeze(path, kept / path.name)
        try:
            yield
        except BaseException as error:
            saved, diverged = last.stat().st_mtime_ns != saved_at, isinstance(error, DivergenceError)
            if saved and diverged:
                last.replace(last.with_name("diverged.ckpt"))
            if diverged or not saved:
                put_back()
            if diverged:
                raise DivergenceError(f"{error}\n{last} is as it was before this fit.") from error
            if not saved and machine_fault(error):
                raise InputError(f"{in_one_line(error)} The run is as it was before this fit.") from error
            raise
    finally:
        shutil.rmtree(kept, ignore_errors=True)
