"""The task with two cues and two rewards (Sun and others, 2025): in which order do the two trials' states separate?"""

from itertools import permutations
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.models.maps.memory import MapTPC
from tpc_lightning.results.tracing import trace

TRIALS = ("AAAAAABBBBAAADFAAAEEAAGHHH", "AAAAAACCCCAAADDAAAEFAAGHHH")
OFF, FAR, NEAR, WHOLE = "off the diagonal", "before the far reward", "before the near reward", "the whole matrix"
_GREY = (slice(0, 6), slice(10, 13), slice(15, 18), slice(20, 23))
_SYMBOLS, _WATCHED = "ABCDEFGH", 20


def run_two_cues(units: int, lessons: int, trials: int, seed: int) -> dict[str, Any]:
    """Learn new trials in each lesson. Returns the curves of each region's correlation between the two kinds."""
    memory, random = MapTPC((len(_SYMBOLS),), units, likelihood="categorical", seed=seed), generator(seed, "trials")
    watched = torch.randperm(_WATCHED, generator=random) % 2
    curves: dict[str, list[float]] = {}
    for _ in range(lessons):
        memorize(memory, _frames(torch.randint(2, (trials,), generator=random)), 1, progress=False)
        states = trace(memory, _frames(watched), progress=False).activities[0][0].unflatten(0, (_WATCHED, -1))
        for region, value in correlations(*(states[1:][watched[1:] == kind].mean(0) for kind in (0, 1))).items():
            curves.setdefault(region, []).append(value)
    return {"curves": curves}


def correlations(near: Tensor, far: Tensor) -> dict[str, float]:
    """Return the mean correlation, in each region, between two kinds of trial's (positions, units) states."""
    matrix = torch.corrcoef(torch.cat([near, far]).double())[: len(near), len(near) :]
    between = torch.cat([matrix[one, other].flatten() for one, other in permutations(_GREY, 2)])
    regions = {OFF: between, FAR: matrix.diagonal()[15:19], NEAR: matrix.diagonal()[10:14], WHOLE: matrix}
    return {name: float(values.mean()) for name, values in regions.items()}


def _frames(kinds: Tensor) -> Tensor:
    codes = torch.tensor([[_SYMBOLS.index(letter) for letter in trial] for trial in TRIALS])
    return torch.eye(len(_SYMBOLS))[codes[kinds].flatten()]
