"""Telling when the error of recall no longer falls."""

import math
from dataclasses import dataclass

# A check counts as progress if it is below this share of the last one that did.
_PROGRESS = 0.9
# An error this far below that of copying the last frame is not worth lowering.
_NEGLIGIBLE = 1e-7


@dataclass
class Plateau:
    """The energy counts too, since it falls for a while before offline recall finds its way."""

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
