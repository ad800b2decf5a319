"""Preparing frames for a recall: noise, missing pixels, their completion, and snapping."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.base.seeds import generator

from .batches import Batch
from .linalg import precise
from .memory import Memory

SNAPS: dict[str, Callable[[Tensor], Tensor]] = {
    "sign": lambda frame: torch.where(frame >= 0, 1, -1).to(frame),
    "binary": lambda frame: (frame >= 0.5).to(frame),
    "argmax": lambda frame: torch.zeros_like(frame).scatter_(-1, frame.argmax(-1, keepdim=True), 1),
    "uint8": lambda frame: (frame * 255).round_().clamp_(0, 255).div_(255),
}


def snap_cautions(snap: str | None, batch: Batch) -> list[str]:
    if snap != "sign" or not ((batch.frames == 0) | (batch.frames == 1)).all():
        return []
    if not any((one == 0).any() for one in batch.sequences()):
        return []
    return ["snap sign gives -1 or 1, and takes 0 to 1, but these frames hold 0 and 1; set snap to binary."]


def mean_over_known(values: Tensor, known: Tensor | None) -> Tensor:
    """Average the known values along the last axis. The result is NaN where none is known."""
    return values.mean(-1) if known is None else values.where(known, 0).sum(-1) / known.sum(-1)


def last_observed(frames: Tensor, known: Tensor | None) -> Tensor:
    """Fill each gap in (..., time, pixels) with the value before it. A gap at the start gets the first value."""
    if known is None:
        return frames
    times = torch.arange(frames.shape[-2], device=frames.device)[:, None]
    return frames.gather(-2, times.where(known, 0).cummax(-2).values.maximum(known.int().argmax(-2, keepdim=True)))


def first_state_noise(memory: Memory, seed: int, ids: Sequence[int]) -> Tensor:
    """Draw the noise for first states, uniform in [-1, 1]. A sequence's draw depends on its id, not on its batch."""
    shape = (memory.members, memory.state_width) if memory.members else (memory.state_width,)
    if not memory.state_width:
        return memory.offset.new_zeros(*shape[:-1], len(ids), 0)
    draws = [torch.rand(shape, generator=generator(seed, "state", at), dtype=torch.float32) for at in ids]
    return (2 * torch.stack(draws, -2) - 1).to(memory.offset)


def corrupt(
    frames: Tensor, lengths: Sequence[int], noise: float, mask: float, seed: int, ids: Sequence[int]
) -> tuple[Tensor, Tensor | None]:
    """Add noise to (..., batch, time, pixels), and pick the pixels that stay known: None for all."""
    hidden = round(mask * frames.shape[-1])
    if not noise and not hidden:
        return frames, None
    frames = frames.clone()
    known = torch.ones_like(frames, dtype=torch.bool) if hidden else None
    for row, (at, length) in enumerate(zip(ids, lengths, strict=True)):
        random = generator(seed, "cue", at)
        # Frame by frame, so that online and offline recall get the same cue.
        for time in range(min(length, frames.shape[-2])):
            frame = frames[..., row, time, :]
            if noise:
                frame += noise * torch.randn(frame.shape, generator=random, dtype=torch.float32).to(frame)
            if known is not None:
                lots = torch.rand(frame.shape, generator=random, dtype=torch.float32)
                known[..., row, time, :].scatter_(-1, lots.topk(hidden).indices.to(frame.device), False)
    return frames, known


def complete_frames(memory: Memory, frames: Tensor, known: Tensor) -> Tensor:
    """Fill in missing pixels, by least squares on the known ones within the span of the stored frames."""
    span = memory.frame_span()
    if span.shape[1] > (fewest := int(known.sum(-1).min())):
        warn(
            f"The memory spans {span.shape[1]} directions but a cue has only {fewest} known pixels, so completion is "
            "a guess."
        )
    completed = frames.clone(memory_format=torch.contiguous_format)
    for frame, seen in zip(completed.flatten(0, -2), known.flatten(0, -2), strict=True):
        if not seen.all():
            rows = span[seen.to(span.device)]
            cutoff = torch.finfo(frames.dtype).eps ** 2 + 1e-13
            inverse = torch.linalg.pinv(rows.mT @ rows, atol=cutoff, hermitian=True)
            frame[~seen] = (span @ (inverse @ (precise(frame[seen]) @ rows))).to(frame)[~seen]
    return completed
