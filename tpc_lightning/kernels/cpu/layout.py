"""How a network with hidden layers lies in the arrays that kernels take."""

from typing import Any, NamedTuple

from .compiling import inline
from .matrices import Matrix, first_of
from .rules import Weights
from .simd import Pointer, at, pointer

# A table has a row for each layer, from the frame upwards, with these columns. Each of the last two is the first
# of three addresses: of the weights that predict the layer, and of Adam's two moments for them.
# The frame has no W_H. In its place are the addresses of the feedback's weights and bias.
WIDTH, OFFSET, FROM_ABOVE, FROM_PAST, TABLE_COLUMNS = 0, 1, 2, 5, 8


class Layers(NamedTuple):
    """The layers of one member of an ensemble. Vectors hold all hidden layers side by side, each from its offset."""

    table: Pointer
    depth: int
    member: int
    like: Pointer
    tanh: bool
    steps: int
    rate: float


@inline
def layers_of(table: Any, member: int, like: Any, tanh: bool, steps: int, rate: float) -> Layers:
    return Layers(first_of(table), len(table) - 1, member, first_of(like), tanh, steps, rate)


@inline
def width(net: Layers, layer: int) -> int:
    return net.table[layer * TABLE_COLUMNS + WIDTH]


@inline
def offset(net: Layers, layer: int) -> int:
    return net.table[layer * TABLE_COLUMNS + OFFSET]


@inline
def part(net: Layers, vectors: Matrix, layer: int) -> Matrix:
    return Matrix(at(vectors.start, offset(net, layer)), vectors.rows, width(net, layer), vectors.stride)


@inline
def _weights(net: Layers, layer: int, column: int, inputs: int) -> Weights:
    addresses, skip = at(net.table, layer * TABLE_COLUMNS + column), net.member * width(net, layer) * inputs
    values = Matrix(at(pointer(net.like, addresses[0]), skip), width(net, layer), inputs, inputs)
    return Weights(values, at(pointer(net.like, addresses[1]), skip), at(pointer(net.like, addresses[2]), skip))


@inline
def from_above(net: Layers, layer: int) -> Weights:
    """Return the W_F that predicts this layer."""
    return _weights(net, layer, FROM_ABOVE, width(net, layer + 1))


@inline
def from_past(net: Layers, layer: int) -> Weights:
    """Return this layer's W_H."""
    return _weights(net, layer, FROM_PAST, width(net, layer))


@inline
def feedback_of(net: Layers) -> tuple[Matrix, Pointer]:
    """Return B and b, which drive the lowest hidden layer by the last frame."""
    rows, pixels = width(net, 1), width(net, 0)
    weights = at(pointer(net.like, net.table[FROM_PAST]), net.member * rows * pixels)
    return Matrix(weights, rows, pixels, pixels), at(pointer(net.like, net.table[FROM_PAST + 1]), net.member * rows)
