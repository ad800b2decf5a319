"""`Memory`, the base of every model. Learning, recall, tracing, checkpoints and Lightning use only this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import signature
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError

from .batches import Batch
from .chunks import Chunk, query_length
from .history import History, Record
from .learner import Learner, StoreLearner
from .learning_options import LearningOptions
from .loading import Loadable
from .rules import Rule
from .states import joined_states, map_tensors, rows_of
from .steps import EVERYTHING, Keep, Prediction, Step, Stepper
from .weights.learned import Traces, Weights


class Reduced(NamedTuple):
    """A memory that shares another's weights, and whose frames are the other's coordinates along `basis`."""

    memory: Any
    basis: Tensor


class Smoothed(NamedTuple):
    """The frames that a memory explains and its activities, given all of a sequence. Each is (batch, time, width)."""

    frames: Tensor
    activities: list[Tensor]


class Memory(Loadable, ABC):
    """A sequential memory. The caller holds the state, and frames are flat: (batch, pixels).

    A state is what the memory carries between frames: a tensor of (batch, width), or a tuple, list or dict of them.

    A memory of your own writes `initial_state`, `observe` and `predict`, and either `store` or `make_learner`.

    Attributes:
        preprocessing: How files were read for this memory.
    """

    #: How many of the last frames a memory that stores needs to learn the next one.
    frames_in_context = 1
    #: Whether the next frame depends on the present one alone, so that online recall needs no loop.
    markov = False
    #: How its steps' `output` explains a frame, if they have one.
    likelihood: Any = None
    #: Whether autograd can follow its `step` over any chunk, as backpropagation through time needs.
    differentiable = False
    #: How many numbers autograd then keeps for each unit and frame. A GRU has 11, and an LSTM 15.
    kept_by_autograd = 16
    #: Whether its products may be in bfloat16, under Lightning's precision bf16-mixed.
    takes_mixed_precision = False
    #: How it learns where the user gives no setting. None is the rule's own rate, and all the sequences in one batch.
    default_rule, default_credit, default_epochs = "normalized", "step", 100
    default_lr: float | None = None
    default_updates: int | str = "frame"
    default_batch_size: int | None = None
    #: Whether it takes `hidden="auto"` as it is. For any other, a config puts a width in its place.
    sizes_itself = False
    #: The arguments in which a checkpoint must agree with it, if they are not those of a `TPC`.
    shaping_arguments: ClassVar[tuple[str, ...] | None] = None

    _plain_torch = False
    _record: Record = Record(History())

    # What a memory of your own writes

    @abstractmethod
    def initial_state(self, noise: Tensor) -> Any:
        """Return the state before any frame.

        Args:
            noise: (batch, width), uniform in [-1, 1]. The width is that of the property `state_width`, 0 by default.
        """

    @abstractmethod
    def observe(self, state: Any, frame: Tensor) -> Any:
        """Return the state after seeing a frame of (batch, pixels)."""

    @abstractmethod
    def predict(self, state: Any) -> Prediction:
        """Return the frame that the memory expects next, of (batch, pixels)."""

    def step_to(self, state: Any, frame: Tensor, first: bool = False) -> Step:
        """Take in one frame, as learning, recall and `trace` do. By default it predicts, and then observes.

        Args:
            state: The state after the frame before.
            frame: (batch, pixels).
            first: Whether this is a sequence's first frame.

        Returns:
            The new state, the prediction, the errors and, to learn by a rule, a `Signal` for each matrix.
        """
        expected = frame if first else self.predict(state).frame
        return Step(self.observe(state, frame), expected, [frame - expected])

    def make_learner(self, options: LearningOptions) -> Learner:
        """Return how this memory learns: by default through `store`. Pass `options`, such as the rule, on to it."""
        return StoreLearner(self, options)

    def store(self, batch: Batch) -> None:
        """Take in sequences at one showing. A memory that learns over epochs overrides `make_learner`.

        Args:
            batch: Its `frames` are (batch, time, pixels), and zero past each of its `lengths`. Its `pairs()` gives
                the frames and their successors, as two tensors of (transitions, pixels).
        """
        raise NotImplementedError(f"{type(self).__name__} must define store(batch), or make_learner, to memorize.")

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for a checkpoint."""
        return {"frame_shape": list(self.frame_shape)}

    # What the loop calls

    def step(self, state: Any, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        """Take the step over a chunk. By default that has one frame, and goes through `step_to` or `predict`."""
        if chunk.controls is not None:
            state = self.with_control(state, chunk.controls)
        if chunk.targets is None:
            return follow(self, state, self.predict(state))
        if chunk.shown is None:
            step = self.step_to(state, chunk.targets, first=chunk.first)
        else:
            step = self.step_over_gaps(state, chunk.targets, chunk.shown, chunk.first)
        return step._replace(activities=self.activities(step.state)) if keep.activities else step

    def stepper(self, state: Any, batch: Batch, times: range, keep: Keep) -> Stepper:
        """Choose the fastest way through these times of a batch with fixed weights. All are online, or all offline."""
        if not self.markov or batch.known is not None or times.start >= batch.time:
            return Stepper(partial(self.step, keep=keep))
        return Stepper(self._answer_queries, query_length(batch, times, self.pixels))

    def fast_stream(self, state: Any, lesson: Any = None, ordinary: tuple[float, float] | None = None) -> Any:
        """Return a `FastStream` from this state on, if a kernel serves it. With no lesson, it only watches."""
        return None

    def reduced(self) -> Reduced | None:
        """Return the same memory in fewer dimensions, if it predicts only within a span and ignores the rest."""
        return None

    @contextmanager
    def in_plain_torch(self, plain: bool = True) -> Iterator[None]:
        """Turn off the fast paths within this block, for this memory and for those that it holds."""
        changed = [one for one in self.modules() if isinstance(one, Memory) and not one._plain_torch] if plain else []
        for memory in changed:
            memory._plain_torch = True
        try:
            yield
        finally:
            for memory in changed:
                del memory._plain_torch

    # Further features of a step, which by default do nothing or are refused

    def step_over_gaps(self, state: Any, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        """Take in a frame of which only the `known` values were observed. The prediction stands in for the rest."""
        return self.step_to(state, frame.where(known, 0 if first else self.predict(state).frame), first)

    def with_control(self, state: Any, control: Tensor) -> Any:
        """Return the state with the control that drives its next step. A memory with a `control_width` defines it."""
        raise NotImplementedError(f"{type(self).__name__} must define with_control(state, control) to take controls.")

    def draw(self, state: Any, generators: Sequence[torch.Generator]) -> Prediction:
        """Draw a next frame for each sequence, each with its own generator."""
        raise InputError(f"{type(self).__name__} has no likelihood to draw frames from; leave sample off.")

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        """Predict the next frame by value neurons that start at zero and descend the energy step by step."""
        raise InputError(f"{type(self).__name__} has no value neurons to relax; leave relax_steps out.")

    def smoothed(self, batch: Batch) -> Smoothed:
        """Infer each frame's state from the later frames too. The batch is in the memory's units."""
        raise InputError(
            f"This {type(self).__name__} cannot infer a state from later frames; leave smooth off, or use MapTPC or "
            "Kalman."
        )

    def within_bounds(self, frame: Tensor) -> Tensor:
        """Clip a frame that was predicted offline, before it is put out and fed back."""
        return frame

    def frame_span(self) -> Tensor:
        """Return orthonormal columns that span the stored frames, from which missing pixels can be inferred."""
        raise InputError(f"{type(self).__name__} cannot complete a cue; leave complete off.")

    def activities(self, state: Any) -> list[Tensor]:
        """Return the hidden activities in a state, a tensor a layer."""
        return []

    def tune_inference(self) -> None:
        """Fit an automatic rate of inference to the present weights."""

    # What learning calls

    def learned_parts(self) -> dict[str, Any]:
        """Return the parts that learn from a step's signals, by the names that a rule for each matrix uses."""
        return {name: module for name, module in self.named_modules() if isinstance(module, Weights)}

    def new_traces(self) -> dict[str, Traces]:
        """Return empty eligibility traces for the learned parts that can have them, by those parts' names."""
        return {}

    def learning_stepper(self, batch: Batch) -> Stepper | None:
        """Return a step that gives the signals of many frames at once, if it has one."""
        return None

    def check_data(self, batches: Iterable[Batch]) -> None:
        """Refuse frames, in the user's units, that it can neither learn nor score."""
        if self.likelihood is not None:
            self.likelihood.check_support(batches)

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        """Set the scaling, and any first biases, from the training data, which this rule is about to learn."""

    def admit(self, batch: Batch) -> None:
        """Record what it needs of a batch, such as its range, before learning it. It comes in the memory's units."""

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        """List warnings, each with its fix, of what will keep it from learning this many frames like `batch`'s."""
        return []

    def known_values(self) -> Tensor | None:
        """Return values that its frames have had, in its units, if it keeps any record of their size."""
        return None

    # Facts

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        """The number of units in each hidden layer, from the frame upwards."""
        return ()

    @property
    def inferred_layers(self) -> int:
        """How many hidden layers have errors of their own."""
        return 0

    @property
    def smooths(self) -> bool:
        """Whether it can infer a state from later frames."""
        return type(self).smoothed is not Memory.smoothed

    @property
    def feeds_frames_back(self) -> bool:
        """Whether earlier frames are inputs of its `step`, which takes a chunk's `inputs` in their place."""
        return False

    @property
    def has_own_first_step(self) -> bool:
        """Whether a sequence's first frame sets the state in a way that autograd does not follow."""
        return False

    @property
    def state_width(self) -> int:
        """How many random numbers a sequence's first state takes."""
        return 0

    @property
    def numbers_stored(self) -> int:
        """How many numbers recall needs."""
        return sum(tensor.numel() for tensor in [*self.parameters(), *self.buffers()] if tensor.is_floating_point())

    @property
    def data_history(self) -> History:
        """Which data it has learned and was validated on. It is replaced, and never changed in place."""
        self._record = self._record.listed()
        return self._record.history

    @data_history.setter
    def data_history(self, history: History) -> None:
        self._record = Record(history)

    @property
    def blank(self) -> bool:
        """Whether nothing has been memorized yet."""
        if self.learning_counters.passes or self.learning_counters.given:
            return False
        if type(self).make_learner is not Memory.make_learner:  # it has weights before it learns
            return True
        holds_integers = any(tensor.any() for tensor in self.buffers() if not tensor.is_floating_point())
        return self.numbers_stored == len(self.offset) + len(self.scale) and not holds_integers

    def __repr__(self) -> str:
        usual = {name: one.default for name, one in signature(type(self)).parameters.items()}
        given = (
            f"{name}={value!r}" for name, value in self.arguments().items() if value not in (None, usual.get(name))
        )
        return f"{type(self).__name__}({', '.join(given)}): {self.numbers_stored:,} numbers stored"

    def _answer_queries(self, state: Any, chunk: Chunk) -> Step:
        """Take the step over a chunk of any length, in a memory whose state is set by the last frame alone."""
        assert chunk.targets is not None
        states = self.observe(state, chunk.targets)
        expected = self.predict(joined_states([state, rows_of(states, slice(-chunk.sequences))])).frame
        return Step(map_tensors(chunk.last, states), expected, [chunk.targets - expected], states=states)


def follow(
    memory: Memory, state: Any, prediction: Prediction, snap: Callable[[Tensor], Tensor] | None = None
) -> Step:  # fmt: skip
    """Take an offline step, in which the memory's own prediction, after any `snap`, stands in for the frame."""
    expected = memory.within_bounds(prediction.frame)
    if (after := prediction.state) is None:
        after = memory.observe(state, snap(expected) if snap else expected)
    return Step(after, expected, [], activities=memory.activities(after))


def check_is_memory(memory: object) -> None:
    if not isinstance(memory, Memory):
        raise InputError(f"Expected a memory, such as TPC or Hopfield, but got a {type(memory).__name__}.")
