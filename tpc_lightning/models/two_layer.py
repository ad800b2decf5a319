"""The replay network, which recalls exactly with no tuning. `configs/files_two_layer.yaml` has the same settings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.core.batches import Sequences
from tpc_lightning.core.intake import as_batch
from tpc_lightning.core.linalg import precise
from tpc_lightning.core.memorizing import memorize

from .cue_map import confusable_cues
from .scaling import centre_and_spread
from .tpc import TPC

_FEWEST_UNITS, _SLOW_FROM_FRAMES = 64, 1000


def width_for(frames: int) -> int:
    if frames > _SLOW_FROM_FRAMES:
        warn(
            f"{frames:,} frames take a hidden layer of {2 * frames:,} units, and its time grows with the cube of that; "
            "to be done in a minute or two, use fewer than 500, by length or stride."
        )
    return max(2 * frames, _FEWEST_UNITS)


def check_first_frames(sequences: Sequence[Tensor]) -> None:
    """Refuse (time, *frame) sequences whose first frames the replay network could not tell apart. Copies may occur."""
    distinct: list[Tensor] = []
    for one in sequences:
        if not any(one[0].equal(other[0]) and one.equal(other) for other in distinct):
            distinct.append(one)
    if len(distinct) > 1:
        like, shape = torch.zeros(0, dtype=distinct[0].dtype, device=distinct[0].device), tuple(distinct[0].shape[1:])
        centre, spread = centre_and_spread(as_batch(one, shape, None, like, gaps=True) for one in sequences)
        cues = torch.stack([precise(one[0].flatten()) - centre for one in distinct]).nan_to_num().cpu()
        for cause in confusable_cues(cues / (spread or 1.0)):
            raise InputError(cause)


def two_layer(
    sequences: Sequences,
    *,
    frame_axes: int | None = None,
    hidden: int | Sequence[int] | None = None,
    epochs: int = 1000,
    seed: int | None = None,
    progress: bool | None = None,
) -> TPC:
    """Make a network with one hidden layer, and memorize these sequences, on their device and in their precision.

    Args:
        sequences: One sequence of (time, *frame), or a list of them.
        frame_axes: How many axes a frame has. Give it to pass several sequences as (batch, time, *frame); a
            tensor of five axes is taken as that unasked.
        hidden: The number of hidden units, alone or in a list as for `TPC`. By default twice the frames.
        epochs: The most epochs. It stops once the error no longer falls. With 0, the network has learned nothing.
        seed: Of the first weights. By default it is drawn from torch's generator.
        progress: Show a bar. By default one appears after two seconds, in a terminal or a notebook.

    Returns:
        The network, with the weights that recalled best.

    Raises:
        InputError: If `sequences` is no tensor or array with a time axis, or no list of them; or if their first frames
            are too alike to tell them apart.
        DivergenceError: If learning blows up, as it can with fewer hidden units than frames.
    """
    listed = isinstance(sequences, list | tuple)
    first = sequences[0] if listed and len(sequences) else sequences
    if len(shape := tuple(getattr(first, "shape", ()))) < 2:
        raise InputError(
            f"Expected a tensor of (time, *frame) or a list of them, but got {shape or type(first).__name__}."
        )
    usual = 3 if len(shape) == 5 and not listed else len(shape) - 1
    axes = usual if frame_axes is None else check_count("frame_axes", frame_axes)
    if hidden is None:  # what is no sequence is left for `memorize` to refuse
        lengths = [len(one) for one in sequences if getattr(one, "ndim", 0)] if listed else []
        hidden = width_for(sum(lengths) if listed else torch.Size(shape[:-axes]).numel())
    widths = hidden if isinstance(hidden, Sequence) else [hidden]
    memory = TPC(shape[-axes:], widths, "tanh", 5, "auto", "cue", "orthogonal", seed=seed)
    double = str(getattr(first, "dtype", "")).endswith("float64")  # of a tensor or an array
    memory.to(first.device if isinstance(first, torch.Tensor) else "cpu", torch.float64 if double else torch.float32)
    check_first_frames(memory.as_batch(sequences).sequences())
    memorize(memory, sequences, epochs, "normalized", 0.5, batch_size=1, patience=4, check_every=25, progress=progress)
    return memory
