"""The W&B run: opening it without a prompt, logging against the epoch, and closing it."""

import netrc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import lightning.pytorch as pl
import wandb
from lightning.pytorch.loggers import WandbLogger

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import AnyPath, freeze, make_folder
from tpc_lightning.training.internals import callbacks_of
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .checkpointing import LAST_CHECKPOINT


@dataclass
class WandbSettings:
    """Where a run goes in W&B. What is null comes from W&B's own variables, such as WANDB_PROJECT.

    Args:
        project: By default tpc_lightning.
        entity: A user or a team.
        name: By default the name of the run's folder.
        group: For runs that belong together.
        tags: Labels to filter by.
    """

    project: str | None = None
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: list[str] | None = None


def logged_in() -> bool:
    """Whether there are credentials. It asks no server."""
    settings = wandb.setup().settings
    if settings.api_key or settings.identity_token_file:
        return True
    for file in [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            if urlsplit(settings.base_url).netloc in netrc.netrc(Path(file).expanduser()).hosts:
                return True
    return False


def tracking_mode() -> Any:
    """WANDB_MODE, or `wandb offline`, wins. Otherwise online only for a user who is logged in."""
    chosen = os.environ.get("WANDB_MODE") or wandb.setup().settings.mode
    return "offline" if chosen == "online" and not logged_in() else chosen


def open_run(folder: Path, settings: WandbSettings, config: Mapping[str, Any], run_id: str | None = None) -> wandb.Run:
    defaults = {"project": "tpc_lightning", "name": folder.name}
    options = asdict(settings)
    for key, default in defaults.items():
        options[key] = options[key] or os.environ.get(f"WANDB_{key.upper()}") or default

    def start(mode: Any) -> wandb.Run:
        return wandb.init(
            dir=make_folder(folder).absolute(), config=dict(config), id=run_id, mode=mode, **options,
            resume="allow" if run_id and mode == "online" else None,
            settings=wandb.Settings(silent=True, console="off"),
        )  # fmt: skip

    try:
        try:
            return start(tracking_mode())
        except wandb.errors.CommError as error:
            warn(f"W&B cannot be reached, so this run is kept offline for `wandb sync` ({error}).")
            return start("offline")
    except (wandb.errors.UsageError, ValueError) as error:
        raise InputError(f"W&B refuses its settings: {' '.join(str(error).split())}") from error


def active_run(trainer: pl.Trainer) -> wandb.Run | None:
    """The run to log to, if this is rank 0 and there is one."""
    if not trainer.is_global_zero:
        return None
    return next((logger.experiment for logger in trainer.loggers if isinstance(logger, WandbLogger)), wandb.run)


def log_at_epoch(trainer: pl.Trainer, values: Mapping[str, Any]) -> None:
    if (run := active_run(trainer)) is None:
        return
    epoch = getattr(trainer.lightning_module, "epochs_done", 0)
    # W&B drops what is logged at an earlier step, so the steps of a run that others log to are left alone.
    own = any(isinstance(callback, WandbRun) and callback.run is run for callback in callbacks_of(trainer))
    run.log({**values, "epoch": epoch}, step=epoch if own else None)


def log_report(
    folder: Path,
    settings: WandbSettings,
    config: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    picture: Path,
    **others: Path,
) -> None:
    """A run that holds one table, its picture, and any other pictures by name."""
    columns: list[Any] = list(dict.fromkeys(key for row in rows for key in row))
    table = wandb.Table(columns, [[row.get(key) for key in columns] for row in rows], allow_mixed_types=True)
    with _staging_in(folder):
        run = open_run(folder, settings, config)
        pictures = {name: wandb.Image(str(path)) for name, path in {"figure": picture, **others}.items()}
        run.log({"table": table, **pictures})
        run.finish()


@contextmanager
def _staging_in(folder: Path) -> Iterator[None]:
    """W&B copies a table to a folder in the user's home, where an offline run would be parted from it."""
    given = os.environ.get("WANDB_DATA_DIR")
    os.environ["WANDB_DATA_DIR"] = given or str(folder.absolute() / "wandb" / "staging")
    try:
        yield
    finally:
        if given is None:
            del os.environ["WANDB_DATA_DIR"]


class WandbRun(RunCallback):
    """Logs the config, the curves, a summary and the final checkpoint. An open run is joined, and left open."""

    def __init__(
        self,
        folder: AnyPath | None = None,
        settings: WandbSettings | None = None,
        config: dict[str, Any] | None = None,
        run_id: str | None = None,
    ) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            settings: The project, entity, name, group and tags.
            config: What to record as the run's config.
            run_id: A W&B run to go on in.
        """
        super().__init__(folder)
        self.settings, self.config, self.run_id = settings or WandbSettings(), config or {}, run_id
        self.run: wandb.Run | None = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if not trainer.is_global_zero:
            return
        if (run := active_run(trainer)) is None:
            run = self.run = open_run(self.folder(trainer), self.settings, self.config, self.run_id)
        else:
            run.config.update(self.config, allow_val_change=True)
        for pattern in ("train/*", "val/*", "test/*", "passes", "seconds"):
            run.define_metric(pattern, step_metric="epoch")

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if (run := active_run(trainer)) is not None:
            contents["wandb_id"] = run.id

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        log_at_epoch(trainer, module.status)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        if (run := active_run(trainer)) is None:
            return
        run.summary.update(module.status | module.facts)
        last = self.folder(trainer) / LAST_CHECKPOINT
        if trainer.state.fn == "fit" and last.is_file() and not run.disabled:
            # An offline run reads its artifact only when synced, by when a resumed fit may have replaced last.ckpt.
            frozen = Path(run.dir).parent / f"epoch-{module.epochs_done}.ckpt"
            freeze(last, frozen)
            artifact = wandb.Artifact(f"memory-{run.id}", type="model")
            artifact.add_file(str(frozen.absolute()), name=last.name, skip_cache=True, policy="immutable")
            run.log_artifact(artifact)
        self._close(0)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        self._close(1)

    def _close(self, exit_code: int) -> None:
        if self.run is not None:
            self.run.finish(exit_code)
            self.run = None
