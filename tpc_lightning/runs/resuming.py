"""Going on in an earlier run's folder, without putting that run at risk."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import DivergenceError
from tpc_lightning.base.files import freeze
from tpc_lightning.callbacks.checkpointing import BEST_CHECKPOINT, LAST_CHECKPOINT


def folder_of(path: Path) -> Path | None:
    """The run folder whose latest checkpoint this is. A copy, or an older one, goes on in a new folder."""
    folder = path.absolute().parent.parent
    return folder if path.absolute() == folder / LAST_CHECKPOINT and (folder / "config.yaml").is_file() else None


def is_finished(trainer: pl.Trainer, saved: dict[str, Any]) -> bool:
    epochs = saved["tpc"].get("epochs_done", 0) - bool(saved.get("batches_done"))
    limits = [(epochs, trainer.max_epochs), (saved["global_step"], trainer.max_steps)]
    return any(limit is not None and 0 <= limit <= done for done, limit in limits)


@contextmanager
def undone_if_it_diverges(folder: Path) -> Iterator[None]:
    """Weights can be saved while they blow up, before that is noticed. Then the earlier files come back."""
    kept, last = folder / ".before-resuming", folder / LAST_CHECKPOINT
    files = [last, *(path for pattern in ("*.yaml", "*.json", "*.csv") for path in folder.glob(pattern))]
    files += filter(Path.is_file, [folder / BEST_CHECKPOINT])
    for path in files:
        freeze(path, kept / path.name)
    saved_at = last.stat().st_mtime_ns
    try:
        yield
    except DivergenceError as error:
        if last.stat().st_mtime_ns != saved_at:
            last.replace(last.with_name("diverged.ckpt"))
        for path in files:
            (kept / path.name).replace(path)
        raise DivergenceError(f"{error}\n{last} is as it was before this fit.") from error
    finally:
        shutil.rmtree(kept, ignore_errors=True)
