"""A `Network` as a `Memory`: the reference's step, behind the methods that a subclass may override."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.backends import choice, reference, unrolling
from tpc_lightning.memory.batches import Batch, Course, Inputs
from tpc_lightning.memory.clipping import ClippingMemory
from tpc_lightning.memory.controlled import ControlledMemory
from tpc_lightning.memory.distribution import Distribution
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.protocol import InferenceStep, Prediction, Step
from tpc_lightning.memory.records import FastStream, Steps, Teaching
from tpc_lightning.memory.weights.synapses import Products, plain_products

from .states import Driven, Hidden, Recent


class NetworkMemory(ControlledMemory, ClippingMemory):
    """Steps through frames by the equations of its `_network`, and holds no settings or weights of its own."""

    hidden: tuple[int, ...]
    first_state: str

    @property
    @abstractmethod
    def _network(self) -> Network:
        """The network with its present weights and settings."""

    def first_activities(self, noise: Tensor) -> list[Tensor]:
        bound = 6.0 if self.first_state == "random" else 0.0
        return [part * math.sqrt(bound / part.shape[-1]) for part in noise.split(list(self.hidden), -1)]

    def initial_state(self, noise: Tensor) -> Hidden | Driven | None:
        self.tune_inference()
        if self.first_state == "inferred":  # the frame only gives the rows, for which the static network predicts
            return Driven([], noise[..., :0])
        return Hidden(self.first_activities(noise)) if self.hidden and self.first_state != "cue" else None

    def observe(self, state: Any, frame: Tensor) -> Any:
        if self._state_is_the_frame:
            return frame
        net, past = self._in_charge(state)
        infer = reference.descend if self._plain_torch else choice.infer
        return self._state_from(reference.observe(net, past, self._inputs(state, frame), infer))

    def predict(self, state: Any) -> Prediction:
        net, past = self._in_charge(state)
        output, hidden = reference.predict(net, past, self._control(state), self._products)
        return self._prediction(state, net.parts.likelihood.mean(output), hidden)

    def distribution(self, state: Any) -> Distribution:
        net, past = self._in_charge(state)
        return Distribution(net.parts.likelihood, reference.predict(net, past, self._control(state), self._products)[0])

    @property
    def can_unroll(self) -> bool:
        return self.as_network() is not None

    def unroll(self, state: Any, inputs: Inputs, chosen: Callable[[Tensor], Tensor]) -> tuple[Distribution, Any]:
        net, past = self._in_charge(state)
        temporal, past = unrolling.temporal_predictions(net, past, inputs)
        lowest = reference.expected_activities(net, list(map(chosen, temporal)))[0]
        return Distribution(net.parts.likelihood, reference.read_out(net, net.f(lowest))), self._state_from(past)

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
        step = reference.compare(*self._in_charge(state), inputs, now, self._products)._replace(state=after)
        if own is None:
            return step
        return step._replace(expected=own, errors=step.errors if self.hidden else [frame - own])

    def step_over_gaps(self, state: Any, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        if isinstance(state, Hidden | Driven):
            state = Driven(*state)._replace(known=known)
        elif isinstance(state, Tensor | Recent) and self._network.unusual:  # the paper's has no error on a filled gap
            state = Recent(*([state] if isinstance(state, Tensor) else state))._replace(known=known)
        else:
            return super().step_over_gaps(state, frame, known, first)
        return self.step_to(state, frame.where(known, self.predict(state).frame), first)

    def inference_before(self, state: Any, frame: Tensor, known: Tensor | None = None) -> list[InferenceStep]:
        if not self.hidden:
            return []
        net, past = self._in_charge(state)
        if state is None:
            cued = self.step_to(state, frame, first=True)
            return [InferenceStep(self.activities(cued.state), cued.errors)] * net.steps
        inputs = Inputs(frame, self._control(state), known)
        temporal = reference.temporal_predictions(net, past, inputs.control)
        passed = islice(reference.descent(net, inputs, temporal), net.steps)
        return [InferenceStep(hidden, reference.layer_errors(net, inputs, temporal, hidden)) for hidden in passed]

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        net, past = self._in_charge(state)
        if any(part.slot == "likelihood" for part in net.unusual):
            raise InputError("Frames relax only under the paper's likelihood; leave relax_steps out.")
        if self.hidden:
            return self._prediction(state, *reference.relax(net, past, self._control(state), steps, rate))
        target = self.predict(state).frame
        frame = torch.zeros_like(target)
        for _ in range(steps):
            frame = frame - rate * (frame - target)
        return Prediction(frame)

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    @property
    def state_width(self) -> int:
        return sum(self.hidden)

    def activities(self, state: Any) -> list[Tensor]:
        return state.activities if self.hidden and state is not None else []

    def as_network(self, batch: Batch | None = None) -> Network | None:
        if batch:
            self.tune_inference()
        if self._overrides("step_to", "with_control") or (self.hidden and self._overrides("initial_state", "observe")):
            return None
        if batch and (batch.known is not None or (batch.warmup and not batch.transitions)):
            return None
        takes_more = self.frames_in_context > 1 or self.control_width
        if batch and self._overrides("observe") and (takes_more or self._observe_alters(batch)):
            return None
        return self._network

    @property
    def whole_step(self) -> Network | None:
        steps = "initial_state", "observe", "predict", "step_over_gaps", "within_bounds", "activities"
        return None if self._plain_torch or self._overrides(*steps) else self.as_network()

    def take_steps(self, state: Any, course: Course) -> Iterator[Steps]:
        if network := self.whole_step:
            for steps in choice.take_steps(network, self._in_charge(state)[1], course, self._bounds):
                yield steps._replace(states=self._state_from(steps.states))

    def fast_stream(self, state: Any, teaching: Teaching | None = None) -> FastStream | None:
        if self._overrides("batch_of", "encode", "decode") or (teaching and not self._admits_only_the_range):
            return None
        network = self.whole_step
        return network and choice.fast_stream(self, network, self._in_charge(state)[1], teaching, self._state_from)

    @property
    def _admits_only_the_range(self) -> bool:
        """Whether a frame that a stream learns, after its first, needs no more than the clipping's range widened."""
        return not self._overrides("admit", "check_data")

    @property
    def _products(self) -> Products:
        return plain_products if self._plain_torch else choice.products

    @property
    @abstractmethod
    def _feeds_back(self) -> bool:
        """Whether the last frame drives the lowest hidden layer."""

    def _in_charge(self, state: Any) -> tuple[Network, Past]:
        """The network that takes the step from this state, and the state as its equations see it."""
        if not self.hidden:
            return self._network, Past([], state.frames if isinstance(state, Recent) else state)
        activities, frame = self.activities(state), getattr(state, "frame", None)
        if activities or frame is None:
            return self._network, Past(activities, frame, getattr(state, "carried", None))
        return reference.in_charge(self._network, Past([]), frame)

    def _control(self, state: Any) -> Tensor | None:
        """The control that this state holds for its next step."""
        control = state.control if isinstance(state, Driven | Recent) else None
        if self.control_width and control is None and state is not None:
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        return control

    def _inputs(self, state: Any, frame: Tensor) -> Inputs:
        return Inputs(frame, self._control(state), state.known if isinstance(state, Driven | Recent) else None)

    def _prediction(self, state: Any, frame: Tensor, hidden: list[Tensor]) -> Prediction:
        """With feedback, the next state depends on the frame as it is fed back, which may be snapped first."""
        if not hidden or self._feeds_back:
            return Prediction(frame)
        carried = reference.carried(*self._in_charge(state), self._control(state))
        return Prediction(frame, self._state_from(Past(hidden, None, carried)))

    @property
    def _state_is_the_frame(self) -> bool:
        return not self.hidden and self.frames_in_context == 1 and not self.control_width

    def _state_from(self, past: Past) -> Any:
        if not self.hidden:
            assert past.frames is not None
            return past.frames if self._state_is_the_frame else Recent(past.frames)
        if not (self._feeds_back or past.carried):
            return Hidden(past.activities)
        return Driven(past.activities, past.frames if self._feeds_back else None, carried=past.carried)

    def _overrides(self, *methods: str, of: type | None = None) -> bool:
        """Whether a user's subclass has replaced any of these methods, of this class or of another."""
        ours = of or NetworkMemory
        return any(getattr(getattr(self, name), "__func__", None) is not getattr(ours, name) for name in methods)

    def _observe_alters(self, batch: Batch) -> bool:
        """Whether a single layer's own `observe` makes it predict from anything but the last frame."""
        state: Any = self.initial_state(batch.frames[..., 0, :0])
        for frame in batch.frames.unbind(-2):
            state = self.observe(state, frame)
            if isinstance(state, Tensor) and not torch.equal(state, frame):
                return True
        return False
