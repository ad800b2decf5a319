"""`memorize`: epochs and batches around a memory's learner, and the curve that they leave."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.console import delayed_progress
from tpc_lightning.base.errors import Caution, check_count, warn, warn_idle
from tpc_lightning.base.pace import Pace
from tpc_lightning.base.seeds import generator

from .batches import Batch, Sequences
from .cues import last_observed
from .idle import warn_of_idle_learning
from .learner import Learner
from .plateau import Plateau
from .protocol import Memory, learner_of
from .recalling import RecallOptions, frame_errors, recall_batch
from .rule_choice import RateChoice, RuleChoice


class LearningCurve(Sequence[float]):
    """The energy by epoch: the mean, over the frames, of the squared errors that the rule met.

    Attributes:
        path: The path that learning took, such as "basis+solve+squaring" or "per-frame".
        declined: For each faster path that was not taken, the reason.
    """

    def __init__(
        self, epochs: int, path: str, energies: Callable[[], Tensor], declined: dict[str, str] | None = None
    ) -> None:
        self._epochs, self.path, self._energies, self.declined = epochs, path, energies, declined or {}

    @cached_property
    def by_layer(self) -> Tensor:
        """(epochs, layers), from the frame upwards."""
        return self._energies().cpu()

    @cached_property
    def energy(self) -> Tensor:
        """(epochs,)"""
        return self.by_layer.sum(-1)

    def __len__(self) -> int:
        return self._epochs

    def __getitem__(self, index: Any) -> Any:
        return self.energy[index].tolist()

    def __repr__(self) -> str:
        return f"LearningCurve({len(self)} epochs, path {self.path})"

    def __reduce__(self) -> tuple[Any, ...]:
        return LearningCurve, (self._epochs, self.path, self.by_layer.clone, self.declined)


def memorize(
    memory: Memory,
    sequences: Sequences,
    epochs: int = 100,
    rule: RuleChoice = "normalized",
    lr: RateChoice = None,
    *,
    batch_size: int | None = None,
    shuffle: bool = False,
    updates: str | int = "frame",
    ridge: float = 0.0,
    fast: bool = True,
    callback: Callable[[int, float], Any] | None = None,
    progress: bool | None = None,
    patience: int | None = None,
    check_every: int = 25,
    controls: Sequences | None = None,
    gaps: bool = False,
    warmup: int = 0,
    lr_decay: float = 1.0,
    forgetting: float = 1.0,
    credit: str = "step",
    weight_decay: float = 0.0,
) -> LearningCurve:
    """Learn the sequences in place. A later call goes on from where this one ends.

    Args:
        memory: A TPC, a Hopfield, or your own Memory.
        sequences: (time, *frame), (batch, time, *frame), (members, batch, time, *frame), or a list.
        epochs: Passes over the sequences. `exact`, `lateral` and a memory that stores take one, whatever this says.
        rule: normalized, hebbian, adam, lateral, exact, or your own Rule. A dict such as {"readout": "adam"} gives
            one for each kind of matrix, where None freezes it and one that is left out has normalized.
        lr: The learning rate. By default 0.5 for normalized, 1e-3 for hebbian and 1e-4 for adam. It may be
            a dict with the same keys.
        batch_size: Sequences that share an update. By default all of them.
        shuffle: Deal the batches anew in each epoch.
        updates: Change the weights after each "frame", once a "sequence" by the mean over its frames, or after
            every so many frames.
        ridge: The weight penalty of `exact`, `lateral` and `SparseTPC`. For the last two, 0 is a tiny one.
        fast: False forces the plain per-frame loop.
        callback: Called after each epoch with its number, from 0 in each call, and its energy.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.
        patience: Stop once this many checks in a row show no progress, and keep the weights of the best check.
        check_every: With `patience`, the epochs between two checks of the offline error.
        controls: Shaped like the sequences, with the memory's number of controls a frame. `controls[t]` drives the
            step into frame t.
        gaps: Take NaN as unobserved. The memory's own prediction stands in for it, and it has no error.
        warmup: This many frames at the start of each sequence are shown, but not learned. They suit as a cue.
        lr_decay: The factor on the learning rate from each epoch of this call to the next.
        forgetting: Under `lateral`, the factor at each update on how much all earlier frames count.
        credit: How far back an error reaches: one "step", as in the paper; further, by "traces" at the synapses of a
            leaky or diagonal recurrence; or to the last change of the weights by "bptt", which has no inference.
        weight_decay: Under `adam`, each weight shrinks at each update by the rate times this, as under torch's AdamW.

    Returns:
        The energy in each epoch that was run.

    Raises:
        InputError: If a setting is out of range, the sequences do not fit the memory's `frame_shape`, or they hold
            NaN although `gaps` is off.
        DivergenceError: If the energy blows up. The message names the rate to lower.
    """
    learner = learner_of(
        memory, rule=rule, lr=lr, lr_decay=lr_decay, updates=updates, ridge=ridge, fast=fast, warmup=warmup,
        forgetting=forgetting, credit=credit, weight_decay=weight_decay,
    )  # fmt: skip
    warn_of_idle_learning(learner, {"shuffle": shuffle, "patience": patience})
    if patience is None and check_every != 25:
        warn_idle("check_every", "without patience")
    everything = memory.batch_of(sequences, controls, gaps)
    memory.check_data([everything])
    learner.check_learnable([everything])
    epochs = check_count("epochs", epochs, 0)
    epochs = 1 if learner.one_shot else epochs
    size = len(everything) if batch_size is None else check_count("batch_size", batch_size)
    check_count("check_every", check_every)
    checks = (
        None if patience is None else _Checks(memory, everything, check_count("patience", patience), max(warmup, 1))
    )
    memory.meet([everything])
    for caution in memory.cautions(everything, sum(everything.lengths), [everything]):
        warn(caution, Caution)

    parts: list[Callable[[], Tensor]] = []
    pace, done = Pace(), 0
    with delayed_progress("memorizing", epochs, progress) as advance, memory.in_plain_torch(not fast):
        while done < epochs:
            learner.start_epoch(done)
            if size >= len(everything) and callback is None and not learner.decays:
                left = min(epochs - done, check_every - done % check_every if checks else epochs)
                count = left if learner.takes_all_epochs_at_once else min(pace.count, left)
                with pace.timing(count):
                    parts.append(learner.epochs(everything, count))
            else:
                count, energies = 1, _epoch(learner, everything, size, shuffle and not learner.one_shot)
                parts.append(energies[None].clone)
                if callback:
                    callback(done, float(energies.sum()))
            done += count
            advance(count)
            if checks and (done % check_every == 0 or done == epochs) and checks.say_stop(float(parts[-1]()[-1].sum())):
                break
    if checks:
        checks.restore_best()
    return LearningCurve(
        done, learner.path, lambda: torch.cat([part() for part in parts] or [torch.zeros(0, 1)]), learner.declined
    )


class _Checks:
    """Checks of offline recall, and the weights that did best."""

    def __init__(self, memory: Memory, sequences: Batch, patience: int, cue_frames: int) -> None:
        self.options = RecallOptions(cue_frames=cue_frames)
        self.memory, self.sequences, self.patience, self.plateau = memory, sequences, patience, Plateau()
        self.copy_error = self._error(
            replace(sequences, frames=last_observed(sequences.frames, sequences.known).roll(1, -2))
        )
        self.lowest, self.best = math.inf, dict[str, Any]()

    def say_stop(self, energy: float) -> bool:
        error = self._error(recall_batch(self.memory, self.sequences, self.options)[0])
        if error < self.lowest:
            self.lowest, self.best = error, copy.deepcopy(self.memory.state_dict())
        self.plateau.check(error, energy, self.copy_error)
        return self.plateau.reached(self.patience)

    def restore_best(self) -> None:
        if self.best:
            self.memory.load_state_dict(self.best)

    def _error(self, recalled: Batch) -> float:
        errors, scored = frame_errors(recalled, self.sequences, cue_frames=self.options.cue_frames)
        return float(errors[scored].mean())


def _epoch(learner: Learner[Memory], everything: Batch, size: int, shuffle: bool) -> Tensor:
    """One step on each batch. Returns each layer's energy, as the mean over all transitions."""
    counters, order = learner.memory.learning_counters, torch.arange(len(everything))
    if shuffle:
        order = torch.randperm(len(everything), generator=generator(counters.seed, "shuffle", counters.epochs))
    whole = size >= len(everything)
    batches = [everything] if whole else [everything.select(part.tolist()) for part in order.split(size)]
    met = torch.tensor([learner.step(batch) for batch in batches], dtype=torch.float64)
    shares = torch.tensor([batch.transitions / everything.transitions for batch in batches], dtype=torch.float64)
    counters.epochs += 1
    return shares @ met
