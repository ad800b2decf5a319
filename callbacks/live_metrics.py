"""The energy, the rate and the speed of a long fit, between its validations."""

import time
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.results.run_files import read_cells
from tpc_lightning.training.loaders import unpack

from .base import RunCallback
from .tracking import active_run
from .wandb_session import despite_faults

FILE = "live.csv"
_COLUMNS = ("passes", "energy", "lr", "sequences_per_second")


class LiveMetrics(RunCallback):
    """Logs `live/energy`, `live/lr` and `live/sequences_per_second` to W&B and to `live.csv`, every few batches.

    The energy and the speed are means since the row before, and the speed leaves validations out.
    """

    def __init__(self, folder: AnyPath | None = None, every_n_batches: int = 50) -> None:
        """Choose where to write, and how often.

        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            every_n_batches: The batches from one row to the next.
        """
        super().__init__(folder)
        self.every_n_batches, self._rows = check_count("every_n_batches", every_n_batches), list[list[Any]]()
        self._energies, self._sequences, self._seconds, self._since, self._passes = list[float](), 0, 0.0, 0.0, 0

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        path, self._passes, self._since = self.folder(trainer) / FILE, module.passes_done, time.perf_counter()
        earlier = read_cells(path)[1:] if trainer.is_global_zero and path.is_file() else []
        self._rows = [row for row in earlier if row[0].isdecimal() and int(row[0]) <= self._passes]
        if run := active_run(trainer):
            with despite_faults(run):
                run.define_metric("live/*", step_metric="live/passes")

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        self._since = self._since or time.perf_counter()

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._since = 0.0

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        before, self._since = self._since, time.perf_counter()
        if module.passes_done == self._passes or not trainer.is_global_zero:  # a resume skips some batches
            return
        self._passes, self._seconds = module.passes_done, self._seconds + self._since - before
        self._sequences += unpack(module.memory, batch).whole_size
        self._energies.append(module.last_energy)
        if trainer.global_step % self.every_n_batches:
            return
        energy, speed = sum(self._energies) / len(self._energies), self._sequences / self._seconds
        self._rows.append(row := [self._passes, energy, module.learner.lr, speed])
        self._energies, self._sequences, self._seconds = [], 0, 0.0
        write_csv(self.folder(trainer) / FILE, _COLUMNS, self._rows)
        if run := active_run(trainer):
            with despite_faults(run):
                run.log({f"live/{name}": value for name, value in zip(_COLUMNS, row, strict=True)})
