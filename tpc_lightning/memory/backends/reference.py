"""The paper's step, in plain torch. It stands alone, and every fast path is tested against it.

A single layer predicts a frame x from the one before it, x̂:

    e = x - W f(x̂)

With hidden layers, layer 0 is the frame, and ẑ are the hidden activities at the frame before:

    e_0 = x - W_F1 f(z_1)
    e_l = z_l - W_Hl f(ẑ_l) - W_F(l+1) f(z_(l+1))        the top layer has no last term

The energy is Σ ‖e_l‖². Inference descends it in the activities, and then learning descends it in the weights:

    z_l += rate · (f'(z_l) ⊙ W_Flᵀ e_(l-1) - e_l)
    W += rule(the error after W, the activity before W)

A control u joins the activity before the first matrix, which is then [W, W_U] or [W_H1, W_U]. Feedback adds
B x̂ + b to what the lowest hidden layer expects. Where a value of the frame was not observed, e_0 is zero.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tpc_lightning.memory.batches import Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.records import Signal, Step
from tpc_lightning.memory.weights.synapses import Products, plain_products

# From a network, its past and a step's inputs, to the hidden activities that explain the frame.
Inference = Callable[[Network, Past, Inputs], list[Tensor]]


# Prediction


def past_inputs(net: Network, past: Past, control: Tensor | None) -> list[Tensor]:
    """The activity before each matrix that looks back in time: f(ẑ) for each W_H, or f(x̂) for W."""
    lowest, *upper = past.activities or [past.frames]
    assert lowest is not None
    return [net.first_input(lowest, control), *map(net.f, upper)]


def feedback_drive(net: Network, past: Past) -> Tensor | None:
    """B x̂ + b, in a network with feedback."""
    if net.feedback is None:
        return None
    lowest, pixels = past.activities[0], net.top_down[0].shape[-2]
    return net.feedback(lowest.new_zeros(*lowest.shape[:-1], pixels) if past.frames is None else past.frames)


def temporal_predictions(net: Network, past: Past, control: Tensor | None) -> list[Tensor]:
    """W_H f(ẑ): what each hidden layer expects from its own past."""
    lowest, *upper = (matrix(a) for a, matrix in zip(past_inputs(net, past, control), net.recurrent, strict=True))
    drive = feedback_drive(net, past)
    return [lowest if drive is None else lowest + drive, *upper]


def expected_activities(net: Network, temporal: list[Tensor]) -> list[Tensor]:
    """The activities at which no hidden layer has an error."""
    hidden = [temporal[-1]]
    for own, top_down in zip(temporal[-2::-1], net.top_down[:0:-1], strict=True):
        hidden.insert(0, own + top_down(net.f(hidden[0])))
    return hidden


def read_out(net: Network, hidden: list[Tensor]) -> Tensor:
    """W_F1 f(z_1): the frame that these activities stand for."""
    return net.top_down[0](net.f(hidden[0]))


def predict(
    net: Network, past: Past, control: Tensor | None, products: Products = plain_products
) -> tuple[Tensor, list[Tensor]]:
    """The next frame, and the hidden activities that stand for it."""
    if not net.depth:
        return net.matrices[0](past_inputs(net, past, control)[0], products), []
    hidden = expected_activities(net, temporal_predictions(net, past, control))
    return read_out(net, hidden), hidden


def layer_errors(net: Network, inputs: Inputs, temporal: list[Tensor], hidden: list[Tensor]) -> list[Tensor]:
    errors = [inputs.frame, *(z - own for z, own in zip(hidden, temporal, strict=True))]
    for below, (z, top_down) in enumerate(zip(hidden, net.top_down, strict=True)):
        errors[below] = errors[below] - top_down(net.f(z))
    return errors if inputs.known is None else [errors[0].where(inputs.known, 0), *errors[1:]]


# Inference


def descend_once(net: Network, hidden: list[Tensor], errors: list[Tensor], rate: float) -> list[Tensor]:
    """One step down the energy."""
    return [
        z + rate * (net.f.derivative(z) * top_down.transposed(errors[below]) - errors[below + 1])
        for below, (z, top_down) in enumerate(zip(hidden, net.top_down, strict=True))
    ]


def descent(net: Network, inputs: Inputs, temporal: list[Tensor]) -> Iterator[list[Tensor]]:
    """The activities at the start of inference, and after each of its steps."""
    hidden = expected_activities(net, temporal)
    yield hidden
    for _ in range(net.steps):
        hidden = descend_once(net, hidden, layer_errors(net, inputs, temporal, hidden), net.rate)
        yield hidden


def descend(net: Network, past: Past, inputs: Inputs) -> list[Tensor]:
    """The activities at the end of inference."""
    for hidden in descent(net, inputs, temporal_predictions(net, past, inputs.control)):  # noqa: B007
        pass
    return hidden


def relax(net: Network, past: Past, control: Tensor | None, steps: int, rate: float) -> tuple[Tensor, list[Tensor]]:
    """`predict`, by value neurons that start at zero and descend the energy together."""
    temporal = temporal_predictions(net, past, control)
    hidden = [torch.zeros_like(z) for z in temporal]
    frame = torch.zeros_like(read_out(net, hidden))
    for _ in range(steps):
        errors = layer_errors(net, Inputs(frame), temporal, hidden)
        frame, hidden = frame - rate * errors[0], descend_once(net, hidden, errors, rate)
    return frame, hidden


# The step


def step(net: Network, past: Past, inputs: Inputs, infer: Inference = descend) -> Step:
    """Take in one frame, and change nothing. The prediction stands in for the values that are not known."""
    if inputs.known is not None:
        guess = 0 if past.is_empty else predict(net, past, inputs.control)[0]
        inputs = inputs._replace(frame=inputs.frame.where(inputs.known, guess))
    return compare(net, past, inputs, observe(net, past, inputs, infer))


def observe(net: Network, past: Past, inputs: Inputs, infer: Inference = descend) -> Past:
    """What the network carries on from this frame to the next."""
    frame = inputs.frame
    if not net.depth:
        kept = (net.context - 1) * frame.shape[-1]
        older = frame.new_zeros(*frame.shape[:-1], kept) if past.frames is None else past.frames[..., :kept]
        return Past([], torch.cat([frame, older], -1))
    if net.cue is not None and past.is_empty:
        return Past(list(net.cue(frame).split([matrix.shape[-1] for matrix in net.top_down], -1)), frame)
    return Past(infer(net, past, inputs), frame)


def compare(net: Network, past: Past, inputs: Inputs, now: Past, products: Products = plain_products) -> Step:
    """The errors between what the past predicted and what is now, and the signal that each matrix learns from.

    W_H learns from its layer's error and f(ẑ), and W_F from the error below it and f(z).
    """
    frame, hidden = inputs.frame, now.activities
    if past.is_empty:  # nothing predicts this frame
        return Step(now, frame, [torch.zeros_like(layer) for layer in [frame, *hidden]])
    before = past_inputs(net, past, inputs.control)
    if not net.depth:
        expected = net.matrices[0](before[0], products)
        error = frame - expected
        return Step(now, expected, [error], [Signal(error, before[0])])
    temporal = temporal_predictions(net, past, inputs.control)
    expected, errors = read_out(net, expected_activities(net, temporal)), layer_errors(net, inputs, temporal, hidden)
    signals = []
    for below, (activity, z) in enumerate(zip(before, hidden, strict=True)):
        signals += [Signal(errors[below + 1], activity), Signal(errors[below], net.f(z))]
    return Step(now, expected, errors, signals, frame - expected)
