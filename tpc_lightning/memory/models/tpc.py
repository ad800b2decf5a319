"""The temporal predictive coding network."""

import copy
import math
from collections.abc import Iterable, Sequence
from itertools import count, islice, pairwise
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.precision import full_precision
from tpc_lightning.memory.activations import Activation, activation_name, as_activation
from tpc_lightning.memory.backends import choice, reference
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.learning.exact import ExactLearner
from tpc_lightning.memory.learning.folded import FoldedLearner
from tpc_lightning.memory.learning.per_frame import FrameLearner
from tpc_lightning.memory.learning.projected import ProjectedLearner
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import InferenceStep, Memory, Prediction, Reduced, Signal, Step
from tpc_lightning.memory.survey import centre_and_spread, hidden_layer_cautions
from tpc_lightning.memory.weights.synapses import Synapses

from . import inference_rate as inference_rates
from .cue_map import CueMap, cue_cautions
from .first_weights import first_weights, holding


class Hidden(NamedTuple):
    """The state of a network with hidden layers: an activity for each, from the frame upwards."""

    activities: list[Tensor]


def _counter(name: str) -> Any:
    return property(
        lambda self: getattr(self.learning_counters, name),
        lambda self, value: setattr(self.learning_counters, name, value),
    )


def _sharing_parts(module: Any) -> Any:
    """A twin of a module, whose buffers and submodules can be replaced without touching the original's."""
    twin = copy.copy(module)
    vars(twin).update({name: value.copy() for name, value in vars(module).items() if isinstance(value, dict)})
    return twin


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
        hidden: Sequence[int] | Literal["auto"] = (),
        activation: Activation | str = "linear",
        inference_steps: int = 100,
        inference_rate: float | Literal["auto"] = 0.01,
        first_state: str = "random",
        init: str = "auto",
        members: int | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The widths of the hidden layers, from the frame upwards. In a config, auto is one layer of
                twice as many units as the data has frames.
            activation: linear, tanh, or your own Activation.
            inference_steps: Steps that hidden neurons take towards each frame.
            inference_rate: The size of those steps. auto is the highest up to 0.2 that is safe for the weights.
            first_state: The hidden activity before the first frame, random or zeros; or cue, which makes
                that at the first frame a fixed function of it.
            init: The first weights: zeros, uniform, or auto, which is zeros only for a single layer; or
                orthogonal for W_H, with zeros for W_F. With orthogonal or cue, the first lesson centres and scales
                the frames.
            members: The size of an ensemble of independent networks, trained as one.
            seed: Of the first weights and states. By default it is drawn from torch's generator.
        """
        super().__init__(frame_shape)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise InputError(f"hidden is {hidden!r}; give a list of widths, such as [480], or call tpc.two_layer.")
        self.hidden = tuple(check_count("A width in hidden", width) for width in hidden)
        self.activation = as_activation(activation)
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = (
            inference_rate if inference_rate == "auto" else check_number("inference_rate", inference_rate)
        )
        self._stable_rate = inference_rates.HIGHEST
        first_state = "zeros" if first_state == "zero" else first_state
        self.first_state = check_choice("first_state", first_state, ("random", "zeros", "cue"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform", "orthogonal"))
        if self.hidden and init == "zeros":
            raise InputError("A network with hidden layers cannot learn from zeros; set init to auto or uniform.")
        self._centres = init == "orthogonal" or first_state == "cue"
        if self._centres and not self.hidden:
            raise InputError("init orthogonal and first_state cue are for hidden layers; set hidden, such as [480].")
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.markov = not self.hidden and not self._overrides("observe", "step_to")
        self.matrices: Any = nn.ModuleList(self._first_weights())
        self.cue_map = CueMap(self.pixels, self.state_width, self.members, self.seed) if first_state == "cue" else None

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
        memory.matrices = nn.ModuleList(map(holding, copies, count()))
        memory.learning_counters.given = True
        return memory

    @full_precision()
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
        self._tune_inference()
        return Hidden(self.first_activities(noise)) if self.hidden and self.cue_map is None else None

    def observe(self, state: Any, frame: Tensor) -> Hidden | Tensor:
        if not self.hidden:
            return frame
        if state is None and self.cue_map is not None:
            return Hidden(list(self.cue_map(frame).split(list(self.hidden), -1)))
        return Hidden(choice.infer(self._network, frame, state.activities))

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
        if not previous:  # the cue sets the state, and nothing predicts it
            return Step(after, frame, [torch.zeros_like(layer) for layer in [frame, *self.activities(after)]])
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
        if state is None:
            cued = self.step_to(state, frame, first=True)
            return [InferenceStep(self.activities(cued.state), cued.errors)] * net.steps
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
        return state.activities if self.hidden and state is not None else []

    def as_network(self, batch: Batch | None = None) -> Network | None:
        if batch:
            self._tune_inference()
        if self._overrides("step_to") or (self.hidden and self._overrides("initial_state", "observe")):
            return None
        return None if batch and self._overrides("observe") and self._observe_alters(batch) else self._network

    def make_learner(self, options: LearningOptions) -> Learner:
        if options.rule is None and not self.hidden:
            return ExactLearner(self, options, drawn=self.init == "uniform")
        learner = FrameLearner(self, options)
        if options.fast and learner.linear_passes and activation_name(self.activation):
            return FoldedLearner(self, options)
        if options.fast and learner.hebbian and self.hidden and self._is_reducible:
            return ProjectedLearner(self, options)
        return learner

    def reduced(self) -> Reduced | None:
        if not self.hidden or not self._is_reducible or (parts := self.matrices[1].reduced()) is None:
            return None
        (readout, basis), inner = parts, _sharing_parts(self)
        inner.frame_shape, inner.pixels = (basis.shape[1],), basis.shape[1]
        inner.offset = inner.scale = self.offset[:0]
        inner.matrices = nn.ModuleList([self.matrices[0], readout, *list(self.matrices)[2:]])
        if self.cue_map is not None:
            inner.cue_map = _sharing_parts(self.cue_map)
            inner.cue_map.directions = self.cue_map.directions_along(basis)
        return Reduced(inner, basis)

    def meet(self, batches: Iterable[Batch]) -> None:
        if not (self._centres and self.blank and self.noise_unit is None):
            return
        # On top of any standardizing, in whose units noise stays.
        centre, spread = centre_and_spread(map(self.encode, batches))
        centre, spread = centre.to(self.offset), spread or 1.0
        self.standardize(self.decode(centre), spread * (self.scale if len(self.scale) else torch.ones_like(centre)))
        self.noise_unit = 1 / spread

    def admit(self, batch: Batch) -> None:
        if self.cue_map is not None:
            self.cue_map.admit(batch.frames[..., 0, :], self.seed)

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        found = hidden_layer_cautions(self.encode(batch), frames, self.hidden[0], self._centres) if self.hidden else []
        return found if self.cue_map is None else found + cue_cautions(map(self.encode, everything))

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
        drawn = self.first_state == "zeros" and self._overrides("first_activities")
        follows = self.inference_rate == "auto"
        rate = self._stable_rate if follows else float(self.inference_rate)
        first_state = "random" if drawn else self.first_state
        return Network(self.activation, list(self.matrices), self.inference_steps, rate, first_state, follows)

    @property
    def _is_reducible(self) -> bool:
        """Code of a subclass expects the frames themselves."""
        return not self._overrides("initial_state", "observe", "predict", "step_to", "relax", "encode", "decode")

    def _tune_inference(self) -> None:
        """At the start of each pass, recall and trace."""
        if self.inference_rate == "auto" and self.hidden:
            self._stable_rate = inference_rates.stable_rate(self._network.top_down)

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
        return first_weights(self.weight_shapes, self.init, self.seed, self.dtype)
