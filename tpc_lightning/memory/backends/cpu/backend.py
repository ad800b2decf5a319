"""Which kernel serves what. Each is imported, and compiled, only when it is first needed."""

from torch import Tensor

from tpc_lightning.memory.backends.fused import FusedBackend
from tpc_lightning.memory.backends.interface import Backend, Energies, Lesson
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.rules import Hebbian

# Products that repay loading a kernel: each of the many steps of an offline recall, and any with a vast matrix.
_LARGE_BYTES, _FEW_ROWS, _VAST_BYTES = 2**22, 32, 2**26
# A W_F of this size does not stay in cache from one product to the next.
_UNCACHED_BYTES = 2**23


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
        if _spans_read_too_much(lesson, network):
            return FusedBackend().learn(lesson)
        if lesson.ranks.world > 1:  # they exchange signals after each frame
            return FusedBackend(self.infer, "span").learn(lesson)
        from . import ensemble_calls, hidden_calls

        return (ensemble_calls if ensemble_calls.pays(lesson, network) else hidden_calls).learn(lesson, network)


def _spans_read_too_much(lesson: Lesson, network: Network) -> bool:
    """A span reads W_F for each of its directions. On very large frames, torch's steps with a Gram matrix cost less.

    The bounds are where the two were measured to tie. Under Adam, the Gram matrix must be built anew for each frame.
    """
    (pixels, width), rows = network.top_down[0].shape[-2:], len(lesson.batch)
    uncached = pixels * width * lesson.batch.frames.element_size() >= _UNCACHED_BYTES
    tall = pixels * rows >= (16 if isinstance(lesson.rule, Hebbian) else 256) * width
    return network.depth == 1 and network.steps >= 20 and rows <= 16 and uncached and tall
