"""Which kernel serves what. Each is imported, and compiled, only when it is first needed."""

from torch import Tensor

from tpc_lightning.memory.backends.fused import FusedBackend
from tpc_lightning.memory.backends.interface import Backend, Energies, Lesson
from tpc_lightning.memory.network import Network

# Products that repay loading a kernel: each of the many steps of an offline recall, and any with a vast matrix.
_LARGE_BYTES, _FEW_ROWS, _VAST_BYTES = 2**22, 32, 2**26


class CpuBackend(Backend):
    compiled = True

    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        from .hidden_calls import infer

        return infer(network, frame, previous)

    def products(self, rows: Tensor, matrix: Tensor) -> Tensor:
        count = rows.shape[:-1].numel()
        pays = count > 0 and matrix.nbytes >= (_LARGE_BYTES if count <= _FEW_ROWS else _VAST_BYTES)
        if not (pays and matrix.is_contiguous()):
            return super().products(rows, matrix)
        from .products import products

        return products(rows, matrix)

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
