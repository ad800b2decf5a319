"""What a memory may add to its few required methods, for further features and for fast paths."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError

from .batches import Batch, Course, Inputs
from .distribution import Distribution
from .network import Network
from .records import FastStream, InferenceStep, Prediction, Steps, Teaching
from .weights.learned import Weights


class Reduced(NamedTuple):
    """A memory that shares another's weights, and whose frames are the other's coordinates along `basis`."""

    memory: Any
    basis: Tensor


class Hooks(nn.Module):
    """The optional part of `Memory`. Each default does nothing, or refuses the feature.

    Attributes:
        frames_in_context: How many of the last frames a memory that stores needs to learn the next one.
        markov: Whether the next frame depends on the present one alone, so online recall needs no loop.
        reports_nll: Whether its `distribution` is scored.
        is_categorical: Whether it predicts a distribution over symbols.
        sizes_itself: Whether it takes `hidden="auto"` as it is. For any other, a config puts a width in its place.
        default_rule: The rule by which it learns where none is given.
        default_lr: Its rate under that rule, if that is not the rule's own default.
        shaping_arguments: Those in which a checkpoint must agree with it, if they are not those of a `TPC`.
    """

    frames_in_context = 1
    default_rule = "normalized"
    default_lr: float | None = None
    markov = reports_nll = is_categorical = sizes_itself = _plain_torch = False
    shaping_arguments: ClassVar[tuple[str, ...] | None] = None

    def learned_parts(self) -> dict[str, Any]:
        """What learns from a step's signals, by the names that a rule for each matrix uses."""
        return {name: module for name, module in self.named_modules() if isinstance(module, Weights)}

    def distribution(self, state: Any) -> Distribution:
        """How likely each next frame is, for drawing one and for scoring the true one."""
        raise InputError(f"{type(self).__name__} has no likelihood to draw frames from; leave sample off.")

    def draw(self, state: Any, generators: Sequence[torch.Generator]) -> Prediction:
        """A next frame for each sequence, drawn with its own generator. By default it has no state, and is fed back."""
        return Prediction(self.distribution(state).draw(generators))

    @property
    def can_unroll(self) -> bool:
        """Whether it has `unroll`, and so can learn by backpropagation through time."""
        return False

    def unroll(self, state: Any, inputs: Inputs, chosen: Callable[[Tensor], Tensor]) -> tuple[Distribution, Any]:
        """Predict many frames with no inference, in a way that autograd can follow.

        Args:
            state: The state before them.
            inputs: Each of (time, batch, width).
            chosen: From such a tensor to the rows of the frames that are scored.

        Returns:
            What it expected of those frames, and the state after the last of all.
        """
        raise NotImplementedError

    def check_data(self, batches: Iterable[Batch]) -> None:
        """Refuse frames, in the user's units, that it can neither learn nor score."""

    def with_control(self, state: Any, control: Tensor) -> Any:
        """The state, with the control that drives its next step. A memory with a `control_width` defines it."""
        raise NotImplementedError(f"{type(self).__name__} must define with_control(state, control) to take controls.")

    def tune_inference(self) -> None:
        """Fit an automatic rate of inference to the present weights."""

    @property
    def has_default_rate(self) -> bool:
        """Whether it infers at a rate that the user has not given, and that may therefore be halved."""
        return False

    def halve_inference_rate(self) -> bool:
        """Halve a default rate of inference that has proved unstable. Returns False if it cannot."""
        return False

    def known_values(self) -> Tensor | None:
        """Values that its frames have had, in its units, if it keeps any record of their size."""
        return None

    def within_bounds(self, frame: Tensor) -> Tensor:
        """A frame that was predicted offline, as it is put out and fed back."""
        return frame

    def as_network(self, batch: Batch | None = None) -> Network | None:
        """The tPC network whose equations give this memory's steps on the batch, so that fast paths can stand in.

        With no batch, it is the network that may do so.
        """
        return None

    @property
    def whole_step(self) -> Network | None:
        """The network that also gives its predictions and its steps over gaps, if there is one."""
        return None

    def take_steps(self, state: Any, course: Course) -> Iterator[Steps]:
        """All of a course's steps in a fast path, some at a time. With no such path, it gives none."""
        return iter(())

    def fast_stream(self, state: Any, teaching: Teaching | None = None) -> FastStream | None:
        """A fast path for a stream that is at this state. With no `teaching`, it only watches."""
        return None

    @contextmanager
    def in_plain_torch(self, plain: bool = True) -> Iterator[None]:
        """Within this block, its steps take no fast path, and nor do those of the memories that it holds."""
        changed = [one for one in self.modules() if isinstance(one, Hooks) and not one._plain_torch] if plain else []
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

    def frame_span(self) -> Tensor:
        """Orthonormal columns that span the stored frames, from which missing pixels can be inferred."""
        raise InputError(f"{type(self).__name__} cannot complete a cue; leave complete off.")
