"""Centring and scaling the data for a network with hidden layers, and warnings about its size."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import blocks, precise
from tpc_lightning.core.memory import Memory
from tpc_lightning.layers.network import Network

_FAR = 8
_LARGE_FRAME = 256
_NORM_FOR_ONE_LAYER = 10


class Limits(NamedTuple):
    """The thresholds beyond which frames are too far from 1 for a hidden layer.

    Attributes:
        large: The largest typical value.
        faint: The smallest typical value, unless the frame's norm is at least `norm`.
        still: How many times the changes about it a mean may be, before it takes most of the learning.
        still_if_large: The same in a large frame, such as a photograph.
    """

    large: float
    faint: float
    norm: float
    still: float
    still_if_large: float


#: Beyond the first, scaling helps. A user's own rule or inference rate suits the frames as they are, up to the
#: second.
USUAL_LIMITS, WIDE_LIMITS = Limits(4, 0.4, 0.95, 3, 1.5), Limits(4, 0.03, 0.5, 16, 4)


class Scaling(NamedTuple):
    """Whether a `TPC` centres and scales its frames always, or if they are far from 1, and whether it has a bias."""

    always: bool
    if_far: bool
    has_bias: bool


def set_units(
    memory: Memory, network: Network, batches: Iterable[Batch], scaling: Scaling, is_first: bool, limits: Limits
) -> None:
    """Centre and scale a blank network's frames, or else start its biases at their mean.

    Only the first call decides whether frames are far from 1, since it has all the data, and later ones a batch.
    """
    is_new = memory.blank and memory.noise_unit is None
    centres, may_scale = is_new and scaling.always, is_new and scaling.if_far and is_first and not len(memory.offset)
    networks = filter(None, [network, network.first]) if scaling.has_bias and memory.blank else ()
    biases = [bias for one in networks if not (bias := one.output_weights.whole()[..., -1]).any()]
    if not (centres or may_scale or biases):
        return
    centre, spread = centre_and_spread(map(memory.encode, batches))
    centre = centre.to(memory.offset)
    if may_scale and not centres and is_far_from_one(centre, spread, limits):
        centres, spread = True, spread / scaled_norm(memory.pixels, len(memory.hidden_widths))
    if centres:  # the frames' mean is then zero, as a bias is
        centre_and_scale(memory, centre, spread or 1.0)
    for bias in [] if centres or scaling.always else biases:
        bias.copy_(memory.likelihood.output_for(centre[None]).flatten())


def centre_and_spread(batches: Iterable[Batch]) -> tuple[Tensor, float]:
    """Return the mean frame, in float64, and the frames' root mean squared distance from it. Gaps do not count."""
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


def typical_change(batches: Iterable[Batch]) -> float:
    """Return the root mean square of the values' changes from frame to frame, or 0 if there are none."""
    squares = (precise(one).diff(dim=0).square() for batch in batches for one in batch.sequences())
    sums = [(float(one.nansum()), int(one.isfinite().sum())) for one in squares]
    return math.sqrt(sum(total for total, _ in sums) / max(sum(count for _, count in sums), 1))


def is_far_from_one(centre: Tensor, spread: float, limits: Limits) -> bool:
    """Tell whether a hidden layer needs frames with this `centre_and_spread` to be centred and scaled."""
    mean, values = float(torch.linalg.vector_norm(precise(centre))), centre.numel()
    norm, still = math.hypot(mean, spread), limits.still_if_large if values >= _LARGE_FRAME else limits.still
    is_faint = 0 < norm < min(limits.faint * values**0.5, limits.norm)
    return norm > limits.large * values**0.5 or is_faint or mean > still * spread > 0


def scaled_norm(values: int, layers: int) -> float:
    """Return the norm to scale frames to: that of values near 1, or less where one hidden layer then learns better."""
    return min(values**0.5, _NORM_FOR_ONE_LAYER if layers == 1 else math.inf)


def scale_cautions(batch: Batch, centred: bool, is_scaled: bool) -> list[str]:
    """Return a warning if the frames are too large or too small for a hidden layer.

    `batch` is in the memory's units, which a first lesson has set if it `is_scaled`.

    If it is `centred`, they gave that lesson's frames a norm of about 1, and otherwise values of about 1.
    """
    rows = sum(batch.lengths) * batch.frames.shape[:-3].numel()
    norm = float(torch.linalg.vector_norm(batch.frames)) / rows**0.5
    size = norm if centred else norm / batch.frames.shape[-1] ** 0.5
    if is_scaled and size > _FAR:
        return [
            f"These frames are {size:.3g} times as far from the mean as those learned first, which set this "
            "network's units; bring them to the same scale, or memorize all of them in a new network."
        ]
    if not is_scaled and (size > _FAR or 0 < float(batch.frames.abs().max()) < 0.1 / _FAR):
        return [
            f"The frames' values are about {size:.3g} in size, but a hidden layer learns well only near 1, and this "
            "network does not scale them; rescale them, or call its standardize before it learns."
        ]
    return []


def narrow_layer_cautions(frames: int, width: int) -> list[str]:
    if width >= frames:
        return []
    return [
        f"A hidden layer of {width:,} units is too narrow to hold {frames:,} frames exactly, unless they follow a "
        f"simple law; set hidden to [{2 * frames}], or use fewer frames."
    ]


def centre_and_scale(memory: Memory, centre: Tensor, spread: float) -> None:
    """Centre and scale a memory's frames on top of any standardizing, in whose units noise stays."""
    scale = memory.scale if len(memory.scale) else torch.ones_like(centre)
    memory.standardize(memory.decode(centre), spread * scale)
    memory.noise_unit = 1 / spread
