"""The one step of a tPC network, in plain torch. Every fast path is tested against it.

For each frame of a chunk,

1. each layer says what it expects from its own past and its inputs, and the lowest one predicts the frame;
2. inference moves the hidden activities until they explain the frame;
3. each matrix gets a signal to learn from: the error after it, and the activity before it.

The step changes nothing, and it leaves out whatever its caller does not keep.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.clipping import clipped
from tpc_lightning.core.states import map_tensors
from tpc_lightning.core.steps import EVERYTHING, Keep, Signal, Step
from tpc_lightning.core.weights.learned import PRECISION

from .dense import StaticLayer
from .inference import (
    Evidence,
    Inference,
    Point,
    descend,
    energies_at,
    expected_activities,
    grads_at,
    point_at,
    start_point,
)
from .layer import Expectation, Inputs, Settled, joined_inputs
from .network import Network, State
from .scan import Scan, plain_scan


class Operators(NamedTuple):
    """The parts of the step for which a kernel may stand in."""

    infer: Inference = descend
    scan: Scan = plain_scan


PLAIN = Operators()


def step(network: Network, state: State, chunk: Chunk, keep: Keep = EVERYTHING, operators: Operators = PLAIN) -> Step:
    """Predict a chunk, infer the hidden activities, and return the errors and signals that `keep` asks for.

    The chunk may have several frames if the network `takes_chunks`, or if `keep` leaves inference out.
    """
    if not network.predicts_from(state):
        return _unpredicted_step(network, state, chunk, keep)
    if len(chunk.times) > 1 and not network.takes_chunks(chunk.shown is not None):
        return _unrolled_step(network, state, chunk)
    network = in_charge(network, state)

    inputs, expectations = expect(network, state, chunk, operators.scan)
    expected = [chunk.pick(own.value) for own in expectations]
    point = start = start_point(network, expected)
    predicted = network.likelihood.mean(start.output)
    if chunk.targets is None:  # offline, the prediction stands in for the frame, and matters only if it is fed back
        frames = predicted = clipped(predicted, network.bounds)
        shown, keep = None, Keep(keep.activities, False, False, keep.states, inference=inputs.frames is not None)
    else:
        frames, shown = chunk.scored_targets()
        frames = frames if shown is None else frames.where(shown, predicted)

    evidence, passed, has_errors = (
        Evidence(frames, shown, expected, start, state),
        list[Point](),
        keep.errors or keep.signals,
    )
    is_used = has_errors or keep.activities or not network.takes_chunks(has_gaps=False)
    if keep.inference and is_used and network.depth and network.steps:
        activities = descend(network, evidence, passed) if keep.trajectory else operators.infer(network, evidence)
        point = point_at(network, expected, activities) if has_errors else start._replace(activities=activities)

    fed_back = chunk.inputs if chunk.inputs is not None else frames if chunk.scored is None else chunk.targets
    states = state_after(network, inputs, expectations, point.activities if chunk.scored is None else None, fed_back)
    after = states if len(chunk.times) == 1 else map_tensors(chunk.last, states)
    result = Step(after, predicted, [], output=start.output, activities=point.activities, states=states)
    if has_errors:
        result = _with_errors(result, network, evidence, point)
        result = result._replace(trajectory=[_with_errors(result, network, evidence, one) for one in passed])
    return _with_signals(result, network, evidence, point, expectations, chunk) if keep.signals else result


def in_charge(network: Network, state: State) -> Network:
    """Return the network that takes the next step: at a first frame, the static one if there is one."""
    return network.first if state.is_new and network.first else network


def expect(network: Network, state: State, chunk: Chunk, scan: Scan = plain_scan) -> tuple[Inputs, list[Expectation]]:
    """Return the inputs for each frame of a chunk, and each layer's prediction from them."""
    frames = state.frames
    if frames is not None and len(chunk.times) > 1:
        lags: list[Any] = [chunk.targets if chunk.inputs is None else chunk.inputs]
        for first in frames.split(lags[0].shape[-1], -1):
            lags.append(chunk.one_earlier(first, lags[-1]))
        frames = joined_inputs(*lags[1:])
    inputs = Inputs(chunk.controls, frames)
    if not network.depth:
        return inputs, [network.lowest.expect(inputs)]
    return inputs, [
        layer.expect(past, inputs, chunk, scan) for layer, past in zip(network.hidden, state.carried, strict=True)
    ]


def state_after(
    network: Network, inputs: Inputs, expectations: list[Expectation], activities: list[Tensor] | None, frames: Any
) -> State:
    """Return the state after each of these frames. Where not all were inferred, there are no `activities` to give."""
    expected = [own.value for own in expectations[: network.depth]]
    activities = expected if activities is None else activities
    each = zip(network.hidden, expected, activities, strict=True)
    carried = [own if layer.carries_expectation else z for layer, own, z in each]
    return State(activities, carried, _newest_first(frames, inputs.frames))


def _newest_first(frames: Tensor, earlier: Tensor | None) -> Tensor | None:
    """Push frames onto those that a network looks back on, and drop the oldest."""
    if earlier is None:
        return None
    kept = earlier.shape[-1] - frames.shape[-1]
    return torch.cat([frames, earlier[..., :kept]], -1) if kept else frames


def _with_errors(result: Step, network: Network, evidence: Evidence, point: Point) -> Step:
    """Add the activities, the errors and the energies at a point of inference."""
    frames, shown = evidence.frames, evidence.shown
    missed = frames - (result.expected if point is evidence.start else network.likelihood.mean(point.output))
    errors = [missed if shown is None else missed.where(shown, 0), *point.errors]
    return result._replace(
        activities=point.activities, errors=errors, energies=energies_at(network, frames, shown, point)
    )


def _with_signals(
    result: Step, network: Network, evidence: Evidence, point: Point, expectations: list[Expectation], chunk: Chunk
) -> Step:
    """Add what each part learns from, and the energy before inference."""
    (frames, shown, _, start, _), likelihood = evidence, network.likelihood
    grads, precision = grads_at(network, frames, shown, point), partial(_frame_precision, network, evidence, point)
    signals, curvatures = dict[str, Signal](), dict[str, Tensor | float]()
    if not network.depth:
        signals[network.lowest.recurrent_name] = Signal(chunk.spread(grads[0]), expectations[0].activity)
    for level, layer in enumerate(network.hidden):
        settled = Settled(point.activities[level], point.errors[level], grads[level + 1], precision)
        signals |= layer.signals(expectations[level], settled, chunk)
        signals[layer.readout_name] = Signal(grads[level], layer.decoder.activity(point.sources[level]))
        if isinstance(curvature := layer.curvature(), Tensor) or curvature != 1:  # all that predicts the layer meets it
            above = [one.readout_name for one in network.hidden[level + 1 : level + 2]]
            curvatures |= dict.fromkeys([layer.recurrent_name, *above], curvature)
    if (on_output := likelihood.curvature(frames, point.output)) is not None:
        name = network.lowest.readout_name if network.depth else network.lowest.recurrent_name
        curvatures[name] = on_output.flatten(frames.ndim - 1)
    if likelihood.learns and not isinstance(network.lowest, StaticLayer):
        # On the error after inference, a precision would grow without end.
        seen = torch.ones_like(frames) if shown is None else shown.to(frames.dtype)
        signals[PRECISION] = Signal((frames - start.output) * seen, seen)
    result = result._replace(signals=list(signals.values()), names=list(signals), curvatures=curvatures)
    if not network.depth:
        return result
    if network.prior:
        return result._replace(start_energy=torch.stack(energies_at(network, frames, shown, start)).sum(0))
    return result._replace(start_energy=2 * likelihood.nll(frames, start.output, shown))  # no hidden layer has an error


def _frame_precision(network: Network, evidence: Evidence, point: Point) -> Tensor:
    precision = network.likelihood.curvature(evidence.frames, point.output)
    precision = torch.ones_like(point.output) if precision is None else precision
    return precision if evidence.shown is None else precision * evidence.shown


def _unpredicted_step(network: Network, state: State, chunk: Chunk, keep: Keep) -> Step:
    """Take in a first frame that only sets the state: that of a single layer, or one that is a cue."""
    frames, shown = chunk.scored_targets()
    frames = frames if shown is None else frames.where(shown, 0)
    activities = network.cued(frames)
    after = State(activities, activities, _newest_first(frames if chunk.inputs is None else chunk.inputs, state.frames))
    errors = [torch.zeros_like(layer) for layer in [frames, *activities]] if keep.errors else []
    result = Step(after, frames, errors, activities=activities)
    return result._replace(trajectory=[result] * network.steps) if keep.trajectory and activities else result


def _unrolled_step(network: Network, state: State, chunk: Chunk) -> Step:
    """Predict a chunk frame by frame with no inference, and then read all of its frames out at once."""
    lowest, likelihood, by_frame = network.lowest, network.likelihood, []
    for one in chunk.frames():
        inputs, expectations = expect(network, state, one)
        activities, frames = expected_activities(network, [own.value for own in expectations]), one.targets
        if one.inputs is not None:
            frames = one.inputs
        elif frames is not None and one.shown is not None and lowest.fed_back:
            output = likelihood.by_value(lowest.read_out(lowest.f(activities[0])))
            frames = frames.where(one.shown, likelihood.mean(output))
        state = state_after(network, inputs, expectations, activities, frames)
        by_frame.append(activities[0])
    output = likelihood.by_value(lowest.read_out(lowest.f(chunk.pick(torch.cat(by_frame, -2)))))
    return Step(state, likelihood.mean(output), [], output=output)
