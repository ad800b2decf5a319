"""A user's module, such as a GRU cell, as the recurrence of the lowest hidden layer."""

from functools import partial

from torch import Tensor, nn

from tpc_lightning.core.chunks import Chunk

from .dense import DenseLayer
from .first_weights import FirstWeights
from .layer import Expectation, Inputs, Layer, Recurrence, Site, joined_inputs
from .modules import ModuleWeights
from .scan import Scan


class CellLayer(Layer):
    """A layer that predicts itself as `cell(inputs, past)`, where the inputs are the controls, then the last frame."""

    def __init__(self, site: Site, draw: FirstWeights, cell: nn.Module) -> None:
        inputs = site.controls + site.fed_back
        role = (
            f"recurrence. It is called as cell(inputs, past), where past has {site.units} units and inputs has "
            f"{inputs} values: the controls and, with feedback, the last frame"
        )
        draw.pass_over(partial(draw.recurrent, site.units, site.controls))
        super().__init__(site, ModuleWeights(cell, (inputs, site.units), site.units, role), draw)

    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        activity = joined_inputs(*inputs, past)
        return Expectation(self.recurrent(activity), activity)


class Cell(Recurrence):
    """The recurrence that wraps a user's module for the lowest hidden layer. Any layers above that are dense."""

    reads_frames = True

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def make_layer(self, site: Site, draw: FirstWeights) -> Layer:
        return DenseLayer(site, draw) if site.level else CellLayer(site, draw, self.module)

    def uses_gain(self, depth: int) -> bool:
        return depth > 1

    def as_argument(self) -> object:
        return self.module
