"""Checks that tensors fit a network exactly. Kernels take bare addresses, and a user may have assigned anything."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tpc_lightning.core.lesson import Lesson
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.dense import Feedback
from tpc_lightning.layers.leaky import LeakyWeights
from tpc_lightning.layers.network import Network, State
from tpc_lightning.layers.network_memory import NetworkMemory


def state_fits(network: Network, state: State, like: Tensor, sequences: Sequence[int]) -> bool:
    """Tell whether a state fits the network, for `sequences` of (batch,) or (members, batch).

    `like` has the dtype and the device, and is a frame unless it has one axis.
    """
    widths, fed_back = [layer.units for layer in network.hidden], network.lowest.fed_back
    wanted = [((*sequences, width), like.dtype, like.device) for width in [*widths, *widths, *filter(None, [fed_back])]]
    tensors = [*state.activities, *state.carried, *([] if state.frames is None else [state.frames])]
    pixels = like.shape[-1] if like.ndim > 1 else network.output_weights.shape[-2]
    is_alike = wanted == [(one.shape, one.dtype, one.device) for one in tensors]
    return is_alike and _layers_fit(network, like, sequences[:-1], pixels, pixels)


def units_fit(memory: NetworkMemory) -> bool:
    """Tell whether a memory's units and bounds have a value for each of a frame's and of the controls'."""
    frame, controls = (memory.pixels,) if len(memory.offset) else (0,), (memory.control_width,)
    shapes = {"offset": frame, "scale": frame, "control_offset": controls, "control_scale": controls}
    return memory.pixels == memory.network.output_weights.shape[-2] and all(
        (own.shape, own.dtype, own.is_contiguous()) == (shape, memory.dtype, True)
        for name, shape in (shapes | {"seen_range": (2, memory.pixels)}).items()
        if (own := getattr(memory, name, None)) is not None
    )


def lesson_fits(lesson: Lesson, network: Network) -> bool:
    """Tell whether the frames, the matrices and the moments of a lesson fit each other."""
    frames, states = lesson.batch.frames, [matrix.states.get("adam", {}) for matrix in network.matrices]
    moments = all(
        state[name].shape == matrix.shape
        for matrix, state in zip(network.matrices, states, strict=True)
        for name in ("mean", "square")
        if state
    )
    in_step = len({state.get("steps", 0) for state in states}) == 1
    sizes = frames.shape[-1], frames[..., lesson.outputs].shape[-1]
    return moments and in_step and _layers_fit(network, frames, frames.shape[:-3], *sizes)


def _layers_fit(network: Network, like: Tensor, members: Sequence[int], pixels: int, outputs: int) -> bool:
    """Tell whether the weights suit frames of this many values, of which the network predicts `outputs`."""
    lowest, wanted = network.lowest, list[tuple[Any, tuple[int, int]]]()
    if lowest.fed_back not in (0, pixels * (1 if network.depth else lowest.context)):
        return False
    if not network.depth:
        wanted.append((lowest.recurrent, (outputs, lowest.fed_back + lowest.controls + lowest.decoder.has_bias)))
    for layer in network.hidden:
        wanted.append((layer.readout, (outputs, layer.units + layer.decoder.has_bias)))
        outputs = layer.units
        if isinstance(layer.recurrent, LeakyWeights):
            wanted.append((layer.recurrent.entry, (layer.units, layer.controls + layer.fed_back)))
            wanted.append((layer.recurrent.unpaired(layer.recurrent.poles), (1, layer.units)))
            continue
        wanted.append((layer.recurrent, (layer.units, layer.units + layer.controls)))
        if layer.fed_back:
            feedback: Any = getattr(layer, "feedback", None)
            if type(feedback) is not Feedback or feedback._forward_hooks or feedback._forward_pre_hooks:
                return False  # it must then be called
            wanted += [(feedback.weight, (layer.units, pixels)), (feedback.bias, (1, layer.units))]
    return all(_is_like(part, (*members, *shape), like) for part, shape in wanted)


def _is_like(part: object, shape: tuple[int, ...], like: Tensor) -> bool:
    if not isinstance(part, Synapses | Tensor):
        return False
    values = part.rows() if isinstance(part, Synapses) else part
    return (part.shape, values.dtype, values.device) == (shape, like.dtype, like.device)
