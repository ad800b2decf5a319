"""What a fast path is: something that names the parts that it knows, and says why it declines any other task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from tpc_lightning.memory.activations import Linear, Tanh
from tpc_lightning.memory.batches import Course, Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.parts.part import Part
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.records import FastStream, Steps, Teaching
from tpc_lightning.memory.rule_choice import RuleForEach
from tpc_lightning.memory.rules import Adam, Hebbian, Normalized, Rule
from tpc_lightning.memory.weights.readout import Readout
from tpc_lightning.memory.weights.synapses import Synapses

from .interface import Energies, Lesson

Known = Mapping[str, tuple[type, ...] | None]
# For a part that a path calls, and does not compute in a way of its own.
ANY = None
# Listed here, and not taken from the built-in names, so that a new built-in part is unknown until a kernel has it.
HEBBIAN_RULES, KERNEL_RULES = (Hebbian, Normalized), (Hebbian, Normalized, Adam)
KERNEL_ACTIVATIONS, MATRICES = (Linear, Tanh), (Synapses, Readout)
# A single layer's inputs can be found beforehand, whatever they are made of.
SINGLE_LAYER: Known = {"rule": KERNEL_RULES, "matrix": MATRICES, "activation": ANY, "context": ANY, "controls": ANY}
HIDDEN_LAYERS: Known = {"rule": KERNEL_RULES, "matrix": MATRICES, "activation": KERNEL_ACTIVATIONS}

FOR_A_SINGLE_LAYER, FOR_HIDDEN_LAYERS = "it is for a single layer", "it is for hidden layers"
FOR_ONE_HIDDEN_LAYER = "it is for one hidden layer"


class Task(NamedTuple):
    """What a fast path is asked to do.

    Attributes:
        network: None if no network's equations give the memory's steps.
        like: A tensor with the work's device and dtype. In inference, it is the frame.
        rule: None for inference alone.
        lesson: None in inference, and before there is a batch.
        course: The steps to take, if they are many and nothing is learned.
    """

    network: Network | None
    like: Tensor
    rule: Rule | None = None
    lesson: Lesson | None = None
    course: Course | None = None

    def unknown_to(self, knows: Known) -> str | None:
        """The first part of the work that is not among these, as a reason to decline it."""
        for kind, part in self._parts():
            if (known := knows.get(kind, ())) is ANY or type(part) in known:
                continue
            if part is None:
                return f"it does not serve a network with {kind}"
            if isinstance(part, RuleForEach):
                return "the matrices differ in their rules or rates"
            return f"it does not know the {kind} {part.label if isinstance(part, Part) else type(part).__name__}"
        return None

    def _parts(self) -> Iterator[tuple[str, object]]:
        if self.rule is not None:
            yield "rule", self.rule
            if self.network and self.network.first:
                yield "an inferred first state", None
        if self.lesson and self.lesson.window:
            yield "an update every few frames", None
        if self.network is not None:
            yield from self.network.parts_by_kind()


class FastPath(ABC):
    """A way to get the plain loop's result, to rounding, in less time.

    Attributes:
        name: What stands for it in a path, and beside its reason for declining.
        knows: For each kind of part, the exact classes that it serves. It declines any other, and any other kind.
    """

    name: ClassVar[str]
    knows: ClassVar[Known]

    def declines(self, task: Task) -> str | None:
        """Why it cannot or should not do this task, or None if it will."""
        if reason := task.unknown_to(self.knows):
            return reason
        if task.network is not None:
            return self.beyond_limits(task, task.network)
        if task.lesson and task.lesson.batch.known is not None:
            return "the batch has gaps"
        return "the memory takes steps of its own"

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        """Why it declines a task whose parts it knows: for its layers, its size or its device."""
        return None


class Backend(FastPath):
    """A fast path that carries out a lesson. A learner carries out the others.

    Attributes:
        compiled: Whether `learn` makes all of a lesson's passes in one piece of work.
    """

    compiled = False

    @abstractmethod
    def learn(self, lesson: Lesson) -> Energies:
        """Make the first pass, or all of them. They change the weights and the rule's state in place."""


class InferringBackend(Backend):
    """A backend that also serves inference alone, as in recall."""

    @abstractmethod
    def infer(self, network: Network, past: Past, inputs: Inputs) -> list[Tensor]:
        """The hidden activities that explain a frame."""


class SteppingBackend(Backend):
    """A backend that also takes whole steps: for recall, `trace`, forecasts and streams."""

    @abstractmethod
    def take_steps(self, network: Network, past: Past, course: Course, bounds: Tensor | None) -> Iterator[Steps]:
        """As `Memory.take_steps`, with a `Past` for a state. Offline frames stay within the `bounds`."""

    @abstractmethod
    def fast_stream(
        self, memory: Memory, network: Network, past: Past, teaching: Teaching | None, as_state: Callable[[Past], Any]
    ) -> FastStream:
        """As `Memory.fast_stream`. `as_state` gives the memory's state for a past."""
