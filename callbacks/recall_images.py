"""Pictures of the truth above its online and offline recall."""

import math
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.files import AnyPath
from tpc_lightning.plots.sheets import column_labels, draw_sheet
from tpc_lightning.plots.writing import FURTHER_FORMATS, further_formats, write_image, write_lines, write_video
from tpc_lightning.reading.pixels import channels_first, is_picture
from tpc_lightning.reading.timeline import Timeline
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled, recalls_in
from tpc_lightning.training.strategy import gather_objects

from .base import SetCallback
from .pictures import log_picture

_ROWS = ("truth", "online", "offline")
_VIDEO_SIDE, _VIDEO_FRAMES = 84, 1000
_SHEETS_A_FIT, _SHEETS_KEPT = 16, 30
_LINES_OF_TEXT = 40


class RecallImages(SetCallback):
    """Draws recall sheets over the fit, and a GIF of the last validation, to `recall/`, W&B and TensorBoard.

    About 20 validations get a sheet, and however often a run is resumed, it keeps at most 30 of each set. The GIF has
    up to 1,000 frames.

    Attributes:
        last_sheet: The path of the latest sheet.
    """

    def __init__(self, folder: AnyPath | None = None, sequences: int = 4, *, split: str | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            sequences: How many to show of each loader. It rises to the number of ranks, so that each has one.
            split: heldout for the validation set, or test for a test that ends a fit. By default, the call's own set.
        """
        super().__init__(folder, split)
        further_formats()  # a wrong one is refused before the run, and not at its first picture
        self.sequences = check_count("sequences", sequences)
        self.last_sheet: Path | None = None
        self._kept: list[tuple[tuple[int, int], list[Tensor]]] = []
        self._rows: dict[str, list[Tensor]] = {}
        self._drawn_at, self._undrawn = 0, False
        self._stored: int | None = None

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._drawn_at, self._stored = module.epochs_done if self._stored is None else self._stored, None

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        contents.setdefault("sheet_epochs", {})[self.prefix] = self._drawn_at

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        self._stored = contents.get("sheet_epochs", {}).get(self.prefix)

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        if not module.skips_stored:
            self._rows = {}  # they hold the last validation's whole recall in memory

    def on_set_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        self._kept = [] if first else self._kept
        module: Any = trainer.lightning_module
        lines = _LINES_OF_TEXT if module.memory.preprocessing.get("alphabet") else 0
        wanted, loader = max(self.sequences, trainer.world_size, lines), recalled["loader"]
        for at, *versions in zip(recalled["ids"], recalled["truth"], *recalls_in(recalled).values(), strict=True):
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

    def on_set_end(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        kept = sorted((one for share in gather_objects(trainer, self._kept) for one in share), key=lambda one: one[0])
        self._kept = []
        if trainer.is_global_zero and kept:
            labels = _ROWS[: len(kept[0][1])]
            self._rows = {label: [versions[row] for _, versions in kept] for row, label in enumerate(labels)}
            self._undrawn = trainer.state.fn == "fit" and not self._is_due(trainer, module.epochs_done)
            if not self._undrawn:
                self._draw(trainer, module)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        if self._undrawn and self._rows:
            self._draw(trainer, module)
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
            log_picture(trainer, self.named("recall/video", "_"), path, "From the top: " + ", ".join(rows))

    def _is_due(self, trainer: pl.Trainer, epoch: int) -> bool:
        """Tell whether a sheet is due at this epoch.

        The gaps double at first, since a fit may stop long before its last epoch, and then stay even.
        """
        planned = trainer.estimated_stepping_batches / max(trainer.num_training_batches, 1)
        return epoch - self._drawn_at >= min(self._drawn_at, planned / _SHEETS_A_FIT if planned > 0 else math.inf)

    def _draw(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        self._drawn_at, self._undrawn = module.epochs_done, False
        self.last_sheet = sheet_path(self.folder(trainer), self.prefix, module.epochs_done)
        settings, cue_frames = module.memory.preprocessing, module.recall_options.cue_frames
        alphabet, timeline = settings.get("alphabet"), Timeline.of_run(settings)
        sheet = draw_sheet(
            self._rows, column_labels(settings), alphabet=alphabet, cue_frames=cue_frames, timeline=timeline
        )
        write_image(self.last_sheet, sheet)
        if alphabet and "offline" in self._rows:
            write_lines(self.last_sheet.with_suffix(".txt"), self._rows["offline"], alphabet)
        _thin_out(self.last_sheet, self.prefix)
        log_picture(trainer, self.named("recall/sheet", "_"), self.last_sheet)


def sheet_path(folder: Path, stage: str, epoch: int) -> Path:
    return folder / "recall" / f"{stage}-epoch-{epoch:05d}.png"


def _thin_out(latest: Path, stage: str) -> None:
    """Delete the sheets that lie closest between their neighbours, once a run that is often resumed has too many."""
    named = {path.stem.rpartition("-")[2]: path for path in latest.parent.glob(f"{stage}-epoch-*.png")}
    sheets = sorted((int(number), path) for number, path in named.items() if number.isdigit())
    while len(sheets) > _SHEETS_KEPT:
        inner = (at for at in range(1, len(sheets) - 1) if sheets[at][1] != latest)
        _, path = sheets.pop(min(inner, key=lambda at: sheets[at + 1][0] - sheets[at - 1][0]))
        path.unlink()
        for name in ("gif", "txt", *FURTHER_FORMATS):
            path.with_suffix(f".{name}").unlink(missing_ok=True)
