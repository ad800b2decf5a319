"""What every memory can do. Learning, recall, tracing, checkpoints and Lightning know it by this alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tpc_lightning.base.errors import InputError

from .batches import Batch
from .history import History, Record
from .hooks import Hooks, Reduced
from .idle import warn_of_idle_learning
from .learner import Learner, LearningOptions, StoreLearner
from .loading import Loadable
from .records import InferenceStep, Prediction, Preprocessing, Signal, Step
from .weights.learned import Weights

__all__ = [
    "InferenceStep", "Memory", "Prediction", "Preprocessing", "Reduced", "Signal", "Step", "check_is_memory",
    "learner_of", "with_own_defaults",
]  # fmt: skip


class Memory(Loadable, Hooks, ABC):
    """A sequential memory. The caller holds the state, and frames are flat: (batch, pixels).

    A state is what the memory carries between frames: a tensor of (batch, width), or a tuple, list or dict of them.

    A memory of your own writes `initial_state`, `observe` and `predict`, and either `store` or `make_learner`.

    Attributes:
        preprocessing: How files were read for this memory.
    """

    _record: Record = Record(History())

    def __init__(self, frame_shape: int | Sequence[int]) -> None:
        super().__init__(frame_shape)
        self.preprocessing: Preprocessing = {}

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

    def make_learner(self, options: LearningOptions) -> Learner:
        """How this memory learns: by default through `store`. Pass `options`, such as the rule, to the learner."""
        return StoreLearner(self, options)

    def store(self, batch: Batch) -> None:
        """Take in sequences at one showing. A memory that learns over epochs overrides `make_learner`.

        Args:
            batch: Its `frames` are (batch, time, pixels), and zero past each of its `lengths`. Its `pairs()` gives
                the frames and their successors, as two tensors of (transitions, pixels).
        """
        raise NotImplementedError(f"{type(self).__name__} must define store(batch), or make_learner, to memorize.")

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for a checkpoint."""
        return {"frame_shape": list(self.frame_shape)}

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
        settings = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({settings}): {self.numbers_stored:,} numbers stored"


def check_is_memory(memory: object) -> None:
    if not isinstance(memory, Memory):
        raise InputError(f"Expected a memory, such as TPC or Hopfield, but got a {type(memory).__name__}.")


def with_own_defaults(memory: Memory, settings: dict[str, Any]) -> dict[str, Any]:
    """Settings of learning, with the memory's own rule and rate where they name none."""
    rule, lr = memory.default_rule if settings["rule"] == "auto" else settings["rule"], settings.get("lr")
    return settings | {"rule": rule, "lr": memory.default_lr if lr is None and rule == memory.default_rule else lr}


def learner_of(memory: Memory, **settings: Any) -> Learner:
    """The memory's learner, for the arguments of `LearningOptions.checked`."""
    check_is_memory(memory)
    own = with_own_defaults(memory, settings)
    matrices = [name for name, part in memory.learned_parts().items() if isinstance(part, Weights)]
    learner = memory.make_learner(LearningOptions.checked(**own, matrices=matrices))
    warn_of_idle_learning(learner, settings)
    return learner
