"""The one recall routine, for every memory and both modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number, warn_idle
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.precision import full_precision
from tpc_lightning.base.seeds import generator

from .allocation import new_zeros
from .batches import Batch
from .chunks import Chunk
from .cues import SNAPS, complete_frames, corrupt, first_state_noise
from .linalg import blocks
from .loop import Loop
from .memory import Memory, follow
from .steps import PREDICTIONS, Keep, Prediction, Step

MODES = ("online", "offline")

Watch = Callable[[Chunk, Step], None]


class Observers(NamedTuple):
    """What is reported and kept while a recall runs.

    Attributes:
        progress: As in `recall`.
        watch: Called with each chunk after the first frame, and its step.
        keeps_activities: Whether the hidden activities are wanted, which can far outweigh the frames.
    """

    progress: bool | None = False
    watch: Watch | None = None
    keeps_activities: bool = False


_UNOBSERVED = Observers()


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
    cue_frames: int = 1
    sample: bool = False
    temperature: float = 1.0

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, MODES)
        check_number("noise", self.noise, zero=True)
        check_number("mask", self.mask, zero=True, maximum=1)
        check_number("relax_rate", self.relax_rate)
        check_count("seed", self.seed, 0)
        check_count("cue_frames", self.cue_frames)
        for name in ("steps", "relax_steps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        if self.snap is not None:
            check_choice("snap", self.snap, SNAPS)
        if check_number("temperature", self.temperature) != 1 and not self.sample:
            raise InputError("A temperature acts on frames that are drawn; add sample, or leave temperature out.")
        if self.sample and self.relax_steps is not None:
            raise InputError("A frame is either drawn or reached by relaxing; leave sample or relax_steps out.")


@torch.no_grad()
@full_precision()
def recall_batch(
    memory: Memory,
    truth: Batch,
    options: RecallOptions,
    ids: Sequence[int] | None = None,
    known: Tensor | None = None,
    progress: bool | None = False,
    watch: Watch | None = None,
    keeps_activities: bool = True,
) -> tuple[Batch, list[Tensor]]:
    """Recall a batch, and return the frames, cue first, and each hidden layer's activities.

    `ids` name the sequences for their random draws. `known` is False on pixels that are missing, and not in gaps.
    The last three arguments are those of `Observers`.
    """
    ids = range(len(truth)) if ids is None else ids
    online, cue = options.mode == "online", options.cue_frames
    lengths = truth.lengths if options.steps is None else (options.steps + cue,) * len(truth)
    _check_lengths(truth, lengths, options)
    if online and truth.ragged and options.steps is not None:
        return _each_alone(memory, truth, options, ids, known)
    observers, width = Observers(progress, watch, keeps_activities), sum(memory.hidden_widths) * keeps_activities
    size = (2 * memory.pixels + width) * truth.frames.shape[:-2].numel() * max(lengths) * truth.frames.element_size()
    check_memory("The recall", size, "lower steps, batch_size or the resolution", memory.device)

    count = min(truth.time, max(lengths) if online else cue)
    shown = _shown(memory, truth.opening(count), options, ids, None if known is None else known[..., :count, :])
    frames = new_zeros(shown.frames, (*shown.frames.shape[:-2], max(lengths), memory.pixels))
    noise = first_state_noise(memory, options.seed, ids)
    if shown.known is not None or options.sample or watch or (reduced := memory.reduced()) is None:
        states = _recall_from_start(memory, noise, shown, frames, options, ids, observers)
    else:
        coordinates = frames.new_empty(*frames.shape[:-1], reduced.basis.shape[1])
        inner = replace(shown, frames=shown.frames @ reduced.basis)
        states = _recall_from_start(
            reduced.memory, noise, inner, coordinates, replace(options, snap=None), ids, observers
        )
        _write_output(memory, frames[..., 1:, :], coordinates[..., 1:, :], options.snap, reduced.basis)
    # In the cue's gaps, what the memory expected stays.
    opening = shown.opening(cue)
    given = memory.decode(opening.frames)
    frames[..., :cue, :] = given if opening.known is None else given.where(opening.known, frames[..., :cue, :])
    return Batch(frames, lengths, truth.frame_shape, truth.layout), states


def _check_lengths(truth: Batch, lengths: Sequence[int], options: RecallOptions) -> None:
    if options.steps is not None and (shortest := min(truth.lengths)) < options.cue_frames:
        raise InputError(f"cue_frames is {options.cue_frames}, but a sequence has {shortest}; lower cue_frames.")
    for given, needed in zip(truth.controls.lengths, lengths, strict=True) if truth.controls else ():
        if given < needed:
            raise InputError(
                f"The cue and the steps after it make {needed} frames, but there are controls for {given}; "
                "lower steps, or give more controls."
            )


def _recall_from_start(
    memory: Memory, noise: Tensor, shown: Batch, frames: Tensor, options: RecallOptions, ids: Sequence[int],
    observers: Observers,
) -> list[Tensor]:  # fmt: skip
    """Fill in all the frames. Returns each hidden layer's activities, if they are to be kept."""
    loop = Loop(memory, memory.initial_state(noise))
    [(_, first)] = loop.replay(shown, range(1), PREDICTIONS._replace(activities=observers.keeps_activities))
    if shown.known is not None:
        frames[..., 0, :] = to_output(memory, first.expected, options.snap)
    layers = first.activities if observers.keeps_activities else []
    activities = [new_zeros(z, (*frames.shape[:-1], z.shape[-1])) for z in layers]
    for kept, z in zip(activities, layers, strict=True):
        kept[..., 0, :] = z
    fill_in(loop, shown, frames, options, ids, observers, activities, start=1)
    return activities


def fill_in(
    loop: Loop, shown: Batch, frames: Tensor, options: RecallOptions, ids: Sequence[int],
    observers: Observers = _UNOBSERVED, activities: Sequence[Tensor] = (), start: int = 0,
) -> None:  # fmt: skip
    """Write the recall into `frames` and any `activities` from `start` on, online while there are frames to show."""
    memory, length, keep = loop.memory, frames.shape[-2], PREDICTIONS._replace(activities=bool(activities))
    chosen = partial(_chosen_step, memory, predictor(memory, options, ids), options.snap, keep)
    is_plain, end = options.relax_steps is None and not options.sample, max(min(shown.time, length), start)
    online = loop.replay(shown, range(start, end), keep, None if is_plain else chosen)
    offline = loop.replay(shown, range(end, length), keep, None if is_plain and not options.snap else chosen)
    with logged_progress("recalling", length - start, observers.progress) as advance:
        for chunk, step in chain(online, offline):
            times = slice(chunk.times.start, chunk.times.stop)
            _write_output(memory, frames[..., times, :], chunk.by_sequence(step.expected), options.snap)
            for kept, z in zip(activities, step.activities, strict=False):
                kept[..., times, :] = chunk.by_sequence(z)
            if observers.watch:
                observers.watch(chunk, step)
            advance(len(chunk.times))


def predictor(memory: Memory, options: RecallOptions, ids: Sequence[int]) -> Callable[[Any], Prediction]:
    """Return the function by which a recall gets the next frame from a state: by sampling, relaxing or the mean."""
    if options.sample:
        generators = [generator(options.seed, "sample", at) for at in ids]
        if (temperature := options.temperature) == 1 or (likelihood := memory.likelihood) is None:
            return lambda state: memory.draw(state, generators)
        return lambda state: Prediction(
            likelihood.draw(likelihood.tempered(memory.predict(state).frame, temperature), generators)
        )
    if (steps := options.relax_steps) is not None:
        return lambda state: memory.relax(state, steps, options.relax_rate)
    return memory.predict


def _chosen_step(
    memory: Memory, predict: Callable[[Any], Prediction], snap: str | None, keep: Keep, state: Any, chunk: Chunk
) -> Step:
    """Step to one frame with the prediction of `predict`. Offline, that is fed back after any snap."""
    driven = state if chunk.controls is None else memory.with_control(state, chunk.controls)
    if chunk.targets is not None:
        return memory.step(state, chunk, keep)._replace(expected=predict(driven).frame)
    return follow(memory, driven, predict(driven), partial(_snapped, memory, snap) if snap else None)


def frame_errors(
    recalled: Batch, truth: Batch, known: Tensor | None = None, cue_frames: int = 1
) -> tuple[Tensor, Tensor]:
    """Return each frame's mean squared error after the cue, and a mask of the frames that have a truth.

    Both are (..., batch, time - cue_frames).
    """
    if truth.known is not None:
        known = truth.known if known is None else known & truth.known
    time = min(recalled.time, truth.time)
    sums = recalled.frames.new_empty(*recalled.frames.shape[:-2], time)
    for times in blocks(time, truth.frames[..., 0, :].numel()):
        errors = (recalled.frames[..., :time, :][..., times, :] - truth.frames[..., :time, :][..., times, :]).square_()
        sums[..., times] = (errors if known is None else errors.where(known[..., :time, :][..., times, :], 0)).sum(-1)
    sums = sums[..., cue_frames:]
    scored = truth.real[:, cue_frames:time].expand(sums.shape)
    if known is None:
        return sums / truth.frames.shape[-1], scored
    pixels = known[..., cue_frames:time, :].sum(-1)
    return sums / pixels, scored & (pixels > 0)


def _shown(memory: Memory, cues: Batch, options: RecallOptions, ids: Sequence[int], known: Tensor | None) -> Batch:
    """Return the cues as the memory gets them: in its units, with noise, and with missing pixels zero or completed."""
    cues = memory.encode(cues)
    frames, kept = corrupt(
        cues.frames, cues.lengths, options.noise * (memory.noise_unit or 1), options.mask, options.seed, ids
    )
    observed = cues.known
    if options.complete and observed is not None:  # only frames of which nothing is known stay gaps
        known, observed = observed if known is None else known & observed, None
    if known is not None:
        kept, seen = known if kept is None else kept & known, known.any(-1, keepdim=True)
        seen[..., 0, :] = True  # nothing predicts the first frame
        if not seen.all():
            kept, observed = kept | ~seen, seen.expand_as(known) if observed is None else observed & seen
    if kept is not None and not options.complete:
        frames = torch.where(kept, frames, _missing_value(memory))
    elif kept is not None:
        completed = complete_frames(memory, torch.where(kept, frames, 0), kept)
        if options.snap:
            completed = memory.encode(
                Batch(to_output(memory, completed, options.snap), cues.lengths, cues.frame_shape)
            ).frames
        frames = torch.where(kept, frames, completed)
    return replace(cues, frames=frames, known=None if observed is None or observed.all() else observed)


def _missing_value(memory: Memory) -> Tensor | float:
    """Return the value for missing pixels: black in a picture, and the mean in a standardized table.

    That is zero in the units of noise.
    """
    only_centred = memory.noise_unit and torch.allclose(memory.scale * memory.noise_unit, memory.scale.new_ones(()))
    return -memory.offset / memory.scale if only_centred else 0.0


def to_output(memory: Memory, frames: Tensor, snap: str | None) -> Tensor:
    """Convert frames to the user's units, and apply any snap, which refers to those units."""
    frames = memory.decode(frames)
    return frames if snap is None else SNAPS[snap](frames)


def _write_output(memory: Memory, out: Tensor, frames: Tensor, snap: str | None, basis: Tensor | None = None) -> None:
    """Write `to_output` of frames, or of their coordinates along a `basis`, a few times at once."""
    for times in blocks(out.shape[-2], out[..., :1, :].numel()):
        some = frames[..., times, :]
        out[..., times, :] = to_output(memory, some if basis is None else some @ basis.mT, snap)


def _snapped(memory: Memory, snap: str, frame: Tensor) -> Tensor:
    """Snap a frame that is in the memory's units."""
    output = to_output(memory, frame, snap).unsqueeze(-2)
    return memory.encode(Batch(output, (1,) * frame.shape[-2], memory.frame_shape)).frames.squeeze(-2)


def _each_alone(
    memory: Memory, truth: Batch, options: RecallOptions, ids: Sequence[int], known: Tensor | None
) -> tuple[Batch, list[Tensor]]:
    """Recall the sequences one at a time, as they run out of true frames, and go on offline, at different times."""
    results = [
        recall_batch(memory, truth.select([row]), options, [at], None if known is None else known[..., [row], :, :])
        for row, at in enumerate(ids)
    ]
    frames = torch.cat([batch.frames for batch, _ in results], -3)
    states = [torch.cat(layer, -3) for layer in zip(*(states for _, states in results), strict=True)]
    return Batch(frames, (frames.shape[-2],) * len(truth), truth.frame_shape, truth.layout), states


def warn_of_idle_relaxing(relax_steps: int | None, relax_rate: float) -> None:
    if relax_steps is None and relax_rate != 0.1:
        warn_idle("relax_rate", "without relax_steps")
