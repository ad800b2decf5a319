"""The base of the memories that can keep their forecasts within the range of what they have learned."""

import torch
from torch import Tensor

from .batches import Batch
from .protocol import Memory


class ClippingMemory(Memory):
    """Once `_start_clipping` is called, it notes each value's range in learning, and keeps to that offline."""

    seen_range: Tensor

    def admit(self, batch: Batch) -> None:
        if self._bounds is not None:
            seen = batch.real[..., None] if batch.known is None else batch.real[..., None] & batch.known
            low, high = (batch.frames.where(seen, none).flatten(0, -2) for none in (torch.inf, -torch.inf))
            self.seen_range = torch.stack(
                [low.amin(0).minimum(self.seen_range[0]), high.amax(0).maximum(self.seen_range[1])]
            )

    def within_bounds(self, frame: Tensor) -> Tensor:
        if self._bounds is None:
            return frame
        low, high = self._bounds
        return frame.clamp(low, high).where(low <= high, frame)

    @property
    def _bounds(self) -> Tensor | None:
        """(2, pixels): each value's lowest and highest, if it clips."""
        return self._buffers.get("seen_range")

    def _start_clipping(self) -> None:
        self.register_buffer("seen_range", torch.tensor([[torch.inf], [-torch.inf]]).repeat(1, self.pixels))
