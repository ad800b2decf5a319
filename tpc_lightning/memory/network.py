"""A tPC network as its equations see it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .activations import Activation
from .batches import Batch
from .parts.decoders import Decoder, Linear
from .parts.part import Part
from .parts.recurrences import Recurrence
from .parts.slots import Parts

_LINEAR = Linear()


class Past(NamedTuple):
    """What a network carries from one frame to the next.

    Attributes:
        activities: Those of the hidden layers, from the frame upwards.
        frames: The last frame; in a single layer, the frames of its context, joined newest first.
        carried: The layers' own predictions, if the recurrence acts on those in place of the activities.
    """

    activities: list[Tensor]
    frames: Tensor | None = None
    carried: list[Tensor] | None = None

    @property
    def is_empty(self) -> bool:
        return not self.activities and self.frames is None


class Network(NamedTuple):
    """`matrices` is [W], or W_H and W_F for each hidden layer, from the frame upwards. A module may stand for one.

    `first_state` is "zeros" or "random" for the activity before the first frame, or "cue" for that at it.
    The first matrix takes the `context` of a single layer, and then the `controls`, as further columns.
    `feedback` gives the fixed drive on the lowest hidden layer from the last frame, and `cue` the activities at a
    first frame. `needs_frames` says that the frames' coordinates in a basis cannot stand in for them.
    `unusual` has those of the `parts` that are not the paper's. `first` is the static network that infers a first
    state, and `suffix` ends the names of that one's matrices.
    """

    f: Activation
    matrices: list[Any]
    steps: int
    rate: float
    first_state: str
    rate_follows_weights: bool
    context: int = 1
    controls: int = 0
    feedback: Callable[[Tensor], Tensor] | None = None
    cue: Callable[[Tensor], Tensor] | None = None
    needs_frames: bool = False
    parts: Parts = Parts()
    unusual: tuple[Part, ...] = ()
    first: "Network | None" = None
    suffix: str = ""

    def parts_by_kind(self) -> Iterator[tuple[str, object]]:
        """Each part that a fast path must know to serve this network. One that is only there or not is None."""
        yield from ((part.slot, part) for part in self.unusual)
        yield "activation", self.f
        yield from (("matrix", matrix) for matrix in self.matrices)
        optional = {"context": self.context > 1, "controls": self.controls, "feedback": self.feedback}
        yield from ((kind, None) for kind, is_there in optional.items() if is_there)

    @property
    def names(self) -> list[str]:
        """One for each of the `matrices`."""
        return [f"{('recurrent', 'readout')[at % 2]}.{at // 2}{self.suffix}" for at in range(len(self.matrices))]

    @property
    def recurrences(self) -> list[Recurrence]:
        """One for each hidden layer."""
        lowest = self.parts.recurrence
        return [lowest, *(lowest.for_upper_layers() for _ in range(self.depth - 1))][: self.depth]

    @property
    def carries_prediction(self) -> bool:
        return self.parts.recurrence.carry == "prediction"

    @property
    def decoders(self) -> list[Decoder]:
        """One for each hidden layer. Those of the upper ones predict the layer below."""
        return [self.parts.decoder, *[_LINEAR] * (self.depth - 1)]

    @property
    def depth(self) -> int:
        """The number of hidden layers."""
        return len(self.matrices) // 2

    @property
    def recurrent(self) -> list[Any]:
        return self.matrices[0::2]

    @property
    def top_down(self) -> list[Any]:
        return self.matrices[1::2]

    def first_input(self, past: Tensor, control: Tensor | None) -> Tensor:
        """The activity before a single layer's matrix: f of its past frames, the control, and a 1 for any bias."""
        return self.parts.decoder.activity(self.f(past) if control is None else torch.cat([self.f(past), control], -1))

    def transitions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """A single layer's inputs and the frames that they should predict, in the rows of `Batch.pairs`."""
        before, after = batch.pairs(self.context)
        if batch.controls is None:
            return self.first_input(before, None), after
        control = batch.by_transition(batch.controls.frames[..., 1 : batch.time, :], self.context)
        return self.first_input(before, control), after
