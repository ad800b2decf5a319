"""The backend for any device: the reference's pass in torch, with updates in place and the Gram matrix."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Signal
from tpc_lightning.memory.rules import Hebbian

from . import reference
from .gram import GramInference, gram_pays
from .interface import Backend, Energies, Inference, Lesson, inferring_by
from .updates import fused_update


class FusedBackend(Backend):
    """Given a `kernel` for inference, which its `name` stands for in the path, it uses that and no Gram matrix."""

    def __init__(self, kernel: Inference | None = None, name: str = "") -> None:
        self.kernel, self.name = kernel, name

    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        inference = GramInference(network) if gram_pays(network, frame.shape[-2], 1) else reference.infer
        return inference(network, frame, previous)

    def learn(self, lesson: Lesson) -> Energies:
        if lesson.network and not lesson.network.depth:
            return _learn_single_layer(lesson, lesson.network)
        gram = None if self.kernel else _gram_for_a_pass(lesson)  # new for each pass, so it gathers no rounding
        updates = [
            fused_update(lesson, matrix, gram.readout_changed if gram and matrix is gram.readout else None)
            for matrix in lesson.matrices
        ]
        path = "+".join(filter(None, ["per-frame", "gram" if gram else self.name, "fused"]))
        with inferring_by(inference) if (inference := self.kernel or gram) else nullcontext():
            return reference.learn_pass(lesson, updates, path)


def _learn_single_layer(lesson: Lesson, network: Network) -> Energies:
    """It needs no steps of the memory's, and so can learn some of the rows alone."""
    [matrix], batch = network.matrices, lesson.batch
    update, counts = fused_update(lesson, matrix), lesson.update_sizes()
    errors = []
    for activity, target in zip(*(part.split(counts, -2) for part in network.transitions(batch)), strict=True):
        errors.append(target[..., lesson.outputs] - matrix(activity))
        update([Signal(errors[-1], activity)], [activity.shape[-2]])
    return Energies.of_single_layer(torch.cat(errors, -2).square_().sum()[None], batch.transitions, "per-frame+fused")


def _gram_for_a_pass(lesson: Lesson) -> GramInference | None:
    network, rows = lesson.network, math.ceil(len(lesson.batch) / lesson.ranks.world)
    frames = lesson.batch.time if not lesson.each_frame or isinstance(lesson.rule, Hebbian) else 1
    return GramInference(network) if network and gram_pays(network, rows, frames) else None
