"""Saying, once a fit, what will keep it from going well."""

from collections.abc import Iterable, Sequence

import torch

from tpc_lightning.base.errors import Caution, warn
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import Learner
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.protocol import Memory

_CONTEXT = (
    "Hopfield with a context (--model.memory Hopfield --model.memory.similarity euclidean "
    "--model.memory.separation max --model.memory.context 8)"
)


class Diagnosis:
    def __init__(self, silent: bool = False) -> None:
        self._silent = self._explained = silent

    def before_learning(self, learner: Learner[Memory], batch: Batch, frames: int, everything: Iterable[Batch]) -> None:
        if self._silent:
            return
        found = obstacles(learner.memory, batch)
        self._explained = bool(found)
        for note in [*found, *learner.memory.cautions(batch, frames, everything), *_idle_devices(learner, batch)]:
            warn(note, Caution)

    def after_learning(self, learner: Learner[Memory], batch: Batch, energies: Sequence[float]) -> None:
        if not self._explained and (left := learner.leftover(batch, energies)) >= 1e-6:
            self._explained = True
            warn(
                f"The stored frames are linearly dependent, so no single layer holds all their transitions "
                f"({left:.1e} of the energy remains); use a shorter length, a higher resolution, or {_CONTEXT}."
            )


def obstacles(memory: Memory, batch: Batch) -> list[str]:
    """Why recall is bound to be wrong, each with the ways out. Empty if nothing is in the way."""
    if not memory.markov:
        return []
    frames = batch.frames[0] if memory.members else batch.frames
    # Equal frames have equal random projections, which are far cheaper to compare.
    direction = torch.rand(memory.pixels, generator=generator("fingerprint"), dtype=torch.float64)
    seen: dict[float, tuple[int, int, float]] = {}
    clashes = []
    for sequence, length in enumerate(batch.lengths):
        marks = [float(precise(frame).cpu() @ direction) for frame in frames[sequence, :length]]
        for time in range(length - 1):
            first = seen.setdefault(marks[time], (sequence, time, marks[time + 1]))
            if first[2] != marks[time + 1]:
                clashes.append((first[:2], (sequence, time)))
    found = []
    if clashes:
        one, other = (f"frame {time}" + (f" of sequence {at}" if len(batch) > 1 else "") for at, time in clashes[0])
        more = f" ({len(clashes)} such pairs)" if len(clashes) > 1 else ""
        found.append(
            f"{one.capitalize()} equals {other} but has another successor{more}, which this memory cannot tell apart; "
            f"use a stride, a hidden layer (--config files_two_layer), or {_CONTEXT}."
        )
    if (limit := memory.transition_limit) is not None and len(seen) > limit:
        found.append(
            f"There are {len(seen)} transitions, but a single layer on {memory.pixels} values a frame holds at most "
            f"{limit}, unless they follow a linear law; "
            f"use a shorter length, a higher resolution, or {_CONTEXT}."
        )
    return found


def _idle_devices(learner: Learner[Memory], batch: Batch) -> list[str]:
    world, useful = learner.ranks.world, learner.useful_ranks(batch)
    if useful >= world:
        return []
    if not learner.memory.hidden_widths:
        return [
            f"Every rank makes this memory's whole update, so {world} devices speed up only recall; "
            "use sweep to run many fits at once."
        ]
    return [
        f"A batch of {len(batch)} leaves some of the {world} devices idle; "
        "use fewer, or use sweep to run many fits at once."
    ]
