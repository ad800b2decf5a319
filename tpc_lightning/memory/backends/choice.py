"""The one place where a backend is chosen."""

import torch
from torch import Tensor

from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import rule_name

from . import reference
from .cpu.backend import CpuBackend
from .fused import FusedBackend
from .interface import Backend, Energies, Lesson, imposed_inference, inferring_by


def infer(network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    """The hidden activities that explain a frame, by the fastest backend that can find them."""
    inputs = [frame, *previous, *(weight for matrix in network.matrices for weight in matrix.parameters())]
    watched = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    if watched or not _is_regular(network, frame, previous):
        return reference.infer(network, frame, previous)  # autograd can follow no other
    return (imposed_inference.get() or _backend(network, frame).infer)(network, frame, previous)


def backend_for(lesson: Lesson, fast: bool) -> Backend:
    if not fast:
        return _AllPlain()
    if rule_name(lesson.rule) is None:  # the inference within its steps is still the fastest that there is
        return reference.ReferenceBackend()
    return _backend(lesson.network, lesson.batch.frames)


class _AllPlain(reference.ReferenceBackend):
    def learn(self, lesson: Lesson) -> Energies:
        with inferring_by(self.infer):
            return super().learn(lesson)


def _backend(network: Network | None, like: Tensor) -> Backend:
    """Kernels know the built-in activations alone, but a single layer's can be applied beforehand."""
    compiled = network is not None and (not network.depth or activation_name(network.f) is not None)
    if compiled and like.dtype in (torch.float32, torch.float64) and like.device.type == "cpu":
        return CpuBackend()
    return FusedBackend()


def _is_regular(network: Network, frame: Tensor, previous: list[Tensor]) -> bool:
    """Whether the tensors fit the network exactly. Otherwise it is for torch to broadcast them, or to say why not."""
    *members, pixels, _ = network.top_down[0].shape
    rows, like = (*members, *frame.shape[-2:-1]), network.top_down[0].rows()
    shapes = [(*rows, width) for width in [pixels, *(matrix.shape[-1] for matrix in network.recurrent)]]
    tensors = [frame, *previous]
    alike = all((tensor.dtype, tensor.device) == (like.dtype, like.device) for tensor in tensors)
    return alike and frame.ndim == like.ndim and frame.numel() > 0 and [tensor.shape for tensor in tensors] == shapes
