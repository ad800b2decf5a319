"""Testing the chosen weights as the last part of a fit, so that one run has all its results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import warn
from tpc_lightning.results import checkpoints
from tpc_lightning.training.internals import test_within_call
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .checkpointing import BEST_CHECKPOINT


class FinalTest(RunCallback):
    """When a fit or a lone validation ends, tests `best.ckpt` if the run keeps one, and else the last weights.

    It needs a data module, and belongs last among the callbacks.
    """

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._test(trainer, module)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.state.fn == "validate":
            self._test(trainer, module)

    def _test(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        best, path = module.progress.best, self.folder(trainer) / BEST_CHECKPOINT
        has_best = trainer.strategy.broadcast(best is not None and best.score is not None and path.is_file())
        if best and not has_best and trainer.is_global_zero:
            warn(f"There is no best checkpoint by {best.metric}, so the last weights are tested.")
        with _scores_apart(trainer, module), _weights_of(path if has_best else None, trainer, module):
            test_within_call(trainer)


@contextmanager
def _scores_apart(trainer: pl.Trainer, module: MemoryModule) -> Iterator[None]:
    """Hide the module's earlier scores within this block, since they may be those of other weights."""
    module.collect_logged()
    scores, logged, module.scores = module.scores, dict(trainer.callback_metrics), {}
    trainer.callback_metrics.clear()
    yield
    module.scores = scores | module.scores
    trainer.callback_metrics.update(logged | trainer.callback_metrics)


@contextmanager
def _weights_of(path: Path | None, trainer: pl.Trainer, module: MemoryModule) -> Iterator[None]:
    """Give the module a checkpoint's weights and epoch within this block. Rank 0 reads it, as others may not see it."""
    if path is None:
        yield
        return
    contents = trainer.strategy.broadcast(checkpoints.read(path) if trainer.is_global_zero else {})
    last = {name: value.to("cpu", copy=True) for name, value in module.state_dict().items()}, module.epochs_done
    module.load_state_dict(contents["state_dict"])
    module.epochs_done = contents["tpc"]["epochs_done"]
    yield
    module.load_state_dict(last[0])
    module.epochs_done = last[1]
