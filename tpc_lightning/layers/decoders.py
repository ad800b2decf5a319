"""Decoders, which map the lowest hidden layer's f(z), or a single layer's input, to the output."""

import copy
from functools import partial
from typing import Literal

from torch import Tensor, nn

from tpc_lightning.core.weights.learned import Weights
from tpc_lightning.core.weights.synapses import Synapses

from .first_weights import FirstWeights
from .modules import ModuleWeights
from .part import Part

__all__ = ["Affine", "Decoder", "Linear"]

# In a signature, this spares a config's parser the search for a short name among all modules.
DecoderName = Literal["linear", "affine"]


class Decoder(Part):
    """The base of the built-in decoders. One of your own is an `nn.Module`, from (batch, units) to the output.

    Attributes:
        has_bias: Whether the last column of its matrix is a bias.
    """

    slot = "decoder"
    has_bias = False

    def activity(self, source: Tensor) -> Tensor:
        """Return what its weights act on: the source, with a 1 for any bias."""
        return source

    def make_weights(self, draw: FirstWeights, outputs: int, units: int, level: int) -> Weights:
        """Make the readout of the hidden layer at this level, with its first weights."""
        return self.with_bias(draw.readout(outputs, units, level))

    def with_bias(self, matrix: Synapses) -> Synapses:
        """Return the matrix, with a last column of zeros if this decoder has a bias."""
        return type(matrix)(nn.functional.pad(matrix.dense(), (0, 1))) if self.has_bias else matrix

    def twin(self) -> "Decoder":
        """Return another decoder of this kind, which shares no weights with it."""
        return self


class Linear(Decoder, name="linear"):
    """The paper's decoder, W_F f(z)."""


class Affine(Decoder, name="affine"):
    """The decoder W_F f(z) + b. The bias b is the matrix's last column.

    It starts where the output's mean is the data's.
    """

    has_bias = True

    def activity(self, source: Tensor) -> Tensor:
        return nn.functional.pad(source, (0, 1), value=1.0)


class ModuleDecoder(Decoder):
    """A user's module as the decoder. Its result may have any shape after the batch, such as that of a picture."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def make_weights(self, draw: FirstWeights, outputs: int, units: int, level: int) -> Weights:
        draw.pass_over(partial(draw.readout, outputs, units, level))
        wanted = f"It is given (batch, {units}), and must return {outputs} numbers for each row"
        return ModuleWeights(self.module, (units,), outputs, f"decoder. {wanted}")

    def twin(self) -> Decoder:
        return ModuleDecoder(copy.deepcopy(self.module))

    def as_argument(self) -> object:
        return self.module
