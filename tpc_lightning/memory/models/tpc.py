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
from tpc_lightning.memory.backends.layouts import BASIS, SOLVE
from tpc_lightning.memory.backends.paths import Task
from tpc_lightning.memory.batches import Batch, Inputs
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.learning.exact import ExactLearner
from tpc_lightning.memory.learning.folded import FoldedLearner
from tpc_lightning.memory.learning.per_frame import FrameLearner
from tpc_lightning.memory.learning.projected import ProjectedLearner
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.protocol import InferenceStep, Prediction, Reduced, Step
from tpc_lightning.memory.survey import narrow_layer_cautions, scale_cautions
from tpc_lightning.memory.weights.synapses import Products, plain_products

from . import inference_rate as inference_rates
from .cue_map import cue_cautions
from .states import Driven, Hidden, Recent
from .wiring import Wiring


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
        if not self.hidden and not self._takes_more_than_a_frame:
            return frame
        infer = reference.descend if self._plain_torch else choice.infer
        inputs = self._inputs(state, frame) if self.hidden else Inputs(frame)
        now = reference.observe(self._network, self._past(state), inputs, infer)
        if not self.hidden:
            assert now.frames is not None
            return Recent(now.frames)
        return Driven(*now) if self._feedback else Hidden(now.activities)

    def predict(self, state: Any) -> Prediction:
        return self._prediction(
            *reference.predict(self._network, self._past(state), self._control(state), self._products)
        )

    def with_control(self, state: Any, control: Tensor) -> Any:
        if state is None:  # nothing predicts this frame
            return None
        return (Driven(*state) if self.hidden else state)._replace(control=control)

    def step_to(self, state: Any, frame: Tensor, first: bool = False) -> Step:
        if not self.hidden and (first or not isinstance(state, Tensor | Recent)):  # a subclass may keep its own kind
            return super().step_to(state, frame, first)
        own = self.predict(state).frame if self._overrides("predict") and state is not None else None
        after = self.observe(state, frame)
        now, inputs = Past(self.activities(after)), self._inputs(state, frame)
        step = reference.compare(self._network, self._past(state), inputs, now, self._products)._replace(state=after)
        if own is None:
            return step
        return step._replace(expected=own, errors=step.errors if self.hidden else [frame - own])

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
        net, inputs = self._network, Inputs(frame, self._control(state), known)
        temporal = reference.temporal_predictions(net, self._past(state), inputs.control)
        passed = islice(reference.descent(net, inputs, temporal), net.steps)
        return [InferenceStep(hidden, reference.layer_errors(net, inputs, temporal, hidden)) for hidden in passed]

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        if self.hidden:
            past, control = self._past(state), self._control(state)
            return self._prediction(*reference.relax(self._network, past, control, steps, rate))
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
        return self._network._replace(needs_frames=not self._is_reducible)

    def make_learner(self, options: LearningOptions) -> Learner:
        if options.rule is None and not self.hidden:
            return ExactLearner(self, options, drawn=self.init == "uniform")
        task = Task(self.as_network(), self.offset, options.rule)
        for path, learner in (SOLVE, FoldedLearner), (BASIS, ProjectedLearner):
            if options.fast and not path.declines(task):
                return learner(self, options)
        return FrameLearner(self, options)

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
        inputs = self.frames_in_context, self.control_width, self._feedback, self.cue_map
        return Network(self.activation, list(self.matrices), self.inference_steps, rate, first_state, follows, *inputs)

    @property
    def _products(self) -> Products:
        return plain_products if self._plain_torch else choice.products

    def _past(self, state: Any) -> Past:
        if self.hidden:
            return Past(self.activities(state), getattr(state, "frame", None))
        return Past([], state.frames if isinstance(state, Recent) else state)

    def _control(self, state: Any) -> Tensor | None:
        """The control that this state holds for its next step."""
        control = state.control if isinstance(state, Driven | Recent) else None
        if self.control_width and control is None and state is not None:
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        return control

    def _inputs(self, state: Any, frame: Tensor) -> Inputs:
        return Inputs(frame, self._control(state), state.known if isinstance(state, Driven) else None)

    def _prediction(self, frame: Tensor, hidden: list[Tensor]) -> Prediction:
        """With feedback, the next state depends on the frame as it is fed back, which may be snapped first."""
        return Prediction(frame, Hidden(hidden) if hidden and not self._feedback else None)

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
