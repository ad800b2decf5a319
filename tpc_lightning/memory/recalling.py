"""The one recall routine, for every memory and both modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.memory_limit import check_memory

from .batches import Batch
from .cues import SNAPS, complete_frames, corrupt, first_state_noise
from .models.tpc import TPC
from .protocol import Memory, Prediction

MODES = ("online", "offline")
# Online queries are answered this many at a time, which bounds a Hopfield memory's table of scores.
_QUERIES = 4096


@dataclass(frozen=True, kw_only=True)
class RecallOptions:
    """The arguments of `recall`, checked."""

    mode: str = "offline"
    noise: float = 0.0
    mask: float = 0.0
    steps: int | None = None
    snap: str | None = None
    seed: int = 0
    complete: bool = False
    relax_steps: int | None = None
    relax_rate: float = 0.1

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, MODES)
        check_number("noise", self.noise, zero=True)
        check_number("mask", self.mask, zero=True, maximum=1)
        check_number("relax_rate", self.relax_rate)
        check_count("seed", self.seed, 0)
        for name in ("steps", "relax_steps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if self.snap is not None:
            check_choice("snap", self.snap, SNAPS)


@torch.no_grad()
def recall_batch(
    memory: Memory,
    truth: Batch,
    options: RecallOptions,
    ids: Sequence[int] | None = None,
    known: Tensor | None = None,
) -> tuple[Batch, list[Tensor]]:
    """The recalled frames, cue first, and each hidden layer's activities.

    `ids` name the sequences for their random draws. `known` is False on the truth's missing pixels.
    """
    ids = range(len(truth)) if ids is None else ids
    online = options.mode == "online"
    lengths = truth.lengths if options.steps is None else (options.steps + 1,) * len(truth)
    if online and truth.ragged and options.steps is not None:
        return _each_alone(memory, truth, options, ids, known)
    size = 2 * truth.frames[..., 0, :].numel() * max(lengths) * truth.frames.element_size()
    check_memory("The recall", size, "lower steps, batch_size or the resolution", memory.device)

    def snap(frames: Tensor) -> Tensor:
        return frames if options.snap is None else SNAPS[options.snap](frames)

    count = min(truth.time, max(lengths)) if online else 1
    shown, kept = corrupt(
        memory.encode(truth).frames[..., :count, :],
        truth.lengths,
        options.noise,
        options.mask,
        options.seed,
        ids,
    )
    if known is not None:
        kept = known[..., :count, :] if kept is None else kept & known[..., :count, :]
    if kept is not None:
        shown = torch.where(kept, shown, 0)
        if options.complete:
            shown = torch.where(kept, shown, snap(complete_frames(memory, shown, kept)))

    predict = _predictor(memory, options)
    state = memory.initial_state(first_state_noise(memory, options.seed, ids))
    frames = shown.new_empty(*shown.shape[:-2], max(lengths), memory.pixels)
    frames[..., 0, :] = shown[..., 0, :]
    done = 0
    if memory.markov and count > 1:
        queries = shown[..., :-1, :].flatten(-3, -2).split(_QUERIES, -2)
        answers = torch.cat([predict(memory.observe(state, part)).frame for part in queries], -2)
        frames[..., 1:count, :] = snap(answers).unflatten(-2, (len(truth), count - 1))
        done = count - 1
    state = memory.observe(state, shown[..., done, :])
    activities = [memory.activities(state)]
    for time in range(done + 1, max(lengths)):
        frame, unaided = predict(state)
        frames[..., time, :] = frame = snap(frame)
        if time < count:
            state = memory.observe(state, shown[..., time, :])
        else:
            state = memory.observe(state, frame) if unaided is None else unaided
        activities.append(memory.activities(state))
    states = [torch.stack(layer, -2) for layer in zip(*activities, strict=True)]
    return replace(truth, frames=memory.decode(frames), lengths=lengths), states


def frame_errors(recalled: Batch, truth: Batch, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean squared error of each frame after the cue, (..., batch, time - 1), and which have a truth."""
    time = min(recalled.time, truth.time)
    errors = (recalled.frames[..., 1:time, :] - truth.frames[..., 1:time, :]).square_()
    scored = truth.real[:, 1:time].expand(errors.shape[:-1])
    if known is None:
        return errors.mean(-1), scored
    pixels = known[..., 1:time, :].sum(-1)
    return torch.where(known[..., 1:time, :], errors, 0).sum(-1) / pixels, scored & (pixels > 0)


def _predictor(memory: Memory, options: RecallOptions) -> Callable[[Any], Prediction]:
    if (steps := options.relax_steps) is None:
        return memory.predict
    if not isinstance(memory, TPC):
        raise InputError(f"{type(memory).__name__} has no value neurons to relax; leave relax_steps out.")
    return lambda state: memory.relax(state, steps, options.relax_rate)


def _each_alone(
    memory: Memory, truth: Batch, options: RecallOptions, ids: Sequence[int], known: Tensor | None
) -> tuple[Batch, list[Tensor]]:
    """For sequences that run out of true frames, and go on offline, at different times."""
    results = [
        recall_batch(memory, truth.select([row]), options, [at], None if known is None else known[..., [row], :, :])
        for row, at in enumerate(ids)
    ]
    frames = torch.cat([batch.frames for batch, _ in results], -3)
    states = [torch.cat(layer, -3) for layer in zip(*(states for _, states in results), strict=True)]
    return replace(truth, frames=frames, lengths=(frames.shape[-2],) * len(truth)), states
