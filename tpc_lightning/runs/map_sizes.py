"""Choosing the units and the prior of a `MapTPC` for a recording, by trial fits within the part that is learned."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import warn, without_cautions
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.datamodules import SeriesDataModule
from tpc_lightning.models.maps.memory import MapTPC
from tpc_lightning.results.tracing import trace
from tpc_lightning.training.data_settings import take_data_settings

UNITS, PRIORS = (8, 16, 32, 64, 128, 256), (0.3, 1.0, 3.0, 10.0, 30.0)
# The trials take this many of the last learned frames, and are scored on the last share of those.
_FRAMES, _SCORED = 20_000, 0.25
# Shorter data than this many frames gets several seeds, as one seed's score is then mostly luck.
_FEW_FRAMES, _SEEDS = 10_000, 3


def chosen_sizes(
    data: SeriesDataModule, units: Sequence[int], priors: Sequence[float], make: Callable[[int, float, int], MapTPC]
) -> tuple[int, float]:
    """Return the units and the prior under which the next frame is likeliest. `make` takes those two and a seed.

    It starts in the middle of both lists, and steps to a neighbour for as long as one does better.
    """
    each = max(_FRAMES // len(data.clips), 100)
    parts = [(clip.frames[-each:], None if clip.controls is None else clip.controls[-each:]) for clip in data.clips]
    parts = parts[: math.ceil(_FRAMES / each)]
    ends = [max(round((1 - _SCORED) * len(frames)), 2) for frames, _ in parts]
    frames, controls = [one for one, _ in parts], [one for _, one in parts if one is not None] or None
    seeds = range(_SEEDS if sum(map(len, frames)) < _FEW_FRAMES else 1)

    def starts(sequences: list[Tensor] | None) -> list[Tensor] | None:
        return sequences and [one[:end] for one, end in zip(sequences, ends, strict=True)]

    @cache
    def energy(size: int, prior: int) -> float:
        total = 0.0
        for memory in (make(units[size], priors[prior], seed) for seed in seeds):
            take_data_settings(memory, data, None)
            memorize(memory, starts(frames) or [], controls=starts(controls), gaps=data.gaps, progress=False)
            energies = trace(memory, frames, controls=controls, gaps=data.gaps, progress=False).energy
            total += sum(float(one[end:].nansum()) for one, end in zip(energies, ends, strict=True))
        advance(1)
        return total

    here, before = (len(units) // 2, len(priors) // 2), None
    with logged_progress("choosing units", len(units) * len(priors)) as advance, without_cautions():
        while here != before:
            near = [(here[0] + up, here[1] + along) for up, along in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))]
            within = (one for one in near if 0 <= one[0] < len(units) and 0 <= one[1] < len(priors))
            before, here = here, min(within, key=lambda one: energy(*one))
    chosen = make(units[here[0]], priors[here[1]], 0)
    warn(f"The map has {chosen.units} units and a prior of {chosen.prior:g}, which did best within the learned part.")
    return chosen.units, chosen.prior
