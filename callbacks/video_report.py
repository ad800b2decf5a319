"""What a run on clips reports at each validation and test: predictions as a video, and scores by the step ahead."""

from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.datamodules import ClipsDataModule
from tpc_lightning.plots.writing import write_image, write_video
from tpc_lightning.training.held_out import learned_mean
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled
from tpc_lightning.training.similarity import WINDOW, structural_similarity
from tpc_lightning.training.strategy import gather_objects

from .base import RunCallback
from .pictures import log_picture

FOLDER = "ahead"
#: The guesses, by the endings of their metrics' names.
GUESSES = {"": "the prediction", "_hold": "the cue's last frame", "_mean": "the mean frame", "_black": "a black frame"}
_SHOWN, _SIDE, _FPS = 6, 128, 5


class VideoReport(RunCallback):
    """Writes and logs `ahead/`: held-out clips above their predictions, and the error and SSIM by the step ahead.

    It also logs `frame_error`, a predicted frame's summed squared error, beside that of each baseline. It does nothing
    unless the data is a `ClipsDataModule`.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """Take the run's folder, which is by default the trainer's `default_root_dir`."""
        super().__init__(folder)
        self._scores: list[Tensor] = []
        self._shown: dict[int, Tensor] = {}

    def on_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        if first:
            self._scores, self._shown = [], {}
        data, cue = getattr(trainer, "datamodule", None), recalled["cue_frames"]
        if not (
            isinstance(data, ClipsDataModule) and recalled["offline"] and (trainer.testing or recalled["held_out"])
        ):
            return
        module: Any = trainer.lightning_module
        learned = learned_mean(module.memory, data)
        for number, truth, predicted in zip(recalled["ids"], recalled["truth"], recalled["offline"], strict=True):
            wanted, black = truth[cue:], torch.zeros_like(truth[0])
            mean = black * torch.nan if learned is None else learned.to(truth).view_as(black)
            guesses = [one.expand_as(wanted) for one in (predicted[cue:], truth[cue - 1], mean, black)]
            self._scores.append(torch.stack([_scores(guess, wanted) for guess in guesses], 1).cpu().double())
            self._shown |= {number: torch.stack([truth, predicted]).cpu()} if number < _SHOWN else {}

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._report(trainer, module, "heldout")

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._report(trainer, module, "test")

    def _report(self, trainer: pl.Trainer, module: MemoryModule, split: str) -> None:
        if trainer.sanity_checking or not isinstance(getattr(trainer, "datamodule", None), ClipsDataModule):
            return
        shares = gather_objects(trainer, (sum(self._scores), len(self._scores), self._shown))
        self._scores, self._shown = [], {}
        if not (count := sum(share[1] for share in shares)):
            return
        errors, similarities = sum(share[0] for share in shares) / count
        scores = {
            f"{split}/frame_error{ending}": float(own.mean()) for ending, own in zip(GUESSES, errors, strict=True)
        }
        module.scores.update(scores)
        module.log_dict(scores, sync_dist=True)
        if trainer.is_global_zero:
            shown = {number: clips for share in shares for number, clips in share[2].items()}
            self._write_video(trainer, module, split, torch.stack([shown[number] for number in sorted(shown)], 1))
            self._write_curves(trainer, split, errors, similarities)

    def _write_video(self, trainer: pl.Trainer, module: MemoryModule, split: str, clips: Tensor) -> None:
        """Write (2, clips, time, *frame), each in a border that is grey during the cue and white after it."""
        path, cue = self.folder(trainer) / FOLDER / f"{split}.gif", module.recall_options.cue_frames
        framed = torch.nn.functional.pad(clips.clamp(0, 1), (1, 1, 1, 1), value=1)
        framed[:, :, :cue] = torch.nn.functional.pad(clips[:, :, :cue], (1, 1, 1, 1), value=0.3)
        rows = [list(row) for row in framed]
        write_video(path, rows, rows[0], _FPS, zoom=max(1, _SIDE // max(clips.shape[-2:])), stretch=False)
        log_picture(trainer, f"recall/ahead_{split}", path, "The truth above the prediction, which has a white border")

    def _write_curves(self, trainer: pl.Trainer, split: str, errors: Tensor, similarities: Tensor) -> None:
        from tpc_lightning.plots.lines import Panel, draw_panels  # matplotlib is slow to import

        path, steps = self.folder(trainer) / FOLDER / f"{split}.png", list(range(1, errors.shape[1] + 1))
        header = [measure + ending for measure in ("frame_error", "ssim") for ending in GUESSES]
        columns = torch.cat([errors, similarities]).tolist()
        write_csv(path.with_suffix(".csv"), ["step", *header], zip(steps, *columns, strict=True))
        panels = []
        for label, values in {"a frame's summed squared error": errors, "SSIM": similarities}.items():
            curves = {name: (steps, own) for name, own in zip(GUESSES.values(), values.tolist(), strict=True)}
            panels.append(Panel(curves, "frames ahead", label, is_error=False))
        figure = draw_panels(panels)
        first, second = figure.axes  # the baselines leave a legend no room, so the first gets more, for both
        first.set_ylim(0, 1.5 * first.get_ylim()[1])
        second.legend([], [], frameon=False)
        write_image(path, figure)
        log_picture(trainer, f"recall/by_step_{split}", path)


def _scores(guess: Tensor, truth: Tensor) -> Tensor:
    """Return each frame's summed squared error, and its SSIM, which is NaN for very small pictures."""
    errors = (guess - truth).square().flatten(1).sum(1)
    is_large = min(truth.shape[-2:]) >= WINDOW
    return torch.stack(
        [errors, structural_similarity(guess.clamp(0, 1), truth, 1.0) if is_large else errors * torch.nan]
    )
