"""What a run on running text reports besides its own score: an n-gram model's, and samples."""

import html
from typing import Any

import lightning.pytorch as pl
import wandb

from tpc_lightning.base.files import AnyPath, write_text
from tpc_lightning.baselines.ngram import bits_by_order
from tpc_lightning.datamodules import TextDataModule
from tpc_lightning.results.texts import recall_text
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .tracking import log_at_epoch

SAMPLES = "samples.txt"
_PROMPT, _DRAWN, _TEMPERATURE = 60, 300, 0.8


class TextReport(RunCallback):
    """Adds `bits_ngram` to a validation and a test, and writes and logs a sample of text at each validation.

    The n-gram model counts the learned text, and takes the order that scores best on the validation part. A sample goes
    on from the opening of that part, at a temperature of 0.8. It does nothing unless the data is a `TextDataModule`.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """Take the run's folder, which is by default the trainer's `default_root_dir`."""
        super().__init__(folder)
        self._ngram: dict[str, float] = {}

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._ngram = {}

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "heldout/")

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._score(trainer, module, "test/")

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        if stage == "val" and trainer.is_global_zero and (data := _text_of(trainer)):
            prompt = "".join(data.characters[code] for code in data.heldout[:_PROMPT])
            sample = recall_text(module.memory, prompt, _DRAWN, sample=True, temperature=_TEMPERATURE)
            write_text(self.folder(trainer) / SAMPLES, sample + "\n")
            given, drawn = html.escape(prompt), html.escape(sample[len(prompt) :])
            # From a file, since forked workers share W&B's temporary folder, and the first to end removes it.
            page = (self.folder(trainer) / SAMPLES).with_suffix(".html")
            write_text(page, f'<meta charset="utf-8"><pre style="white-space: pre-wrap"><b>{given}</b>{drawn}</pre>')
            log_at_epoch(trainer, {"recall/sample": wandb.Html(str(page), inject=False)})

    def _score(self, trainer: pl.Trainer, module: MemoryModule, prefix: str) -> None:
        if trainer.sanity_checking or not (data := _text_of(trainer)):
            return
        if not self._ngram:
            validated, tested = bits_by_order(data.learned, [data.heldout, data.tested], len(data.characters))
            best = int(validated.argmin())
            self._ngram = {"heldout/bits_ngram": float(validated[best]), "test/bits_ngram": float(tested[best])}
        scores = {name: value for name, value in self._ngram.items() if name.startswith(prefix)}
        module.scores.update(scores)
        module.log_dict(scores, sync_dist=True)


def _text_of(trainer: pl.Trainer) -> TextDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, TextDataModule) else None
