"""How far a run has come."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass
class RunProgress:
    """
    Attributes:
        epochs_done: The epochs so far, counting the present one.
        first_epoch: The trainer's epoch when the run began. It is not 0 for a trainer's second fit.
        batches_to_skip: Batches of the first epoch that were learned before the checkpoint that is resumed.
        energy_curve: Pairs of the passes so far and the next one's energy, ever further apart.
    """

    epochs_done: int = 0
    passes_done: int = 0
    first_epoch: int = 0
    batches_to_skip: int = 0
    resumed: bool = False
    energy_curve: list[list[float]] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)
    _energy_sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _transitions: int = 0

    @classmethod
    def from_checkpoint(cls, contents: dict[str, Any]) -> "RunProgress":
        header = contents["tpc"]
        counts = {name: header.get(name, 0) for name in ("epochs_done", "passes_done", "first_epoch")}
        started = time.monotonic() - header.get("seconds", 0.0)
        skipped, curve = contents.get("batches_done", 0), list(header.get("energy_curve", []))
        return cls(**counts, batches_to_skip=skipped, resumed=True, energy_curve=curve, started=started)

    def for_checkpoint(self) -> dict[str, Any]:
        counts = {"epochs_done": self.epochs_done, "passes_done": self.passes_done, "first_epoch": self.first_epoch}
        return {**counts, "seconds": self.seconds, "energy_curve": self.energy_curve}

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def energies(self) -> dict[str, float]:
        """The present epoch's means, by their logged names."""
        return {name: total / self._transitions for name, total in self._energy_sums.items()}

    @property
    def status(self) -> dict[str, float]:
        return {"epoch": self.epochs_done, "passes": self.passes_done, "seconds": self.seconds} | self.energies

    def start_epoch(self) -> None:
        self._energy_sums.clear()
        self._transitions = 0

    def note_energy(self, passes_before: int, energy: float) -> None:
        if not self.energy_curve or passes_before > 1.02 * self.energy_curve[-1][0]:
            self.energy_curve.append([passes_before, energy])

    def add_step(self, layers: Sequence[float], transitions: int, passes: int) -> dict[str, float]:
        """Returns the step's energies, by their logged names."""
        named = {f"train/energy_layer{layer}": energy for layer, energy in enumerate(layers)}
        named = {"train/energy": sum(layers)} | named if layers else {}
        self.passes_done += passes
        self._transitions += transitions
        for name, energy in named.items():
            self._energy_sums[name] += energy * transitions
        return named
