"""What every memory can do. Recall, tracing, checkpoints and Lightning know a memory by this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_count

from .batches import Batch, Sequences, as_batch


class Prediction(NamedTuple):
    """The next frame. `state` goes on from it unaided; if None, the memory must be shown the frame."""

    frame: Tensor
    state: Any = None


class Memory(nn.Module, ABC):
    """A sequential memory. The caller holds the state, and frames are flat: (batch, pixels).

    Attributes:
        markov: Whether the next frame depends on the present one alone, so online recall needs no loop.
        preprocessing: Plain values that say how files were read for this memory. They travel in checkpoints.
    """

    members: int | None = None
    markov = False
    offset: Tensor
    scale: Tensor

    def __init__(self, frame_shape: int | Sequence[int]) -> None:
        super().__init__()
        sizes: Any = (frame_shape,) if isinstance(frame_shape, Integral) else frame_shape
        if not isinstance(sizes, Sequence) or not sizes:
            raise InputError(f"frame_shape is {frame_shape!r}; give one frame's shape, such as (1, 28, 28).")
        self.frame_shape = tuple(check_count("A size in frame_shape", size) for size in sizes)
        self.pixels = math.prod(self.frame_shape)
        self.preprocessing: dict[str, Any] = {}
        # Empty until `standardize`. They also tell the memory's device and dtype.
        self.register_buffer("offset", torch.zeros(0))
        self.register_buffer("scale", torch.ones(0))

    @abstractmethod
    def initial_state(self, noise: Tensor) -> Any:
        """The state before any frame. `noise` is (batch, `state_width`), uniform in [-1, 1]."""

    @abstractmethod
    def observe(self, state: Any, frame: Tensor) -> Any:
        """The state after seeing a frame."""

    @abstractmethod
    def predict(self, state: Any) -> Prediction:
        """The frame that the memory expects next."""

    @property
    def state_width(self) -> int:
        """How many random numbers a sequence's first state takes."""
        return 0

    def activities(self, state: Any) -> list[Tensor]:
        """The hidden activities in a state, a tensor a layer."""
        return []

    def store(self, batch: Batch) -> None:
        """Take in sequences at one showing. Every memory but TPC learns this way."""
        raise NotImplementedError(f"{type(self).__name__} must define store(batch) to memorize.")

    def frame_span(self) -> Tensor:
        """Orthonormal columns that span the stored frames, from which missing pixels can be inferred."""
        raise InputError(f"{type(self).__name__} cannot complete a cue; leave complete off.")

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for a checkpoint."""
        return {"frame_shape": list(self.frame_shape)}

    @property
    def numbers_stored(self) -> int:
        """How many numbers recall needs."""
        return sum(tensor.numel() for tensor in [*self.parameters(), *self.buffers()] if tensor.is_floating_point())

    @property
    def blank(self) -> bool:
        """Whether nothing has been memorized yet."""
        return self.numbers_stored == len(self.offset) + len(self.scale)

    @property
    def dtype(self) -> torch.dtype:
        return self.offset.dtype

    @property
    def device(self) -> torch.device:
        return self.offset.device

    def standardize(self, mean: Tensor, deviation: Tensor) -> None:
        """From now on, learn (frame - mean) / deviation, and recall in the frames' own units.

        The memory takes the dtype of `mean` if that is the wider: float32 loses small changes in a large value.
        """
        self.to(torch.promote_types(self.dtype, mean.dtype))
        self.offset = mean.flatten().to(self.offset)
        self.scale = torch.where(deviation > 0, deviation, 1.0).flatten().to(self.offset)

    def as_batch(self, sequences: Sequences) -> Batch:
        return as_batch(sequences, self.frame_shape, self.members, self.offset)

    def encode(self, batch: Batch) -> Batch:
        """From the user's units to those that the memory learns in."""
        if not len(self.offset):
            return batch
        return replace(batch, frames=(batch.frames - self.offset) / self.scale * batch.real[..., None])

    def decode(self, frames: Tensor) -> Tensor:
        return frames * self.scale + self.offset if len(self.offset) else frames

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A memory's own buffers grow as it stores, so they take the shapes of what is loaded.
        for name, own in self.named_buffers(recurse=False):
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, own.new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({settings}): {self.numbers_stored:,} numbers stored"
