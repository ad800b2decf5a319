"""Whether tensors fit a network exactly. Kernels take bare addresses, and a user may have assigned anything."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor

from tpc_lightning.memory.network import Network, Past
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.rule_choice import RuleForEach
from tpc_lightning.memory.weights.feedback import Feedback
from tpc_lightning.memory.weights.leaky import LeakyWeights
from tpc_lightning.memory.weights.synapses import Synapses

from .interface import Lesson

_MATRICES = (Synapses, LeakyWeights)


def step_fits(network: Network, past: Past, frame: Tensor) -> bool:
    """Whether one step's tensors fit. Otherwise it is for torch to broadcast them, or to say why not."""
    carried = [*past.activities, *([past.frames] if network.feedback and past.frames is not None else [])]
    alike = all((z.shape[:-1], z.dtype, z.device) == (frame.shape[:-1], frame.dtype, frame.device) for z in carried)
    widths = [z.shape[-1] for z in past.activities]
    return alike and frame.ndim > 1 and frame.numel() > 0 and _has_layers(network, frame, frame.shape[:-2], widths)


def past_fits(network: Network, past: Past, like: Tensor, sequences: Sequence[int]) -> bool:
    """Whether a past fits the network, for `sequences` of (batch,) or (members, batch), in the dtype of `like`."""
    if past.is_empty or not all(isinstance(matrix, _MATRICES) for matrix in network.matrices):
        return False
    pixels, widths = network.matrices[:2][-1].shape[-2], [z.shape[-1] for z in past.activities]
    shapes = [(z, (*sequences, z.shape[-1])) for z in past.activities]
    shapes += [(z, (*sequences, width)) for z, width in zip(past.carried or (), widths, strict=False)]
    if past.frames is not None:
        shapes.append((past.frames, (*sequences, network.context * pixels)))
    alike = all((one.shape, one.dtype, one.device) == (shape, like.dtype, like.device) for one, shape in shapes)
    frame_fits = like.ndim == 1 or like.shape[-1] == pixels
    return alike and frame_fits and _has_layers(network, like.new_empty(0, pixels), sequences[:-1], widths, pixels)


def units_fit(memory: Memory) -> bool:
    """Whether a memory's units and bounds have a value for each of a frame's and of the controls', in its dtype."""
    frame, controls = (memory.pixels,) if len(memory.offset) else (0,), (memory.control_width,)
    shapes = {"offset": frame, "scale": frame, "control_offset": controls, "control_scale": controls}
    return all(
        (own.shape, own.dtype, own.is_contiguous()) == (shape, memory.dtype, True)
        for name, shape in (shapes | {"seen_range": (2, memory.pixels)}).items()
        if (own := getattr(memory, name, None)) is not None
    )


def lesson_fits(lesson: Lesson) -> bool:
    """`kernel_can_learn`, for a lesson in the paper's parts. A kernel that knows other parts asks for itself."""
    network = lesson.network
    if network is None or network.unusual or network.first or isinstance(lesson.rule, RuleForEach):
        return True
    return kernel_can_learn(lesson)


def kernel_can_learn(lesson: Lesson) -> bool:
    """Whether the frames, the matrices and the moments of a lesson fit each other."""
    assert lesson.network is not None
    frames, states = lesson.batch.frames, [matrix.states.get("adam", {}) for matrix in lesson.matrices]
    moments = all(
        state[name].shape == matrix.shape
        for matrix, state in zip(lesson.matrices, states, strict=True)
        for name in ("mean", "square")
        if state
    )
    in_step = len({state.get("steps", 0) for state in states}) == 1
    layers = frames.shape[:-3], lesson.memory.hidden_widths, frames[..., lesson.outputs].shape[-1]
    return moments and in_step and _has_layers(lesson.network, frames, *layers)


def _has_layers(network: Network, frames: Tensor, members: Sequence[int], widths: Sequence[int], rows: int = 0) -> bool:
    """`rows` are those of a single layer."""
    if not all(isinstance(matrix, _MATRICES) for matrix in network.matrices):
        return False
    pixels = frames.shape[-1]
    shapes = [shape for below, width in pairwise([pixels, *widths]) for shape in ((width, width), (below, width))]
    (outputs, inputs), *later = shapes or [(rows, network.context * pixels)]
    shapes = [(outputs, inputs + network.controls), *later]
    if is_leaky := network.parts.recurrence.drives_every_layer:
        shapes[0::2] = [(width, width + network.controls + pixels * bool(network.feedback)) for width in widths]
    decoder = min(len(shapes) - 1, 1)
    shapes[decoder] = shapes[decoder][0], shapes[decoder][1] + network.parts.decoder.has_bias
    wanted = [((*members, *shape), frames.dtype, frames.device) for shape in shapes]
    values = [matrix.radius if isinstance(matrix, LeakyWeights) else matrix.rows() for matrix in network.matrices]
    found = [(matrix.shape, own.dtype, own.device) for matrix, own in zip(network.matrices, values, strict=True)]
    if network.feedback and not is_leaky:
        if type(network.feedback) is not Feedback or not widths:
            return False
        if network.feedback._forward_hooks or network.feedback._forward_pre_hooks:  # it must then be called
            return False
        wanted += [((*members, *shape), frames.dtype, frames.device) for shape in ((widths[0], pixels), (1, widths[0]))]
        found += [(part.shape, part.dtype, part.device) for part in (network.feedback.weight, network.feedback.bias)]
    return wanted == found
