"""A run's own record: its config, its curves and its final metrics."""

import math
from contextlib import suppress
from typing import Any

import lightning.pytorch as pl
import yaml

from tpc_lightning.base.files import AnyPath, write_csv, write_json, write_records, write_text
from tpc_lightning.media.writing import write_image
from tpc_lightning.results.run_files import read_history
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback

EARLIER_METRICS = "metrics.earlier.json"


class RunFolder(RunCallback):
    """Writes `config.yaml` first, `metrics.csv` at each validation, and `metrics.json` only on success."""

    def __init__(self, folder: AnyPath | None = None, config: dict[str, Any] | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            config: Plain values that repeat the run. They also go into its checkpoints.
        """
        super().__init__(folder)
        self.config = config
        self._rows: list[dict[str, Any]] = []

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._rows = []
        if trainer.is_global_zero and not (self.folder(trainer) / "config.yaml").exists():
            self._write_config(trainer)

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._resume(trainer, module)

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.state.fn == "validate":
            self._resume(trainer, module)

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if self.config is not None:
            contents["config"] = self.config
        contents["data_fingerprint"] = getattr(getattr(trainer, "datamodule", None), "fingerprint", None)
        if trainer.is_global_zero:
            # Only now does a resumed fit outdate what the folder says of the earlier one.
            with suppress(FileNotFoundError):
                (self.folder(trainer) / "metrics.json").replace(self.folder(trainer) / EARLIER_METRICS)
            self._write_config(trainer)

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        if trainer.is_global_zero:
            self._rows.append(module.status)
            write_records(self.folder(trainer) / "metrics.csv", self._rows)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        energy = module.progress.energy_curve if trainer.state.fn == "fit" else []
        if energy:
            write_csv(self.folder(trainer) / "energy.csv", ["passes_before", "energy"], energy)
        if len(self._rows) > 1 or (self._rows and len(energy) > 1):
            from tpc_lightning.media.plots import draw_errors, rounding_floor  # matplotlib is slow to import

            epochs = [float(row["epoch"]) for row in self._rows]
            names = [name for name in self._rows[-1] if "/mse_" in name]
            curves = {name: (epochs, [row.get(name, math.nan) for row in self._rows]) for name in names}
            floor = rounding_floor(module.score("val/mse_copy"), module.memory.dtype)
            by_pass = ([passes for passes, _ in energy], [value for _, value in energy]) if len(energy) > 1 else None
            write_image(self.folder(trainer) / "curves.png", draw_errors(curves, "epoch", floor, by_pass))
        if module.learner.path:
            write_json(self.folder(trainer) / "run.json", module.facts)
        write_json(self.folder(trainer) / "metrics.json", module.status)
        (self.folder(trainer) / EARLIER_METRICS).unlink(missing_ok=True)

    def _write_config(self, trainer: pl.Trainer) -> None:
        if self.config is not None:
            write_text(
                self.folder(trainer) / "config.yaml",
                yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True),
            )

    def _resume(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        """Keep the rows up to the checkpoint that the run goes on from."""
        if trainer.is_global_zero and module.epochs_done:
            last = module.epochs_done - (trainer.state.fn == "validate")
            self._rows = [row for row in read_history(self.folder(trainer)) if row["epoch"] <= last]
