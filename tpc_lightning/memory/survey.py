"""What a network with hidden layers must know of its data before it learns."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .batches import Batch
from .linalg import blocks, precise

_FAR = 8


def centre_and_spread(batches: Iterable[Batch]) -> tuple[Tensor, float]:
    """The mean frame, in float64, and the root of the frames' mean squared distance from it. Gaps do not count."""
    pivot, count, total, squares = None, torch.zeros((), dtype=torch.int64), torch.zeros(()), torch.zeros(())
    for batch in batches:
        for sequence in batch.sequences():
            frames = sequence.flatten(1)
            if pivot is None:  # sums about zero would lose small changes
                pivot = precise(frames[0] if batch.known is None else frames.nanmean(0).nan_to_num())
            for part in blocks(*frames.shape):
                offsets = precise(frames[part]) - pivot
                count = count + (len(offsets) if batch.known is None else offsets.isfinite().sum(0))
                total, squares = offsets.nansum(0) + total, offsets.square_().nansum(0) + squares
    assert pivot is not None
    mean = total / count.clamp_min(1)
    return pivot + mean, max(float((squares / count.clamp_min(1) - mean.square()).sum()), 0.0) ** 0.5


def scale_cautions(batch: Batch, centred: bool) -> list[str]:
    """`batch` is in the memory's units. If it is `centred`, those give its first lesson's frames a norm of about 1."""
    found, rows = [], sum(batch.lengths) * batch.frames.shape[:-3].numel()
    norm = float(torch.linalg.vector_norm(batch.frames)) / rows**0.5
    size = norm if centred else norm / batch.frames.shape[-1] ** 0.5
    if centred and size > _FAR:
        found.append(
            f"These frames are {size:.3g} times as far from the mean as those learned first, which set this "
            "network's units; bring them to the same scale, or memorize all of them in a new network."
        )
    elif not centred and (size > _FAR or 0 < float(batch.frames.abs().max()) < 0.1 / _FAR):
        found.append(
            f"The frames' values are about {size:.3g} in size, but a hidden layer learns well only near 1; "
            "rescale them (divide pixels by 255), or set init to orthogonal and first_state to cue, which do that."
        )
    return found


def narrow_layer_cautions(frames: int, width: int) -> list[str]:
    if width >= frames:
        return []
    return [
        f"A hidden layer of {width:,} units is too narrow to hold {frames:,} frames exactly, unless they follow a "
        f"simple law; set hidden to [{2 * frames}], or use fewer frames."
    ]
