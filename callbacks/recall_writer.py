"""Writing the recalls of `predict` to files."""

from typing import Any

import lightning.pytorch as pl

from tpc_lightning.plots.writing import write_array, write_lines, write_table
from tpc_lightning.training.strategy import gather_objects

from .base import RunCallback


class RecallWriter(RunCallback):
    """Writes each sequence's recall to `recall/NUMBER-MODE.npy`, a table's also as CSV, and text as text.

    The names of a second loader's end in `-loader1`, and so on.
    """

    def on_predict_batch_end(
        self,
        trainer: pl.Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        own: dict[str, list[Any]] = {}
        suffix = f"-loader{dataloader_idx}" if dataloader_idx else ""
        for mode in ("online", "offline"):
            for at, frames in zip(outputs["ids"], outputs[mode], strict=True):
                own.setdefault(f"{at:05d}-{mode}{suffix}", []).append(frames.to("cpu", copy=True))
        shares = gather_objects(trainer, own)
        for name, members in [item for share in shares for item in share.items()] if trainer.is_global_zero else []:
            path = self.folder(trainer) / "recall" / f"{name}.npy"
            write_array(path, members if module.memory.members else members[0])
            if columns := module.memory.preprocessing.get("columns"):
                write_table(path.with_suffix(".csv"), members, columns)
            if alphabet := module.memory.preprocessing.get("alphabet"):
                write_lines(path.with_suffix(".txt"), members, alphabet)
