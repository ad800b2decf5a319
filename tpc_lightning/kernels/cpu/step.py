"""One sequence's step to its next frame, for a network whose weights stay in cache.

Layer 0 is the frame. A state is a vector: the layers' own predictions if they carry those on, the hidden activities
from the frame upwards, and then the frames that the network looks back on, newest first. A leaky layer's matrix is
its B, and the two vectors of its λ, as `scan.py` has them, are in the place of Adam's moments.
"""

import math
from typing import Any, NamedTuple

from tpc_lightning.core.rules import SILENT

from .activation import activate, times_slope
from .compiling import helper, inline
from .matrices import (
    Matrix,
    add_product,
    add_scaled,
    as_matrix,
    clear,
    dot,
    first_of,
    multiply,
    one_row,
    row,
    scaled_copy,
)
from .rules import Change, Weights, learn_row, weight_rows
from .simd import Pointer, Vector, at, at_least, lanes, load, pointer, store, where_positive, zeros

# A table has a row for each matrix, and a last one for the feedback, whose bias is in the place of Adam's mean.
ROWS, COLUMNS, VALUES, MEAN, SQUARE, TABLE_COLUMNS = range(6)
# A layer's vectors: z, f(z), what its recurrence acts on, what that predicts, the error, and room for a product.
_VALUE, _AFTER, _BEFORE, _PRIOR, _ERROR, _SPARE, VECTORS = range(7)
# The frame has no f(z) and no recurrence. In their place are 1 where it is observed, the output, and its first mean.
_SEEN, _OUTPUT, _EXPECTED = _AFTER, _BEFORE, _PRIOR


class Settings(NamedTuple):
    """The settings that tell a kernel what kind of network it has.

    Attributes:
        looks_back: How many values of past frames a state has.
        bias: Whether the decoder has one.
        leaky: Whether each layer acts on its past with no f, the control and the frame that is fed back.
        carries: Whether that past is the layer's own prediction.
        steps, rate: Of inference.
    """

    controls: int
    looks_back: int
    bias: bool
    bernoulli: bool
    leaky: bool
    carries: bool
    relu: bool
    tanh: bool
    steps: int
    rate: float


class Net(NamedTuple):
    """One member of an ensemble. `space` has the vectors of the frame and of at least one more layer."""

    table: Pointer
    matrices: int
    member: int
    space: Matrix
    settings: Settings


class Learning(NamedTuple):
    """A frame's update settings. An error's weight is `scale`, over its activity's squared norm if `normalized`."""

    change: Change
    normalized: bool
    scale: float


@inline
def net_of(table: Any, member: int, space: Any, own: Any) -> Net:
    """Make a member's `Net`. `own` has its settings as a plain tuple, which Numba takes in much faster."""
    settings = Settings(own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7], own[8], own[9])
    return Net(first_of(table), len(table) - 1, member, as_matrix(space), settings)


@inline
def depth(net: Net) -> int:
    return net.matrices // 2


@inline
def width(net: Net, layer: int) -> int:
    index = 2 * layer - 2 if layer else min(1, net.matrices - 1)
    return net.table[index * TABLE_COLUMNS + ROWS]


@inline
def expected_frame(net: Net) -> Matrix:
    return _vector(net, 0, _EXPECTED)


@inline
def output_of(net: Net) -> Matrix:
    return _vector(net, 0, _OUTPUT)


@inline
def error_of(net: Net, layer: int) -> Matrix:
    return _vector(net, layer, _ERROR)


@inline
def _vector(net: Net, layer: int, kind: int) -> Matrix:
    return one_row(row(net.space, layer * VECTORS + kind), width(net, layer))


@inline
def _weights(net: Net, index: int) -> Weights:
    own, like = at(net.table, index * TABLE_COLUMNS), net.space.start
    skip = net.member * own[ROWS] * own[COLUMNS]
    values = Matrix(at(pointer(like, own[VALUES]), skip), own[ROWS], own[COLUMNS], own[COLUMNS])
    return Weights(values, at(pointer(like, own[MEAN]), skip), at(pointer(like, own[SQUARE]), skip))


@helper
def copy(target: Pointer, source: Pointer, length: int) -> None:
    scaled_copy(target, source, 1.0, length)


@inline
def _f(net: Net, z: Vector) -> Vector:
    return at_least(z, 0.0) if net.settings.relu else activate(z, net.settings.tanh)


@helper
def _activate(net: Net, target: Pointer, source: Pointer, length: int) -> None:
    like = zeros(target)
    for j in range(0, length, lanes(like)):
        store(_f(net, load(like, at(source, j), length - j)), at(target, j), length - j)


@helper
def _add_leak(net: Net, index: int, target: Matrix, past: Pointer) -> None:
    own, units = at(net.table, index * TABLE_COLUMNS), target.columns
    a, b = at(pointer(past, own[MEAN]), net.member * units), at(pointer(past, own[SQUARE]), net.member * units)
    for j in range(units):
        target.start[j] += a[j] * past[j] + b[j] * past[min(j ^ 1, units - 1)]


@helper
def predict(net: Net, state: Matrix, control: Pointer) -> None:
    """Find the expected frame, and set the hidden activities to those that stand for it."""
    its = net.settings
    past, last = state.start, at(state.start, state.columns - its.looks_back)
    if its.bias:  # its activity follows the others that the decoder acts on
        columns = _weights(net, min(depth(net), 1)).values.columns
        _vector(net, 1, _AFTER if depth(net) else _BEFORE).start[columns - 1] = 1
    for layer in range(1, max(depth(net), 1) + 1):
        weights, before = _weights(net, 2 * layer - 2).values, _vector(net, layer, _BEFORE).start
        own = weights.rows if depth(net) else its.looks_back
        if its.leaky:
            copy(before, control, its.controls)
            copy(at(before, its.controls), last, its.looks_back)
        else:
            _activate(net, before, past, own)
            copy(at(before, own), control, its.controls if layer == 1 else 0)
        predicted = _vector(net, layer, _PRIOR) if depth(net) else _vector(net, 0, _OUTPUT)
        multiply(predicted, one_row(before, weights.columns), weights)
        if its.leaky:
            _add_leak(net, 2 * layer - 2, predicted, past)
        past = at(past, own)
    feedback = _weights(net, net.matrices).values
    if feedback.rows:
        drive, bias = _vector(net, 1, _SPARE), pointer(last, net.table[net.matrices * TABLE_COLUMNS + MEAN])
        multiply(drive, one_row(last, feedback.columns), feedback)
        add_scaled(drive.start, at(bias, net.member * feedback.rows), 1.0, feedback.rows)
        add_scaled(_vector(net, 1, _PRIOR).start, drive.start, 1.0, feedback.rows)
    for layer in range(depth(net), 0, -1):
        z, after = _vector(net, layer, _VALUE), _vector(net, layer, _AFTER)
        if layer == depth(net):
            clear(z)
        add_scaled(z.start, _vector(net, layer, _PRIOR).start, 1.0, z.columns)
        _activate(net, after.start, z.start, z.columns)
        multiply(_vector(net, layer - 1, _VALUE if layer > 1 else _OUTPUT), after, _weights(net, 2 * layer - 1).values)
    output, expected = _vector(net, 0, _OUTPUT).start, expected_frame(net)
    for j in range(expected.columns):  # unlike the form by tanh, this keeps the digits of a tiny probability
        expected.start[j] = 1 / (1 + math.exp(-output[j])) if its.bernoulli else output[j]


@helper
def take_frame(net: Net, frame: Pointer) -> int:
    """Set the frame and its error, with the prediction in place of each NaN. Returns how many values are observed."""
    expected, value, seen = expected_frame(net), _vector(net, 0, _VALUE).start, _vector(net, 0, _SEEN).start
    error, observed = error_of(net, 0).start, 0
    for j in range(expected.columns):
        is_seen = frame[j] == frame[j]
        value[j], seen[j] = frame[j] if is_seen else expected.start[j], is_seen
        error[j] = value[j] - expected.start[j]
        observed += is_seen
    for layer in range(1, depth(net) + 1):
        clear(error_of(net, layer))
    return observed


@helper
def infer(net: Net) -> None:
    """Descend the energy, and leave the errors as they are at the end."""
    like, its = zeros(net.space.start), net.settings
    for _ in range(its.steps if depth(net) else 0):
        for layer in range(1, depth(net) + 1):
            pull, z, after = _vector(net, layer, _SPARE), _vector(net, layer, _VALUE), _vector(net, layer, _AFTER)
            clear(pull)
            add_product(pull, error_of(net, layer - 1), _weights(net, 2 * layer - 1).values)
            for j in range(0, z.columns, lanes(like)):
                left = z.columns - j
                force, activity = load(like, at(pull.start, j), left), load(like, at(after.start, j), left)
                force = where_positive(force, activity) if its.relu else times_slope(force, activity, its.tanh)
                force -= load(like, at(error_of(net, layer).start, j), left)
                now = load(like, at(z.start, j), left) + its.rate * force
                store(now, at(z.start, j), left)
                store(_f(net, now), at(after.start, j), left)
        _find_errors(net)


@helper
def _find_errors(net: Net) -> None:
    like = zeros(net.space.start)
    for layer in range(depth(net) + 1):
        error, value = error_of(net, layer), _vector(net, layer, _VALUE).start
        predicted = error if layer else _vector(net, 0, _OUTPUT)
        if layer < depth(net):
            multiply(predicted, _vector(net, layer + 1, _AFTER), _weights(net, 2 * layer + 1).values)
        else:
            clear(predicted)
        for j in range(0, error.columns, lanes(like)):
            left = error.columns - j
            now, from_above = load(like, at(value, j), left), load(like, at(predicted.start, j), left)
            if layer:
                missed = now - load(like, at(_vector(net, layer, _PRIOR).start, j), left) - from_above
            else:
                mean = 0.5 + 0.5 * activate(0.5 * from_above, True) if net.settings.bernoulli else from_above
                missed = (now - mean) * load(like, at(_vector(net, 0, _SEEN).start, j), left)
            store(missed, at(error.start, j), left)


@helper
def energy_of(net: Net, layer: int) -> float:
    """Return a layer's energy on the scale of the squared errors, which is twice that of a negative log-likelihood."""
    error, energy = error_of(net, layer), 0.0
    if layer or not net.settings.bernoulli:
        return dot(error.start, error.start, error.columns)
    output, value, seen = _vector(net, 0, _OUTPUT).start, _vector(net, 0, _VALUE).start, _vector(net, 0, _SEEN).start
    for j in range(error.columns):
        energy += seen[j] * (max(output[j], 0) - value[j] * output[j] + math.log1p(math.exp(-abs(output[j]))))
    return 2 * energy


@helper
def carry_on(net: Net, state: Matrix, after: Pointer) -> None:
    """Write the state after the frame. It may take the place of the one before."""
    done, pixels = 0, width(net, 0)
    for kind in _PRIOR, _VALUE:
        for layer in range(1, depth(net) + 1 if kind == _VALUE or net.settings.carries else 0):
            copy(at(after, done), _vector(net, layer, kind).start, width(net, layer))
            done += width(net, layer)
    for first in range(state.columns - pixels, done - 1, -pixels):
        source = at(state.start, first - pixels) if first > done else _vector(net, 0, _VALUE).start
        copy(at(after, first), source, pixels)


@helper
def learn(net: Net, learning: Learning) -> None:
    """Change each matrix by the error after it and the activity before it."""
    for index in range(net.matrices):
        weights, layer = _weights(net, index), index // 2 + 1
        error = error_of(net, min(layer - index % 2, depth(net))).start
        activity, gain = _vector(net, layer, _AFTER if index % 2 else _BEFORE).start, learning.scale
        if learning.normalized:
            squared_norm = dot(activity, activity, weights.values.columns)
            gain = gain / squared_norm if squared_norm > SILENT else 0.0
        for i in range(weights.values.rows):
            learn_row(weight_rows(weights, i, 1), gain * error[i], activity, learning.change, activity)
