"""Carrying the state and the traces from one batch to the next, where both are pieces of the same long sequences."""

from typing import Any

from torch import Tensor

from .batches import Batch
from .chunks import Chunk
from .loop import Loop
from .ranks import ONE_PROCESS, Ranks
from .states import map_tensors, tensors_of
from .steps import PREDICTIONS
from .weights.learned import Traces


class Carry:
    """What learning keeps between two pieces. It holds nothing after a batch whose sequences end."""

    def __init__(self) -> None:
        self._held: tuple[Any, dict[str, Traces]] | None = None
        self._loaded: dict[str, Any] = {}
        self._ranks, self._sequences = ONE_PROCESS, 0

    def keep(self, batch: Batch, ranks: Ranks, state: Any, traces: dict[str, Traces]) -> None:
        """Hold this rank's state and traces after a batch, if another is to go on from it."""
        self._held = (state, traces) if batch.piece and not batch.piece.is_last else None
        self._loaded, self._ranks, self._sequences = {}, ranks, batch.whole_size

    def resume(self, batch: Batch, ranks: Ranks, loop: Loop, traces: dict[str, Traces], first: Chunk) -> None:
        """Move a new loop and new traces to where the last batch ended, if this one goes on from it.

        `first` is the batch's first frame.
        """
        if not (batch.piece and batch.piece.continues and batch.whole_size == self._sequences):
            return
        if self._held:
            loop.move_to(self._held[0])
            traces.update(self._held[1])
        elif self._loaded:

            def own(whole: Tensor) -> Tensor:
                return ranks.share(whole).to(batch.frames.device, copy=True)

            # A file holds only the tensors. A step shows how they are arranged.
            like, stored = loop.memory.step(loop.state, first._replace(first=True), PREDICTIONS).state, self._loaded
            tensors = iter(stored["state"])
            loop.move_to(map_tensors(lambda _: own(next(tensors)), like))
            for name in traces.keys() & stored["traces"].keys():
                traces[name].restore(own(stored["traces"][name]))

    def state_dict(self) -> dict[str, Any]:
        """Return what is held, for the sequences of all ranks. All ranks must call it together."""
        if not self._held:
            return self._loaded
        state, traces = self._held
        return {
            "sequences": self._sequences,
            "state": [self._whole(tensor) for tensor in tensors_of(state)],
            "traces": {name: self._whole(own.saved()) for name, own in traces.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._held, self._loaded, self._sequences = None, state, state.get("sequences", 0)

    def _whole(self, share: Tensor) -> Tensor:
        return self._ranks.gather(share, self._sequences).clone()
