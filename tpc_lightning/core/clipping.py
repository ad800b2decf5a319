"""The base of the memories that can keep their forecasts within the range of what they have learned."""

from typing import Any

import torch
from torch import Tensor

from .batches import Batch
from .memory import Memory

# A trend leaves the range by more than this share of its width, in more than this share of the frames.
_MARGIN, _OFTEN = 0.02, 0.1


class ClippingMemory(Memory):
    """A memory that clips offline predictions to each value's range in learning, once `_start_clipping` is called."""

    seen_range: Tensor

    def admit(self, batch: Batch) -> None:
        if "seen_range" in self._buffers:
            seen = batch.real[..., None] if batch.known is None else batch.real[..., None] & batch.known
            low, high = (batch.frames.where(seen, none).flatten(0, -2) for none in (torch.inf, -torch.inf))
            if batch.is_share:
                low, high = (
                    batch.ranks.gather(one, batch.ranks.world) for one in (low.amin(0, True), high.amax(0, True))
                )
            self.seen_range = torch.stack(
                [low.amin(0).minimum(self.seen_range[0]), high.amax(0).maximum(self.seen_range[1])]
            )

    def within_bounds(self, frame: Tensor) -> Tensor:
        return clipped(frame, self.bounds)

    def known_values(self) -> Tensor | None:
        if self.bounds is not None and self.bounds.isfinite().any():
            return self.bounds[self.bounds.isfinite()]
        return torch.tensor([-1.0, 1.0]) if len(self.offset) else None  # about the deviation that it was given

    @property
    def bounds(self) -> Tensor | None:
        """Each value's lowest and highest in learning, as (2, pixels), or None if the memory does not clip."""
        return self._buffers.get("seen_range")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if "seen_range" in self._buffers:  # weights that were stored with no range are not clipped until they learn
            state_dict.setdefault(prefix + "seen_range", self.seen_range)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _start_clipping(self) -> None:
        self.register_buffer("seen_range", torch.tensor([[torch.inf], [-torch.inf]]).repeat(1, self.pixels))


def clipped(frame: Tensor, bounds: Tensor | None) -> Tensor:
    """Clip a frame to (2, pixels) bounds. A value that was never observed has none."""
    if bounds is None:
        return frame
    low, high = bounds
    return frame.nan_to_num(torch.inf).clamp(low, high).where(low <= high, frame)


def clipping_cautions(memory: Memory, batch: Batch, start: int) -> list[str]:
    """Return a note if, from the frame `start` on, the data often lies beyond the bounds of the memory's forecasts."""
    if not isinstance(memory, ClippingMemory) or memory.bounds is None:
        return []
    seen = batch.real[:, start:, None] & (True if batch.known is None else batch.known[..., start:, :])
    (low, high), frames = memory.decode(memory.bounds), batch.frames[..., start:, :]
    margin = _MARGIN * (high - low)
    beyond = seen & ((frames < low - margin) | (frames > high + margin)) & (low < high)
    shares = beyond.flatten(0, -2).sum(0) / seen.expand_as(frames).flatten(0, -2).sum(0).clamp_min(1)
    if float(shares.max()) < _OFTEN:
        return []
    at = int(shares.argmax())
    name = (memory.preprocessing.get("columns") or range(memory.pixels))[at]
    return [
        f"Column {name!r} has left the range that was learned, {float(low[at]):.4g} to {float(high[at]):.4g}, to which "
        f"forecasts are clipped; set model.differences to [{at}] if it trends, or set clip to false."
    ]
