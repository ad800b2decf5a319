"""The adapter that gives a `Network` the interface of a `Memory`."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.clipping import ClippingMemory
from tpc_lightning.core.controlled import ControlledMemory
from tpc_lightning.core.steps import EVERYTHING, Keep, Prediction, Step
from tpc_lightning.core.weights.learned import Traces

from .inference import relax, start_point
from .layer import Expectation, Inputs
from .network import Network, State
from .step import PLAIN, Operators, expect, in_charge, state_after, step


class NetworkMemory(ControlledMemory, ClippingMemory):
    """A memory whose step and methods for single frames all run its `network`. It has no settings of its own."""

    #: Whether the loop must call the methods for single frames, which a subclass may have changed.
    takes_own_steps = False
    kept_by_autograd = 7  # measured as 5 to 6.3

    @property
    @abstractmethod
    def network(self) -> Network:
        """Its layers, with their present weights and settings."""

    @property
    def operators(self) -> Operators:
        """The functions for inference and for the scan that its step uses."""
        return PLAIN

    def step(self, state: State, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        if not (self.takes_own_steps and keep.inference):
            return self._step(state, chunk, keep)
        if not keep.trajectory:
            return super().step(state, chunk, keep)
        return super().step(state, chunk, keep)._replace(trajectory=self._step(state, chunk, keep).trajectory)

    def initial_state(self, noise: Tensor) -> State:
        self.tune_inference()
        return self.network.first_state(noise)

    def with_control(self, state: State, control: Tensor) -> State:
        return state._replace(control=control)

    def observe(self, state: State, frame: Tensor) -> State:
        return self._step(state, Chunk(frame, shown=state.shown), Keep(errors=False, signals=False)).state

    def predict(self, state: State) -> Prediction:
        network, inputs, expectations = self._expect(state)
        point = start_point(network, [own.value for own in expectations])
        return _prediction(network, inputs, expectations, network.likelihood.mean(point.output), point.activities)

    def draw(self, state: State, generators: Sequence[torch.Generator]) -> Prediction:
        network, _, expectations = self._expect(state)
        output = start_point(network, [own.value for own in expectations]).output
        return Prediction(network.likelihood.draw(output, generators))

    def relax(self, state: State, steps: int, rate: float) -> Prediction:
        network, inputs, expectations = self._expect(state)
        if not network.likelihood.is_papers:
            raise InputError("Frames relax only under the paper's likelihood; leave relax_steps out.")
        if network.depth:
            settled = relax(network, [own.value for own in expectations], steps, rate)
            return _prediction(network, inputs, expectations, *settled)
        return Prediction(self.predict(state).frame * (1 - (1 - rate) ** steps))

    def step_to(self, state: State, frame: Tensor, first: bool = False) -> Step:
        after = self.observe(state, frame)
        observed = Operators(infer=lambda *_: self.activities(after))
        result = self._step(state, Chunk(frame, shown=state.shown), EVERYTHING, observed)._replace(state=after)
        return result if result.output is None else result._replace(expected=self.predict(state).frame)

    def step_over_gaps(self, state: State, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        filled = frame.where(known, self.predict(state).frame if self.network.predicts_from(state) else 0)
        return self.step_to(state._replace(shown=known), filled, first)

    def activities(self, state: State) -> list[Tensor]:
        return state.activities

    def learned_parts(self) -> dict[str, Any]:
        network = self.network
        layers = [*network.layers, *(network.first.layers if network.first else ())]
        return {name: part for layer in layers for name, part in layer.learned_parts().items()}

    def new_traces(self) -> dict[str, Traces]:
        scan = self.operators.scan
        return {name: traces for layer in self.network.hidden for name, traces in layer.new_traces(scan).items()}

    @property
    def has_default_rate(self) -> bool:
        """Whether it infers at a rate that the user has not given, and that may therefore be halved."""
        return False

    @property
    def has_automatic_rate(self) -> bool:
        """Whether `tune_inference` sets its rate of inference."""
        return False

    def halve_inference_rate(self) -> bool:
        """Halve a default rate of inference that has proved unstable. Returns False if it cannot."""
        return False

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return tuple(layer.units for layer in self.network.hidden)

    @property
    def inferred_layers(self) -> int:
        return self.network.depth

    @property
    def feeds_frames_back(self) -> bool:
        return bool(self.network.lowest.fed_back) and not self.takes_own_steps

    @property
    def has_own_first_step(self) -> bool:
        return bool(self.network.cue or self.network.first)

    @property
    def state_width(self) -> int:
        return sum(self.hidden_widths)

    def _step(self, state: State, chunk: Chunk, keep: Keep, operators: Operators | None = None) -> Step:
        return step(self.network, state, self._driven(state, chunk), keep, operators or self.operators)

    def _expect(self, state: State) -> tuple[Network, Inputs, list[Expectation]]:
        network = in_charge(self.network, state)
        return network, *expect(network, state, self._driven(state, Chunk(None)))

    def _driven(self, state: State, chunk: Chunk) -> Chunk:
        """Give a chunk that has no controls the one that the state holds."""
        if not self.control_width or chunk.controls is not None:
            return chunk
        if state.control is None and self.network.predicts_from(state):
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        return chunk._replace(controls=state.control)


def _prediction(
    network: Network, inputs: Inputs, expectations: list[Expectation], frame: Tensor, activities: list[Tensor]
) -> Prediction:
    """Make the `Prediction` of a frame, with the next state unless the network takes frames as input.

    A frame that is fed back may be snapped or clipped first, so the next state must then wait for it.
    """
    if inputs.frames is not None:
        return Prediction(frame)
    return Prediction(frame, state_after(network, inputs, expectations, activities, frame))
