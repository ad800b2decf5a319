"""A run's own record: its config, its curves and its final metrics."""

import math
from contextlib import suppress
from typing import Any

import lightning.pytorch as pl
import yaml

from tpc_lightning.base.files import AnyPath, write_csv, write_json, write_records, write_text
from tpc_lightning.plots.writing import write_image
from tpc_lightning.results.run_files import read_history, read_metrics
from tpc_lightning.results.stored_settings import is_plain
from tpc_lightning.training.module import MemoryModule

from .base import RowCallback

EARLIER_METRICS = "metrics.earlier.json"


class RunFolder(RowCallback):
    """Writes `config.yaml` first, `metrics.csv` at each validation, and `metrics.json` only on success.

    In `metrics.json`, a value that is not finite is null. Once a resumed fit has saved newer weights, and until it
    succeeds, the old file is `metrics.earlier.json`.

    `metrics.csv` may be opened in a spreadsheet and saved again, and a column of your own stays in
    `metrics.edited.csv`. If a resume cannot read either file, it says so, keeps the file as `metrics.damaged.csv` or
    `.json`, and goes on with what it could read.
    """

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
        super().setup(trainer, module, stage)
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
            for key in ("hyper_parameters", "datamodule_hyper_parameters"):  # they may hold objects, such as the memory
                if key in contents:
                    contents[key] = {name: value for name, value in contents[key].items() if is_plain(value)}
        contents["data_fingerprint"] = getattr(getattr(trainer, "datamodule", None), "fingerprint", None)
        if trainer.is_global_zero:
            # Only now does a resumed fit outdate what the folder says of the earlier one.
            with suppress(FileNotFoundError):
                (self.folder(trainer) / "metrics.json").replace(self.folder(trainer) / EARLIER_METRICS)
            self._write_config(trainer)

    def on_row(self, trainer: pl.Trainer, epoch: int, values: dict[str, float], is_new: bool) -> None:
        if is_new and not (
            self._rows and all(self._rows[-1].get(name) == values[name] for name in ("epoch", "passes"))
        ):
            self._rows.append({})
        for row in [row for row in self._rows if row.get("epoch", epoch) == epoch][-1:]:
            row.update(values)
        write_records(self.folder(trainer) / "metrics.csv", self._rows)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        energy = module.progress.energy_curve if trainer.state.fn == "fit" else []
        if energy:
            write_csv(self.folder(trainer) / "energy.csv", ["passes_before", "energy"], energy)
        if len(self._rows) > 1 or (self._rows and len(energy) > 1):
            from .curves import draw_run_curves  # matplotlib is slow to import

            write_image(self.folder(trainer) / "curves.png", draw_run_curves(self._rows, energy, module))
        if module.learner.path:
            write_json(self.folder(trainer) / "run.json", module.facts)
        # A finished fit that is only evaluated here keeps what it alone could measure, such as its energy.
        earlier = read_metrics(self.folder(trainer), mend=False) if trainer.state.fn == "validate" else None
        kept = earlier if earlier and earlier["epoch"] == module.epochs_done else {}
        write_json(self.folder(trainer) / "metrics.json", kept | module.results)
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
            rows = read_history(self.folder(trainer), own=module.progress.logged_names)
            done = module.epochs_done, module.passes_done or math.inf  # a checkpoint may lie within an epoch
            self._rows = [row for row in rows if (row["epoch"], row.get("passes", 0)) <= done]
