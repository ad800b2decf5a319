"""The backend for any device: the reference's pass in torch, with updates in place and the Gram matrix."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import Hebbian

from . import reference
from .gram import GramInference, gram_pays
from .interface import Backend, Energies, Lesson, inferring_by
from .updates import fused_update


class FusedBackend(Backend):
    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        inference = GramInference(network) if gram_pays(network, frame.shape[-2], 1) else reference.infer
        return inference(network, frame, previous)

    def learn(self, lesson: Lesson) -> Energies:
        sums = []
        for number in range(lesson.passes):
            gram = _gram_for_a_pass(lesson)  # new each time, so that it gathers no rounding
            updates = [
                fused_update(lesson, matrix, gram.readout_changed if gram and matrix is gram.readout else None)
                for matrix in lesson.matrices
            ]
            with inferring_by(gram) if gram else nullcontext():
                energies, rows = reference.learn_pass(lesson, number, updates)
            sums.append(energies)
        return Energies(torch.stack(sums), rows, "per-frame+gram+fused" if gram else "per-frame+fused")


def _gram_for_a_pass(lesson: Lesson) -> GramInference | None:
    network, rows = lesson.memory.as_network(), math.ceil(len(lesson.batch) / lesson.ranks.world)
    frames = lesson.batch.time if not lesson.each_frame or isinstance(lesson.rule, Hebbian) else 1
    return GramInference(network) if network and gram_pays(network, rows, frames) else None
