"""How well a memory keeps track of its place from motion alone, and what its units' rate maps look like."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.core.memory import Memory
from tpc_lightning.plots.grid_scores import field_counts, grid_scores
from tpc_lightning.plots.tuning import binned_means

from .recalls import recall

#: The unit whose score counts. The very best ones could be luck.
RANK = 10
_BINS, _WALKS_AT_ONCE = 20, 1000


class Arena(Protocol):
    """A square box with place cells, and walks in it, as `WalksDataModule` has them."""

    box: float

    def rates_at(self, places: Tensor) -> Tensor: ...

    def place_of(self, rates: Tensor) -> Tensor: ...

    def displacements(self, places: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class PathIntegration:
    """A memory's position errors and rate maps, on walks of which it saw only the first place.

    Attributes:
        errors: After each step, the mean distance in metres from the place that it reports to the true one.
        errors_standing_still: The same for reporting the first place.
        maps: The rate maps of the lowest hidden layer, (units, x, y), or none if it has no such layer.
        scores: Their grid scores, which are NaN for constant units.
    """

    errors: Tensor
    errors_standing_still: Tensor
    maps: np.ndarray
    scores: np.ndarray

    def best_units(self, count: int) -> np.ndarray:
        """Return the numbers of the units with the highest grid scores, from the best down."""
        return np.argsort(-self.scores, kind="stable")[: min(count, int((~np.isnan(self.scores)).sum()))]

    @property
    def metrics(self) -> dict[str, float]:
        """The last step's errors; the tenth-best grid score, and the median number of fields of the ten best units."""
        best = self.best_units(RANK)
        return {
            "position_error": float(self.errors[-1]),
            "position_error_still": float(self.errors_standing_still[-1]),
            "grid_score": float(self.scores[best[-1]]) if len(best) == RANK else math.nan,
            "grid_fields": float(np.median(field_counts(self.maps[best]))) if len(best) == RANK else math.nan,
        }


def integrate_paths(memory: Memory, arena: Arena, places: Tensor) -> PathIntegration:
    """Show a memory the first of each walk's `places`, (walks, time, 2), and from there on only the moves."""
    reported, activities = [], []
    for some in places.split(_WALKS_AT_ONCE):
        cue, moves = arena.rates_at(some[:, :1]), arena.displacements(some)
        recalled = recall(memory, cue, steps=some.shape[1] - 1, controls=moves, progress=False)
        reported.append(arena.place_of(recalled.frames[:, 1:]))
        activities += [layer[:, 1:].flatten(0, 1).cpu() for layer in recalled.states[:1]]
    later, walls = places[:, 1:], [(-arena.box / 2, arena.box / 2)] * 2
    errors = ((guess - later).norm(dim=-1).mean(0) for guess in (torch.cat(reported), places[:, :1]))
    if not activities:
        return PathIntegration(next(errors), next(errors), np.zeros((0, _BINS, _BINS)), np.zeros(0))
    maps = binned_means(torch.cat(activities), later.flatten(0, 1), _BINS, walls).means.numpy()
    return PathIntegration(next(errors), next(errors), maps, grid_scores(maps))
