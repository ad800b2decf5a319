"""The LightningModule."""

import time
from collections import defaultdict
from collections.abc import Sized
from dataclasses import replace
from typing import Any, Literal, TypedDict

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning import __version__
from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learning.learners import Learner
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.recalling import MODES, RecallOptions, recall_batch
from tpc_lightning.memory.rules import Rule
from tpc_lightning.results import checkpoints

from .data_settings import adopt, check_columns
from .diagnosis import obstacles, unfitted
from .metrics import RecallMetrics, Scale
from .strategy import check_same_batch, ranks_of

AUTO_REPEATS, AUTO_TRANSITIONS = 1000, 2048


class Recalled(TypedDict):
    """This rank's share of a batch: each sequence's place in the data, and its (time, *frame) tensors."""

    ids: list[int]
    truth: list[Tensor]
    online: list[Tensor]
    offline: list[Tensor]


class _StepCounter(torch.optim.Optimizer):
    """Changes nothing. Lightning counts its steps for `max_steps`, loggers and checkpoints."""

    def __init__(self) -> None:
        super().__init__([torch.zeros(0)], {})

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None


class MemoryModule(pl.LightningModule):
    """Memorizes in `training_step`, and recalls online and offline in the other steps.

    Attributes:
        scores: The latest recall metrics, by their logged names.
        epochs_done: The epochs of this run so far, counting the present one.
    """

    def __init__(
        self,
        memory: Memory,
        rule: Rule | str = "normalized",
        lr: float | None = None,
        repeats: int | Literal["auto"] = 1,
        *,
        updates: str = "frame",
        ridge: float = 0.0,
        fast: bool = True,
        noise: float = 0.0,
        mask: float = 0.0,
        complete: bool = False,
        snap: str | None = None,
        relax_steps: int | None = None,
        relax_rate: float = 0.1,
        steps: int | None = None,
        init_from: str | None = None,
    ) -> None:
        """
        Args:
            memory: TPC, Hopfield, or your own Memory.
            rule: normalized, hebbian, adam, exact, or your own Rule.
            lr: The learning rate. By default 0.5 for normalized, 1e-3 for hebbian and 1e-4 for adam.
            repeats: Passes over a batch in each step. auto is 1000 for a single layer under hebbian or
                normalized, when one batch holds all the data and at most 2,048 transitions; otherwise 1.
            updates: Change the weights after each frame, or once a sequence.
            ridge: The weight penalty of exact.
            fast: False forces the plain per-frame loop.
            noise: The deviation of Gaussian noise on the cues.
            mask: The share of the cues' pixels that are missing.
            complete: Infer the missing pixels.
            snap: Move recalled frames to sign, argmax or uint8 values. auto asks the data module.
            relax_steps: In recall, relax value neurons for this many steps, where by default they jump.
            relax_rate: The size of those steps.
            steps: How many frames `predict` recalls after the cue. By default, to each sequence's end.
            init_from: A checkpoint whose weights this run starts from.
        """
        super().__init__()
        self.automatic_optimization = False
        self.learner = Learner(memory, rule, lr, updates=updates, ridge=ridge, fast=fast)
        self.memory = memory
        self.repeats = repeats if repeats == "auto" else check_count("repeats", repeats)
        self._auto_snap = snap == "auto"
        self.recall_options = RecallOptions(
            noise=noise, mask=mask, complete=complete, snap=None if self._auto_snap else snap, steps=steps,
            relax_steps=relax_steps, relax_rate=relax_rate,
        )  # fmt: skip
        if init_from is not None:
            checkpoints.start_from(memory, init_from)
        self.scores: dict[str, float] = {}
        self.epochs_done = self.passes_done = 0
        self._energy_sums: dict[str, float] = defaultdict(float)
        self._transitions = self._recalled = self._batches_done = 0
        self._started, self._inspected = time.monotonic(), False
        self._metrics: dict[str, RecallMetrics] = {}

    @property
    def status(self) -> dict[str, float]:
        """How far the run has come, the present epoch's mean energies, and the latest scores."""
        energies = {name: total / self._transitions for name, total in self._energy_sums.items()}
        progress = {
            "epoch": self.epochs_done,
            "passes": self.passes_done,
            "seconds": time.monotonic() - self._started,
        }
        return progress | energies | self.scores

    @property
    def facts(self) -> dict[str, Any]:
        """How the run was carried out."""
        return {"path": self.learner.path, "numbers_stored": self.memory.numbers_stored, "version": __version__}

    def repeats_for(self, batches: int | None, transitions: int) -> int:
        if self.learner.one_shot:
            return 1
        if self.repeats != "auto":
            return self.repeats
        return AUTO_REPEATS if self.learner.affine and batches == 1 and transitions <= AUTO_TRANSITIONS else 1

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(f"precision is {self.trainer.precision}, too coarse for a memory; set it to 32 or 64.")
        self.learner.ranks = ranks_of(self.trainer)
        self.learner.forget()
        data = getattr(self.trainer, "datamodule", None)
        check_columns(self.memory, data)
        if stage == "fit":
            self.scores, self.epochs_done, self.passes_done, self._inspected = {}, 0, 0, False
            self._started, self._batches_done = time.monotonic(), 0
            adopt(
                self.memory,
                data,
                "auto" if self._auto_snap else self.recall_options.snap,
                self.trainer.strategy.root_device,
            )

    def teardown(self, stage: str) -> None:
        self.learner.forget()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _StepCounter()

    def training_step(self, batch: Any, batch_idx: int) -> None:
        sequences = self._as_batch(batch)
        if batch_idx == 0:
            self._energy_sums, self._transitions = defaultdict(float), 0
        if batch_idx < self._batches_done:  # learned before the checkpoint that this fit resumes
            return
        self._batches_done = 0
        if not self._inspected:
            self._inspect(sequences)
        if not (self.learner.one_shot and self.current_epoch > 0):
            self._learn(sequences)
        self.epochs_done = self.current_epoch + 1
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_batch_end(self, *args: Any) -> None:
        if self.trainer.is_last_batch:
            if isinstance(self.memory, TPC):
                self.memory.epochs += 1
            self.trainer.should_stop |= self.learner.one_shot

    def validation_step(self, batch: Any, batch_idx: int) -> Recalled:
        return self._score(self._as_batch(batch), batch_idx)

    def test_step(self, batch: Any, batch_idx: int) -> Recalled:
        return self._score(self._as_batch(batch), batch_idx)

    def predict_step(self, batch: Any, batch_idx: int) -> Recalled:
        return self._recall(self._as_batch(batch), batch_idx, self.recall_options.steps)

    def on_validation_epoch_end(self) -> None:
        self._publish("val")

    def on_test_epoch_end(self) -> None:
        self._publish("test")

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        progress = {
            "epochs_done": self.epochs_done,
            "passes_done": self.passes_done,
            "seconds": self.status["seconds"],
        }
        contents["tpc"] = checkpoints.describe(self.memory) | progress

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        checkpoints.prepare(self.memory, contents, getattr(self._trainer, "ckpt_path", None) or "The checkpoint")
        self.epochs_done, self.passes_done = (contents["tpc"].get(name, 0) for name in ("epochs_done", "passes_done"))
        self._batches_done = contents.get("batches_done", 0)
        self._started = time.monotonic() - contents["tpc"].get("seconds", 0.0)

    def _as_batch(self, batch: Any) -> Batch:
        if isinstance(batch, list | tuple) and batch:
            # A DataLoader turns a tuple into a list, so only its items tell it from a list of sequences.
            bare = all(getattr(item, "shape", ())[1:] == self.memory.frame_shape for item in batch)
            batch = batch if bare and isinstance(batch, list) and len(batch) > 1 else batch[0]
        sequences = self.memory.as_batch(batch)
        check_same_batch(sequences, self.learner.ranks)
        return sequences

    def _inspect(self, batch: Batch) -> None:
        """Say, once a fit, what will keep it from going well."""
        self._inspected, self._explained, world = True, not self.trainer.is_global_zero, self.trainer.world_size
        if not self.trainer.is_global_zero:
            return
        for obstacle in obstacles(self.memory, batch):
            self._explained = True
            warn(obstacle)
        if world > 1 and not getattr(self.memory, "hidden", ()):
            warn(
                f"With no hidden layer, every rank makes the whole update, so {world} devices speed up only recall; "
                "use sweep to run many fits at once."
            )
        elif world > len(batch):
            warn(
                f"A batch of {len(batch)} leaves some of the {world} devices idle; "
                "use fewer, or use sweep to run many fits at once."
            )

    def _learn(self, batch: Batch) -> None:
        loader = self.trainer.train_dataloader
        repeats = self.repeats_for(len(loader) if isinstance(loader, Sized) else None, batch.transitions)
        layers = self.learner.step(batch, repeats)
        if (
            self.learner.path == "exact"
            and not self.learner.ridge
            and not self._explained
            and (misfit := unfitted(self.memory, batch, layers[0]))
        ):
            self._explained = True
            warn(misfit)
        self.passes_done += repeats
        self._transitions += batch.transitions
        named = {f"train/energy_layer{layer}": energy for layer, energy in enumerate(layers)}
        for name, energy in ({"train/energy": sum(layers)} | named if layers else {}).items():
            self._energy_sums[name] += energy * batch.transitions
            if name == "train/energy" or self.trainer.loggers:
                self.log(name, energy, on_step=False, on_epoch=True, batch_size=batch.transitions, sync_dist=True)
            else:  # each call of `log` costs more than a small step, and only callbacks would read this one
                self.trainer.callback_metrics[name] = torch.tensor(self._energy_sums[name] / self._transitions)

    def _recall(self, batch: Batch, batch_idx: int, steps: int | None) -> Recalled:
        first = self._recalled if batch_idx else 0
        self._recalled = first + len(batch)
        rows = range(self.learner.ranks.rank, len(batch), self.learner.ranks.world)
        recalled: Any = {"ids": [], "truth": [], "online": [], "offline": []}
        if rows:
            share = batch if len(rows) == len(batch) else batch.select(rows)
            ids = [first + row for row in rows]
            recalled.update(ids=ids * (self.memory.members or 1), truth=share.sequences())
            snap = self.memory.preprocessing.get("snap") if self._auto_snap else self.recall_options.snap
            for mode in MODES:
                options = replace(self.recall_options, mode=mode, steps=steps, snap=snap)
                recalled[mode] = recall_batch(self.memory, share, options, ids)[0].sequences()
        return recalled

    def _score(self, batch: Batch, batch_idx: int) -> Recalled:
        if batch_idx == 0:
            device = precise(self.memory.offset).device
            self._metrics = {name: RecallMetrics(ssim=name != "copy").to(device) for name in (*MODES, "copy")}
        if isinstance(self.memory, TPC) or not self.memory.blank:
            recalled = self._recall(batch, batch_idx, None)
        else:  # Lightning's sanity check comes before anything is stored
            return {"ids": [], "truth": [], "online": [], "offline": []}
        scale, nothing = Scale.of(batch), batch.frames.new_zeros(0, *batch.frame_shape)
        truth = torch.cat([nothing, *(one[1:] for one in recalled["truth"])])
        guesses = {"online": recalled["online"], "offline": recalled["offline"]}
        for mode, sequences in guesses.items():
            self._metrics[mode].update(torch.cat([nothing, *(one[1:] for one in sequences)]), truth, scale)
        self._metrics["copy"].update(torch.cat([nothing, *(one[:-1] for one in recalled["truth"])]), truth, scale)
        return recalled

    def _publish(self, stage: str) -> None:
        scores = {
            f"{stage}/{name}_{mode}": float(value)
            for mode, metrics in self._metrics.items()
            if metrics.update_called
            for name, value in metrics.compute().items()
        }
        if not self.trainer.sanity_checking:
            self.scores.update(scores)
            self.log_dict(scores, sync_dist=True)
