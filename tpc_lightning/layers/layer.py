"""What all hidden layers share, and the `Recurrence` by which users choose their kind."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.learned import FIRST, Traces, Weights

from .activations import Activation
from .decoders import Decoder
from .first_weights import FirstWeights
from .part import Part
from .scan import Scan

__all__ = ["Recurrence"]

# In a signature, this spares a config's parser the search for a short name among all modules.
RecurrenceName = Literal["dense", "rectified", "leaky", "diagonal"]


class Inputs(NamedTuple):
    """What may drive a layer besides its own past, with a row for each frame of a chunk. A layer takes what it needs.

    Attributes:
        controls: The control inputs, if the network has any.
        frames: The frames before, joined newest first, if the network looks back on any.
    """

    controls: Tensor | None = None
    frames: Tensor | None = None


class Expectation(NamedTuple):
    """A layer's prediction from its past and its inputs, and the activity that its weights acted on to make it."""

    value: Tensor
    activity: Any


class Settled(NamedTuple):
    """A hidden layer after inference, with the scored rows of a chunk.

    Attributes:
        activity: Its activity z.
        error: How far that is from what was expected of it.
        grad: The gradient of its energy in that error.
        frame_precision: Returns the precision of each of the frame's values, which is zero at a gap.
    """

    activity: Tensor
    error: Tensor
    grad: Tensor
    frame_precision: Callable[[], Tensor]


class Site(NamedTuple):
    """The place in a network for which a layer is made.

    Attributes:
        level: 0 for the lowest hidden layer.
        units: The layer's width.
        outputs: How many numbers its readout gives: for the frame, or for the layer below.
        f: The activation.
        decoder: The kind of its readout.
        controls: How many control values the network has.
        fed_back: How many values of the last frame the network feeds back.
        steepest: The highest curvature of the layer's energy at which inference stays stable.
        first: Whether it belongs to the static network that infers a first state.
    """

    level: int
    units: int
    outputs: int
    f: Activation
    decoder: Decoder
    controls: int = 0
    fed_back: int = 0
    steepest: float = torch.inf
    first: bool = False


class Layer(nn.Module, ABC):
    """A hidden layer. It predicts itself from its past and its inputs, and what lies below it through its readout.

    Args:
        site: Its place.
        recurrent: The first weights by which it predicts itself.
        draw: Gives the readout's first weights.

    Attributes:
        recurrent_name: The name of those weights in signals, and in a rule for each matrix.
        readout_name: The same for the readout.
    """

    #: Whether it carries its own expectation to the next frame, and not the activity that was inferred. No frame's
    #: inference then depends on another's, and `expect` must take a chunk of any length.
    carries_expectation = False
    f: Activation

    def __init__(self, site: Site, recurrent: Weights, draw: FirstWeights) -> None:
        super().__init__()
        self.units, self.decoder = site.units, site.decoder
        vars(self)["f"] = site.f  # all layers share it, so none may hold it as a submodule
        self.controls, self.fed_back = site.controls, site.fed_back
        place = f"{site.level}{FIRST * site.first}"
        self.recurrent_name, self.readout_name = f"recurrent.{place}", f"readout.{place}"
        self.recurrent: Any = recurrent
        self.readout: Any = site.decoder.make_weights(draw, site.outputs, site.units, site.level)

    @abstractmethod
    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        """Predict the layer's activity at each frame of a chunk, from what it carried into the chunk."""

    def signals(self, expectation: Expectation, settled: Settled, chunk: Chunk) -> dict[str, Signal]:
        """Return, by name, what its own parts learn from. The step adds the readout's signal."""
        return {self.recurrent_name: Signal(chunk.spread(settled.grad), expectation.activity)}

    def learned_parts(self) -> dict[str, Any]:
        """Return what learns, by the names of its signals."""
        return {self.recurrent_name: self.recurrent, self.readout_name: self.readout}

    def new_traces(self, scan: Scan) -> dict[str, Traces]:
        """Return empty eligibility traces for the parts that can have them, by those parts' names."""
        return {}

    def grad(self, error: Tensor) -> Tensor:
        """Return the gradient of the layer's energy in its error. For ½ ‖e‖² that is the error itself."""
        return error

    def curvature(self) -> Tensor | float:
        """Return the largest second derivative of that energy. An ensemble may have one for each member."""
        return 1.0

    def read_out(self, source: Tensor) -> Tensor:
        """Predict the layer below, or the frame, from this layer's activity after its nonlinearity."""
        return self.readout(self.decoder.activity(source))

    def readout_grad(self, source: Tensor, grad_below: Tensor) -> Tensor:
        """Backpropagate a gradient on the result of `read_out` to its source."""
        return self.readout.input_grad(source, grad_below)[..., : self.units]


class Recurrence(Part, ABC):
    """The base of the built-in recurrences. One of your own is an `nn.Module`, called as `cell(inputs, past)`.

    Attributes:
        reads_frames: Whether its layer takes the fed-back frame itself, in place of fixed random weights on it.
        carry: What a layer takes to the next frame: the activity that was "inferred", or its own "prediction".
        learns: Whether it learns a precision for its error.
    """

    slot = "recurrence"
    reads_frames = learns = False
    carry = "inferred"

    @abstractmethod
    def make_layer(self, site: Site, draw: FirstWeights) -> Layer:
        """Make the layer for this place, with its first weights."""

    def uses_gain(self, depth: int) -> bool:
        """Tell whether a network of this depth has a dense W_H, on which `gain` acts."""
        return True


def joined_inputs(*parts: Tensor | None) -> Tensor:
    """Concatenate the tensors that are not None along the last axis."""
    there = [part for part in parts if part is not None]
    return there[0] if len(there) == 1 else torch.cat(there, -1)


def twin_of(module: Any, **replaced: Any) -> Any:
    """Return a twin of a module that shares all its weights, but for the attributes that are replaced."""
    twin = copy.copy(module)
    vars(twin).update({name: value.copy() for name, value in vars(module).items() if isinstance(value, dict)})
    for name, value in replaced.items():
        setattr(twin, name, value)
    return twin
