"""Which kernel serves what on a GPU. Torch serves where none fits, and where one has failed its proof."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from tpc_lightning.memory.activations import activation_name
from tpc_lightning.memory.backends.fused import FusedBackend
from tpc_lightning.memory.backends.interface import Backend, Energies, Lesson
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import rule_name

from .proof import KernelError, Use, distrust, is_trusted

Result = TypeVar("Result")
# Beyond these sizes the registers overflow, and beyond this batch torch's matrix products are the faster.
MOST_INPUTS, MOST_UNITS, MOST_ROWS_AN_UPDATE = 12_288, 2048, 64


class CudaBackend(Backend):
    compiled = True

    @staticmethod
    def serves(network: Network, rows_an_update: int = 1) -> bool:
        inputs = network.matrices[0].inputs
        if network.depth:
            return network.depth == 1 and inputs <= MOST_UNITS and not network.feedback
        return inputs <= MOST_INPUTS and rows_an_update <= MOST_ROWS_AN_UPDATE

    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        plain = partial(FusedBackend().infer, network, frame, previous)
        return _by_kernel(_use(network, frame, "hebbian", True), partial(_infer, network, frame, previous), plain)

    def learn(self, lesson: Lesson) -> Energies:
        network, batch = lesson.network, lesson.batch
        assert network is not None
        batched = len(batch) > 1 or not lesson.each_frame
        use, kernel = (
            _use(network, batch.frames, str(rule_name(lesson.rule)), batched),
            partial(_learn, lesson, network),
        )
        # Ranks exchange signals after each frame, and the kernel for a hidden layer learns at every frame.
        if lesson.ranks.world > 1 or (network.depth and batch.warmup):
            use = _use(network, batch.frames, "hebbian", True)
            kernel = partial(FusedBackend(self.infer, "triton").learn, lesson)
        return _by_kernel(use, kernel, partial(FusedBackend().learn, lesson))


def _use(network: Network, like: Tensor, rule: str, batched: bool) -> Use:
    width = network.matrices[0].inputs if network.depth else 0
    return Use.of(like, width, rule, str(activation_name(network.f)), batched)


def _by_kernel(use: Use, kernel: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    with torch.cuda.device(use.device):  # Triton launches on the current one
        if is_trusted(use, _learn):
            try:
                return kernel()
            except KernelError as error:  # at this size
                distrust(use, error)
    return plain()


def _learn(lesson: Lesson, network: Network) -> Energies:
    from . import hidden_calls, single_layer_calls

    return (hidden_calls if network.depth else single_layer_calls).learn(lesson, network)


def _infer(network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    from .hidden_calls import infer

    return infer(network, frame, previous)
