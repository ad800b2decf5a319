"""Scoring path integration, and the grid cells that it makes."""

from typing import Any

import lightning.pytorch as pl
import torch

from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.plots.grid_scores import field_counts
from tpc_lightning.plots.writing import write_array, write_image
from tpc_lightning.results.path_integration import PathIntegration, integrate_paths
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .pictures import log_picture

_UNITS_DRAWN = 16


class GridCells(RunCallback):
    """Scores path integration on new walks, and at the end writes the rate maps and their scores to `grid_cells/`.

    A validation gives `heldout/position_error` and `heldout/grid_score`, and a test gives the same under `test/`.
    It does nothing unless the data module is a `WalksDataModule`.

    Attributes:
        latest: The last result under each of those prefixes.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        super().__init__(folder)
        self.latest: dict[str, PathIntegration] = {}

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self.latest = {}

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "heldout")

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "test")

    def on_finish(self, trainer: Any, module: MemoryModule) -> None:
        for prefix, result in self.latest.items():
            if not len(best := result.best_units(_UNITS_DRAWN)):
                continue
            from tpc_lightning.plots.grid_plots import draw_grid_cells  # matplotlib is slow to import

            path = self.folder(trainer) / "grid_cells" / f"{prefix}.png"
            rows = zip(range(len(result.maps)), result.scores.tolist(), field_counts(result.maps).tolist(), strict=True)
            write_csv(path.with_suffix(".csv"), ["unit", "grid_score", "fields"], rows)
            write_array(path.with_suffix(".npy"), torch.from_numpy(result.maps))
            write_image(path, draw_grid_cells(result.maps, best, trainer.datamodule.box))
            log_picture(trainer, f"{prefix}/rate_maps", path)

    def _score(self, trainer: pl.Trainer, module: MemoryModule, prefix: str) -> None:
        data: Any = getattr(trainer, "datamodule", None)
        if hasattr(data, "walks_to_map") and not trainer.sanity_checking:
            self.latest[prefix] = result = integrate_paths(module.memory, data, data.walks_to_map(prefix))
            scores = {f"{prefix}/{name}": value for name, value in result.metrics.items()}
            module.scores.update(scores)
            module.log_dict(scores, sync_dist=True)
