"""Storing sequences in a sparse network: finding each frame's code, making room, and learning in blocks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import Caution, InputError, warn

from . import attractors
from .codes import Code, Shown
from .weights import CodeWeights

_BLOCK = 384
# Cues are found reliably while the codes are at most this share of the units. `auto` also keeps some units spare.
_FULL, _SPARE, _GROWTH = 0.8, 512, 1.25
# A new code must have this squared distance from the span of the others, or rounding would spoil them.
_LEAST_NOVELTY = 1e-3
_TO_GROW = "set hidden to auto, or higher; a saved memory takes that in tpc.load or beside model.init_from"


class Stored(NamedTuple):
    """The last frame's code, and the sums of the squared errors that remain on the frames and on the next codes."""

    last: Code
    energies: Tensor


class _Plan(NamedTuple):
    """A code for each frame of some sequences, and those of them that are not stored yet."""

    codes: list[list[Code]]
    new: list[Code]


def store(
    weights: CodeWeights, sequences: Sequence[Tensor], show: Callable[[Tensor], Shown], width: int | None,
    after: Code | None = None,
) -> Stored:  # fmt: skip
    """Learn flat sequences. `width` is None for a network that grows. With `after`, they go on from that code."""
    shown = [[show(frame) for frame in sequence.cpu()] for sequence in sequences]
    codes, _ = _plan_with_growth(weights, shown, after) if width is None else _plan_within(weights, shown, after, width)
    rows = [
        (code, successor, frame, one, time == 0 and after is None)
        for own, sequence, marks in zip(codes, sequences, shown, strict=True)
        for time, (code, successor, frame, one) in enumerate(zip(own, [*own[1:], None], sequence, marks, strict=True))
    ]
    blocks = [list(zip(*rows[start : start + _BLOCK], strict=True)) for start in range(0, len(rows), _BLOCK)]
    for own, successors, frames, marks, firsts in blocks:
        labels = torch.cat([torch.tensor(firsts)[:, None], torch.stack([one.signature() for one in marks])], -1)
        weights.learn(own, successors, torch.stack(frames), labels[:, : weights.labels.shape[1]])
    if after:
        for own in codes:
            weights.link(after, own[0])
    left = [weights.remaining_energies(own, later, torch.stack(frames)) for own, later, frames, *_ in blocks]
    return Stored(codes[-1][-1], torch.stack(left).sum(0))


def _plan_with_growth(weights: CodeWeights, shown: list[list[Shown]], after: Code | None) -> _Plan:
    least = 4 * shown[0][0].values if shown[0][0].columns is not None else 4 * weights.active
    plan = _plan(weights, shown, after, max(weights.width, least, _SPARE))
    total = round(weights.width - weights.spare) + len(plan.new)
    needed = max(math.ceil(total / _FULL), total + _SPARE, least)
    while needed > weights.width or not _is_independent(weights, plan):
        weights.grow(max(needed, math.ceil(_GROWTH * weights.width)))
        plan = _plan(weights, shown, after, weights.width)
    return plan


def _plan_within(weights: CodeWeights, shown: list[list[Shown]], after: Code | None, width: int) -> _Plan:
    if width > weights.width:
        weights.grow(width)
    plan, width = _plan(weights, shown, after, weights.width), weights.width
    if not weights.is_sharp:
        if width - weights.spare <= _FULL * width < width - weights.spare + len(plan.new):
            warn(f"This SparseTPC's {width:,} units are full, so each further frame blurs the others.", Caution)
        return plan
    before = round(width - weights.spare)
    if not _is_independent(weights, plan):
        raise InputError(
            f"This SparseTPC is full: its {width:,} units hold {before:,} frames, and cannot take these "
            f"{len(plan.new):,} new ones without losing others, so none was learned; {_TO_GROW}. To hold more frames "
            "than units, but only roughly, start anew with a ridge of 1."
        )
    if before <= _FULL * width < before + len(plan.new):
        warn(
            f"This SparseTPC is nearly full, with {before + len(plan.new):,} frames in {width:,} units. It still "
            f"replays from a clean first frame, but may miss other cues and futures; {_TO_GROW}.",
            Caution,
        )
    return plan


def _plan(weights: CodeWeights, shown: list[list[Shown]], after: Code | None, width: int) -> _Plan:
    """Choose each frame's code. A sequence keeps to the stored codes for as long as it repeats a stored opening."""
    new: dict[tuple[Code | None, bytes], Code] = {}
    codes = []
    for sequence in shown:
        own, before, is_known = [], after, weights.is_sharp
        for one in sequence:
            code = attractors.continuation(weights, before, one) if is_known else None
            if not (is_known := code is not None):
                code = new.setdefault((before, one.digest), one.code_after(before, width, weights.active))
            assert code is not None
            own.append(before := code)
        codes.append(own)
    return _Plan(codes, list(new.values()))


def _is_independent(weights: CodeWeights, plan: _Plan) -> bool:
    if not plan.new or not weights.is_sharp:
        return True
    return len(plan.new) < weights.spare and weights.least_novelty(plan.new) > _LEAST_NOVELTY
