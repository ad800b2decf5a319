"""The types that a memory's step takes and returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .chunks import Chunk


class Prediction(NamedTuple):
    """A memory's prediction of the next frame.

    Attributes:
        frame: (batch, pixels).
        state: The state from which offline recall goes on. If None, the memory is shown its own frame instead.
    """

    frame: Tensor
    state: Any = None


class Signal(NamedTuple):
    """The error and the activity from which a matrix of (out, in) learns.

    Attributes:
        error: (batch, out), the prediction error after it.
        activity: (batch, in), the activity before it.
    """

    error: Tensor
    activity: Tensor


class Keep(NamedTuple):
    """Flags for what a caller needs of each step, besides the prediction and the state. A memory may skip the rest.

    Attributes:
        activities: The hidden activities after inference.
        errors: Each layer's error and energy after inference.
        signals: What the weights learn from, and the energy before inference.
        states: The state after each frame of a chunk, and not only after the last.
        trajectory: The activities and errors before each step of inference.
        inference: Whether hidden activities are inferred at all. Backpropagation through time leaves that out.
    """

    activities: bool = True
    errors: bool = True
    signals: bool = True
    states: bool = False
    trajectory: bool = False
    inference: bool = True


EVERYTHING, PREDICTIONS = Keep(), Keep(activities=False, errors=False, signals=False)
NO_INFERENCE = PREDICTIONS._replace(inference=False)


class Step(NamedTuple):
    """The result of a memory's step to one frame. A memory of your own gives the first three or four attributes.

    For a chunk of several frames, each tensor has the chunk's rows, or only its scored ones.

    Attributes:
        state: The state after it.
        expected: What had been predicted for it. Where nothing was, it is the frame itself.
        errors: Each layer's error once the frame is taken in, from the frame upwards.
        signals: One for each of the memory's `Synapses`, or none if there is nothing to learn.
        error_before: The error on the frame before inference, where there is any.
        names: The name of the part that each signal is for. Without names, the signals are for all parts, in order.
        curvatures: By name, how steeply an error changes with the part's output, where that is not about 1.
        energies: For each layer, (batch,): twice its energy. By default that is the sum of its squared errors.
        start_energy: The sum of those before inference.
        output: The likelihood's parameters, such as logits, whose mean is `expected`.
        activities: The hidden activities, from the frame upwards.
        states: The states after each frame of a chunk, as the rows of one state.
        trajectory: The activities, errors and energies before each step of inference.
        settled: The frame that it explains after inference, if that is known in the gaps too.
    """

    state: Any
    expected: Tensor
    errors: list[Tensor]
    signals: Sequence[Signal] = ()
    error_before: Tensor | None = None
    names: Sequence[str] = ()
    curvatures: Mapping[str, Tensor | float] = {}
    energies: Sequence[Tensor] = ()
    start_energy: Tensor | None = None
    output: Tensor | None = None
    activities: Sequence[Tensor] = ()
    states: Any = None
    trajectory: Sequence[Any] = ()
    settled: Tensor | None = None

    @property
    def layer_energies(self) -> Sequence[Tensor]:
        """Each layer's energy after inference, (batch,), on the scale of its squared errors."""
        return self.energies or [error.square().sum(-1) for error in self.errors]

    @property
    def energy_before(self) -> Tensor:
        """The whole energy before inference, (batch,)."""
        if self.start_energy is not None:
            return self.start_energy
        return self.layer_energies[0] if self.error_before is None else self.error_before.square().sum(-1)

    @property
    def has_overshot(self) -> bool:
        """Whether inference raised the energy."""
        if self.error_before is None and self.start_energy is None:
            return False
        return bool(is_raised(torch.stack([*self.layer_energies]).sum(), self.energy_before.sum()))


StepFunction = Callable[[Any, Chunk], Step]


class Stepper(NamedTuple):
    """A function from a state and a chunk to a `Step`, and the most frames that such a chunk may have."""

    step: StepFunction
    length: int = 1


def is_raised(after: Tensor, before: Tensor) -> Tensor:
    """Tell whether an energy is higher after inference than before it, beyond rounding."""
    return ~(after <= before + 0.001 * before.abs() + 1e-6)


def joined_signals(signals: Sequence[Signal]) -> Signal:
    """Join signals into one that has all their rows."""
    if len(signals) == 1:
        return signals[0]
    return Signal(*(torch.cat(parts, -2) for parts in zip(*signals, strict=True)))
