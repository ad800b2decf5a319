"""Finding which of an array's axes is time, and which counts its sequences."""

from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.base.errors import InputError

from .selection import Selection

Stored = Any  # an array, a tensor, or an HDF5 dataset
_MOST_CHANNELS, _MOST_OBLONG = 4, 3


def sequence_axis_of(selection: Selection, shape: tuple[int, ...]) -> int | None:
    """Return the axis that counts sequences, or None for a single one. With auto, a shape in doubt is refused."""
    given, time = selection.sequence_axis, selection.time_axis
    if given is False or selection.as_stored:
        return None
    if isinstance(given, int):
        if len(shape) < 2 or (time is not None and _checked(selection, shape, "time_axis", time) == given % len(shape)):
            raise InputError(
                f"{selection.path} has shape {shape}, with no axis of time beside sequence_axis; change it."
            )
        return _checked(selection, shape, "sequence_axis", given)
    if selection.counts and len(shape) == 3 and (time is None or time % 3):
        return 0
    if time is not None or len(shape) < 3:
        return None
    if len(shape) > 4:
        return 0
    if given == "auto" and not _is_one_frame(shape[1:], shape[0]):
        raise InputError(
            f"{selection.path} has shape {shape}, which may be {shape[0]:,} sequences or {shape[0]:,} frames; "
            "set sequence_axis to 0 for sequences, or to false for frames."
        )
    return None


def time_first(selection: Selection, stored: Stored, sequence: tuple[int, int] | None = None) -> Stored:
    """Return a view of an array, or of the sequence at this axis and place in it, whose first axis is time."""
    if stored.ndim == 0 or 0 in (shape := tuple(stored.shape)):
        raise InputError(f"{selection.path} has shape {tuple(stored.shape)}; save an array of frames, time first.")
    first = int(sequence is not None and sequence[0] == 0)
    axis = first if selection.time_axis is None else _checked(selection, shape, "time_axis", selection.time_axis)
    return View(stored, axis, sequence) if axis or sequence else stored


class View:
    """One sequence of an array, time first, of which only the frames that are asked for are read."""

    def __init__(self, stored: Stored, time: int, sequence: tuple[int, int] | None) -> None:
        self._stored, self._time, self._fixed = stored, time, dict([sequence] if sequence else [])
        rest = [size for axis, size in enumerate(stored.shape) if axis != time and axis not in self._fixed]
        self.dtype, self.shape, self.ndim = stored.dtype, (stored.shape[time], *rest), 1 + len(rest)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, times: slice) -> np.ndarray | Tensor:
        places = self._fixed | {self._time: times}
        part = self._stored[tuple(places.get(axis, slice(None)) for axis in range(max(places) + 1))]
        axis = self._time - sum(fixed < self._time for fixed in self._fixed)
        return part.movedim(axis, 0) if isinstance(part, Tensor) else np.moveaxis(part, axis, 0)


def _checked(selection: Selection, shape: tuple[int, ...], option: str, axis: int) -> int:
    if not -len(shape) <= axis < len(shape):
        raise InputError(f"{selection.path} has shape {shape}, but {option} is {axis}; it counts from 0.")
    return axis % len(shape)


def _is_one_frame(shape: tuple[int, ...], count: int) -> bool:
    """Tell whether each of `count` items of this shape is plainly a frame, and not a sequence.

    A picture with a few channels is, and so are a grey one that is not oblong, and a few points in space.
    """
    if len(shape) == 3:
        return min(shape[0], shape[2]) <= _MOST_CHANNELS
    return max(shape) < _MOST_OBLONG * min(shape) or (shape[1] <= 3 and count > shape[0]) or shape[0] == 1
