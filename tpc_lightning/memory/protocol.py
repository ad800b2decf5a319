"""What every memory can do. Learning, recall, tracing, checkpoints and Lightning know it by this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_count

from .batches import Batch, Sequences
from .history import History
from .intake import as_batch, for_each_value, with_controls
from .learner import Counters, Learner, LearningOptions, StoreLearner
from .network import Network
from .records import InferenceStep, Prediction, Preprocessing, Signal, Step

__all__ = [
    "InferenceStep", "Memory", "Prediction", "Preprocessing", "Reduced", "Signal", "Step", "check_is_memory",
    "learner_of",
]  # fmt: skip


class Reduced(NamedTuple):
    """A memory that shares another's weights, and whose frames are the other's coordinates along `basis`."""

    memory: "Memory"
    basis: Tensor


class Memory(nn.Module, ABC):
    """A sequential memory. The caller holds the state, and frames are flat: (batch, pixels).

    A state is what the memory carries between frames: a tensor of (batch, width), or a tuple, list or dict of them.

    Attributes:
        control_width: How many control values drive each step.
        frames_in_context: How many of the last frames a memory that stores needs to learn the next one.
        markov: Whether the next frame depends on the present one alone, so online recall needs no loop.
        noise_unit: What noise of deviation 1 is in the units that it learns in, if it has scaled the frames itself.
        preprocessing: How files were read for this memory.
        data_history: Which data its fits have learned and validated on. It is replaced, and never changed in place.
        learning_counters: Its seed, and the epochs and passes that it has been through over all calls.
    """

    members: int | None = None
    control_width, frames_in_context = 0, 1
    markov = False
    noise_unit: float | None = None
    data_history: History = History()
    offset: Tensor
    scale: Tensor
    _counters_key = "learning_counters"
    _plain_torch = False

    def __init__(self, frame_shape: int | Sequence[int]) -> None:
        super().__init__()
        sizes: Any = (frame_shape,) if isinstance(frame_shape, Integral) else frame_shape
        if not isinstance(sizes, Sequence) or not sizes:
            raise InputError(f"frame_shape is {frame_shape!r}; give one frame's shape, such as (1, 28, 28).")
        self.frame_shape = tuple(check_count("A size in frame_shape", size) for size in sizes)
        self.pixels = math.prod(self.frame_shape)
        self.preprocessing: Preprocessing = {}
        self.learning_counters = Counters()
        # Empty until `standardize`. They also tell the memory's device and dtype.
        self.register_buffer("offset", torch.zeros(0))
        self.register_buffer("scale", torch.ones(0))

    @abstractmethod
    def initial_state(self, noise: Tensor) -> Any:
        """The state before any frame.

        Args:
            noise: (batch, width), uniform in [-1, 1]. The width is that of the property `state_width`, 0 by default.
        """

    @abstractmethod
    def observe(self, state: Any, frame: Tensor) -> Any:
        """The state after seeing a frame of (batch, pixels)."""

    @abstractmethod
    def predict(self, state: Any) -> Prediction:
        """The frame that the memory expects next, of (batch, pixels)."""

    def step_to(self, state: Any, frame: Tensor, first: bool = False) -> Step:
        """The one step that learning, recall and `trace` take. By default it predicts, and then observes.

        Args:
            state: The state after the frame before.
            frame: (batch, pixels).
            first: Whether this is a sequence's first frame.

        Returns:
            The new state, the prediction, the errors and, to learn by a rule, a `Signal` for each matrix.
        """
        expected = frame if first else self.predict(state).frame
        return Step(self.observe(state, frame), expected, [frame - expected])

    def step_over_gaps(self, state: Any, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        """`step_to` a frame of which only the `known` values were observed. The prediction stands in for the rest."""
        return self.step_to(state, frame.where(known, 0 if first else self.predict(state).frame), first)

    def with_control(self, state: Any, control: Tensor) -> Any:
        """The state, with the control that drives its next step. A memory with a `control_width` defines it."""
        raise NotImplementedError(f"{type(self).__name__} must define with_control(state, control) to take controls.")

    def within_bounds(self, frame: Tensor) -> Tensor:
        """A frame that was predicted offline, as it is put out and fed back."""
        return frame

    def make_learner(self, options: LearningOptions) -> Learner:
        """How this memory learns: by default through `store`. Pass `options`, such as the rule, to the learner."""
        return StoreLearner(self, options)

    def as_network(self, batch: Batch | None = None) -> Network | None:
        """The tPC network whose equations give this memory's steps on the batch, so that fast paths can stand in.

        With no batch, it is the network that may do so.
        """
        return None

    @contextmanager
    def in_plain_torch(self, plain: bool = True) -> Iterator[None]:
        """Within this block, its steps take no fast path, and nor do those of the memories that it holds."""
        changed = [one for one in self.modules() if isinstance(one, Memory) and not one._plain_torch] if plain else []
        for memory in changed:
            memory._plain_torch = True
        try:
            yield
        finally:
            for memory in changed:
                del memory._plain_torch

    def reduced(self) -> Reduced | None:
        """The same memory in fewer dimensions, if all that it predicts lies in a span and it ignores the rest."""
        return None

    def meet(self, batches: Iterable[Batch]) -> None:
        """Called with all the data before a lesson, by a caller that has it. The frames are in the user's units."""

    def admit(self, batch: Batch) -> None:
        """Called with each batch before it is learned, in the memory's units."""

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        """What will keep a lesson of this many frames, such as `batch`, from going well; each with its fix."""
        return []

    def inference_before(self, state: Any, frame: Tensor, known: Tensor | None = None) -> list[InferenceStep]:
        """The points that inference passes on its way from this state to the result of `step_to`."""
        return []

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        """`predict`, by value neurons that start at zero and descend the energy step by step."""
        raise InputError(f"{type(self).__name__} has no value neurons to relax; leave relax_steps out.")

    @property
    def transition_limit(self) -> int | None:
        """The most unrelated transitions that it can hold, if that is known."""
        return None

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        """Of its hidden layers, from the frame upwards."""
        return ()

    @property
    def state_width(self) -> int:
        """How many random numbers a sequence's first state takes."""
        return 0

    def activities(self, state: Any) -> list[Tensor]:
        """The hidden activities in a state, a tensor a layer."""
        return []

    def store(self, batch: Batch) -> None:
        """Take in sequences at one showing. A memory that learns over epochs overrides `make_learner`.

        Args:
            batch: Its `frames` are (batch, time, pixels), and zero past each of its `lengths`. Its `pairs()` gives
                the frames and their successors, as two tensors of (transitions, pixels).
        """
        raise NotImplementedError(f"{type(self).__name__} must define store(batch), or make_learner, to memorize.")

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
        if self.learning_counters.passes or self.learning_counters.given:
            return False
        if type(self).make_learner is not Memory.make_learner:  # it has weights before it learns
            return True
        holds_integers = any(tensor.any() for tensor in self.buffers() if not tensor.is_floating_point())
        return self.numbers_stored == len(self.offset) + len(self.scale) and not holds_integers

    @property
    def dtype(self) -> torch.dtype:
        return self.offset.dtype

    @property
    def device(self) -> torch.device:
        return self.offset.device

    def standardize(self, mean: Any, deviation: Any) -> None:
        """From now on, learn (frame - mean) / deviation, and recall in the frames' own units.

        Each is a number, or has one for each of a frame's values. The memory takes the dtype of `mean` if that is the
        wider: float32 loses small changes in a large value.
        """
        mean, deviation = (for_each_value(torch.as_tensor(one), self.frame_shape) for one in (mean, deviation))
        self.to(torch.promote_types(self.dtype, mean.dtype))
        self.noise_unit = None
        self.offset, self.scale = mean.to(self.offset), torch.where(deviation > 0, deviation, 1.0).to(self.offset)

    def standardize_controls(self, mean: Tensor, deviation: Tensor) -> None:
        """The same for controls, in a memory that is sensitive to their size."""

    def as_batch(self, sequences: Sequences) -> Batch:
        return as_batch(sequences, self.frame_shape, self.members, self.offset)

    def batch_of(
        self, sequences: Sequences, controls: Sequences | None = None, gaps: bool = False, ahead: bool = False
    ) -> Batch:
        """`as_batch`, with NaN as gaps if `gaps`, and with controls, which may reach `ahead` of the frames."""
        batch = as_batch(sequences, self.frame_shape, self.members, self.offset, True) if gaps else None
        return with_controls(batch or self.as_batch(sequences), controls, self.control_width, ahead)

    def encode(self, batch: Batch) -> Batch:
        """From the user's units to those that the memory learns in."""
        if not len(self.offset):
            return batch
        frames = (batch.frames - self.offset) / self.scale * batch.real[..., None]
        return replace(batch, frames=frames if batch.known is None else frames.where(batch.known, 0))

    def decode(self, frames: Tensor) -> Tensor:
        return frames * self.scale + self.offset if len(self.offset) else frames

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        if tensor is not None:  # as it grows, only its first shape tells which axes belong to a frame
            vars(self).setdefault("_first_shapes", {}).setdefault(name, tensor.shape)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.noise_unit is not None:
            destination[prefix + "noise_unit"] = torch.tensor(self.noise_unit, dtype=torch.float64)
        destination[prefix + self._counters_key] = torch.tensor(astuple(self.learning_counters))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A memory's own buffers grow as it stores, so they take the shapes of what is loaded.
        shapes = {
            name: state_dict[prefix + name].shape
            for name, _ in self.named_buffers(recurse=False)
            if prefix + name in state_dict
        }
        for name, shape in shapes.items():
            self._check_frame_size(name, shape)
        for name, shape in shapes.items():
            setattr(self, name, getattr(self, name).new_empty(shape))
        if "offset" in shapes:
            unit = state_dict.pop(prefix + "noise_unit", None)
            self.noise_unit = None if unit is None else float(unit)
        if (counters := state_dict.pop(prefix + self._counters_key, None)) is not None:
            self.learning_counters = Counters(*counters.tolist())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _check_frame_size(self, name: str, shape: torch.Size) -> None:
        first = vars(self)["_first_shapes"].get(name, ())
        if name in ("offset", "scale") and shape.numel():
            first = (self.pixels,)
        elif 0 not in first:  # any axis may be the one that grows, but a frame's is usually the last
            first, shape = first[-1:] if self.pixels > 1 else (), shape[-1:]
        for own, stored in zip(first, shape, strict=True) if len(first) == len(shape) else ():
            if own == self.pixels != stored:
                raise RuntimeError(
                    f"size mismatch for {name}: it was stored for frames of {stored} values, but this "
                    f"{type(self).__name__}'s have {self.pixels}; make the memory with the stored frame_shape."
                )

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({settings}): {self.numbers_stored:,} numbers stored"


def check_is_memory(memory: object) -> None:
    if not isinstance(memory, Memory):
        raise InputError(f"Expected a memory, such as TPC or Hopfield, but got a {type(memory).__name__}.")


def learner_of(memory: Memory, options: LearningOptions) -> Learner:
    check_is_memory(memory)
    return memory.make_learner(options)
