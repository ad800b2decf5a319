"""What a run logs to W&B, against the epoch."""

import os
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import wandb
from lightning.pytorch.loggers import WandbLogger

from tpc_lightning.base.errors import in_one_line
from tpc_lightning.base.files import AnyPath, freeze
from tpc_lightning.training.metric_names import is_built_in
from tpc_lightning.training.module import MemoryModule

from .base import RowCallback
from .checkpointing import LAST_CHECKPOINT
from .stop_request import Interrupted
from .wandb_session import WandbSettings, close_run, despite_faults, logged_in, open_run, tracking_mode

__all__ = ["WandbRun", "WandbSettings", "active_run", "log_at_epoch", "logged_in", "open_run", "tracking_mode"]

# The wait for a checkpoint's upload allows for a link this slow.
_BYTES_A_SECOND = 500_000
_GROUPS = ("train/", "val/", "heldout/", "test/", "recall/", "forecast/", "learned/")


def active_run(trainer: pl.Trainer) -> wandb.Run | None:
    """Return the W&B run to log to, if this is rank 0 and there is one."""
    if not trainer.is_global_zero:
        return None
    return next((logger.experiment for logger in trainer.loggers if isinstance(logger, WandbLogger)), wandb.run)


def log_at_epoch(trainer: pl.Trainer, values: Mapping[str, Any], epoch: int | None = None) -> None:
    """Log values to W&B against the epoch.

    They get no step: W&B holds a row with one back until the next comes, and drops a row at an earlier one.
    """
    if (run := active_run(trainer)) is not None:
        with despite_faults(run):
            run.log(
                {**values, "epoch": getattr(trainer.lightning_module, "epochs_done", 0) if epoch is None else epoch}
            )


def log_failure(run: wandb.Run, error: BaseException) -> None:
    with despite_faults(run):
        run.summary["error"] = in_one_line(error)
        run.write_logs("".join(traceback.format_exception(error)))


def log_report(
    folder: Path,
    settings: WandbSettings,
    config: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    picture: Path,
    **others: Path,
) -> None:
    """Log a W&B run that holds one table, its picture, and any other pictures by name."""
    columns: list[Any] = list(dict.fromkeys(key for row in rows for key in row))
    table = wandb.Table(columns, [[row.get(key) for key in columns] for row in rows], allow_mixed_types=True)
    with _staging_in(folder):
        run = open_run(folder, settings, config)
        pictures = {name: wandb.Image(str(path)) for name, path in {"figure": picture, **others}.items()}
        with despite_faults(run):
            run.log({"table": table, **pictures})
        close_run(run)


@contextmanager
def _staging_in(folder: Path) -> Iterator[None]:
    """Make W&B stage its files in `folder` within this block, unless WANDB_DATA_DIR is set.

    W&B copies a table to a folder in the user's home, which would part it from a run that stays on disk.
    """
    given = os.environ.get("WANDB_DATA_DIR")
    os.environ["WANDB_DATA_DIR"] = given or str(folder.absolute() / "wandb" / "staging")
    try:
        yield
    finally:
        if given is None:
            del os.environ["WANDB_DATA_DIR"]


class WandbRun(RowCallback):
    """Logs the config, the curves, a summary and the final checkpoint. An open run is joined, and left open.

    Each row is handed to W&B's client when it is made, and the client sends what it has every 15 seconds. In the
    summary, a long curve of the error by position is cut into 1,000 stretches, and each gives its position with the
    largest error of online recall.
    """

    def __init__(
        self,
        folder: AnyPath | None = None,
        settings: WandbSettings | None = None,
        config: dict[str, Any] | None = None,
        run_id: str | None = None,
        *,
        announce: bool = False,
    ) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            settings: The project, entity, name, group and tags.
            config: What to record as the run's config.
            run_id: A W&B run to go on in.
            announce: Print whether the run is sent live, with its link, or why it is not.
        """
        super().__init__(folder)
        self.settings, self.config, self.run_id = settings or WandbSettings(), config or {}, run_id
        self.announce = announce
        self.run: wandb.Run | None = None
        self._on_epoch_axis: set[str] = set()

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        super().setup(trainer, module, stage)
        self._on_epoch_axis = set()
        if not trainer.is_global_zero:
            return
        if (run := active_run(trainer)) is None:
            run = self.run = open_run(self.folder(trainer), self.settings, self.config, self.run_id, self.announce)
        else:
            run.config.update(self.config, allow_val_change=True)
        for pattern in (*(f"{group}*" for group in _GROUPS), "passes", "seconds"):
            run.define_metric(pattern, step_metric="epoch")
        if run.resumed and "error" in run.summary.keys():  # noqa: SIM118  (it is no dict)
            del run.summary["error"]

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if (run := active_run(trainer)) is not None:
            contents["wandb_id"] = run.id
            contents["wandb"] = {"project": run.project, "entity": run.entity, "name": run.name, "group": run.group}

    def on_row(self, trainer: pl.Trainer, epoch: int, values: dict[str, float], is_new: bool) -> None:
        if (run := active_run(trainer)) is not None:
            users_own = {name for name in values if not (is_built_in(name) or name.startswith(_GROUPS))}
            with despite_faults(run):
                for name in users_own - self._on_epoch_axis:
                    run.define_metric(name, step_metric="epoch")
            self._on_epoch_axis |= users_own
        log_at_epoch(trainer, values, epoch)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        if (run := active_run(trainer)) is None:
            return
        last = self.folder(trainer) / LAST_CHECKPOINT
        with despite_faults(run):
            run.summary.update(module.results | module.facts)
            if trainer.state.fn == "fit" and last.is_file() and not run.disabled:
                self._log_checkpoint(run, last, module.epochs_done)
        self._close(0)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        if self.run is not None and isinstance(exception, Interrupted):
            with despite_faults(self.run):
                self.run.mark_preempting()
            self._close(128 + exception.number)
        elif self.run is not None:
            log_failure(self.run, exception)
            self._close(1)

    def _log_checkpoint(self, run: wandb.Run, last: Path, epoch: int) -> None:
        # A run on disk reads its artifact only when synced, by when a resumed fit may have replaced last.ckpt.
        frozen = Path(run.dir).parent / f"epoch-{epoch}.ckpt"
        freeze(last, frozen)
        artifact = wandb.Artifact(f"memory-{run.id}", type="model")
        artifact.add_file(str(frozen.absolute()), name=last.name, skip_cache=True, policy="immutable")
        run.log_artifact(artifact)
        if run is self.run and not run.offline:
            with suppress(Exception):  # closing the run waits a little longer, and reports any failure
                artifact.wait(1 + frozen.stat().st_size // _BYTES_A_SECOND)

    def _close(self, exit_code: int) -> None:
        run, self.run = self.run, None
        if run is not None:
            close_run(run, exit_code)
