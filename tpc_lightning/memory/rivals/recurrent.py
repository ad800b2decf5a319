"""What `RNN` and `EchoState` share: a recurrent core, and a readout that predicts the next frame from it."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.memory.batches import Batch, Inputs
from tpc_lightning.memory.clipping import ClippingMemory, clips
from tpc_lightning.memory.controlled import ControlledMemory
from tpc_lightning.memory.distribution import Distribution, check_support
from tpc_lightning.memory.parts.likelihoods import Categorical, Likelihood
from tpc_lightning.memory.parts.slots import PAPERS, Parts
from tpc_lightning.memory.records import Prediction, Signal, Step
from tpc_lightning.memory.survey import centre_and_spread
from tpc_lightning.memory.weights.synapses import Synapses


class CoreState(NamedTuple):
    """Each layer's state, the frame that is fed back next, and the next control."""

    layers: list[Tensor]
    frame: Tensor
    control: Tensor | None = None


class RecurrentMemory(ControlledMemory, ClippingMemory):
    """A recurrent network with no inference, whose inputs are the control and, with feedback, the frame before.

    Attributes:
        readout: From the core's features to the output. Its last column is a bias.
    """

    can_unroll = True
    readout: Synapses

    def __init__(
        self, frame_shape: Sequence[int], hidden: tuple[int, ...], controls: int, feedback: bool,
        likelihood: Likelihood | str, clip: bool | str, seed: int | None,
    ) -> None:  # fmt: skip
        super().__init__(frame_shape)
        self.hidden, self.feedback = hidden, bool(feedback)
        self.control_width = check_count("controls", controls, 0)
        self._inputs = self.control_width + self.feedback * self.pixels
        if not self._inputs:
            raise InputError(f"Nothing would reach this {type(self).__name__}; set feedback to true, or give controls.")
        parts = Parts.chosen(**PAPERS | {"likelihood": likelihood})
        parts.check_energies(self.pixels)
        self.likelihood, self.standardizes = parts.likelihood, parts.likelihood.standardizes
        self.reports_nll = "likelihood" in parts.beyond_the_paper()
        self.is_categorical = isinstance(self.likelihood, Categorical)
        self.variances = self.likelihood.make_state(self.pixels, None)
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self._make_control_units()
        if clips(clip, self.likelihood):
            self._start_clipping()

    @abstractmethod
    def _run_core(self, layers: list[Tensor], inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
        """From inputs of (time, batch, width) to the features for the readout, and the layers' last states."""

    def arguments(self) -> dict[str, Any]:
        own = {"hidden": list(self.hidden), "controls": self.control_width, "feedback": self.feedback}
        return (
            super().arguments() | own | {"likelihood": self.likelihood.as_argument(), "clip": self._bounds is not None}
        )

    def learned_parts(self) -> dict[str, Any]:
        return {"readout.0": self.readout} | ({"precision": self.variances} if self.variances else {})

    def check_data(self, batches: Iterable[Batch]) -> None:
        check_support(self.likelihood, batches)

    def meet(self, batches: Iterable[Batch]) -> None:
        if self.blank and not (bias := self.readout.whole()[:, -1]).any():
            centre, _ = centre_and_spread(map(self.encode, batches))
            bias.copy_(self.likelihood.output_for(centre.to(bias)[None]).flatten())

    def initial_state(self, noise: Tensor) -> CoreState:
        layers = [noise.new_zeros(len(noise), width) for width in self._state_widths]
        return CoreState(layers, noise.new_zeros(len(noise), self.pixels))

    def with_control(self, state: CoreState, control: Tensor) -> CoreState:
        return state._replace(control=control)

    def observe(self, state: CoreState, frame: Tensor) -> CoreState:
        return CoreState(self._advance(state)[1], frame)

    def predict(self, state: CoreState) -> Prediction:
        features, layers = self._advance(state)
        frame = self._mean(features)
        return Prediction(frame, None if self.feedback else CoreState(layers, frame))

    def distribution(self, state: CoreState) -> Distribution:
        return self._distribution(self._advance(state)[0])

    def step_to(self, state: CoreState, frame: Tensor, first: bool = False) -> Step:
        features, layers = self._advance(state)
        expected = self._mean(features)
        return Step(CoreState(layers, frame), expected, [frame - expected], [Signal(frame - expected, features)])

    def step_over_gaps(self, state: CoreState, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self.step_to(state, frame.where(known, self.predict(state).frame), first)

    def unroll(self, state: Any, inputs: Inputs, chosen: Callable[[Tensor], Tensor]) -> tuple[Distribution, Any]:
        features, state = self.features_over(state, inputs)
        return self._distribution(chosen(features)), state

    def features_over(self, state: CoreState, inputs: Inputs) -> tuple[Tensor, CoreState]:
        """What the readout takes at each of several frames, (time, batch, width), and the state after them."""
        frames, controls, known = inputs
        if known is None or not self.feedback:
            before = torch.cat([state.frame[None], frames[:-1]])
            features, layers = self._features(state.layers, controls, before)
            return features, CoreState(layers, frames[-1])
        by_time = []
        for time, frame in enumerate(frames):  # what stands in for a gap is needed for the next frame
            features, layers = self._advance(state._replace(control=None if controls is None else controls[time]))
            state = CoreState(layers, frame.where(known[time], self._mean(features)))
            by_time.append(features)
        return torch.stack(by_time), state

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    def activities(self, state: CoreState) -> list[Tensor]:
        return [layer[:, :width] for layer, width in zip(state.layers, self.hidden, strict=True)]

    @property
    def _state_widths(self) -> Sequence[int]:
        return self.hidden

    def _advance(self, state: CoreState) -> tuple[Tensor, list[Tensor]]:
        if self.control_width and state.control is None:
            raise InputError("This memory takes controls; give the next one with with_control(state, control).")
        control = None if state.control is None else state.control[None]
        features, layers = self._features(state.layers, control, state.frame[None])
        return features[0], layers

    def _features(self, layers: list[Tensor], controls: Tensor | None, before: Tensor) -> tuple[Tensor, list[Tensor]]:
        inputs = [one for one in (controls, before if self.feedback else None) if one is not None]
        features, layers = self._run_core(layers, torch.cat(inputs, -1))
        return torch.nn.functional.pad(features, (0, 1), value=1.0), layers

    def _distribution(self, features: Tensor) -> Distribution:
        output, count = self.readout(features), self.likelihood.outputs
        return Distribution(self.likelihood, output if count == 1 else output.unflatten(-1, (self.pixels, count)))

    def _mean(self, features: Tensor) -> Tensor:
        return self.likelihood.mean(self._distribution(features).output)


def widths_of(hidden: int | Sequence[int] | str, usual: int) -> tuple[int, ...]:
    """Each layer's units. It takes lists, even the empty one of a single layer, as a config for tPC has them."""
    widths: Any = [hidden] if isinstance(hidden, Integral) else hidden
    if not isinstance(widths, Sequence) or isinstance(widths, str):
        raise InputError(f"hidden is {hidden!r}; give a number of units, such as {usual}.")
    return tuple(check_count("A width in hidden", width) for width in widths) or (usual,)
