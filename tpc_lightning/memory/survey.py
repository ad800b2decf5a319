"""What a network with hidden layers must know of its data before it learns."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .batches import Batch
from .linalg import blocks, precise

_FAR = 8


def centre_and_spread(batches: Iterable[Batch]) -> tuple[Tensor, float]:
    """The mean frame, in float64, and the root of the frames' mean squared distance from it."""
    pivot, count, total, squares = None, 0, torch.zeros(()), 0.0
    for batch in batches:
        for sequence in batch.sequences():
            frames = sequence.flatten(1)
            pivot = precise(frames[0]) if pivot is None else pivot  # sums about zero would lose small changes
            for part in blocks(*frames.shape):
                offsets = precise(frames[part]) - pivot
                count, total = count + len(offsets), offsets.sum(0) + total
                squares += float(offsets.square_().sum())
    assert pivot is not None
    mean = total / count
    return pivot + mean, max(squares / count - float(mean.square().sum()), 0.0) ** 0.5


def hidden_layer_cautions(batch: Batch, frames: int, width: int, centred: bool) -> list[str]:
    """`batch` is in the memory's units. If it is `centred`, those give its first lesson's frames a norm of about 1."""
    found, rows = [], sum(batch.lengths) * batch.frames.shape[:-3].numel()
    norm = float(torch.linalg.vector_norm(batch.frames)) / rows**0.5
    size = norm if centred else norm / batch.frames.shape[-1] ** 0.5
    if centred and size > _FAR:
        found.append(
            f"These frames are {size:.3g} times as far from the mean as those of the first lesson, which set this "
            "network's units; bring them to the same scale, or memorize all of them in a new network."
        )
    elif not centred and (size > _FAR or 0 < float(batch.frames.abs().max()) < 0.1 / _FAR):
        found.append(
            f"The frames' values are about {size:.3g} in size, but a hidden layer learns well only near 1; "
            "rescale them (divide pixels by 255), or set init to orthogonal and first_state to cue, which do that."
        )
    if width < frames:
        found.append(
            f"A hidden layer of {width:,} units is too narrow to hold {frames:,} frames exactly, unless they follow a "
            f"simple law; set hidden to [{2 * frames}], or use fewer frames."
        )
    return found
