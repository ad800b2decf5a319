"""The matrix that drives a gated layer's state, and its eligibility traces.

With h = keep ⊙ ĥ + add, and s the slope of h in a unit's drive, a weight's trace is the derivative of h in it:

    M = keep ⊙ M + s uᵀ

The gradient through time is the sum, over the frames, of the energy's gradient in h times M. Within a chunk, a backward
scan moves each such gradient to the earlier frames that it would have met in M. So a chunk costs three products, and
M itself is formed only between two chunks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.chunks import as_rows, by_time
from tpc_lightning.core.weights.learned import Gradients

from .affine import AffineMap
from .scan import Scan


class Gating(NamedTuple):
    """How a layer's state came about at each row of a chunk. Where weights are shared, each place has a row.

    Attributes:
        inputs: u, (rows, width).
        keep: (rows, width).
        slopes: Those in each of the drives, side by side.
    """

    inputs: Tensor
    keep: Tensor
    slopes: Tensor

    def by_drive(self, values: Tensor) -> Tensor:
        """Multiply a value for each unit by the slope in each of its drives."""
        return (self.slopes.unflatten(-1, (-1, values.shape[-1])) * values[:, None]).flatten(1)


class GateSignal(NamedTuple):
    """What the matrix learns from.

    Attributes:
        grad: The energy's gradient in the state at the same frame.
        last: The gating in the last sweep of inference, which gave that state.
        first: The gating in the first sweep, whose state is carried on.
    """

    grad: Tensor
    last: Gating
    first: Gating


class GateWeights(AffineMap):
    """The matrix from the layer above to a layer's drives. Without traces, it gets credit for the present frame."""

    def gradients(self, signal: GateSignal) -> Gradients:  # type: ignore[override]
        return self.gradients_from(signal.last.by_drive(signal.grad), signal.last.inputs)


class GateTraces:
    """The traces of a `GateWeights`: for each sequence, one for each weight and one for each bias."""

    def __init__(self, weights: GateWeights, scan: Scan) -> None:
        self._weights, self._scan = weights, scan
        self._values: tuple[Tensor, Tensor] | None = None
        self._last_chunk: tuple[Gating, int] | None = None

    def gradients(self, signal: GateSignal, time: int) -> Gradients:
        grad, last, first = signal
        sequences, keep = len(grad) // time, by_time(first.keep, time)
        # At each frame, the gradient in the state before it.
        earlier = self._scan(keep, torch.zeros_like(keep[0]), by_time(last.keep * grad, time), reverse=True)
        later = grad.clone() if last is first else torch.zeros_like(grad)
        later[: len(grad) - sequences] += as_rows(earlier[1:]) if time > 1 else 0
        by_weight, by_bias = self._weights.gradients_from(first.by_drive(later), first.inputs)
        if last is not first:
            for total, present in zip((by_weight, by_bias), self._weights.gradients(signal), strict=True):
                total += present
        if (values := self._advanced()) is not None:
            self._values = of_weights, of_biases = values[0][:sequences], values[1][:sequences]
            reaching = earlier[0].repeat(1, len(by_bias) // grad.shape[-1])
            with torch.autocast(grad.device.type, enabled=False):  # casting the traces would cost more than it saves
                by_weight[:, None].baddbmm_(reaching.T[:, None].contiguous(), of_weights.transpose(0, 1))
            by_bias += (reaching * of_biases).sum(0)
        self._last_chunk = first, time
        return [by_weight, by_bias]

    def saved(self) -> Tensor:
        values = self._advanced()
        assert values is not None
        return torch.cat([values[0].flatten(1), values[1]], 1)

    def restore(self, saved: Tensor) -> None:
        shape = self._weights.shape
        of_weights, of_biases = saved.split([shape.numel(), shape[0]], 1)
        self._values, self._last_chunk = (of_weights.unflatten(1, shape).contiguous(), of_biases.contiguous()), None

    def _advanced(self) -> tuple[Tensor, Tensor] | None:
        """Advance the traces through the last chunk, and return them: None before the first."""
        if self._last_chunk is None:
            return self._values
        (gating, time), self._last_chunk = self._last_chunk, None
        keep = by_time(gating.keep, time)
        # At each frame, the share of the state before it that is left at the chunk's end.
        left = self._scan(keep, torch.ones_like(keep[0]), torch.zeros_like(keep), reverse=True)
        lasting = by_time(gating.slopes, time)  # in place, as nothing needs the slopes after this
        lasting[:-1].unflatten(-1, (-1, keep.shape[-1])).mul_(left[1:, :, None])
        factors = lasting.permute(1, 2, 0), by_time(gating.inputs, time).transpose(0, 1)
        if self._values is None:
            self._values = torch.bmm(*factors).to(keep.dtype), lasting.sum(0)
        else:
            kept = left[0].repeat(1, lasting.shape[-1] // keep.shape[-1])
            self._values[0].mul_(kept[..., None]).baddbmm_(*factors)
            self._values[1].mul_(kept).add_(lasting.sum(0))
        return self._values
