"""The base classes of fast paths. A path names the parts that it knows, and says why it declines any other task."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.rule_choice import RuleForEach
from tpc_lightning.core.rules import Adam, Hebbian, Normalized, Rule
from tpc_lightning.core.steps import Keep, Stepper
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.activations import Linear, Tanh
from tpc_lightning.layers.dense import StaticLayer
from tpc_lightning.layers.inference import Evidence
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.part import Part
from tpc_lightning.layers.readout import Readout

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
GAPS, WINDOWS = "gaps", "an update every few frames"


class Replay(NamedTuple):
    """Times of a batch to go through with fixed weights, and what to keep of them. All are online, or all offline."""

    batch: Batch
    times: range
    keep: Keep

    @property
    def is_online(self) -> bool:
        return self.times.start < self.batch.time

    @property
    def has_gaps(self) -> bool:
        return self.is_online and any(self.batch.has_gap[self.times.start : self.times.stop])


class Task(NamedTuple):
    """What a fast path is asked to do.

    Attributes:
        network: The network that does it.
        like: A tensor with the work's device and dtype. In inference, it is the frame.
        rule: None if nothing is learned.
        lesson: The passes to make, once there is a batch.
        replay: The steps to take, if they are many and nothing is learned.
    """

    network: Network
    like: Tensor
    rule: Rule | None = None
    lesson: Lesson | None = None
    replay: Replay | None = None

    def unknown_to(self, knows: Known) -> str | None:
        """Name the first part of the work that is not among these, as a reason to decline it."""
        for kind, part in self._parts():
            if (known := knows.get(kind, ())) is ANY or type(part) in known:
                continue
            if part is None:
                return "the batch has gaps" if kind == GAPS else f"it does not serve a network with {kind}"
            if isinstance(part, RuleForEach):
                return "the matrices differ in their rules or rates"
            return f"it does not know the {kind} {part.label if isinstance(part, Part) else type(part).__name__}"
        return None

    def _parts(self) -> Iterator[tuple[str, object]]:
        """Yield each part by its kind. One that is only there or not is None."""
        network, lowest, lesson = self.network, self.network.lowest, self.lesson
        if self.rule is not None:
            yield "rule", self.rule
        if (self.rule is not None and network.first) or isinstance(lowest, StaticLayer):
            yield "an inferred first state", None
        if lesson and lesson.window:
            yield WINDOWS, None
        yield from ((part.slot, part) for part in network.unusual)
        yield "activation", lowest.f
        yield from (("matrix", matrix) for matrix in network.matrices)
        optional = {
            "context": not network.depth and lowest.context > 1,
            "controls": lowest.controls,
            "feedback": network.depth and lowest.fed_back,
            GAPS: lesson.batch.known is not None if lesson else self.replay and self.replay.has_gaps,
        }
        yield from ((kind, None) for kind, is_there in optional.items() if is_there)


class FastPath:
    """A way to get the plain loop's result, to rounding, in less time. What it can do follows from its further bases.

    Attributes:
        name: What stands for it in a path, and beside its reason for declining.
        knows: For each kind of part, the exact classes that it serves. It declines any other, and any other kind.
        learner: The learner that carries it out, if it lays a whole lesson out anew.
    """

    name: ClassVar[str]
    knows: ClassVar[Known]
    learner: ClassVar[Any] = None

    def declines(self, task: Task) -> str | None:
        """Say why it cannot or should not do this task, or return None if it will."""
        return task.unknown_to(self.knows) or self.beyond_limits(task, task.network)

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        """Say why it declines a task whose parts it knows: for its layers, its size or its device."""
        return None


class Learns(FastPath, ABC):
    """A fast path that makes a lesson's passes.

    Attributes:
        compiled: Whether `learn` makes all of the passes in one piece of work.
    """

    compiled = False

    @abstractmethod
    def learn(self, lesson: Lesson, network: Network) -> Energies:
        """Make the first pass, or all of them. They change the weights and the rule's state in place."""


class Infers(FastPath, ABC):
    """A fast path that stands in for the inference within a step."""

    @abstractmethod
    def infer(self, network: Network, evidence: Evidence) -> list[Tensor]:
        """Return the hidden activities that explain one frame with no gap."""


class Replays(FastPath, ABC):
    """A fast path that takes many steps with fixed weights: for recall, `trace`, forecasts and scoring."""

    @abstractmethod
    def stepper(self, memory: NetworkMemory, replay: Replay) -> Stepper:
        """Return the step for a replay's chunks, and their length."""
