"""Decoders: from the lowest hidden layer's f(z), or a single layer's input, to the output."""

import copy
from typing import Literal

import torch
from torch import Tensor, nn

from tpc_lightning.memory.weights.learned import Weights
from tpc_lightning.memory.weights.readout import Readout
from tpc_lightning.memory.weights.synapses import Synapses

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
        """What its weights act on."""
        return source

    def pull(self, weights: Weights, source: Tensor, error: Tensor) -> Tensor:
        """An error on the output, carried back to the source."""
        return weights.pull(source, error)[..., : source.shape[-1]]

    def make_weights(self, drawn: Synapses) -> Weights:
        """Its first weights, given those drawn for the paper's."""
        return drawn

    def twin(self) -> "Decoder":
        """Another decoder of this kind, which shares no weights with it."""
        return self


class Linear(Decoder, name="linear"):
    """The paper's decoder, W_F f(z)."""


class Affine(Decoder, name="affine"):
    """W_F f(z) + b. The bias b is the matrix's last column, and starts where the output's mean is the data's."""

    has_bias = True

    def activity(self, source: Tensor) -> Tensor:
        return nn.functional.pad(source, (0, 1), value=1.0)

    def make_weights(self, drawn: Synapses) -> Weights:
        matrix = drawn.dense()
        return (Readout if isinstance(drawn, Readout) else Synapses)(
            torch.cat([matrix, matrix.new_zeros(*matrix.shape[:-1], 1)], -1)
        )


class ModuleDecoder(Decoder):
    """A user's module as the decoder. Its result may have any shape after the batch, such as that of a picture."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def make_weights(self, drawn: Synapses) -> Weights:
        outputs, units = drawn.shape[-2:]
        wanted = f"It is given (batch, {units}), and must return {outputs} numbers for each row"
        return ModuleWeights(self.module, (units,), outputs, f"decoder. {wanted}")

    def twin(self) -> Decoder:
        return ModuleDecoder(copy.deepcopy(self.module))

    def as_argument(self) -> object:
        return self.module
