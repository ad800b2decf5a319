"""What `RNN` and `EchoState` share: a recurrent core, and a readout that predicts the next frame from it."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk, as_rows, by_time, cached_length
from tpc_lightning.core.clipping import ClippingMemory
from tpc_lightning.core.controlled import ControlledMemory
from tpc_lightning.core.rules import Rule
from tpc_lightning.core.states import joined_states
from tpc_lightning.core.steps import EVERYTHING, Keep, Prediction, Signal, Step, Stepper
from tpc_lightning.core.weights.learned import PRECISION
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.layer import joined_inputs
from tpc_lightning.layers.likelihoods import Likelihood
from tpc_lightning.layers.slots import PAPERS, Parts
from tpc_lightning.models.scaling import centre_and_spread


class CoreState(NamedTuple):
    """Each layer's state, the frame that is fed back next, and the next control."""

    layers: list[Tensor]
    frame: Tensor
    control: Tensor | None = None


class _Run(NamedTuple):
    """For each frame of a chunk, what the readout takes and each layer's activity; and the state after the last."""

    features: Tensor
    activities: list[Tensor]
    state: CoreState


class RecurrentMemory(ControlledMemory, ClippingMemory):
    """A recurrent network with no inference, whose inputs are the control and, with feedback, the frame before.

    Attributes:
        readout: From the core's features to the output. Its last column is a bias.
    """

    differentiable = True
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
        self.variances = self.likelihood.make_state(self.pixels, None)
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self._make_control_units()
        if self.likelihood.clips if clip == "auto" else clip:
            self._start_clipping()

    @abstractmethod
    def _run_core(self, layers: list[Tensor], inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Run the layers on inputs of (time, batch, width). Returns each one's outputs, and its last state."""

    def _read(self, outputs: list[Tensor], inputs: Tensor) -> Tensor:
        """Return what the readout takes of the layers' outputs and the inputs."""
        return outputs[-1]

    def arguments(self) -> dict[str, Any]:
        own = {"hidden": list(self.hidden), "controls": self.control_width, "feedback": self.feedback}
        return (
            super().arguments() | own | {"likelihood": self.likelihood.as_argument(), "clip": self.bounds is not None}
        )

    def learned_parts(self) -> dict[str, Any]:
        return {"readout.0": self.readout} | ({PRECISION: self.variances} if self.variances else {})

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        if self.blank and not (bias := self.readout.whole()[:, -1]).any():
            centre, _ = centre_and_spread(map(self.encode, batches))
            bias.copy_(self.likelihood.output_for(centre.to(bias)[None]).flatten())

    def initial_state(self, noise: Tensor) -> CoreState:
        layers = [noise.new_zeros(len(noise), width) for width in self._state_widths]
        return CoreState(layers, noise.new_zeros(len(noise), self.pixels))

    def with_control(self, state: CoreState, control: Tensor) -> CoreState:
        return state._replace(control=control)

    def observe(self, state: CoreState, frame: Tensor) -> CoreState:
        return self._advance(state, Chunk(frame)).state

    def predict(self, state: CoreState) -> Prediction:
        run = self._advance(state, Chunk(None))
        frame = self.likelihood.mean(self._output(run.features))
        return Prediction(frame, None if self.feedback else run.state._replace(frame=frame))

    def draw(self, state: CoreState, generators: Sequence[torch.Generator]) -> Prediction:
        return Prediction(self.likelihood.draw(self._output(self._advance(state, Chunk(None)).features), generators))

    def step_to(self, state: CoreState, frame: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame))

    def step_over_gaps(self, state: CoreState, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame, shown=known))

    def step(self, state: CoreState, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        features, activities, after = self._advance(state, chunk)
        expected = self.likelihood.mean(output := self._output(features := chunk.pick(features)))
        if chunk.targets is None:
            expected = self.within_bounds(expected)
            return Step(after._replace(frame=expected), expected, [], activities=activities)
        if not (keep.errors or keep.signals):
            return Step(after, expected, [], output=output, activities=activities)
        frames, shown = chunk.scored_targets()
        error = frames - expected if shown is None else (frames - expected).where(shown, 0)
        return Step(after, expected, [error], [Signal(error, features)], output=output, activities=activities)

    def stepper(self, state: CoreState, batch: Batch, times: range, keep: Keep) -> Stepper:
        takes_chunks = times.start < batch.time and not keep.states
        return Stepper(
            partial(self.step, keep=keep), cached_length(batch, sum(self.hidden) + self.pixels) if takes_chunks else 1
        )

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    @property
    def feeds_frames_back(self) -> bool:
        return self.feedback

    def activities(self, state: CoreState) -> list[Tensor]:
        return [layer[:, :width] for layer, width in zip(state.layers, self.hidden, strict=True)]

    @property
    def _state_widths(self) -> Sequence[int]:
        return self.hidden

    def _advance(self, state: CoreState, chunk: Chunk) -> _Run:
        """Run the core through a chunk. A prediction stands in for a gap, and the next frame must wait for it."""
        time, controls = len(chunk.times), state.control if chunk.controls is None else chunk.controls
        if self.control_width and controls is None:
            raise InputError("This memory takes controls; give the next one with with_control(state, control).")
        if chunk.inputs is not None:
            chunk = chunk._replace(targets=chunk.inputs, shown=None, inputs=None)
        if time > 1 and chunk.shown is not None and self.feedback:
            runs = []
            for one in chunk.frames():
                runs.append(self._advance(state, one))
                state = runs[-1].state
            features, activities = joined_states([run[:2] for run in runs])
            return _Run(features, activities, state)
        frames = state.frame if chunk.targets is None else chunk.targets
        before = chunk.one_earlier(state.frame, frames) if self.feedback else None
        outputs, layers = self._run_core(state.layers, inputs := by_time(joined_inputs(controls, before), time))
        features = as_rows(torch.nn.functional.pad(self._read(outputs, inputs), (0, 1), value=1.0))
        if chunk.shown is not None and self.feedback:
            frames = frames.where(chunk.shown, self.likelihood.mean(self._output(features)))
        return _Run(features, list(map(as_rows, outputs)), CoreState(layers, chunk.last(frames)))

    def _output(self, features: Tensor) -> Tensor:
        return self.likelihood.by_value(self.readout(features))


def widths_of(hidden: int | Sequence[int] | str, usual: int) -> tuple[int, ...]:
    """Return each layer's units. The empty list of a single tPC layer stands for the `usual` number."""
    widths: Any = [hidden] if isinstance(hidden, Integral) else hidden
    if not isinstance(widths, Sequence) or isinstance(widths, str):
        raise InputError(f"hidden is {hidden!r}; give a number of units, such as {usual}.")
    return tuple(check_count("A width in hidden", width) for width in widths) or (usual,)
