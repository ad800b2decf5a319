"""Which kernel serves what. Each is imported, and compiled, only when it is first needed."""

from torch import Tensor

from tpc_lightning.memory.backends.fused import FusedBackend
from tpc_lightning.memory.backends.interface import Backend, Energies, Lesson
from tpc_lightning.memory.network import Network


class CpuBackend(Backend):
    compiled = True

    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        from .hidden_calls import infer

        return infer(network, frame, previous)

    def learn(self, lesson: Lesson) -> Energies:
        network = lesson.network
        assert network is not None
        if not network.depth:
            from .single_layer_calls import learn_by_rows

            return learn_by_rows(lesson, network)
        if lesson.ranks.world > 1:  # they exchange signals after each frame
            return FusedBackend(self.infer, "span").learn(lesson)
        from . import ensemble_calls, hidden_calls

        return (ensemble_calls if ensemble_calls.pays(lesson, network) else hidden_calls).learn(lesson, network)
