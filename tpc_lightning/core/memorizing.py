"""`memorize`, which runs a memory's learner over epochs and batches, and the learning curve that it returns."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.console import delayed_progress
from tpc_lightning.base.errors import Caution, InputError, check_count, check_number, warn, warn_idle
from tpc_lightning.base.pace import Pace
from tpc_lightning.base.seeds import generator

from .batches import Batch, Sequences
from .converging import RecallChecks, converge
from .learner import Learner
from .learner_choice import learner_of, warn_of_idle_learning
from .memory import Memory
from .rule_choice import RateChoice, RuleChoice
from .timed import is_timed

# The work that a single layer may go on for, which takes some seconds, and that of a frame apart from its weights.
# Both are counted in updates of a weight.
_MOST_WORK, _WORK_OF_A_CALL = 2e10, 1e6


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
        """Each layer's energy in each epoch, as (epochs, layers), from the frame upwards."""
        return self._energies().cpu()

    @cached_property
    def energy(self) -> Tensor:
        """The total energy in each epoch, as (epochs,)."""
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
    epochs: int | None = None,
    rule: RuleChoice = "auto",
    lr: RateChoice = None,
    *,
    batch_size: int | None = None,
    shuffle: bool = False,
    updates: str | int = "auto",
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
    credit: str = "auto",
    weight_decay: float = 0.0,
    rollout_after: int | None = None,
    bin_width: float | None = None,
) -> LearningCurve:
    """Learn the sequences in place. A later call goes on from where this one ends.

    Args:
        memory: A TPC, a Hopfield, or your own Memory.
        sequences: (time, *frame), (batch, time, *frame), (members, batch, time, *frame), or a list. Of pynapple's
            `Tsd`, `TsdFrame` and `TsGroup`, each epoch is a sequence.
        epochs: Passes over the sequences. By default 100, after which a single layer goes on until recall stops
            improving. `exact`, `lateral` and a memory that stores take one. A `DeepTPC` takes 20, and a `MapTPC`
            stops once it has settled. With 0, it only sets the units.
        rule: normalized, hebbian, adam, lateral, exact, or your own Rule. auto is the memory's own, which is normalized
            for a TPC. A dict such as {"readout": "adam"} gives one for each kind of matrix, where None freezes it and
            one that is left out has normalized.
        lr: The learning rate. By default the memory's own, or else 0.5 for normalized, 1e-3 for hebbian and 1e-4 for
            adam. It may be a dict with the same keys.
        batch_size: Sequences that share an update. By default all of them, or 16 for a `DeepTPC`.
        shuffle: Deal the batches anew in each epoch.
        updates: Change the weights after each "frame", once a "sequence" by the mean over its frames, or after
            every so many frames. auto is "frame", or 64 for a `DeepTPC`.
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
            leaky, diagonal or gated layer; or to the last change of the weights by "bptt", which has no inference.
            auto is "step", or "traces" for a `DeepTPC`. A `MapTPC` has "replay", which is its auto, and "step".
        weight_decay: Under `adam`, each weight shrinks at each update by the rate times this, as under torch's AdamW.
        rollout_after: From this frame on, the memory is fed its own predictions, and learns to correct them. It counts
            from each sequence's start or, if `updates` is a number, from the last update.
        bin_width: The seconds in which the spikes of a `TsGroup` are counted. The memory keeps it for later calls.

    Returns:
        The energy in each epoch that was run. Where a single layer goes on by itself, each epoch after the hundredth
        is a round of many passes, and its energy is that of the last.

    Raises:
        InputError: If a setting is out of range, the sequences do not fit the memory's `frame_shape`, or they hold
            NaN although `gaps` is off.
        DivergenceError: If the energy blows up. The message names the rate to lower.
    """
    learner = learner_of(
        memory, rule=rule, lr=lr, lr_decay=lr_decay, updates=updates, ridge=ridge, fast=fast, warmup=warmup,
        forgetting=forgetting, credit=credit, weight_decay=weight_decay, rollout_after=rollout_after,
    )  # fmt: skip
    warn_of_idle_learning(learner, {"shuffle": shuffle, "patience": patience})
    if patience is None and check_every != 25:
        warn_idle("check_every", "without patience")
    if bin_width is not None:
        if not is_timed(sequences):
            raise InputError("bin_width is for pynapple's spike trains; count a file's spikes with read_sequence.")
        memory.preprocessing |= {"bin_width": check_number("bin_width", bin_width), "rebin": 1}
    everything = memory.batch_of(sequences, controls, gaps)
    memory.check_data([everything])
    learner.check_learnable([everything])
    goes_on = epochs is None and learner.fits_one_matrix and not (learner.one_shot or learner.decays)
    may_settle = epochs is None and learner.settles
    epochs = memory.default_epochs if epochs is None else check_count("epochs", epochs, 0)
    epochs = min(epochs, 1) if learner.one_shot else epochs
    size = (
        (memory.default_batch_size or len(everything)) if batch_size is None else check_count("batch_size", batch_size)
    )
    check_count("check_every", check_every)
    checks = None if patience is None else RecallChecks(memory, everything, check_count("patience", patience), warmup)
    memory.fit_scaling([everything], learner.options.rule)
    memory.check_size([everything])
    for caution in memory.cautions(everything, sum(everything.lengths), [everything]):
        warn(caution, Caution)
    with delayed_progress("memorizing", epochs, progress) as advance, memory.in_plain_torch(not fast):
        if epochs:
            memory._record = memory._record.with_batch(everything, not memory.blank)
        run = _Epochs(learner, everything, size, shuffle, callback, advance)
        while run.done < epochs and not (may_settle and learner.has_settled):
            run.learn(min(epochs - run.done, check_every) if checks else 1 if may_settle else epochs)
            if checks and checks.say_stop(run.last_energy):
                break
        if checks:
            checks.restore_best()
        if goes_on and run.done == epochs:
            run.go_on(memory)
    parts = run.energies or [partial(torch.zeros, 0, 1)]
    return LearningCurve(run.done, learner.path, lambda: torch.cat([part() for part in parts]), learner.declined)


class _Epochs:
    """The loop over epochs for one call of `memorize`.

    Attributes:
        energies: Functions that give those of some epochs, as (epochs, layers).
    """

    def __init__(
        self, learner: Learner[Memory], everything: Batch, size: int, shuffle: bool,
        callback: Callable[[int, float], Any] | None, advance: Callable[[int], None],
    ) -> None:  # fmt: skip
        self._learner, self._everything, self._size, self._shuffle = learner, everything, size, shuffle
        self._callback, self._advance, self._pace = callback, advance, Pace()
        self.done, self.energies = 0, list[Callable[[], Tensor]]()

    @property
    def last_energy(self) -> float:
        return float(self.energies[-1]()[-1].sum())

    def learn(self, epochs: int) -> None:
        learner, everything, end = self._learner, self._everything, self.done + epochs
        while left := end - self.done:
            learner.start_epoch(self.done)
            if self._size < len(everything) or self._callback or learner.decays:
                self._add(_epoch(learner, everything, self._size, self._shuffle and not learner.one_shot))
                continue
            count = left if learner.takes_all_epochs_at_once else min(self._pace.count, left)
            with self._pace.timing(count):
                self.energies.append(learner.epochs(everything, count))
            self.done += count
            self._advance(count)

    def go_on(self, memory: Memory) -> None:
        """Learn until recall stops improving. Passes that cannot be folded also stop at a limit on their work."""
        learner, everything = self._learner, self._everything
        if self._size >= len(everything) and learner.folds(everything):
            converge(memory, learner, everything, self.done, lambda _, energies: self._add_round(energies))
            return
        most = _MOST_WORK / (everything.transitions * (memory.numbers_stored + _WORK_OF_A_CALL))
        checks = RecallChecks(memory, everything, 2, learner.options.warmup, margin=0.9)
        while 2 * self.done <= most and not checks.say_stop(self.last_energy):
            self.learn(self.done)
        is_done = checks.say_stop(self.last_energy)
        checks.restore_best()
        if not (is_done or checks.recalls):
            warn(
                f"Learning ended after {self.done:,} epochs, before offline recall worked, as these passes are slow; "
                "give more epochs, or use the rule normalized or exact on all the sequences in one batch.",
                Caution,
            )

    def _add_round(self, energies: list[float]) -> None:
        self._learner.memory.learning_counters.epochs += 1
        self._add(torch.tensor(energies, dtype=torch.float64))

    def _add(self, energies: Tensor) -> None:
        self.energies.append(energies[None].clone)
        if self._callback:
            self._callback(self.done, float(energies.sum()))
        self.done += 1
        self._advance(1)


def _epoch(learner: Learner[Memory], everything: Batch, size: int, shuffle: bool) -> Tensor:
    """Take one step on each batch, and return each layer's energy as the mean over all transitions."""
    counters, order = learner.memory.learning_counters, torch.arange(len(everything))
    if shuffle:
        order = torch.randperm(len(everything), generator=generator(counters.seed, "shuffle", counters.epochs))
    whole = size >= len(everything)
    batches = [everything] if whole else [everything.select(part.tolist()) for part in order.split(size)]
    met = torch.tensor([learner.step(batch) for batch in batches], dtype=torch.float64)
    shares = torch.tensor([batch.transitions / everything.transitions for batch in batches], dtype=torch.float64)
    counters.epochs += 1
    return shares @ met
