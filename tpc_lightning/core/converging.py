"""Learning until offline recall stops improving."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tpc_lightning.base.errors import Caution, DivergenceError, warn

from .batches import Batch
from .cues import last_observed
from .learner import Learner
from .memory import Memory
from .recalling import RecallOptions, frame_errors, recall_batch

# Frames that are nearly equal show no progress until the passes have grown a thousandfold.
_GROWTH, _PATIENCE = 10, 3
# Beyond this, the rounding of a pass adds up to more than further passes gain.
_MOST_PASSES = 10**11
# A check counts as progress if it is below this share of the last one that did.
_PROGRESS = 0.9
# An error this far below that of copying the last frame is not worth lowering.
_NEGLIGIBLE = 1e-7


@dataclass
class Plateau:
    """A test of whether the error of recall has stopped falling. The energy counts too, as it falls first."""

    error: float = math.inf
    energy: float = math.inf
    checks_without_progress: int = 0
    negligible: bool = False

    def check(self, error: float, energy: float, copy_error: float) -> None:
        self.checks_without_progress += 1
        if error < _PROGRESS * self.error:
            self.error, self.checks_without_progress = error, 0
        if energy < self.energy * (_PROGRESS if self.energy > 0 else 2 - _PROGRESS):  # a likelihood's may be negative
            self.energy, self.checks_without_progress = energy, 0
        self.negligible = error <= _NEGLIGIBLE * copy_error

    def reached(self, patience: int) -> bool:
        return self.negligible or self.checks_without_progress >= patience


class RecallChecks:
    """Early stopping on the error of offline recall, which keeps the weights that did best."""

    def __init__(self, memory: Memory, sequences: Batch, patience: int, warmup: int, margin: float = 1.0) -> None:
        """Set up the checks. Later weights count as better if their error is below `margin` times the lowest so far."""
        self._options, self._margin = RecallOptions(cue_frames=max(warmup, 1)), margin
        self._memory, self._sequences, self._patience, self._plateau = memory, sequences, patience, Plateau()
        copied = last_observed(sequences.frames, sequences.known).roll(1, -2)
        self._copy_error = self._error(replace(sequences, frames=copied))
        self._lowest, self._best = math.inf, dict[str, Any]()

    def say_stop(self, energy: float) -> bool:
        """Score the present weights' recall, and tell whether learning has reached its plateau."""
        error = self._error(recall_batch(self._memory, self._sequences, self._options, keeps_activities=False)[0])
        self._plateau.check(error, energy, self._copy_error)
        if error < self._margin * self._lowest:
            self._lowest, self._best = error, copy.deepcopy(self._memory.state_dict())
        return self._plateau.reached(self._patience)

    @property
    def recalls(self) -> bool:
        """Whether the best weights recall far better than copying the last frame would."""
        return self._lowest <= 0.01 * self._copy_error or not self._copy_error

    def restore_best(self) -> None:
        """Put the best weights back, with their counters."""
        if self._best:
            self._memory.load_state_dict(self._best)

    def _error(self, recalled: Batch) -> float:
        errors, scored = frame_errors(recalled, self._sequences, cue_frames=self._options.cue_frames)
        return float(errors[scored].mean())


def converge(
    memory: Memory, learner: Learner[Memory], batch: Batch, passes: int,
    after_round: Callable[[int, list[float]], object],
) -> None:  # fmt: skip
    """Learn in ever longer rounds of folded passes, and keep the weights of the round that recalled best.

    Args:
        memory: A single layer.
        learner: Its own, which `folds` the batch.
        batch: All the sequences.
        passes: Those that have been made so far.
        after_round: Called with the passes so far, and with the energies in the last of them.
    """
    checks, energy = RecallChecks(memory, batch, _PATIENCE, learner.options.warmup, margin=0.9), math.inf
    with suppress(DivergenceError):  # a rate at the edge of stability may only show now
        while not checks.say_stop(energy) and _GROWTH * passes <= _MOST_PASSES:
            learner.step(batch, (_GROWTH - 1) * passes - 1)
            after_round(passes := _GROWTH * passes, energies := learner.step(batch))
            energy = sum(energies)
    checks.restore_best()
    if memory.markov and not checks.recalls:
        warn(
            "A single layer cannot recall these sequences offline, however long it learns, as their frames depend on "
            "each other, or nearly so; to replay them, use SparseTPC.",
            Caution,
        )
