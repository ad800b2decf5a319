"""The one place where a backend is chosen."""

import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from itertools import pairwise

import torch
from torch import Tensor

from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import rule_name

from . import reference
from .cpu.backend import CpuBackend
from .cuda.backend import CudaBackend
from .fused import FusedBackend
from .interface import Backend, Energies, Lesson, imposed_inference, inferring_by

_NUMBA_COMPILES = os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"
_DTYPES = (torch.float32, torch.float64)


def infer(network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    """The hidden activities that explain a frame, by the fastest backend that can find them."""
    if network.known is not None:
        return reference.infer(network, frame, previous)
    if parts := network.top_down[0].reduced():  # the rest of the frame pulls on no activity
        network, frame = (
            network._replace(matrices=[network.matrices[0], parts[0], *network.matrices[2:]]),
            frame @ parts[1],
        )
    weights = (weight for matrix in network.matrices for weight in matrix.parameters())
    if _autograd_follows(frame, *previous, *weights) or not _is_regular(network, frame, previous):
        return reference.infer(network, frame, previous)
    return (imposed_inference.get() or _backend(network, frame).infer)(network, frame, previous)


def products(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows · matrixᵀ"""
    regular = (rows.shape[-1:], rows.dtype, rows.device) == (matrix.shape[1:], matrix.dtype, matrix.device)
    fast = regular and rows.ndim > 1 and not _autograd_follows(rows, matrix)
    return (CpuBackend() if fast and _suits_numba(matrix) else reference.ReferenceBackend()).products(rows, matrix)


def backend_for(lesson: Lesson, fast: bool) -> Backend:
    if not fast:
        return _AllPlain()
    if rule_name(lesson.rule) is None or not _holds_together(lesson):
        return reference.ReferenceBackend()  # the inference within its steps is still the fastest that there is
    batch = lesson.batch
    return _backend(lesson.network, batch.frames, len(batch) if lesson.each_frame else batch.transitions)


class _AllPlain(reference.ReferenceBackend):
    def learn(self, lesson: Lesson) -> Energies:
        with inferring_by(self.infer):
            return super().learn(lesson)


def _backend(network: Network | None, like: Tensor, rows_an_update: int = 1) -> Backend:
    """Kernels know neither other activations nor controls, but a single layer's inputs can be found beforehand."""
    if network is None or like.dtype not in _DTYPES:
        return FusedBackend()
    if network.depth and (activation_name(network.f) is None or network.controls):
        return FusedBackend()
    if like.device.type == "cuda" and _has_triton() and CudaBackend.serves(network, rows_an_update):
        return CudaBackend()
    return CpuBackend() if _suits_numba(like) else FusedBackend()


def _suits_numba(like: Tensor) -> bool:
    return like.dtype in _DTYPES and like.device.type == "cpu" and _NUMBA_COMPILES


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _autograd_follows(*tensors: Tensor) -> bool:
    """It can follow only the reference."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _is_regular(network: Network, frame: Tensor, previous: list[Tensor]) -> bool:
    """Whether the tensors fit the network exactly. Otherwise it is for torch to broadcast them, or to say why not."""
    widths = [z.shape[-1] for z in previous]
    if (drive := network.drive) is not None and (drive.shape, drive.dtype) != (previous[0].shape, frame.dtype):
        return False
    alike = all((z.shape[:-1], z.dtype, z.device) == (frame.shape[:-1], frame.dtype, frame.device) for z in previous)
    return alike and frame.ndim > 1 and frame.numel() > 0 and _has_layers(network, frame, frame.shape[:-2], widths)


def _holds_together(lesson: Lesson) -> bool:
    """Kernels take bare addresses, so whatever a user may have loaded or assigned is checked first."""
    frames, states = lesson.batch.frames, [matrix.states.get("adam", {}) for matrix in lesson.matrices]
    if lesson.network is None:
        return True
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
    pixels = frames.shape[-1]
    shapes = [shape for below, width in pairwise([pixels, *widths]) for shape in ((width, width), (below, width))]
    (outputs, inputs), *later = shapes or [(rows, network.context * pixels)]
    shapes = [(outputs, inputs + network.controls), *later]
    wanted = [((*members, *shape), frames.dtype, frames.device) for shape in shapes]
    return wanted == [(matrix.shape, matrix.rows().dtype, matrix.rows().device) for matrix in network.matrices]
