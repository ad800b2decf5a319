"""The states of a tPC network. That of a plain single layer is the last frame itself."""

from typing import NamedTuple

from torch import Tensor


class Recent(NamedTuple):
    """Of a single layer with a context or controls: the last frames, joined newest first, and the next control."""

    frames: Tensor
    control: Tensor | None = None
    known: Tensor | None = None


class Hidden(NamedTuple):
    """Of a network with hidden layers: an activity for each, from the frame upwards."""

    activities: list[Tensor]


class Driven(NamedTuple):
    """`Hidden`, with the last frame for feedback, the next control, and which values of the next frame are known.

    `carried` has the layers' own predictions, if the recurrence acts on those in place of the activities.
    """

    activities: list[Tensor]
    frame: Tensor | None = None
    control: Tensor | None = None
    known: Tensor | None = None
    carried: list[Tensor] | None = None
