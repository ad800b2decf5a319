"""The temporal predictive coding network."""

import math
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.activations import Activation, activation_name, as_activation
from tpc_lightning.memory.backends import choice, reference
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.learning.exact import ExactLearner
from tpc_lightning.memory.learning.folded import FoldedLearner
from tpc_lightning.memory.learning.per_frame import FrameLearner
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import InferenceStep, Memory, Prediction, Signal, Step
from tpc_lightning.memory.weights.synapses import Synapses


class Hidden(NamedTuple):
    """The state of a network with hidden layers: an activity for each, from the frame upwards."""

    activities: list[Tensor]


def _counter(name: str) -> Any:
    return property(
        lambda self: getattr(self.learning_counters, name),
        lambda self, value: setattr(self.learning_counters, name, value),
    )


class TPC(Memory):
    """x̂ = W f(x) with no hidden layer; ẑ = W_H f(z) and x̂ = W_F f(ẑ) with one.

    Attributes:
        matrices: [W], or W_H and W_F for each hidden layer, from the frame upwards.
        epochs: The epochs that it has been through, over all calls.
        passes: The passes over a batch that it has been through. They seed the first states.
    """

    seed, epochs, passes = _counter("seed"), _counter("epochs"), _counter("passes")
    _counters_key = "counters"

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: Sequence[int] = (),
        activation: Activation | str = "linear",
        inference_steps: int = 100,
        inference_rate: float = 0.01,
        first_state: str = "random",
        init: str = "auto",
        members: int | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The widths of the hidden layers, from the frame upwards.
            activation: linear, tanh, or your own Activation.
            inference_steps: Steps that hidden neurons take towards each frame.
            inference_rate: The size of those steps.
            first_state: The hidden activity before the first frame: random or zeros.
            init: The first weights: zeros, uniform, or auto, which is zeros only for a single layer.
            members: The size of an ensemble of independent networks, trained as one.
            seed: Of the first weights and states. By default it is drawn from torch's generator.
        """
        super().__init__(frame_shape)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise InputError(f"hidden is {hidden!r}; give a list of widths, such as [480].")
        self.hidden = tuple(check_count("A width in hidden", width) for width in hidden)
        self.activation = as_activation(activation)
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = check_number("inference_rate", inference_rate)
        first_state = "zeros" if first_state == "zero" else first_state
        self.first_state = check_choice("first_state", first_state, ("random", "zeros"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform"))
        if self.hidden and init == "zeros":
            raise InputError("A network with hidden layers cannot learn from zeros; set init to auto or uniform.")
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.markov = not self.hidden and not self._overrides("observe", "step_to")
        self.matrices: Any = nn.ModuleList(self._first_weights())

    @classmethod
    def from_weights(
        cls,
        weights: Sequence[Any],
        activation: str | Activation = "linear",
        first_state: str = "random",
        frame_shape: Sequence[int] | None = None,
        **options: Any,
    ) -> "TPC":
        """A network with copies of these (out, in) matrices: [W], [W_H, W_F], or a pair a hidden layer."""
        matrices = [torch.as_tensor(weight).detach() for weight in weights]
        shapes = [tuple(matrix.shape) for matrix in matrices]
        if not matrices or any(m.ndim not in (2, 3) or not m.is_floating_point() for m in matrices):
            raise InputError(f"Expected a list of floating-point matrices, [W] or [W_H, W_F], but got {shapes}.")
        memory = cls(
            matrices[:2][-1].shape[-2:-1] if frame_shape is None else frame_shape,
            hidden=[matrix.shape[-1] for matrix in matrices[1::2]],
            activation=activation,
            first_state=first_state,
            members=len(matrices[0]) if matrices[0].ndim == 3 else None,
            **options,
        ).to(matrices[0])
        if shapes != memory.weight_shapes:
            raise InputError(
                f"Expected matrices of {memory.weight_shapes} for frames of {memory.frame_shape}, but got {shapes}."
            )
        copies = [m.to(memory.offset).clone(memory_format=torch.contiguous_format) for m in matrices]
        memory.matrices = nn.ModuleList(map(Synapses, copies))
        memory.learning_counters.given = True
        return memory

    def dense_weights(self) -> list[Tensor]:
        """Copies of the matrices, as `from_weights` takes them."""
        return [matrix.dense().clone() if matrix.storage == "dense" else matrix.dense() for matrix in self.matrices]

    @property
    def weight_shapes(self) -> list[tuple[int, ...]]:
        shapes = [(self.pixels, self.pixels)] if not self.hidden else []
        for below, width in pairwise([self.pixels, *self.hidden]):
            shapes += [(width, width), (below, width)]
        return [(self.members, *shape) if self.members else shape for shape in shapes]

    @property
    def transition_limit(self) -> int | None:
        return self.pixels if self.markov else None

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    @property
    def state_width(self) -> int:
        return sum(self.hidden)

    def first_activities(self, noise: Tensor) -> list[Tensor]:
        bound = 6.0 if self.first_state == "random" else 0.0
        return [part * math.sqrt(bound / part.shape[-1]) for part in noise.split(list(self.hidden), -1)]

    def initial_state(self, noise: Tensor) -> Hidden | None:
        return Hidden(self.first_activities(noise)) if self.hidden else None

    def observe(self, state: Any, frame: Tensor) -> Hidden | Tensor:
        return Hidden(choice.infer(self._network, frame, state.activities)) if self.hidden else frame

    def predict(self, state: Any) -> Prediction:
        net = self._network
        if not self.hidden:
            return Prediction(net.matrices[0](net.f(state), choice.products))
        hidden = reference.expected_activities(net, reference.temporal_predictions(net, state.activities))
        return Prediction(reference.read_out(net, hidden), Hidden(hidden))

    def step_to(self, state: Any, frame: Tensor, first: bool = False) -> Step:
        net = self._network
        if not self.hidden:
            step = super().step_to(state, frame, first)
            if first or not isinstance(state, Tensor):  # a subclass may keep a state of its own kind
                return step
            own_prediction = self._overrides("predict")
            signal = (
                reference.single_layer_signal(net, state, frame) if own_prediction else (step.errors[0], net.f(state))
            )
            return step._replace(signals=[Signal(*signal)])
        after, previous = self.observe(state, frame), self.activities(state)
        hidden, temporal = self.activities(after), reference.temporal_predictions(net, previous)
        errors = reference.layer_errors(net, frame, temporal, hidden)
        expected = reference.read_out(net, reference.expected_activities(net, temporal))
        return Step(
            after,
            self.predict(state).frame if self._overrides("predict") else expected,
            errors,
            reference.hidden_signals(net, previous, hidden, errors),
            frame - expected,
        )

    def inference_before(self, state: Any, frame: Tensor) -> list[InferenceStep]:
        if not self.hidden:
            return []
        net = self._network
        temporal = reference.temporal_predictions(net, state.activities)
        passed = islice(reference.descent(net, frame, temporal), net.steps)
        return [InferenceStep(hidden, reference.layer_errors(net, frame, temporal, hidden)) for hidden in passed]

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        if not self.hidden:
            target = self.predict(state).frame
            frame = torch.zeros_like(target)
            for _ in range(steps):
                frame = frame - rate * (frame - target)
            return Prediction(frame)
        net = self._network
        temporal = reference.temporal_predictions(net, state.activities)
        hidden = [torch.zeros_like(z) for z in temporal]
        frame = hidden[0].new_zeros(*hidden[0].shape[:-1], self.pixels)
        for _ in range(steps):
            errors = reference.layer_errors(net, frame, temporal, hidden)
            frame, hidden = frame - rate * errors[0], reference.descend(net, hidden, errors, rate)
        return Prediction(frame, Hidden(hidden))

    def activities(self, state: Any) -> list[Tensor]:
        return state.activities if self.hidden else []

    def as_network(self, batch: Batch | None = None) -> Network | None:
        if self._overrides("step_to") or (self.hidden and self._overrides("initial_state", "observe")):
            return None
        return None if batch and self._overrides("observe") and self._observe_alters(batch) else self._network

    def make_learner(self, options: LearningOptions) -> Learner:
        if options.rule is None and not self.hidden:
            return ExactLearner(self, options, drawn=self.init == "uniform")
        learner = FrameLearner(self, options)
        folds = learner.linear_passes and options.fast and activation_name(self.activation)
        return FoldedLearner(self, options) if folds else learner

    def frame_span(self) -> Tensor:
        if self.members:
            raise InputError("An ensemble cannot complete a cue; leave complete off, or use one network.")
        if self.hidden:
            return self.matrices[1].output_span()
        if activation_name(self.activation) != "linear":
            raise InputError("A single layer completes cues only with activation linear; leave complete off.")
        return self.matrices[0].input_span()

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "hidden": list(self.hidden),
            "activation": activation_name(self.activation) or self.activation,
            "inference_steps": self.inference_steps,
            "inference_rate": self.inference_rate,
            "first_state": self.first_state,
            "init": self.init,
            "members": self.members,
        }

    @property
    def _network(self) -> Network:
        random_start = self.first_state == "random" or self._overrides("first_activities")
        return Network(self.activation, list(self.matrices), self.inference_steps, self.inference_rate, random_start)

    @property
    def _starts_from_zeros(self) -> bool:
        return not self.hidden and self.init != "uniform"

    def _overrides(self, *methods: str) -> bool:
        return any(getattr(getattr(self, name), "__func__", None) is not getattr(TPC, name) for name in methods)

    def _observe_alters(self, batch: Batch) -> bool:
        """Whether a single layer's own `observe` makes it predict from anything but the last frame."""
        state: Any = self.initial_state(batch.frames[..., 0, :0])
        for frame in batch.frames.unbind(-2):
            state = self.observe(state, frame)
            if isinstance(state, Tensor) and not torch.equal(state, frame):
                return True
        return False

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        format_1 = len(state_dict.get(prefix + self._counters_key, ())) == 3
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if format_1 and not self.passes and (stored := state_dict.get(prefix + "matrices.0.weight")) is not None:
            # It did not record that weights were given, but those differ from what the seed draws.
            drawn = self._first_weights()[0].rows()
            self.learning_counters.given = stored.shape != drawn.shape or not torch.equal(
                stored.cpu(), drawn.to(stored.dtype)
            )

    def _first_weights(self) -> list[Synapses]:
        zeros = self._starts_from_zeros
        if zeros and not self.members:
            return [Synapses.zeros(self.pixels, self.pixels)]
        size = sum(map(math.prod, self.weight_shapes)) * self.offset.element_size()
        check_memory(f"Weights of {self.weight_shapes}", size, "lower hidden, members or the resolution")
        weights = [torch.zeros(shape, dtype=torch.float32) for shape in self.weight_shapes]
        if not zeros:
            random = generator(self.seed, "weights")
            for weight in weights:
                weight.uniform_(-(weight.shape[-1] ** -0.5), weight.shape[-1] ** -0.5, generator=random)
        return [Synapses(weight.to(self.dtype)) for weight in weights]
