"""`Learner`, the base of every way of learning. `memorize` and `fit` use only this interface."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import tee
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, InputError, check_number, warn
from tpc_lightning.base.precision import full_precision

from .batches import Batch
from .chunks import Chunk
from .learning_options import LearningOptions
from .ranks import ONE_PROCESS, Ranks
from .rules import Rule
from .steps import Step

# Learning has diverged once the energy is this many times that of predicting nothing.
DIVERGED = 1e6


@dataclass
class Counters:
    """Counts of how much a memory has learned. With the seed, they determine its shuffling and its first states.

    `given` says that it got trained weights from elsewhere, and `halvings` how often its default rate of inference
    has been halved to keep inference stable.
    """

    seed: int = 0
    epochs: int = 0
    passes: int = 0
    given: bool = False
    halvings: int = 0


class Teachable(Protocol):
    """The interface that a learner needs of any memory."""

    learning_counters: Counters

    def encode(self, batch: Batch) -> Batch: ...

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None: ...

    def admit(self, batch: Batch) -> None: ...

    def store(self, batch: Batch) -> None: ...


M = TypeVar("M", bound=Teachable)


@contextmanager
def learning_mode() -> Iterator[None]:
    """Turn off autograd, and also inference mode, whose tensors could not be updated later."""
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        yield


class Learner(ABC, Generic[M]):
    """The base of what trains one memory on batches. Subclass it, and write `learn`, for a way of your own.

    Attributes:
        one_shot: Whether a batch is added to what is stored, so that it is to be shown once.
        linear_passes: Whether a pass is an affine map of the weights, so that many can cost little more than one.
        follows_rule: Whether the options' rule has a say.
        steps_through_time: Whether it takes the memory's steps though it is `one_shot`, and so learns around gaps.
        learns_in_streams: Whether it can learn from one frame at a time.
        rolls_out: Whether it can feed the memory its own predictions.
        carries_state: Whether it takes batches that are pieces of longer sequences, and a rank's share of one.
        settles: Whether it can tell, by `has_settled`, that more epochs would gain nothing.
        unused_settings: Those of a config that have no say in its learning, and that a report leaves out.
        path: How the last batch was learned.
        reasons: Why fast paths declined it. `declined` has those that the path does not name.
        rate_group: Holds the rate, and the epoch up to which it has decayed. In a fit it is the optimizer's group.
        ranks: The processes that take part. Each gets the same, whole batch.
        translate: Where the memory lies within another, from that one's batches to its own.
        gathers_each_step: Whether ranks that learn parts of the weights exchange them at once, or wait for `gather`.
    """

    one_shot = steps_through_time = carries_state = rolls_out = settles = False
    linear_passes = False
    follows_rule = learns_in_streams = True
    gathers_each_step = True
    unused_settings: tuple[str, ...] = ()
    path = ""
    reasons: Mapping[str, str] = {}

    def __init__(self, memory: M, options: LearningOptions) -> None:
        self.memory, self.options = memory, options
        self.ranks: Ranks = ONE_PROCESS
        self.translate: Callable[[Batch], Batch] | None = None
        self._first_lr = options.lr
        self.rate_group: dict[str, Any] = {"lr": options.lr, "epoch": 0}

    @abstractmethod
    def learn(self, batch: Batch) -> Sequence[float]:
        """Show a batch once, and change the memory.

        Args:
            batch: As for `Memory.store`, and standardized if the memory is.

        Returns:
            Each layer's mean energy, from the frame upwards.
        """

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed fit needs besides the memory, as tensors and plain values.

        By default it is the state of each optimizer, scheduler and module that the learner holds, as an attribute or in
        a list or dict that is one. Override this and `load_state_dict` to keep anything else.
        """
        return {name: own for name, part in self._stateful_parts().items() if (own := part.state_dict())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` gave. The memory has its weights by then, on the fit's device."""
        parts = self._stateful_parts()
        for name, own in state.items():
            if name in parts:
                parts[name].load_state_dict(own)
            else:
                warn(
                    f"The checkpoint has a state for the learner's {name}, but {type(self).__name__} has no such part "
                    "yet, so it starts anew; make it in __init__, or write load_state_dict."
                )

    def learn_passes(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        """Make and count the passes. Returns a function that gives their energies, (passes, layers)."""
        energies = []
        for _ in range(passes):
            energies.append([float(energy) for energy in self.learn(batch)])
            self.check_energy(batch, sum(energies[-1]))
            self.memory.learning_counters.passes += 1
        self.path = self.path or "own"
        return lambda: torch.tensor(energies, dtype=torch.float64)

    @learning_mode()
    def step(self, batch: Batch, repeats: int = 1) -> list[float]:
        """Make `repeats` passes. Returns each layer's mean energy in the first, from the frame upwards."""
        if self.lr != self.options.lr:  # it was set in the group
            self.lr = self.lr
        if (batch.piece or batch.is_share) and not self.carries_state:
            task = "carry its state from one batch to the next" if batch.piece else "learn a rank's share of a batch"
            raise InputError(
                f"This {type(self.memory).__name__} cannot {task}, as this data needs; use DeepTPC, RNN, or a TPC with "
                "hidden layers, under the rule adam."
            )
        if batch.piece and repeats > 1:
            raise InputError("Each batch of this data goes on from the one before; set repeats to 1.")
        return self._learn_repeats(self._prepare(batch), repeats)

    @learning_mode()
    def epochs(self, batch: Batch, count: int) -> Callable[[], Tensor]:
        """Learn `count` epochs of one batch, and return a function that gives their energies.

        Those can cost more than the epochs did, so they are computed on demand.
        """
        counters, before = self.memory.learning_counters, self.memory.learning_counters.passes
        try:
            return self.learn_passes(self._prepare(batch), count)
        finally:
            counters.epochs += counters.passes - before

    def first_noise(self, first: Batch) -> Tensor | None:
        """Return the noise for a learning stream's first state, or None if learning does not draw its own."""
        return None

    def show_in_stream(self, loop: Any, chunk: Chunk) -> Step:
        """Advance a learning stream's `Loop` by one frame."""
        return loop.show(chunk)

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        """Learn the last of a stream's `recent` frames, to which the memory has taken `step`. Tell whether it did."""
        if not recent.transitions or not recent.complete[0, -2:].all():
            return False
        self.check_energy(recent, sum(map(float, self.learn(recent))))
        return True

    def stream_lesson(self, recent: Batch) -> Any:
        """Return what a fast path needs to learn a stream's next frames for this learner, or None if none may."""
        return None

    def check_learnable(self, batches: Iterable[Batch]) -> None:
        """Refuse data in which the warm-up and the gaps leave nothing to learn, or a rollout nothing to act on."""
        first, longest = max(self.options.warmup, 1), 0
        if after := self.options.rollout_after:
            batches, again = tee(batches)
            if all(batch.time <= after + 1 for batch in again):
                raise InputError(
                    f"No sequence is long enough to learn from a rollout after {after} frames; lower that."
                )
        for batch in batches:
            whole = self._takes_whole_frames and batch.known is not None
            if (
                (batch.complete[:, first:] & batch.complete[:, first - 1 : -1]).any()
                if whole
                else any(batch.observed[first:])
            ):
                return
            longest = max(longest, batch.time)
        if longest > first:
            whole = self._takes_whole_frames
            fix = "use a TPC with the rule normalized" if whole else "give data with observed values"
            raise InputError(f"Every frame that could be learned {'touches' if whole else 'is'} a gap; {fix}.")
        if longest > 1:
            raise InputError(f"warmup is {first}, but the longest sequence has {longest} frames; lower warmup.")

    def settings_in_use(self) -> tuple[set[str], str]:
        """Return the settings that act on a `one_shot` learner, and a phrase for where the others have no effect."""
        if self.follows_rule:
            return {"rule", "ridge"}, "under the rule exact"
        return set(), f"on {type(self.memory).__name__}, which stores at one showing"

    @property
    def declined(self) -> dict[str, str]:
        """Why each fast path that comes before the one taken did not learn the last batch."""
        return {name: reason for name, reason in self.reasons.items() if name not in self.path.split("+")}

    @property
    def decays(self) -> bool:
        return self.options.lr_decay < 1 and not self.one_shot

    def start_epoch(self, epoch: int) -> None:
        """Decay the rate up to the epoch of this number, from 0. A rate that was set in between decays from there."""
        if self.decays and epoch != (before := self.rate_group["epoch"]):
            rate, epochs = (self.lr, epoch - before) if epoch > before else (self._first_lr, epoch)
            self.lr = rate and max(rate * self.options.lr_decay**epochs, sys.float_info.min)
            self.rate_group["epoch"] = epoch

    @property
    def lr(self) -> float:
        return float(self.rate_group["lr"])

    @lr.setter
    def lr(self, value: float) -> None:
        self.options = replace(self.options, lr=check_number("lr", value, zero=True))
        self.rate_group["lr"] = self.options.lr
        self.drop_caches()

    @property
    def has_settled(self) -> bool:
        return False

    @property
    def fits_one_matrix(self) -> bool:
        """Whether it learns a single layer, which has one best fit that more passes only come nearer to."""
        return False

    @property
    def takes_all_epochs_at_once(self) -> bool:
        """Whether one call of `epochs` is quick however many it makes."""
        return False

    def folds(self, batch: Batch) -> bool:
        """Tell whether many passes over this batch cost little more than one."""
        return False

    def useful_ranks(self, batch: Batch) -> int:
        """Return the most processes among which the learning of this batch can be shared."""
        return 1

    def gather(self) -> None:
        """Bring this rank's weights up to date with the other ranks' work.

        All ranks must call it together, as they must `whole_state` and `stop_sharing`.
        """

    def whole_state(self) -> AbstractContextManager[None]:
        """Return a context within which the memory's `state_dict` has every rank's part."""
        return nullcontext()

    def stop_sharing(self) -> None:
        """Leave each rank with the whole memory."""

    def leftover(self, batch: Batch, energies: Sequence[float]) -> float:
        """Return the share of a batch's energy that is known to remain, however long learning goes on."""
        return 0.0

    def drop_caches(self) -> None:
        """Free whatever is cached between steps."""

    def check_energy(self, batch: Batch, energy: float, suspects: str = "") -> None:
        """Raise a `DivergenceError` if the energy has blown up.

        `suspects` names settings that may be to blame, besides the learning rate.
        """
        if not (energy <= DIVERGED or energy <= DIVERGED * float(batch.frames.square().sum(-1).mean())):
            raise DivergenceError(f"Learning diverged: the energy reached {energy:.3g}; {self._remedy(suspects)}.")

    def _remedy(self, suspects: str) -> str:
        return "lower " + " or ".join(filter(None, [suspects, f"lr (now {self.lr:g})"]))

    @property
    def _takes_whole_frames(self) -> bool:
        return self.one_shot and not self.steps_through_time

    def _stateful_parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {}
        for name, value in vars(self).items():
            held = dict(enumerate(value)) if isinstance(value, list | tuple) else value
            parts |= {f"{name}.{key}": one for key, one in held.items()} if isinstance(held, dict) else {name: value}
        in_memory: list[Any] = list(self.memory.modules()) if isinstance(self.memory, torch.nn.Module) else []
        return {
            name: part
            for name, part in parts.items()
            if hasattr(part, "load_state_dict") and not any(part is module for module in in_memory)
        }

    def _learn_repeats(self, batch: Batch, repeats: int) -> list[float]:
        return self.learn_passes(batch, repeats)()[0].tolist()

    def _prepare(self, batch: Batch) -> Batch:
        if not batch.transitions:
            raise InputError("A sequence of one frame has no transition to memorize; give at least 2 frames.")
        batch = self.translate(batch) if self.translate else batch
        self.memory.fit_scaling([batch], self.options.rule)  # where no caller has shown it more
        batch = self.memory.encode(batch if self._takes_whole_frames else batch.longest_first())
        if self.options.warmup and not (batch.piece and batch.piece.continues):
            batch = replace(batch, warmup=self.options.warmup)
        self.memory.admit(replace(batch, ranks=self.ranks) if self.ranks.world > 1 else batch)
        return batch


class StoreLearner(Learner[Teachable]):
    """A learner that hands each batch to the memory's `store`; if it has gaps, each segment between them."""

    one_shot = True
    follows_rule = False

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path = "store"
        for segment in batch.segments():
            self.memory.store(segment)
        return []
