"""The base of the memories that can keep their forecasts within the range of what they have learned."""

import torch
from torch import Tensor

from .batches import Batch
from .protocol import Memory


class ClippingMemory(Memory):
    """Once `_start_clipping` is called, it notes each value's range in learning, and keeps to that offline."""

    seen_range: Tensor

    def admit(self, batch: Batch) -> None:
        if self._clips:
            seen = batch.real[..., None] if batch.known is None else batch.real[..., None] & batch.known
            low, high = (batch.frames.where(seen, none).flatten(0, -2) for none in (torch.inf, -torch.inf))
            self.seen_range = torch.stack(
                [low.amin(0).minimum(self.seen_range[0]), high.amax(0).maximum(self.seen_range[1])]
            )

    def within_bounds(self, frame: Tensor) -> Tensor:
        if not self._clips:
            return frame
        low, high = self.seen_range
        return frame.clamp(low, high).where(low <= high, frame)

    @property
    def _clips(self) -> bool:
        return "seen_range" in self._buffers

    def _start_clipping(self) -> None:
        self.register_buffer("seen_range", torch.tensor([[torch.inf], [-torch.inf]]).repeat(1, self.pixels))
