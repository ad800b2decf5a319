"""A network's predictions for many frames, with no inference between them. Tensors are (time, batch, width)."""

import torch
from torch import Tensor

from tpc_lightning.memory.batches import Inputs
from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.weights.leaky import Scan, plain_scan

from . import reference


def needs_each_frame(net: Network, has_gaps: bool) -> bool:
    """Whether a layer's own prediction depends on other layers, or on the output."""
    return not net.carries_prediction or (has_gaps and net.feedback is not None)


def driving_inputs(net: Network, past: Past, inputs: Inputs) -> Tensor:
    """u at each frame: the control, and then the frame before."""
    parts = [] if inputs.control is None else [inputs.control]
    if net.feedback:
        last = torch.zeros_like(inputs.frame[0]) if past.frames is None else past.frames
        parts.append(torch.cat([last[None], inputs.frame[:-1]]))
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def carried_predictions(net: Network, past: Past, driving: Tensor, scan: Scan = plain_scan) -> list[Tensor]:
    """Each leaky layer's own predictions, in a network that carries those on."""
    pairs = zip(net.recurrent, past.carried or past.activities, strict=True)
    return [layer.run(before, layer.entry(driving), scan) for layer, before in pairs]


def temporal_predictions(net: Network, past: Past, inputs: Inputs) -> tuple[list[Tensor], Past]:
    """What each hidden layer expects from its own past, and the past after the last frame."""
    if not needs_each_frame(net, inputs.known is not None):
        temporal = carried_predictions(net, past, driving_inputs(net, past, inputs))
        last = [layer[-1] for layer in temporal]
        return temporal, Past(last, inputs.frame[-1], last)
    by_time = []
    for time, frame in enumerate(inputs.frame):
        control = None if inputs.control is None else inputs.control[time]
        by_time.append(own := reference.temporal_predictions(net, past, control))
        hidden = reference.expected_activities(net, own)
        if net.feedback and inputs.known is not None:
            expected = net.parts.likelihood.mean(reference.read_out(net, net.f(hidden[0])))
            frame = frame.where(inputs.known[time], expected)
        past = Past(hidden, frame, own if net.carries_prediction else None)
    return [torch.stack(layer) for layer in zip(*by_time, strict=True)], past
