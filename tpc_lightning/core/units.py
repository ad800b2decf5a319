"""The shape of a memory's frames, and their conversion from the user's units to those that it learns in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_count

from .batches import Batch, Sequences
from .intake import as_batch, for_each_value, with_controls
from .preprocessing import Preprocessing
from .timed import epochs_of, is_timed


class Units(nn.Module):
    """The part of `Memory` that checks, batches and standardizes sequences.

    Attributes:
        preprocessing: How files were read for this memory.
        control_width: How many control values drive each step.
        noise_unit: What noise of deviation 1 is in the units that it learns in, if it has scaled the frames itself.
        standardizes: Whether it may learn standardized frames.
    """

    members: int | None = None
    control_width = 0
    noise_unit: float | None = None
    standardizes = True
    offset: Tensor
    scale: Tensor

    def __init__(self, frame_shape: int | Sequence[int]) -> None:
        super().__init__()
        sizes: Any = (frame_shape,) if isinstance(frame_shape, Integral) else frame_shape
        if not isinstance(sizes, Sequence) or not sizes:
            raise InputError(f"frame_shape is {frame_shape!r}; give one frame's shape, such as (1, 28, 28).")
        self.frame_shape = tuple(check_count("A size in frame_shape", size) for size in sizes)
        self.pixels = math.prod(self.frame_shape)
        self.preprocessing: Preprocessing = {}
        # Empty until `standardize`. They also tell the memory's device and dtype.
        self.register_buffer("offset", torch.zeros(0))
        self.register_buffer("scale", torch.ones(0))

    @property
    def dtype(self) -> torch.dtype:
        return self.offset.dtype

    @property
    def device(self) -> torch.device:
        return self.offset.device

    def standardize(self, mean: Any, deviation: Any) -> None:
        """Set the memory to learn (frame - mean) / deviation from now on, and to recall in the frames' own units.

        Each is a number, or has one for each of a frame's values. The memory takes the dtype of `mean` if that is the
        wider: float32 loses small changes in a large value.
        """
        if not self.standardizes:
            raise InputError("Only the likelihood gaussian takes standardized frames; leave them as they are.")
        mean, deviation = (for_each_value(torch.as_tensor(one), self.frame_shape) for one in (mean, deviation))
        self.to(torch.promote_types(self.dtype, mean.dtype))
        self.noise_unit = None
        self.offset, self.scale = mean.to(self.offset), torch.where(deviation > 0, deviation, 1.0).to(self.offset)

    def keep_units(self) -> None:
        """Turn off automatic scaling, so that frames which are far from 1 are learned as they are."""

    def standardize_controls(self, mean: Tensor, deviation: Tensor) -> None:
        """Set the mean and deviation that standardize the controls, in a memory that is sensitive to their size."""

    def as_batch(self, sequences: Sequences) -> Batch:
        return as_batch(self._untimed(sequences), self.frame_shape, self.members, self.offset)

    def batch_of(
        self, sequences: Sequences, controls: Sequences | None = None, gaps: bool = False, ahead: bool = False
    ) -> Batch:
        """Make a batch as `as_batch` does, with NaN as gaps if `gaps`, and with controls.

        With `ahead`, the controls may go on past the frames.
        """
        batch = as_batch(self._untimed(sequences), self.frame_shape, self.members, self.offset, gaps)
        return with_controls(batch, self._untimed(controls), self.control_width, ahead)

    def check_size(self, batches: Iterable[Batch]) -> None:
        """Refuse frames whose squared errors, in the units that it learns in, would be infinite."""
        for frames in (self.encode(batch).frames for batch in batches):
            if not torch.linalg.vector_norm(frames).square().mul(4).isfinite():
                raise InputError(
                    f"The frames have values of {float(frames.abs().max()):.1e} in size, whose squares {frames.dtype} "
                    "cannot hold; rescale them, or call the memory's standardize before it learns."
                )

    def encode(self, batch: Batch) -> Batch:
        """Convert a batch from the user's units to those that the memory learns in."""
        if not len(self.offset):
            return batch
        frames = (batch.frames - self.offset).div_(self.scale)
        frames = frames.mul_(batch.real[..., None]) if batch.ragged else frames
        return replace(batch, frames=frames if batch.known is None else frames.where(batch.known, 0))

    def decode(self, frames: Tensor) -> Tensor:
        return frames * self.scale + self.offset if len(self.offset) else frames

    def _untimed(self, values: Any) -> Any:
        return epochs_of(values, self.preprocessing).sequences if is_timed(values) else values
