"""The one learning loop, which serves `memorize` and Lightning's `training_step`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, InputError, check_choice, check_number, warn
from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.backends.gram import GramInference, choose_inference
from tpc_lightning.memory.backends.reference import Inference
from tpc_lightning.memory.backends.updates import HebbianUpdate, Update, choose_update
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.ranks import ONE_PROCESS, Ranks
from tpc_lightning.memory.rules import Hebbian, Rule, as_rule, rule_name

from .exact import solve_exactly
from .folding import FoldedBatch
from .per_frame import Moment, hidden_moments, single_layer_moments

# Learning has diverged once the energy is this many times that of predicting nothing.
_DIVERGED = 1e6


class _Cached(NamedTuple):
    batch: Batch
    basis: Tensor | None
    folded: FoldedBatch


@contextmanager
def _learning_mode() -> Iterator[None]:
    """No autograd; and no inference mode, whose tensors could not be updated later."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Learner:
    """Shows batches to a memory, by the fastest path that gives the per-frame rule's result.

    Attributes:
        path: The path that the last step took.
    """

    def __init__(
        self,
        memory: Memory,
        rule: str | Rule = "normalized",
        lr: float | None = None,
        *,
        updates: str = "frame",
        ridge: float = 0.0,
        fast: bool = True,
    ) -> None:
        if not isinstance(memory, Memory):
            raise InputError(f"Expected a memory, such as TPC or Hopfield, but got a {type(memory).__name__}.")
        self.memory, self.rule, self.fast = memory, as_rule(rule), fast
        self.lr = check_number("lr", lr) if lr is not None else getattr(self.rule, "default_lr", 0.0)
        self.each_frame = check_choice("updates", updates, ("frame", "sequence")) == "frame"
        self.ridge = check_number("ridge", ridge, zero=True)
        if isinstance(memory, TPC) and memory.hidden and self.rule is None:
            raise InputError("The rule exact is for a single layer; remove hidden, or use normalized or adam.")
        if isinstance(memory, TPC) and self.ridge and self.rule is not None:
            raise InputError("ridge belongs to the rule exact; set rule to exact, or ridge to 0.")
        self.ranks: Ranks = ONE_PROCESS
        self.path = ""
        self._warned = False
        self.forget()

    @property
    def one_shot(self) -> bool:
        """Whether a batch is added to what is stored, so that it is to be shown once."""
        return not isinstance(self.memory, TPC) or self.rule is None

    @property
    def affine(self) -> bool:
        """Whether a pass is an affine map of the weights: a single layer under a built-in Hebbian rule."""
        hebbian = isinstance(self.rule, Hebbian) and rule_name(self.rule) is not None
        return isinstance(self.memory, TPC) and not self.memory.hidden and hebbian

    @property
    def folds(self) -> bool:
        return self.fast and self.affine and activation_name(self._network.activation) is not None

    def forget(self) -> None:
        """Drop what is kept between steps."""
        self._cached: _Cached | None = None
        self._updates: list[Update] = []

    @_learning_mode()
    def step(self, batch: Batch, repeats: int = 1) -> list[float]:
        """Make `repeats` passes. Returns each layer's mean energy in the first, from the frame upwards."""
        batch = self._prepare(batch)
        if not isinstance(self.memory, TPC):
            self.path = "store"
            self.memory.store(batch)
            return []
        if self.rule is None:
            self.path = "exact"
            energy = float(solve_exactly(self.memory, batch, self.ridge))
            self.memory.passes += 1
            return [energy]
        if self.folds:
            energy, remaining = self._folded(batch, repeats - 1).learn(repeats).tolist()
            self._check(batch, energy + remaining)
            self.memory.passes += repeats
            return [energy]
        first = self._per_frame_pass(batch)
        for _ in range(repeats - 1):
            self._per_frame_pass(batch)
        return first

    @_learning_mode()
    def leap(self, batch: Batch, passes: int) -> Callable[[], Tensor]:
        """Fold all the passes. Their energies would cost more than they did, so they come on demand."""
        folded = self._folded(self._prepare(batch), passes, keep=False)
        start, targets = folded.synapses.weight.clone(), folded.targets.clone()
        try:
            self._check(batch, float(folded.learn_unwatched(passes)))
        except DivergenceError:
            folded.synapses.weight.copy_(start)
            raise
        self._network.passes += passes
        return lambda: folded.energies(start, targets, passes)[:, None]

    @property
    def _network(self) -> TPC:
        assert isinstance(self.memory, TPC)
        return self.memory

    def _prepare(self, batch: Batch) -> Batch:
        if not batch.transitions:
            raise InputError("A sequence of one frame has no transition to memorize; give at least 2 frames.")
        if not self.one_shot:  # a local rule moves the weights away from the stored solution
            self._network.matrices[0].states.pop("exact", None)
        return self.memory.encode(batch if self.one_shot else batch.longest_first())

    def _folded(self, batch: Batch, passes: int, keep: bool = True) -> FoldedBatch:
        assert isinstance(self.rule, Hebbian)
        synapses, cached = self._network.matrices[0], self._cached
        if not (
            cached
            and cached.folded.synapses is synapses
            and cached.basis is synapses.basis
            and _same(cached.batch, batch)
        ):
            # A copy, or a batch that is edited in place would still look the same.
            batch = replace(batch, frames=batch.frames.clone()) if keep else batch
            folded = FoldedBatch(self._network, batch, self.rule, self.lr, self.each_frame)
            cached = _Cached(batch, synapses.basis, folded)
            self._cached = cached if keep else None
        storage = "dense" if synapses.basis is None else "basis"
        self.path = f"{storage}+solve" + ("+squaring" if cached.folded.squaring_pays(passes) else "")
        return cached.folded

    def _per_frame_pass(self, batch: Batch) -> list[float]:
        memory, updates = self._network, self._current_updates()
        inference = self._inference(batch) if memory.hidden else None
        moments = (
            hidden_moments(memory, batch, self.ranks, inference)
            if inference
            else single_layer_moments(memory, batch, self.ranks)
        )
        energies, pending = [], []
        for moment in moments:
            energies.append(_energies(moment))
            pending.append(moment)
            if self.each_frame or len(energies) == batch.time - (inference is None):
                rows = [each.rows for each in pending]
                changes = [update([each.signals[at] for each in pending], rows) for at, update in enumerate(updates)]
                if inference:
                    inference.sensory_weights_changed(*(changes[1] or (None, None)))
                pending = []
        memory.passes += 1
        self.path = "per-frame" + ("+gram" if isinstance(inference, GramInference) else "")
        self.path += "" if type(updates[0]) is Update else "+fused"
        return self._review(batch, self.ranks.sum(torch.stack(energies)).cpu())

    def _current_updates(self) -> list[Update]:
        assert self.rule is not None
        matrices = self._network.matrices
        if not self._updates or not all(map(Update.serves, self._updates, matrices)):
            kind = choose_update(self.rule, self.fast)
            self._updates = [kind(synapses, self.rule, self.lr, self.ranks) for synapses in matrices]
        return self._updates

    def _inference(self, batch: Batch) -> Inference:
        """New for every pass, so the Gram matrix follows edited weights and gathers no rounding."""
        if not self.fast:
            return Inference(self._network)
        lasts = not self.each_frame or isinstance(self._updates[1], HebbianUpdate)
        return choose_inference(self._network, math.ceil(len(batch) / self.ranks.world), batch.time if lasts else 1)

    def _review(self, batch: Batch, energies: Tensor) -> list[float]:
        """`energies` has a row a frame: each layer's energy and, with hidden layers, the total before inference."""
        memory, raised = self._network, False
        if memory.hidden:
            energies, before = energies[:, :-1], energies[:, -1]
            rounding = 1e-6 * float(batch.frames.square().sum()) / batch.time
            raised = bool((~(energies.sum(-1) <= before * 1.001 + rounding)).any())
        rows = sum(batch.lengths) if memory.hidden else batch.transitions
        means = (energies.sum(0) / (rows * (memory.members or 1))).tolist()
        self._check(batch, sum(means), raised)
        if raised and not self._warned:
            self._warned = True
            warn(
                "Inference raised the energy that it should lower; "
                f"lower inference_rate (now {memory.inference_rate:g})."
            )
        return means

    def _check(self, batch: Batch, energy: float, raised: bool = False) -> None:
        if energy <= _DIVERGED:
            return
        if not energy <= _DIVERGED * float(batch.frames.square().sum(-1).mean()):
            fix = f"lr (now {self.lr:g})"
            if raised:
                fix = f"inference_rate (now {self._network.inference_rate:g}) or {fix}"
            raise DivergenceError(f"Learning diverged: the energy reached {energy:.3g}; lower {fix}.")


def _same(one: Batch, other: Batch) -> bool:
    alike = (one.lengths, one.frames.dtype, one.frames.device) == (
        other.lengths,
        other.frames.dtype,
        other.frames.device,
    )
    return alike and torch.equal(one.frames, other.frames)


def _energies(moment: Moment) -> Tensor:
    errors = moment.errors if moment.surprise is None else [*moment.errors, moment.surprise]
    return torch.stack([error.square().sum() for error in errors])
