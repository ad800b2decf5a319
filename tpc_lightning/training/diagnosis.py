"""Telling when a memory cannot hold its sequences."""

import torch

from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.models.hopfield import Hopfield
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.protocol import Memory

_CONTEXT = (
    "Hopfield with a context (--model.memory Hopfield --model.memory.similarity euclidean "
    "--model.memory.separation max --model.memory.context 8)"
)


def obstacles(memory: Memory, batch: Batch) -> list[str]:
    """Why recall is bound to be wrong, each with the ways out. Empty if nothing is in the way."""
    if not memory.markov or not isinstance(memory, TPC | Hopfield):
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
            f"use a stride, a hidden layer, or {_CONTEXT}."
        )
    if isinstance(memory, TPC) and len(seen) > memory.pixels:
        found.append(
            f"There are {len(seen)} transitions, but a single layer on {memory.pixels} values a frame holds at most "
            f"{memory.pixels}, unless they follow a linear law; "
            f"use a shorter length, a higher resolution, or {_CONTEXT}."
        )
    return found


def unfitted(memory: Memory, batch: Batch, energy: float) -> str | None:
    """What to say when even least squares has left this much energy."""
    left = energy / max(float(memory.encode(batch).frames.square().sum(-1).mean()), 1e-300)
    if left < 1e-6:
        return None
    return (
        f"The stored frames are linearly dependent, so no single layer holds all their transitions "
        f"({left:.1e} of the energy remains); use a shorter length, a higher resolution, or {_CONTEXT}."
    )
