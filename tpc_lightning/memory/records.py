"""What a memory hands back from a step, and what it remembers of its files."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypedDict

import torch
from torch import Tensor


class Prediction(NamedTuple):
    """What a memory expects next.

    Attributes:
        frame: (batch, pixels).
        state: The state from which offline recall goes on. If None, the memory is shown its own frame instead.
    """

    frame: Tensor
    state: Any = None


class Signal(NamedTuple):
    """All that a matrix of (out, in) needs to learn.

    Attributes:
        error: (batch, out), the prediction error after it.
        activity: (batch, in), the activity before it.
    """

    error: Tensor
    activity: Tensor


class Signals(list[Signal]):
    """Signals that name the parts which they are for, so that a step need not have one for every part.

    Attributes:
        names: One for each signal, as `Memory.learned_parts` has them.
        curvatures: By name, how steeply an error changes with the part's output, where that is not about 1.
    """

    def __init__(self, named: dict[str, Signal], curvatures: dict[str, Tensor | float]) -> None:
        super().__init__(named.values())
        self.names, self.curvatures = list(named), curvatures

    def add(self, name: str, signal: Signal) -> None:
        self.names.append(name)
        self.append(signal)


class Errors(list[Tensor]):
    """Each layer's error, in a network whose energy is not just the sum of their squares.

    Attributes:
        energies: For each layer, (batch,): twice the energy of its parts, which is the scale of Σ e².
        energy_before: Their sum before inference.
    """

    energies: list[Tensor]
    energy_before: Tensor | None = None


def energies_of(errors: list[Tensor]) -> list[Tensor]:
    """Each layer's energy, (batch,)."""
    return errors.energies if isinstance(errors, Errors) else [error.square().sum(-1) for error in errors]


class Step(NamedTuple):
    """What a memory made of one frame.

    Attributes:
        state: The state after it.
        expected: What had been predicted for it. Where nothing was, it is the frame itself.
        errors: Each layer's error once the frame is taken in, from the frame upwards.
        signals: One for each of the memory's `Synapses`, or none if there is nothing to learn.
        error_before: The error on the frame before inference, where there is any.
    """

    state: Any
    expected: Tensor
    errors: list[Tensor]
    signals: Sequence[Signal] = ()
    error_before: Tensor | None = None

    @property
    def energy_before(self) -> Tensor:
        """(batch,): the energy before inference."""
        if isinstance(self.errors, Errors) and self.errors.energy_before is not None:
            return self.errors.energy_before
        return energies_of(self.errors if self.error_before is None else [self.error_before])[0]

    @property
    def has_overshot(self) -> bool:
        """Whether inference raised the energy."""
        if self.error_before is None:
            return False
        return bool(is_raised(torch.stack(energies_of(self.errors)).sum(), self.energy_before.sum()))


def is_raised(after: Tensor, before: Tensor) -> Tensor:
    """Whether an energy is higher after inference than before it, beyond rounding."""
    return ~(after <= before + 0.001 * before.abs() + 1e-6)


class Steps(NamedTuple):
    """What a memory made of many frames. Each tensor is (batch, time, width).

    Attributes:
        states: The state after each.
        expected: What had been predicted for each; offline, within the memory's bounds.
        errors: Each layer's, if they were asked for.
    """

    states: Any
    expected: Tensor
    errors: list[Tensor]


class StreamStep(NamedTuple):
    """What a stream made of one frame. For an ensemble, each tensor has a first axis of members.

    Attributes:
        expected: What had been predicted for this frame, in its shape and units. NaN for the first frame.
        surprise: That prediction's mean squared error over the observed values. NaN if there are none.
        activities: Each hidden layer's activity after the frame.
    """

    expected: Tensor
    surprise: Tensor
    activities: list[Tensor]


class Teaching(NamedTuple):
    """How a fast path is to learn a stream's frames.

    Attributes:
        lesson: The learner's `stream_lesson`.
        ordinary: The lowest and the highest value, in the memory's units, of a frame that it may take.
    """

    lesson: Any
    ordinary: tuple[float, float]


class FastStream(Protocol):
    """Takes a stream's ordinary frames in a fast path."""

    @property
    def state(self) -> Any:
        """The memory's state after the frames so far."""

    def step(self, frame: Any, control: Any) -> StreamStep | None:
        """As `Stream.step`. None, with nothing changed, for a frame that needs the memory's own methods."""


class InferenceStep(NamedTuple):
    """The hidden activities, and every layer's error, at one point of the inference on a frame."""

    activities: list[Tensor]
    errors: list[Tensor]


class Preprocessing(TypedDict, total=False):
    """How files were read for a memory, so that `recall` can treat a cue alike. It travels in checkpoints."""

    frames: int  # in the longest stored sequence
    snap: str | None
    binary: bool
    fps: float | None
    columns: list[str] | None  # the names in the table's header
    chosen_columns: list[str | int] | str | None  # as the user asked for them
    length: int | None
    start: int | None
    stride: int
    rebin: int
    resolution: int | list[int] | None
    key: str | None
    time_axis: int | None
    sequence_axis: int | str | None
    time_column: str | int | None
    as_stored: bool
    notes: bool  # whether any value above 0 counts as 1
    scale: bool | str
    bin_width: float | None
    rate: float | None  # the files' frames a second, if the user has given it
    time_step: float | None  # between two frames, if they are evenly spaced
    time_label: str | None  # the name and the unit of that time
    units: list[str] | None  # of the columns
    gaps: bool | str
    sequences: int | None
    controls: list[str | int] | str | None  # the table's columns that drive the steps
    cue_frames: int
    warmup: int
    cues: list[str]  # of the lines of text, which are not learned
    alphabet: str  # of text, a symbol for each value of a frame
    separator: str | None
    decimal: str | None
    header: bool | None
