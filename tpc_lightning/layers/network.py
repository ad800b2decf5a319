"""A tPC network as its equations see it, and the state that it carries from frame to frame."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .layer import Layer
from .likelihoods import Gaussian, Likelihood
from .part import Part
from .priors import Prior
from .single import Single


class State(NamedTuple):
    """The state that a network carries from one frame to the next. Each tensor has a row for each sequence.

    Attributes:
        activities: Those of the hidden layers, from the frame upwards.
        carried: What each hidden layer goes on from: its activity, or its own expectation.
        frames: The last frames, joined newest first, or None if no layer looks back on them.
        is_new: Whether no frame has been taken in yet.
        control: The control for the next step, if `with_control` has given one.
        shown: Which of the next frame's values are observed, while `step_over_gaps` passes that on to `observe`.
    """

    activities: list[Tensor]
    carried: list[Tensor]
    frames: Tensor | None = None
    is_new: bool = False
    control: Tensor | None = None
    shown: Tensor | None = None


class Network(NamedTuple):
    """A list of layers, and the likelihood by which the lowest one explains a frame.

    Attributes:
        layers: The hidden layers from the frame upwards, or else one `Single`.
        likelihood: Of a frame, given the output.
        prior: On the hidden activities.
        steps: Those of inference, for each frame.
        rate: Their size.
        unusual: Those of its parts that are not the paper's, which a fast path must know to serve it.
        draws_first_state: Whether the activities before a first frame are random, and not zeros.
        cue: Gives the activities at a first frame, which are then not inferred.
        first: The static network that infers the activities at a first frame.
        bounds: (2, pixels), within which offline frames stay.
    """

    layers: list[Any]
    likelihood: Likelihood = Gaussian()
    prior: Prior | None = None
    steps: int = 0
    rate: float = 0.0
    unusual: tuple[Part, ...] = ()
    draws_first_state: bool = False
    cue: Callable[[Tensor], Tensor] | None = None
    first: "Network | None" = None
    bounds: Tensor | None = None

    @property
    def hidden(self) -> list[Layer]:
        """The hidden layers, of which a network with a `Single` has none."""
        return [] if isinstance(self.layers[0], Single) else self.layers

    @property
    def depth(self) -> int:
        return len(self.hidden)

    @property
    def lowest(self) -> Any:
        """The layer that predicts the frame."""
        return self.layers[0]

    @property
    def output_weights(self) -> Any:
        """The weights that give the output."""
        return self.lowest.readout if self.depth else self.lowest.recurrent

    @property
    def matrices(self) -> list[Any]:
        """The weights: [W], or W_H and W_F for each hidden layer, from the frame upwards."""
        return [one for layer in self.hidden for one in (layer.recurrent, layer.readout)] or [self.lowest.recurrent]

    def takes_chunks(self, has_gaps: bool) -> bool:
        """Tell whether no frame's inference depends on another's, so that a step can take many frames at once.

        What stands in for a gap is a prediction, so a layer that takes the last frame must then wait for it.
        """
        return all(layer.carries_expectation for layer in self.hidden) and not (has_gaps and self.lowest.fed_back)

    def predicts_from(self, state: State) -> bool:
        """Tell whether it predicts the frame after this state. A first frame may only set the state."""
        return not (state.is_new and (self.cue or not self.depth))

    def first_state(self, noise: Tensor) -> State:
        """Return the state before any frame, from noise of (..., sequences, all hidden units)."""
        bound, widths = 6.0 if self.draws_first_state else 0.0, [layer.units for layer in self.hidden]
        activities = [part * math.sqrt(bound / part.shape[-1]) for part in noise.split(widths, -1)] if widths else []
        frames = noise.new_zeros(()).expand(*noise.shape[:-1], self.lowest.fed_back) if self.lowest.fed_back else None
        return State(activities, activities, frames, is_new=True)

    def cued(self, frames: Tensor) -> list[Tensor]:
        """Return the hidden activities that its `cue` gives for first frames. Without one there are none."""
        return (
            list(map(self.allowed, self.cue(frames).split([one.units for one in self.hidden], -1))) if self.cue else []
        )

    def allowed(self, activity: Tensor) -> Tensor:
        """Return the nearest activity that its prior allows."""
        return self.prior.proximal(activity, 0.0) if self.prior else activity
