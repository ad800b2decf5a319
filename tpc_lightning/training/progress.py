"""A run's progress: its counters, its energy curve and its best score."""

import math
import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

_COUNTS = ("epochs_done", "passes_done", "first_epoch", "first_step")
_SPACING = 1.02  # of the points of the energy curve


@dataclass
class Best:
    """The best score of a monitored metric so far.

    Attributes:
        mode: min or max.
        sampled: Whether the metric is scored on a sample of the stored sequences.
        checks_since: The validations since, which did not beat it.
        checked_step: The step of the last validation, so that none counts twice.
    """

    metric: str
    mode: str
    score: float | None = None
    epoch: int | None = None
    checks_since: int = 0
    checked_step: int = -1
    sampled: bool = False

    def check(self, score: float, epoch: int, step: int) -> bool:
        """Record a validation's score, and tell whether it is the new best."""
        if step == self.checked_step:
            return False
        sign, self.checked_step = 1 if self.mode == "min" else -1, step
        if improved := math.isfinite(score) and (self.score is None or sign * score < sign * self.score):
            self.score, self.epoch = score, epoch
        self.checks_since = 0 if improved else self.checks_since + 1
        return improved

    @property
    def status(self) -> dict[str, float]:
        named = {"best/epoch": self.epoch, f"best/{self.metric}": self.score}
        return {name: value for name, value in named.items() if value is not None}

    @classmethod
    def from_checkpoint(cls, contents: dict[str, Any]) -> "Best | None":
        return cls(**stored) if (stored := contents["tpc"].get("best")) else None


@dataclass
class RunProgress:
    """How far a run has come, as its checkpoints keep it.

    Attributes:
        epochs_done: The epochs so far, counting the present one.
        first_epoch: The trainer's epoch when the run began. It is not 0 for a trainer's second fit.
        first_step: The same for its steps.
        batches_to_skip: Batches of the first epoch that were learned before the checkpoint that is resumed.
        judged_step: The step of the last validation that has counted towards stopping and a scheduler.
        logged_names: The metrics that other code has logged.
        energy_curve: Pairs of the passes so far and the next one's energy, ever further apart.
    """

    epochs_done: int = 0
    passes_done: int = 0
    first_epoch: int = 0
    first_step: int = 0
    batches_to_skip: int = 0
    judged_step: int = -1
    resumed: bool = False
    best: Best | None = None
    logged_names: list[str] = field(default_factory=list)
    energy_curve: list[list[float]] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)
    _energy_sums: dict[str, float] = field(default_factory=dict)
    _transitions: int = 0

    @classmethod
    def from_checkpoint(cls, contents: dict[str, Any]) -> "RunProgress":
        header = contents["tpc"]
        counts = {name: header.get(name, 0) for name in _COUNTS}
        started = time.monotonic() - header.get("seconds", 0.0)
        skipped, curve = contents.get("batches_done", 0), list(header.get("energy_curve", []))
        kept: dict[str, Any] = {"best": Best.from_checkpoint(contents), "logged_names": header.get("logged_names", [])}
        kept["judged_step"] = header.get("judged_step", -1)
        kept["_energy_sums"], kept["_transitions"] = deepcopy(header.get("epoch_energies", [{}, 0]))
        return cls(**counts, **kept, batches_to_skip=skipped, resumed=True, energy_curve=curve, started=started)

    def for_checkpoint(self) -> dict[str, Any]:
        counts = {name: getattr(self, name) for name in _COUNTS}
        kept: dict[str, Any] = {"best": self.best and asdict(self.best), "logged_names": self.logged_names}
        kept |= {"judged_step": self.judged_step, "epoch_energies": [dict(self._energy_sums), self._transitions]}
        return {**counts, **kept, "seconds": self.seconds, "energy_curve": self.energy_curve}

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def energies(self) -> dict[str, float]:
        """The present epoch's mean energies, by their logged names."""
        return {name: total / self._transitions for name, total in self._energy_sums.items()}

    @property
    def status(self) -> dict[str, float]:
        counts = {"epoch": self.epochs_done, "passes": self.passes_done, "seconds": self.seconds}
        return counts | self.energies

    def start_epoch(self) -> None:
        self._energy_sums.clear()
        self._transitions = 0

    def note_energy(self, passes_before: int, energy: float) -> None:
        if not self.energy_curve or passes_before > _SPACING * self.energy_curve[-1][0]:
            self.energy_curve.append([passes_before, energy])

    def epochs_to_next_energy(self, passes: int) -> int:
        """Return how many epochs of this many passes may be learned at once without skipping an energy curve point."""
        last = self.energy_curve[-1][0] if self.energy_curve else 0
        last = self.passes_done if self.passes_done > _SPACING * last else last
        return int(_SPACING * last - self.passes_done) // passes + 1

    def add_step(self, layers: Sequence[float], transitions: int, passes: int) -> dict[str, float]:
        """Add a step to the counters and sums, and return its energies by their logged names."""
        named = {f"train/energy_layer{layer}": energy for layer, energy in enumerate(layers)}
        named = {"train/energy": sum(layers)} | named if layers else {}
        self.passes_done += passes
        self._transitions += transitions
        for name, energy in named.items():
            self._energy_sums[name] = self._energy_sums.get(name, 0.0) + energy * transitions
        return named
