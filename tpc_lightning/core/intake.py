"""Checking the sequences and controls that users give, and converting them to a batch."""

import math
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.memory_limit import check_memory

from .batches import Batch, Sequences


def as_batch(
    sequences: Sequences, frame_shape: tuple[int, ...], members: int | None, like: Tensor, gaps: bool = False
) -> Batch:
    """Make a batch of sequences, checked against a memory's frames, on the device and in the dtype of `like`."""
    layout: Literal["single", "stacked", "list"]
    if isinstance(sequences, list | tuple):
        if not sequences:
            raise InputError("The list of sequences is empty; give at least one.")
        each = [_flat(one, frame_shape, "(time, {})", 1).to(like) for one in sequences]
        lengths, layout = tuple(len(one) for one in each), "list"
        size = len(each) * max(lengths) * math.prod(frame_shape) * like.element_size()
        check_memory("The batch", size, "lower batch_size, length or resolution", like.device)
        frames = torch.nn.utils.rnn.pad_sequence(each, batch_first=True)
    else:
        expected = "(time, {0}) or (batch, time, {0})" + (f" or ({members}, batch, time, {{0}})" if members else "")
        frames = _flat(sequences, frame_shape, expected, 3 if members else 2).to(like)
        layout = "single" if frames.ndim == 2 else "stacked"
        frames = frames[None] if frames.ndim == 2 else frames
        lengths = (frames.shape[-2],) * frames.shape[-3]
    if frames.ndim == 4 and len(frames) != members:
        raise InputError(f"Expected sequences for {members} members, but got them for {len(frames)}.")
    # A sum is the cheapest test; only when it is not finite do the values need a closer look.
    known = None if math.isfinite(frames.sum()) else _known(frames, gaps)
    frames = frames if known is None else frames.where(known, 0)
    if members:
        frames = frames.expand(members, *frames.shape[-3:])
    return Batch(frames, lengths, frame_shape, layout, known=None if known is None else known.expand_as(frames))


def with_controls(batch: Batch, controls: Sequences | None, width: int, ahead: bool) -> Batch:
    """Check the controls, and attach them to the batch.

    `width` is how many the memory takes for each frame. With `ahead`, they may go on past the frames.
    """
    if controls is None and not width:
        return batch
    if controls is None:
        raise InputError(f"This memory takes {width} control values a frame; give them as controls.")
    if not width:
        raise InputError("This memory takes no controls; leave them out, or make it with TPC(controls=N).")
    members = len(batch.frames) if batch.frames.ndim == 4 else None
    try:
        given = as_batch(_as_controls(controls, width), (width,), members, batch.frames, gaps=True)
    except InputError as error:
        cause = str(error).partition("; this memory")[0].rstrip(".")
        raise InputError(f"The controls do not fit, as the memory takes {width} a frame. {cause}.") from None
    if given.known is not None:
        raise InputError("The controls have NaN, but only frames may have gaps; fill in the controls.")
    pairs = zip(given.lengths, batch.lengths, strict=False)
    if len(given) != len(batch) or any(own < frames or (own > frames and not ahead) for own, frames in pairs):
        raise InputError(
            f"Expected controls for {_listed(batch)} frames, like the sequences, but got them for {_listed(given)}; "
            "give a row for each frame, where controls[t] drives the step into frame t."
        )
    return replace(batch, controls=given)


def for_each_value(values: Tensor, frame_shape: tuple[int, ...]) -> Tensor:
    """Expand one number, a flat frame, or anything that broadcasts to a frame, to a flat frame."""
    try:
        return (
            values.flatten()
            if values.numel() == math.prod(frame_shape)
            else values.expand(frame_shape).flatten().clone()
        )
    except RuntimeError:
        raise InputError(f"Expected one number or a frame of {frame_shape}, but got {tuple(values.shape)}.") from None


def _as_controls(values: Any, width: int) -> Any:
    """Convert controls to floating-point tensors, as whole numbers are allowed, and give a single control its axis."""
    if isinstance(values, list | tuple):
        return [_as_controls(one, width) for one in values]
    if not hasattr(values, "__array__"):
        return values
    values = values if isinstance(values, Tensor) else torch.from_numpy(values.__array__().copy())
    values = values if values.is_floating_point() else values.float()
    return values[:, None] if width == values.ndim == 1 else values


def _listed(batch: Batch) -> str:
    return ", ".join(map(str, batch.lengths[:8])) + ", ..." * (len(batch) > 8)


def _known(frames: Tensor, gaps: bool) -> Tensor | None:
    missing, infinite = frames.isnan(), int(frames.isinf().sum())
    if infinite or (missing.any() and not gaps):
        bad = infinite + (0 if gaps else int(missing.sum()))
        fix = "fill or remove them" + ("" if infinite else ", or set gaps=True if NaN means unobserved")
        raise InputError(f"Expected finite values, but got {bad} that are {'' if gaps else 'NaN or '}infinite; {fix}.")
    return ~missing if missing.any() else None


def _flat(sequence: Any, frame_shape: tuple[int, ...], expected: str, most_axes: int) -> Tensor:
    expected = expected.format(", ".join(map(str, frame_shape)))
    if not isinstance(sequence, Tensor):
        if not hasattr(sequence, "__array__"):
            raise InputError(f"Expected a tensor of shape {expected}, but got a {type(sequence).__name__}.")
        sequence = torch.from_numpy(sequence.__array__().copy())
    axes = sequence.ndim - len(frame_shape)
    if not 1 <= axes <= most_axes or tuple(sequence.shape[axes:]) != frame_shape or sequence.numel() == 0:
        raise InputError(
            f"Expected sequences of shape {expected}, but got {tuple(sequence.shape)}; "
            f"this memory's frame_shape is {frame_shape}."
        )
    if not sequence.is_floating_point():
        raise InputError(
            f"Expected floating-point frames, but got {sequence.dtype}; use .float(), and divide pixels by 255."
        )
    if sequence.layout != torch.strided:
        check_memory("The sparse frames", sequence.numel() * sequence.element_size(), "give fewer at a time")
        sequence = sequence.to_dense()
    return sequence.detach().flatten(axes)
