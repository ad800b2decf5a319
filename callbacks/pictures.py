"""Handing a run's pictures to W&B and to TensorBoard."""

from pathlib import Path

import lightning.pytorch as pl
import wandb
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image

from tpc_lightning.training.internals import add_encoded_image

from .tracking import active_run, log_at_epoch


def log_picture(trainer: pl.Trainer, name: str, path: Path, caption: str | None = None) -> None:
    """Log a PNG, or a GIF as a video, at the present epoch. Only rank 0 calls this."""
    if active_run(trainer):
        is_video = path.suffix == ".gif"
        media = wandb.Video(str(path), caption=caption, format="gif") if is_video else wandb.Image(str(path))
        log_at_epoch(trainer, {name: media})
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            with Image.open(path) as picture:
                epoch = getattr(trainer.lightning_module, "epochs_done", 0)
                add_encoded_image(logger.experiment, name, path.read_bytes(), picture.size, epoch)
