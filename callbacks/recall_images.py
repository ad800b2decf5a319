"""Pictures of the truth above its online and offline recall."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import wandb
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.files import AnyPath
from tpc_lightning.media.pixels import channels_first, is_picture
from tpc_lightning.media.sheets import draw_sheet
from tpc_lightning.media.writing import write_image, write_video
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled
from tpc_lightning.training.strategy import gather_objects

from .base import RunCallback
from .tracking import active_run, log_at_epoch

_ROWS = ("truth", "online", "offline")
_VIDEO_SIDE, _VIDEO_FRAMES = 84, 1000


class RecallImages(RunCallback):
    """A sheet at each validation and a GIF at the end, in `recall/` and in W&B if a run is open.

    Attributes:
        last_sheet: The path of the latest sheet.
    """

    def __init__(self, folder: AnyPath | None = None, sequences: int = 4) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            sequences: How many to show of each loader. It rises to the number of ranks, so that each has one.
        """
        super().__init__(folder)
        self.sequences = check_count("sequences", sequences)
        self.last_sheet: Path | None = None
        self._kept: list[tuple[tuple[int, int], list[Tensor]]] = []
        self._rows: dict[str, list[Tensor]] = {}

    def on_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        self._kept = [] if first else self._kept
        wanted, loader = max(self.sequences, trainer.world_size), recalled["loader"]
        for at, *versions in zip(
            recalled["ids"], recalled["truth"], recalled["online"], recalled["offline"], strict=True
        ):
            if at < wanted and sum(place[0] == loader for place, _ in self._kept) < wanted:
                # A copy, as a view would drag its whole batch along to rank 0.
                self._kept.append(((loader, at), [one.to("cpu", copy=trainer.world_size > 1) for one in versions]))

    def on_predict_batch_end(
        self,
        trainer: pl.Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.on_recall(trainer, outputs, batch_idx == dataloader_idx == 0)

    def on_predict_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.on_recalls_end(trainer, module, "predict")

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        kept = sorted((one for share in gather_objects(trainer, self._kept) for one in share), key=lambda one: one[0])
        self._kept = []
        if trainer.is_global_zero and kept:
            self._rows = {label: [versions[row] for _, versions in kept] for row, label in enumerate(_ROWS)}
            self.last_sheet = self.folder(trainer) / "recall" / f"{stage}-epoch-{module.epochs_done:05d}.png"
            write_image(self.last_sheet, draw_sheet(self._rows, module.memory.preprocessing.get("columns")))
            if active_run(trainer):
                log_at_epoch(trainer, {"recall/sheet": wandb.Image(str(self.last_sheet))})

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        rows, self._rows = self._rows, {}
        if rows and self.last_sheet and is_picture(module.memory.frame_shape):
            path, side = self.last_sheet.with_suffix(".gif"), max(channels_first(rows["truth"][0]).shape[2:])
            fps = module.memory.preprocessing.get("fps")
            write_video(
                path,
                [[one[:_VIDEO_FRAMES] for one in row] for row in rows.values()],
                rows["truth"],
                fps,
                zoom=max(1, _VIDEO_SIDE // side),
            )
            if active_run(trainer):
                video = wandb.Video(str(path), caption="From the top: " + ", ".join(_ROWS), format="gif")
                log_at_epoch(trainer, {"recall/video": video})
