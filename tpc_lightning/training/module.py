"""The LightningModule that trains a memory."""

import math
from functools import partial, wraps
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import lightning.pytorch as pl
import torch

from tpc_lightning import __version__
from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.base.files import AnyPath
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learner_choice import learner_of, warn_of_idle_learning, with_own_defaults
from tpc_lightning.core.memory import Memory, check_is_memory
from tpc_lightning.core.recalling import RecallOptions, warn_of_idle_relaxing
from tpc_lightning.core.rules import Rule
from tpc_lightning.models.differences import Differences
from tpc_lightning.results import checkpoints
from tpc_lightning.results.stored_settings import plain_values

from . import internals, rates
from .averaging import AlikeForAveraging, averages_weights
from .data_settings import check_columns, take_data_settings
from .devices import check_device, check_precision
from .diagnosis import Diagnosis, Survey
from .gathering import Gathering
from .held_out import keep_sets_apart, record_lesson
from .loaders import all_sequences, batch_count, can_list, frame_count, unpack
from .openings import cues_as_text, with_cue_as_warmup
from .progress import RunProgress
from .running_scores import check_predicts_symbols
from .scoring_module import ScoringModule
from .settings import module_arguments
from .steps import go_on_to_converge, take_step
from .strategy import ranks_of

AUTO_REPEATS, AUTO_TRANSITIONS = 1000, 2048


class MemoryModule(ScoringModule):
    """A memory as a LightningModule. It learns in `training_step`, and recalls online and offline in the others.

    A fit takes one training loader, which needs no length. A network's units, and the baseline `mse_mean`, come from
    all its sequences. If it has no length, the units come from its first batch, and that baseline is left out. With
    several validation or test loaders, each gets its own metrics, such as `val/mse_offline/dataloader_idx_1`. A second
    fit on the same Trainer adds its data to a memory that stores, as `Hopfield` and the rule `exact` do.

    In a config, some arguments may be auto. For a recording, `lr`, `ridge` and `weight_decay` are then chosen within
    the learned part, and `differences` are the channels that trend. `cue_frames` are as many as tell the sequences
    apart, and at least 4.

    Attributes:
        scores: The latest recall metrics, and those that other code has logged, by their logged names.
        last_energy: The mean energy of the latest batch that was learned.
        progress: How far the run has come.
        skips_stored: Whether the present validation leaves the stored sequences out.
        repeats_a_validation: Whether the present validation is of weights that an earlier one has judged.
        rate_schedule: A scheduler for `configure_optimizers` to make, as a config's `lr_scheduler` gives it.
    """

    rate_schedule: rates.Schedule | None = None

    def __init__(
        self,
        memory: Memory,
        rule: Rule | str | dict[str, Rule | str | None] = "auto",
        lr: float | dict[str, float | None] | Literal["auto"] | None = None,
        repeats: int | Literal["auto"] = 1,
        *,
        updates: int | str = "auto",
        ridge: float | Literal["auto"] = 0.0,
        fast: bool = True,
        noise: float = 0.0,
        mask: float = 0.0,
        complete: bool = False,
        snap: str | None = None,
        relax_steps: int | None = None,
        relax_rate: float = 0.1,
        steps: int | None = None,
        init_from: str | None = None,
        cue_frames: int | Literal["auto"] = 1,
        warmup: int | Literal["auto"] = 0,
        lr_decay: float = 1.0,
        sample: bool = False,
        forgetting: float = 1.0,
        credit: str = "auto",
        weight_decay: float | Literal["auto"] = 0.0,
        converge: bool = False,
        differences: list[int] | Literal["auto"] | None = None,
        predicts: bool = False,
        rollout_after: int | None = None,
    ) -> None:
        """
        Args:
            memory: TPC, DeepTPC, SparseTPC, a baseline such as Hopfield, or your own Memory.
            rule: auto for the memory's own, normalized, hebbian, adam, lateral, exact, or your own Rule; or one for
                each matrix, as in {readout: adam, recurrent: null}.
            lr: The learning rate, or one for each matrix. By default the memory's own, or else 0.5 for normalized, 1e-3
                for hebbian and 1e-4 for adam.
            repeats: How often an epoch shows each batch. auto is 1000 where a single layer computes that many almost as
                fast as one, and otherwise 1.
            updates: Learn after each frame, sequence, or number of frames, or auto.
            ridge: Under exact and lateral, and in SparseTPC, the penalty on squared weights.
            fast: False forces the plain per-frame loop.
            noise: The deviation of Gaussian noise on the cues.
            mask: The share of the cues' pixels that are missing.
            complete: Infer the missing pixels.
            snap: Move recalled frames to sign, binary, argmax or uint8. auto asks the data.
            relax_steps: In recall, reach each frame by this many small steps, and not at once.
            relax_rate: The size of those steps.
            steps: How many frames `predict` recalls after the cue. By default, to the end.
            init_from: A checkpoint whose weights this run starts from.
            cue_frames: How many true frames open a recall. They are not scored.
            warmup: This many frames at the start of each sequence are shown, but not learned. auto is the cue, but for
                the last frame of a sequence that is no longer.
            lr_decay: The factor on the learning rate from each epoch to the next.
            sample: In recall, draw each frame from the likelihood, in place of taking its mean.
            forgetting: Under lateral, the factor at each update on how much all earlier frames count.
            credit: How far back an error reaches: by step, traces, bptt or replay, or auto.
            weight_decay: Under adam, each weight shrinks at each update by the rate times this.
            converge: Learn until it stops improving: a single layer goes on, and a MapTPC ends.
            differences: The channels, by place, that are learned as changes between frames.
            predicts: Score only a sample of the stored data, and offline only if monitored.
            rollout_after: From this frame on, learn from its own predictions.
        """
        super().__init__()
        chosen = {
            "lr": lr, "ridge": ridge, "weight_decay": weight_decay, "cue_frames": cue_frames, "differences": differences
        }  # fmt: skip
        for name in (name for name, value in chosen.items() if value == "auto"):
            raise InputError(f"{name} is auto, which only a config can choose from its data; give it a value.")
        check_is_memory(memory)
        if isinstance(differences, list) and differences and not isinstance(memory, Differences):
            memory = Differences(memory, differences)
        self.automatic_optimization = False
        learning: dict[str, Any] = {
            "rule": rule, "lr": lr, "updates": updates, "ridge": ridge, "lr_decay": lr_decay, "forgetting": forgetting,
            "credit": credit, "weight_decay": weight_decay, "warmup": 0 if warmup == "auto" else warmup, "fast": fast,
            "rollout_after": rollout_after,
        }  # fmt: skip
        self.learner = learner_of(memory, **learning)
        self._converges, self._warms_up_on_cue, self._predicts = converge, warmup == "auto", predicts
        self.memory = memory
        self.repeats = repeats if repeats == "auto" else check_count("repeats", repeats)
        self._auto_snap = snap == "auto"
        recalling: dict[str, Any] = {
            "noise": noise, "mask": mask, "complete": complete, "steps": steps, "relax_steps": relax_steps,
            "relax_rate": relax_rate, "cue_frames": cue_frames, "sample": sample,
        }  # fmt: skip
        self.recall_options = RecallOptions(**recalling, snap=None if self._auto_snap else snap)
        warn_of_idle_learning(self.learner, {"repeats": repeats})
        warn_of_idle_relaxing(relax_steps, relax_rate)
        own = {"repeats": repeats, "snap": snap, "warmup": warmup, "converge": converge, "predicts": predicts}
        self._settings = plain_values(with_own_defaults(memory, learning) | recalling | own)
        if init_from is not None:
            checkpoints.start_from(memory, init_from)
        self.last_energy = math.nan
        self._diagnosis, self._is_users_own = Diagnosis(), type(self) is not MemoryModule
        self._has_met_data = self._has_skipped = False
        self._learner_state: dict[str, Any] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if own := vars(cls).get("configure_optimizers"):
            cls.configure_optimizers = wraps(own)(lambda self: rates.with_monitors_kept(own(self)))  # type: ignore[method-assign]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: AnyPath, map_location: Any = None, *args: Any, **settings: Any
    ) -> Self:
        """Load the module from a checkpoint. `settings` replace the stored ones, and supply classes of your own."""
        path: Any = checkpoint_path
        # A subclass with a constructor of its own says what that needs, through `save_hyperparameters`.
        is_file = isinstance(path, str | PathLike) and Path(path).is_file()
        if is_file and cls.__init__ is not MemoryModule.__init__:
            checkpoints.check_whole(path)
        elif is_file:
            contents = checkpoints.read(path)
            settings = module_arguments(contents, path, settings, list(signature(cls).parameters))
            if "pytorch-lightning_version" not in contents:  # from `save`
                return cls(**settings).to(map_location if isinstance(map_location, str | torch.device) else None)
        return super().load_from_checkpoint(path, map_location, *args, **settings)

    @property
    def epochs_done(self) -> int:
        return self.progress.epochs_done

    @epochs_done.setter
    def epochs_done(self, value: int) -> None:
        self.progress.epochs_done = value

    @property
    def passes_done(self) -> int:
        return self.progress.passes_done

    @property
    def may_settle(self) -> bool:
        """Whether a fit ends once its learner finds that more epochs would gain nothing."""
        return self._converges and self.learner.settles

    @property
    def has_settled(self) -> bool:
        return self.may_settle and self.learner.has_settled

    @property
    def facts(self) -> dict[str, Any]:
        """How the run was carried out: its learning path, any unused settings, the model's size and the version."""
        how: dict[str, Any] = {"path": self.learner.path, "declined": self.learner.declined}
        how |= {"unused_settings": list(unused)} if (unused := self.learner.unused_settings) else {}
        return how | {"numbers_stored": self.memory.numbers_stored, "version": __version__}

    def repeats_for(self, batches: int | None, transitions: int) -> int:
        if self.learner.one_shot:
            return 1
        if self.repeats != "auto":
            return self.repeats
        return AUTO_REPEATS if self.learner.linear_passes and batches == 1 and transitions <= AUTO_TRANSITIONS else 1

    def configure_callbacks(self) -> list[pl.Callback]:
        """Refuse the trainer's gradient flags, and add no callback. No other hook comes before Lightning's check."""
        if self.trainer.state.fn == "fit":
            rates.check_gradient_flags(self.trainer)
        return []

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision, self.memory)
        self.learner.ranks, self._scorer = ranks_of(self.trainer), None
        self.learner.drop_caches()
        data = self._data
        check_columns(self.memory, data)
        if "characters" in getattr(data, "preprocessing", {}):
            check_predicts_symbols(self.memory)
        check_device(self.trainer.strategy.root_device, self.trainer.precision, self.memory, data)
        keep_sets_apart(self.memory, data, stage == "fit", has_learned=not self.memory.blank)
        internals.put_first(self.trainer, rates.Plateaus)
        if stage == "fit" and averages_weights(self.trainer):
            internals.put_first(self.trainer, AlikeForAveraging)
        if self.trainer.world_size > 1:
            internals.put_first(self.trainer, Gathering)
        if stage == "fit":
            self.scores, self.progress = {}, RunProgress(first_epoch=self.current_epoch, first_step=self.global_step)
            self._diagnosis = Diagnosis(silent=not self.trainer.is_global_zero)
            self._has_met_data = False
            snap = "auto" if self._auto_snap else self.recall_options.snap
            self._diagnosis.say(getattr(data, "choices", []) if self.memory.blank and self.memory.standardizes else [])
            take_data_settings(self.memory, data, snap)
            cue_frames, warmup = self.recall_options.cue_frames, self.learner.options.warmup
            self.memory.preprocessing |= {
                "cue_frames": cue_frames,
                "warmup": cue_frames if self._warms_up_on_cue else warmup,
            }

    def teardown(self, stage: str) -> None:
        self.learner.drop_caches()

    def configure_optimizers(self) -> Any:
        """Return an optimizer whose group shows and sets the learner's rate. A scheduler on it is stepped for you."""
        counter = rates.StepCounter(self.learner, self._rate_settings)
        if self.rate_schedule is None:
            return counter
        scheduler = self.rate_schedule.scheduler_for(counter, internals.trainer_of(self))
        return {"optimizer": counter, "lr_scheduler": scheduler}

    def on_fit_start(self) -> None:
        trainer = self.trainer
        rates.check_optimizers(trainer, self.memory, type(self).training_step is not MemoryModule.training_step)
        rates.check_schedulers(trainer, self.learner)
        if self.progress.batches_to_skip:
            internals.skip_validations_while(trainer, lambda: self.progress.batches_to_skip > 0)
        if state := self._learner_state:
            self._learner_state = {}
            self.learner.load_state_dict(state)
        # A trainer counts on from its earlier fits, and may have no epoch or step left for this one.
        if self.progress.resumed or not self.progress.first_epoch:
            return
        out_of_epochs = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= trainer.current_epoch
        if 0 <= trainer.max_steps <= trainer.global_step or (out_of_epochs and not self.learner.one_shot):
            warn("This Trainer has used up its max_epochs or max_steps, so nothing is learned; make a new Trainer.")
        elif out_of_epochs:
            internals.allow_one_more_epoch(trainer)

    def on_train_start(self) -> None:
        self._advance_rate(self.current_epoch)

    def on_train_epoch_end(self) -> None:
        if self.trainer.is_last_batch:  # now, so that callbacks find the next epoch's rate at its start
            self._advance_rate(self.current_epoch + 1)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        sequences, progress = self._as_batch(batch, self.trainer.train_dataloader), self.progress
        self._has_skipped = progress.batches_to_skip > 0
        if self._has_skipped:
            progress.batches_to_skip = 0 if self.trainer.is_last_batch else progress.batches_to_skip - 1
            return
        if batch_idx == 0:
            progress.start_epoch()
            self._advance_rate(self.current_epoch)
        if not self._has_met_data:
            self._meet_data(sequences)
        if not can_list(self.trainer.train_dataloader):
            self.memory.check_data([sequences])
        if not (self.learner.one_shot and self.current_epoch > progress.first_epoch):
            repeats = self.repeats_for(batch_count(self.trainer.train_dataloader), sequences.transitions)
            energies = take_step(self.learner, progress, self._with_warmup(sequences), repeats)
            self.last_energy = sum(energies)
            self._diagnosis.after_learning(self.learner, sequences, energies)
            self._log_energies(progress.add_step(energies, sequences.transitions, repeats), sequences.transitions)
            if self._goes_on_after(sequences, repeats):
                go_on_to_converge(self.memory, self.learner, progress, sequences)
        progress.epochs_done = self.current_epoch + 1
        optimizers: Any = self.optimizers()
        for optimizer in optimizers if isinstance(optimizers, list) else [optimizers]:
            if isinstance(optimizer, rates.StepCounter) or not isinstance(optimizers, list):
                optimizer.step()
        self._advance_rate(self.current_epoch)

    def learn_epochs(self, count: int) -> None:
        """Run `count` whole epochs outside Lightning's loop, which counts them as done but calls no hook for them."""
        loader, progress = self.trainer.train_dataloader, self.progress
        assert loader is not None
        batches = batch_count(loader)
        # Folding several epochs into one would round differently, by how they happen to be grouped.
        joins = batches == 1 and not (self.learner.takes_all_epochs_at_once or self.learner.decays)
        while count:
            self.learner.start_epoch(self.current_epoch - progress.first_epoch)
            for batch in loader:
                sequences = unpack(self.memory, batch)
                repeats = self.repeats_for(batches, sequences.transitions)
                together = min(count, progress.epochs_to_next_energy(repeats)) if joins else 1
                take_step(self.learner, progress, self._with_warmup(sequences), together * repeats)
                progress.passes_done += together * repeats
            self.memory.learning_counters.epochs += together
            internals.count_epochs_as_done(self.trainer, together)
            count -= together

    def on_train_batch_end(self, *args: Any) -> None:
        if self.trainer.is_last_batch:
            self.memory.learning_counters.epochs += not self._has_skipped
            self.trainer.should_stop |= self.learner.one_shot or self.has_settled

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        own = self.progress.for_checkpoint() | {"module": self._settings, "learner": self.learner.state_dict()}
        own["settled"], own["path"] = self.has_settled, [self.learner.path, dict(self.learner.reasons)]
        contents["tpc"] = checkpoints.describe(self.memory) | own
        is_rewound = "batches_done" in contents or not internals.holds_a_run(contents)
        if not (is_rewound or internals.has_resumable_loader(contents)):
            contents["batches_done"] = internals.rewind_to_epoch_start(self.trainer, contents)

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        if path := internals.checkpoint_being_loaded(self):
            checkpoints.check_whole(path)
        checkpoints.prepare(self.memory, contents, path or "The checkpoint")
        self.progress, self._learner_state = RunProgress.from_checkpoint(contents), contents["tpc"].get("learner", {})
        rates.forget_rate_if_changed(contents, self._rate_settings)
        if trainer := internals.trainer_of(self):
            keep_sets_apart(self.memory, self._data, trainer.state.fn == "fit", has_learned=True)
            if trainer.state.fn == "fit":  # which may have nothing left to learn
                self.learner.path, self.learner.reasons = contents["tpc"].get("path", ("", {}))

    def summary(self) -> tuple[Any, ...]:
        """Return the state that a forked rank hands back to the main process, besides the tensors."""
        memory, how = self.memory, (self.learner.path, self.learner.reasons)
        return memory.dtype, memory.preprocessing, memory.data_history, how, self.progress, self.scores

    def take_over(self, summary: tuple[Any, ...]) -> None:
        memory = self.memory
        dtype, memory.preprocessing, memory.data_history, how, self.progress, self.scores = summary
        self.learner.path, self.learner.reasons = how
        memory.to(dtype)

    @property
    def _rate_settings(self) -> str:
        schedule = self.rate_schedule and (self.rate_schedule.kind.__name__, self.rate_schedule.arguments)
        return repr([*(self._settings[name] for name in ("rule", "lr", "lr_decay")), schedule])

    def _goes_on_after(self, batch: Batch, repeats: int) -> bool:
        """Tell whether `converge` acts after this batch.

        Fewer repeats than auto gives are the user's wish for less learning.
        """
        is_last = self.current_epoch + 1 == self.trainer.max_epochs and batch_count(self.trainer.train_dataloader) == 1
        is_enough = repeats >= AUTO_REPEATS or batch.transitions > AUTO_TRANSITIONS
        return self._converges and is_last and is_enough and self.learner.folds(batch)

    def _meet_data(self, first: Batch) -> None:
        """Check all the data of a fit, and take from it what learning must know in advance."""
        self._has_met_data, loader, memory = True, self.trainer.train_dataloader, self.memory
        everything = partial(all_sequences, memory, loader, first)
        memory.check_data(everything())
        self.learner.check_learnable(everything())
        memory.fit_scaling(everything(), self.learner.options.rule)
        memory.check_size(everything())
        record_lesson(memory, self._data, everything() if can_list(loader) else None)
        if self._warms_up_on_cue and (alphabet := memory.preprocessing.get("alphabet")):
            cues = cues_as_text(everything(), self.recall_options.cue_frames, alphabet)
            memory.preprocessing["cues"] = sorted({*memory.preprocessing.get("cues", []), *cues})
        survey = Survey(first, frame_count(loader, first), everything)
        self._diagnosis.before_learning(memory, self.learner, self.recall_options, survey)

    def _with_warmup(self, batch: Batch) -> Batch:
        return with_cue_as_warmup(batch, self.recall_options.cue_frames) if self._warms_up_on_cue else batch

    def _advance_rate(self, epoch: int) -> None:
        """Set the learning rate to its value at this epoch of the trainer's. A second call changes nothing."""
        self.learner.start_epoch(epochs := epoch - self.progress.first_epoch)
        rates.advance_schedulers(self, epochs, self.global_step - self.progress.first_step)

    def _log_energies(self, energies: dict[str, float], transitions: int) -> None:
        # Each call of `log` costs more than a small step, and without a logger only callbacks read a layer's energy.
        logged = [name for name in energies if name == "train/energy" or self.trainer.loggers]
        means = {name: torch.tensor(mean) for name, mean in self.progress.energies.items() if name not in logged}
        self.trainer.callback_metrics.update(means)
        for name in logged:
            self.log(name, energies[name], on_step=False, on_epoch=True, batch_size=transitions, sync_dist=True)
