"""Every use of Lightning's private API. `pyproject.toml` bounds its version to those that this was tested on."""

import io
from collections.abc import Callable
from importlib import import_module
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.loops.fit_loop import _FitLoop
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.profilers import PassThroughProfiler, Profiler
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.trainer.states import RunningStage, TrainerFn

from .progress import Best, RunProgress


def callbacks_of(trainer: pl.Trainer) -> list[pl.Callback]:
    """Return the trainer's own list of callbacks, which may be added to."""
    callbacks: list[pl.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def put_first(trainer: pl.Trainer, kind: type[pl.Callback]) -> None:
    """Add a callback of this kind before all others, unless there is one."""
    if not any(isinstance(callback, kind) for callback in callbacks_of(trainer)):
        callbacks_of(trainer).insert(0, kind())


def profiler_of(trainer: pl.Trainer) -> Profiler | None:
    profiler: Profiler = trainer.profiler  # type: ignore[attr-defined]
    return None if isinstance(profiler, PassThroughProfiler) else profiler


def cluster_of(trainer: pl.Trainer) -> Any:
    return trainer._accelerator_connector.cluster_environment


def stop_requeuing(trainer: pl.Trainer) -> None:
    """Turn off Lightning's own requeuing and resuming under SLURM.

    It saves to the folder that all runs share, and any later fit loads what it finds there.
    """
    if isinstance(cluster := cluster_of(trainer), SLURMEnvironment):
        cluster.auto_requeue = False
    trainer._checkpoint_connector._ckpt_path, trainer._checkpoint_connector._user_managed = None, True


def swaps_loaders(trainer: pl.Trainer) -> bool:
    """Tell whether the trainer reloads or replaces the loaders that it was given."""
    return bool(trainer.overfit_batches or trainer.reload_dataloaders_every_n_epochs)  # type: ignore[attr-defined]


def checkpoint_being_loaded(module: pl.LightningModule) -> str | None:
    return module._trainer and module._trainer.ckpt_path and str(module._trainer.ckpt_path)  # type: ignore[return-value]


def trainer_of(module: pl.LightningModule) -> pl.Trainer | None:
    """Return the module's trainer, or None for a module that is called by hand."""
    return module._trainer


def is_sanity_check(module: pl.LightningModule) -> bool:
    """Tell whether Lightning's sanity check is running. False for a step that is called by hand, with no trainer."""
    return module._trainer is not None and module._trainer.sanity_checking


def allow_one_more_epoch(trainer: pl.Trainer) -> None:
    trainer.fit_loop.max_epochs = trainer.current_epoch + 1


def count_epochs_as_done(trainer: pl.Trainer, epochs: int) -> None:
    """Advance every loop counter by whole epochs that were learned outside the loop. Call it at an epoch's start."""
    loop, steps = trainer.fit_loop, epochs * int(trainer.num_training_batches)
    loop.epoch_progress.increment_by(epochs)
    loop.epoch_loop.batch_progress.total.increment_by(steps)
    loop.epoch_loop.manual_optimization.optim_step_progress.increment_by(steps)
    loop.epoch_loop._batches_that_stepped += steps


def restart_train_loader(trainer: pl.Trainer) -> None:
    """Restart the training loader from its first batch. Call it at the start of a fit's first epoch."""
    iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]


def validate_within_fit(trainer: pl.Trainer) -> None:
    """Run the validation loop inside a fit.

    `trainer.validate` would end this call's callbacks, and cannot run inside another.
    """
    trainer.validating = True
    trainer.fit_loop.epoch_loop.val_loop.run()
    trainer.training = True


def test_within_call(trainer: pl.Trainer) -> None:
    """Run the test loop on the data module, before a fit's or a validation's callbacks are ended."""
    state, data = trainer.state, trainer.datamodule  # type: ignore[attr-defined]
    before, verbose = (state.fn, state.stage), trainer.test_loop.verbose
    state.fn, state.stage, trainer.test_loop.verbose = TrainerFn.TESTING, RunningStage.TESTING, False
    try:
        data.setup("test")
        trainer.test_loop.run()
        trainer.test_loop.teardown()
    finally:
        (state.fn, state.stage), trainer.test_loop.verbose = before, verbose


def add_encoded_image(writer: Any, name: str, encoded: bytes, size: tuple[int, int], step: int) -> None:
    """Give a `TensorBoardLogger`'s writer a PNG or a GIF as it is. Its own `add_video` would need moviepy."""
    summary = import_module(
        f"{type(writer).__module__.rpartition('.')[0]}.summary"
    ).Summary  # torch's or tensorboardX's
    image = summary.Image(width=size[0], height=size[1], colorspace=3, encoded_image_string=encoded)
    writer._get_file_writer().add_summary(summary(value=[summary.Value(tag=name, image=image)]), step)
    writer.flush()  # the last pictures come after Lightning has finalized its loggers


def holds_a_run(contents: dict[str, Any]) -> bool:
    """Tell whether Lightning can resume a fit from this checkpoint."""
    return "loops" in contents


def rewind_to_epoch_start(trainer: pl.Trainer, contents: dict[str, Any], epoch_is_open: bool = False) -> int:
    """Rewind a checkpoint to an epoch's start. From anywhere else Lightning miscounts, and repeats or misses batches.

    With `epoch_is_open`, an epoch counts as unfinished even after its last batch, so that a resume validates it.
    Returns how many batches of the unfinished epoch have been learned already.
    """
    loop = contents["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    done = batches["current"]["processed"]
    cut_short = done > 0 and (epoch_is_open or (done < trainer.num_training_batches and not batches["is_last_batch"]))
    whole, earlier = epochs["current"]["started"] - cut_short, batches["total"]["processed"] - done * cut_short
    epochs.update({scope: dict.fromkeys(epochs[scope], whole) for scope in ("total", "current")})
    batches.update(current=dict.fromkeys(batches["current"], 0), total=dict.fromkeys(batches["total"], earlier))
    batches["is_last_batch"] = False
    validated = loop["epoch_loop.val_loop.batch_progress"]
    validated.update(current=dict.fromkeys(validated["current"], 0), is_last_batch=False)
    return done if cut_short else 0


def stops_early(trainer: pl.Trainer) -> bool:
    """Tell whether a callback has asked the fit to stop, and `min_epochs` and `min_steps` let it."""
    return trainer.should_stop and trainer.fit_loop._can_stop_early


def has_resumable_loader(contents: dict[str, Any]) -> bool:
    """Tell whether a checkpoint holds the training loader's own place in its epoch."""
    return "combined_loader" in contents["loops"]["fit_loop"]["state_dict"]


def skip_validations_while(trainer: pl.Trainer, condition: Callable[[], bool]) -> None:
    loop: Any = trainer.fit_loop.epoch_loop
    is_due = type(loop)._should_check_val_fx
    loop._should_check_val_fx = lambda *args: not condition() and is_due(loop, *args)


class _LoopWithNoEpochs(_FitLoop):
    skip, done = False, True


def end_without_learning(trainer: pl.Trainer) -> None:
    """Make a fit call its start and end hooks, which Lightning skips if it has no epoch left."""
    trainer.fit_loop.__class__ = _LoopWithNoEpochs


def averaged_module(callback: WeightAveraging) -> tuple[Any, bool]:
    """Return the copy of the module that holds the averages, and whether it has taken in any weights yet."""
    average = callback._average_model
    assert average is not None
    return average.module, bool(average.n_averaged)


def starts_from_a_copy(strategy: object) -> bool:
    """Tell whether a strategy forks or spawns its ranks, as in a notebook."""
    return isinstance(getattr(strategy, "launcher", None), _MultiProcessingLauncher)


class _ReportingLauncher(_MultiProcessingLauncher):
    """A launcher that hands back the module's `summary` from a forked rank. Lightning's hands back only tensors."""

    def get_extra_results(self, trainer: pl.Trainer) -> dict[str, Any]:
        module: Any = trainer.lightning_module
        # As bytes, since the queue would hand over a tensor as memory that ends with this process.
        torch.save(module.summary(), summary := io.BytesIO())
        return super().get_extra_results(trainer) | {"summary": summary.getvalue()}

    def _recover_results_in_main_process(self, worker_output: Any, trainer: pl.Trainer) -> None:
        module: Any = trainer.lightning_module
        with torch.serialization.safe_globals([RunProgress, Best]):
            module.take_over(torch.load(io.BytesIO(worker_output.extra["summary"]), weights_only=True))
        super()._recover_results_in_main_process(worker_output, trainer)


class ReportingDDPStrategy(DDPStrategy):
    def _configure_launcher(self) -> None:
        super()._configure_launcher()
        if isinstance(self._launcher, _MultiProcessingLauncher):
            self._launcher = _ReportingLauncher(self, self._launcher._start_method)
