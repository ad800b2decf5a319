"""The one place where a backend is chosen."""

import torch
from torch import Tensor

from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import rule_name

from . import reference
from .fused import FusedBackend
from .interface import Backend, Energies, Lesson, imposed_inference, inferring_by


def infer(network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    """The hidden activities that explain a frame, by the fastest backend that can find them."""
    if imposed := imposed_inference.get():
        return imposed(network, frame, previous)
    inputs = [frame, *previous, *(weight for matrix in network.matrices for weight in matrix.parameters())]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return reference.infer(network, frame, previous)  # autograd can follow no other
    return _backend(network, frame).infer(network, frame, previous)


def learn(lesson: Lesson, fast: bool) -> Energies:
    if not fast:
        with inferring_by(reference.infer):
            return reference.ReferenceBackend().learn(lesson)
    if rule_name(lesson.rule) is None:  # its inference is still the fastest that there is
        return reference.ReferenceBackend().learn(lesson)
    return _backend(lesson.memory.as_network(), lesson.batch.frames).learn(lesson)


def _backend(network: Network | None, like: Tensor) -> Backend:
    return FusedBackend()
