"""Inference: hidden activities descend the energy until they explain a frame.

Layer 0 is the frame x, and μ_l is what hidden layer l expects from its past and its inputs. In the paper's network,

    e_0 = x - W_F1 f(z_1)
    e_l = z_l - μ_l - W_F(l+1) f(z_(l+1))        the top layer has no last term

The energy is Σ ‖e_l‖². Inference starts where no hidden layer has an error, and each of its steps is

    z_l += rate · (f'(z_l) ⊙ W_Flᵀ e_(l-1) - e_l)

Another decoder takes the place of W_F1 f(z_1), and another likelihood that of ½ ‖e_0‖². A prior adds an energy of z.
Each error in that step is then the gradient of its energy. Where a value was not observed, e_0 is zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .network import Network, State


class Point(NamedTuple):
    """A network's activities, errors and output at one point of inference. The lists go from the lowest layer up.

    Attributes:
        activities: Each z.
        sources: Each f(z).
        errors: Each hidden layer's error.
        output: The likelihood's parameters for the frame.
    """

    activities: list[Tensor]
    sources: list[Tensor]
    errors: list[Tensor]
    output: Tensor


class Evidence(NamedTuple):
    """The inputs to inference.

    Attributes:
        frames: The frames to explain, in which the prediction stands in for gaps.
        shown: Which of their values were observed. None for all.
        expected: Each hidden layer's μ.
        start: The point from which inference starts.
        before: The state before these frames, for kernels that find μ themselves.
    """

    frames: Tensor
    shown: Tensor | None
    expected: list[Tensor]
    start: Point
    before: State


Inference = Callable[[Network, Evidence], list[Tensor]]


def expected_activities(network: Network, expected: list[Tensor]) -> list[Tensor]:
    """Find the activities at which no hidden layer has an error, or the nearest that a prior allows."""
    activities = [network.allowed(expected[-1])]
    for above, own in zip(network.hidden[:0:-1], expected[-2::-1], strict=True):
        activities.insert(0, network.allowed(own + above.read_out(above.f(activities[0]))))
    return activities


def start_point(network: Network, expected: list[Tensor]) -> Point:
    """Find the point before inference, whose output is the prediction. A single layer expects the output itself."""
    if not network.depth:
        return Point([], [], [], network.likelihood.by_value(expected[0]))
    activities = expected_activities(network, expected)
    if network.prior:
        return point_at(network, expected, activities)
    sources = [layer.f(z) for layer, z in zip(network.hidden, activities, strict=True)]
    output = network.likelihood.by_value(network.lowest.read_out(sources[0]))
    return Point(activities, sources, [z.new_zeros(()).expand_as(z) for z in activities], output)


def point_at(network: Network, expected: list[Tensor], activities: list[Tensor]) -> Point:
    """Find the errors and the output at these activities."""
    sources = [layer.f(z) for layer, z in zip(network.hidden, activities, strict=True)]
    output, *from_above = (layer.read_out(source) for layer, source in zip(network.hidden, sources, strict=True))
    errors = [z - own for z, own in zip(activities, expected, strict=True)]
    errors[:-1] = [error - predicted for error, predicted in zip(errors, from_above, strict=False)]
    return Point(activities, sources, errors, network.likelihood.by_value(output))


def grads_at(network: Network, frames: Tensor, shown: Tensor | None, point: Point) -> list[Tensor]:
    """Return, for the frame and then for each hidden layer, minus the energy's gradient in what predicts it."""
    on_output = network.likelihood.error(frames, point.output, shown).flatten(frames.ndim - 1)
    return [on_output, *(layer.grad(error) for layer, error in zip(network.hidden, point.errors, strict=True))]


def energies_at(network: Network, frames: Tensor, shown: Tensor | None, point: Point) -> list[Tensor]:
    """Return twice the energy of the frame and of each hidden layer, which in the paper is its squared error."""
    energies = [2 * network.likelihood.nll(frames, point.output, shown)]
    for layer, z, error in zip(network.hidden, point.activities, point.errors, strict=True):
        own = torch.linalg.vecdot(error, layer.grad(error))
        energies.append(own + 2 * network.prior.energy(z).sum(-1) if network.prior else own)
    return energies


def descend_once(network: Network, frames: Tensor, shown: Tensor | None, point: Point, rate: float) -> list[Tensor]:
    """Take one step down the energy, and return the new activities."""
    grads, moved = grads_at(network, frames, shown, point), []
    for below, (layer, z) in enumerate(zip(network.hidden, point.activities, strict=True)):
        from_below = layer.f.derivative(z) * layer.readout_grad(point.sources[below], grads[below])
        new = z.add(from_below.sub_(grads[below + 1]), alpha=rate)
        moved.append(network.prior.act(z, new, rate) if network.prior else new)
    return moved


def descend(network: Network, evidence: Evidence, passed: list[Point] | None = None) -> list[Tensor]:
    """Take all the steps of inference, and return the activities. `passed` gets the point before each step."""
    activities = evidence.start.activities
    for number in range(network.steps):
        point = point_at(network, evidence.expected, activities) if number else evidence.start
        if passed is not None:
            passed.append(point)
        activities = descend_once(network, evidence.frames, evidence.shown, point, network.rate)
    return activities


def relax(network: Network, expected: list[Tensor], steps: int, rate: float) -> tuple[Tensor, list[Tensor]]:
    """Find the next frame and its activities by value neurons that start at zero, and descend the energy together."""
    point = point_at(network, expected, [torch.zeros_like(own) for own in expected])
    frame = torch.zeros_like(point.output)
    for _ in range(steps):
        frame, activities = frame - rate * (frame - point.output), descend_once(network, frame, None, point, rate)
        point = point_at(network, expected, activities)
    return frame, point.activities
