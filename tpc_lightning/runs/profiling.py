"""Saving a profiler's report to a file. Lightning sends it only to its own log, which is silenced."""

from pathlib import Path

import lightning.pytorch as pl

from tpc_lightning.training.internals import profiler_of


def save_profile_in(folder: Path, trainer: pl.Trainer) -> None:
    if profiler := profiler_of(trainer):
        profiler.dirpath, profiler.filename = profiler.dirpath or str(folder), profiler.filename or "profile"


def saved_profile(trainer: pl.Trainer, command: str) -> Path | None:
    """Return the path of rank 0's profiler report, if there is one."""
    if (profiler := profiler_of(trainer)) is None:
        return None
    return min(Path(profiler.dirpath or "").glob(f"{command}-{profiler.filename}*.txt"), default=None)
