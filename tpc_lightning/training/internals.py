"""Every use of what Lightning keeps to itself. `pyproject.toml` bounds its version to those that this was tested on."""

from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.profilers import PassThroughProfiler, Profiler
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher


def callbacks_of(trainer: pl.Trainer) -> list[pl.Callback]:
    """The trainer's own list, which may be added to."""
    callbacks: list[pl.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def profiler_of(trainer: pl.Trainer) -> Profiler | None:
    profiler: Profiler = trainer.profiler  # type: ignore[attr-defined]
    return None if isinstance(profiler, PassThroughProfiler) else profiler


def cluster_of(trainer: pl.Trainer) -> Any:
    return trainer._accelerator_connector.cluster_environment


def stop_requeuing(trainer: pl.Trainer) -> None:
    """Under SLURM, Lightning saves to the folder that all runs share, and any later fit loads what it finds there."""
    if isinstance(cluster := cluster_of(trainer), SLURMEnvironment):
        cluster.auto_requeue = False
    trainer._checkpoint_connector._ckpt_path, trainer._checkpoint_connector._user_managed = None, True


def swaps_loaders(trainer: pl.Trainer) -> bool:
    """Whether the trainer reloads or replaces the loaders that it was given."""
    return bool(trainer.overfit_batches or trainer.reload_dataloaders_every_n_epochs)  # type: ignore[attr-defined]


def checkpoint_being_loaded(module: pl.LightningModule) -> str | None:
    return module._trainer and module._trainer.ckpt_path and str(module._trainer.ckpt_path)  # type: ignore[return-value]


def is_sanity_check(module: pl.LightningModule) -> bool:
    """False too for a step that is called by hand, with no trainer."""
    return module._trainer is not None and module._trainer.sanity_checking


def allow_one_more_epoch(trainer: pl.Trainer) -> None:
    trainer.fit_loop.max_epochs = trainer.current_epoch + 1


def count_epochs_as_done(trainer: pl.Trainer, epochs: int) -> None:
    """At an epoch's start, move every counter of the loop on by whole epochs that were learned outside it."""
    loop, steps = trainer.fit_loop, epochs * int(trainer.num_training_batches)
    loop.epoch_progress.increment_by(epochs)
    loop.epoch_loop.batch_progress.total.increment_by(steps)
    loop.epoch_loop.manual_optimization.optim_step_progress.increment_by(steps)
    loop.epoch_loop._batches_that_stepped += steps


def validate_within_fit(trainer: pl.Trainer) -> None:
    """`trainer.validate` would end this call's callbacks, and cannot run inside another."""
    trainer.validating = True
    trainer.fit_loop.epoch_loop.val_loop.run()
    trainer.training = True


def holds_a_run(contents: dict[str, Any]) -> bool:
    """Whether Lightning can resume a fit from this checkpoint."""
    return "loops" in contents


def rewind_to_epoch_start(trainer: pl.Trainer, contents: dict[str, Any]) -> int:
    """Set a checkpoint's loop back, since from anywhere else `max_steps` makes Lightning miscount.

    Returns how many batches of the unfinished epoch have been learned already.
    """
    loop = contents["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    done = batches["current"]["processed"]
    cut_short = 0 < done < trainer.num_training_batches and not batches["is_last_batch"]
    whole = epochs["current"]["started"] - cut_short
    epochs.update({scope: dict.fromkeys(epochs[scope], whole) for scope in ("total", "current")})
    batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
    return done if cut_short else 0


def starts_from_a_copy(strategy: object) -> bool:
    """Whether a strategy forks or spawns its ranks, as in a notebook."""
    return isinstance(getattr(strategy, "launcher", None), _MultiProcessingLauncher)


class _ReportingLauncher(_MultiProcessingLauncher):
    """Lightning hands back a forked rank's tensors alone. This adds the module's `summary`."""

    def get_extra_results(self, trainer: pl.Trainer) -> dict[str, Any]:
        module: Any = trainer.lightning_module
        return super().get_extra_results(trainer) | {"summary": module.summary()}

    def _recover_results_in_main_process(self, worker_output: Any, trainer: pl.Trainer) -> None:
        module: Any = trainer.lightning_module
        module.take_over(worker_output.extra["summary"])
        super()._recover_results_in_main_process(worker_output, trainer)


class ReportingDDPStrategy(DDPStrategy):
    def _configure_launcher(self) -> None:
        super()._configure_launcher()
        if isinstance(self._launcher, _MultiProcessingLauncher):
            self._launcher = _ReportingLauncher(self, self._launcher._start_method)
