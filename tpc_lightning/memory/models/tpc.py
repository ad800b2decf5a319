"""The temporal predictive coding network."""

import copy
import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.backends import choice, reference
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.learning.exact import ExactLearner
from tpc_lightning.memory.learning.folded import FoldedLearner
from tpc_lightning.memory.learning.per_frame import FrameLearner
from tpc_lightning.memory.learning.projected import ProjectedLearner
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import InferenceStep, Prediction, Reduced, Signal, Step
from tpc_lightning.memory.survey import narrow_layer_cautions, scale_cautions

from . import inference_rate as inference_rates
from .cue_map import cue_cautions
from .states import Driven, Hidden, Recent
from .wiring import Wiring


def _past(state: Tensor | Recent) -> Tensor:
    return state.frames if isinstance(state, Recent) else state


def _sharing_parts(module: Any) -> Any:
    """A twin of a module, whose buffers and submodules can be replaced without touching the original's."""
    twin = copy.copy(module)
    vars(twin).update({name: value.copy() for name, value in vars(module).items() if isinstance(value, dict)})
    return twin


class TPC(Wiring):
    """A temporal predictive coding network, with any number of hidden layers.

    With none, it predicts the frame after x as W f(x). With one, whose activity is z, it expects the next activity to
    be W_H f(z), and reads a frame from an activity through W_F.

    Attributes:
        matrices: [W], or W_H and W_F for each hidden layer, from the frame upwards.
        epochs: The epochs that it has been through, over all calls.
        passes: The passes over a batch that it has been through. They seed the first states.
    """

    def first_activities(self, noise: Tensor) -> list[Tensor]:
        bound = 6.0 if self.first_state == "random" else 0.0
        return [part * math.sqrt(bound / part.shape[-1]) for part in noise.split(list(self.hidden), -1)]

    def initial_state(self, noise: Tensor) -> Hidden | None:
        self._tune_inference()
        return Hidden(self.first_activities(noise)) if self.hidden and self.cue_map is None else None

    def observe(self, state: Any, frame: Tensor) -> Any:
        if not self.hidden:
            return self._join(state, frame) if self._takes_more_than_a_frame else frame
        if state is None and self.cue_map is not None:
            hidden = list(self.cue_map(frame).split(list(self.hidden), -1))
        else:
            hidden = choice.infer(self._network_at(state), frame, state.activities)
        return Driven(hidden, frame) if self._feedback else Hidden(hidden)

    def predict(self, state: Any) -> Prediction:
        net = self._network_at(state)
        if not self.hidden:
            return Prediction(net.matrices[0](net.first_input(_past(state)), choice.products))
        hidden = reference.expected_activities(net, reference.temporal_predictions(net, state.activities))
        return self._prediction(reference.read_out(net, hidden), hidden)

    def with_control(self, state: Any, control: Tensor) -> Any:
        if state is None:  # nothing predicts this frame
            return None
        return (Driven(*state) if self.hidden else state)._replace(control=control)

    def step_to(self, state: Any, frame: Tensor, first: bool = False) -> Step:
        if not self.hidden:
            step = super().step_to(state, frame, first)
            if first or not isinstance(state, Tensor | Recent):  # a subclass may keep a state of its own kind
                return step
            net = self._network_at(state)
            if self._overrides("predict"):
                return step._replace(signals=[reference.single_layer_signal(net, _past(state), frame)])
            return step._replace(signals=[Signal(step.errors[0], net.first_input(_past(state)))])
        after, previous = self.observe(state, frame), self.activities(state)
        if not previous:  # the cue sets the state, and nothing predicts it
            return Step(after, frame, [torch.zeros_like(layer) for layer in [frame, *self.activities(after)]])
        net = self._network_at(state)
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

    def step_over_gaps(self, state: Any, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        if not isinstance(state, Hidden | Driven):
            return super().step_over_gaps(state, frame, known, first)
        return self.step_to(Driven(*state)._replace(known=known), frame.where(known, self.predict(state).frame), first)

    def inference_before(self, state: Any, frame: Tensor, known: Tensor | None = None) -> list[InferenceStep]:
        if not self.hidden:
            return []
        if state is None:
            cued = self.step_to(state, frame, first=True)
            return [InferenceStep(self.activities(cued.state), cued.errors)] * self.inference_steps
        net = self._network_at(state)._replace(known=known)
        temporal = reference.temporal_predictions(net, state.activities)
        passed = islice(reference.descent(net, frame, temporal), net.steps)
        return [InferenceStep(hidden, reference.layer_errors(net, frame, temporal, hidden)) for hidden in passed]

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        if self.hidden:
            return self._prediction(*reference.relax(self._network_at(state), state.activities, steps, rate))
        target = self.predict(state).frame
        frame = torch.zeros_like(target)
        for _ in range(steps):
            frame = frame - rate * (frame - target)
        return Prediction(frame)

    def activities(self, state: Any) -> list[Tensor]:
        return state.activities if self.hidden and state is not None else []

    def as_network(self, batch: Batch | None = None) -> Network | None:
        if batch:
            self._tune_inference()
        if self._overrides("step_to", "with_control") or (self.hidden and self._overrides("initial_state", "observe")):
            return None
        if batch and (batch.known is not None or (batch.warmup and not batch.transitions)):
            return None
        if batch and self._overrides("observe") and (self._takes_more_than_a_frame or self._observe_alters(batch)):
            return None
        return self._network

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

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        found = scale_cautions(self.encode(batch), self._centres) if self.hidden else []
        if not self.hidden or self._takes_more_than_a_frame:  # its inputs tell it where it is
            return found
        found += narrow_layer_cautions(frames, self.hidden[0])
        return found if self.cue_map is None else found + cue_cautions(map(self.encode, everything))

    def frame_span(self) -> Tensor:
        if self.members:
            raise InputError("An ensemble cannot complete a cue; leave complete off, or use one network.")
        if self.hidden:
            return self.matrices[1].output_span()
        if self._takes_more_than_a_frame:
            raise InputError("A single layer with a context or controls cannot complete a cue; leave complete off.")
        if activation_name(self.activation) != "linear":
            raise InputError("A single layer completes cues only with activation linear; leave complete off.")
        return self.matrices[0].input_span()

    @property
    def _network(self) -> Network:
        drawn = self.first_state == "zeros" and self._overrides("first_activities")
        follows = self.inference_rate == "auto"
        rate = self._stable_rate if follows else float(self.inference_rate)
        first_state = "random" if drawn else self.first_state
        inputs = self.frames_in_context, self.control_width, self._feedback
        return Network(self.activation, list(self.matrices), self.inference_steps, rate, first_state, follows, *inputs)

    def _network_at(self, state: Any) -> Network:
        """With what this state holds for its next step."""
        net = self._network
        if isinstance(state, Driven | Recent):
            net = net._replace(control=state.control, known=getattr(state, "known", None))
        if net.controls and net.control is None:
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        if net.feedback is None:
            return net
        lowest, last = state.activities[0], getattr(state, "frame", None)
        return net._replace(
            drive=net.feedback(lowest.new_zeros(*lowest.shape[:-1], self.pixels) if last is None else last)
        )

    def _join(self, state: Recent | None, frame: Tensor) -> Recent:
        kept = (self.frames_in_context - 1) * self.pixels
        older = frame.new_zeros(*frame.shape[:-1], kept) if state is None else state.frames[..., :kept]
        return Recent(torch.cat([frame, older], -1))

    def _prediction(self, frame: Tensor, hidden: list[Tensor]) -> Prediction:
        """With feedback, the next state depends on the frame as it is fed back, which may be snapped first."""
        return Prediction(frame, None if self._feedback else Hidden(hidden))

    @property
    def _feedback(self) -> nn.Module | None:
        return self._modules.get("feedback_map")

    @property
    def _takes_more_than_a_frame(self) -> bool:
        return bool(self.frames_in_context > 1 or self.control_width or self._feedback)

    @property
    def _is_reducible(self) -> bool:
        """Feedback, clipping and code of a subclass, expect the frames themselves."""
        own_code = self._overrides("initial_state", "observe", "predict", "step_to", "relax", "encode", "decode")
        return not (own_code or self._takes_more_than_a_frame or self._optional["clip"])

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
