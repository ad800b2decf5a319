"""Inference with one hidden layer, through the Gram matrix. The same steps as `inference`, for less work.

With G = W_Fᵀ W_F, b = W_Fᵀ x and p the temporal prediction, a step is

    z += rate · (p - z + f'(z) ⊙ (b - G f(z)))
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .activations import activation_name
from .inference import Inference
from .linalg import MIN_ROWS, geometric_sum

if TYPE_CHECKING:
    from .tpc import TPC

# Up to this width, a batched product costs more in calls than in arithmetic.
_TINY_WIDTH = 16
# From this many multiplications, oneDNN's packed product repays its slower call.
_PACKED_COST = 800_000


def choose_inference(memory: "TPC", rows: int, frames_per_gram: int) -> Inference:
    """The Gram matrix, if it saves more over `frames_per_gram` frames than it costs to build."""
    if len(memory.hidden) == 1 and activation_name(memory.activation):
        width, pixels = memory.hidden[0], memory.pixels
        saved = frames_per_gram * memory.inference_steps * max(rows, MIN_ROWS) * (2 * pixels - width)
        if saved > width * pixels or (width <= 8 * _TINY_WIDTH and memory.inference_steps > 0):
            return GramInference(memory)
    return Inference(memory)


class GramInference(Inference):
    def __init__(self, memory: "TPC") -> None:
        super().__init__(memory)
        self.linear = activation_name(memory.activation) == "linear"
        self.gram: Tensor | None = None

    def settle(self, frame: Tensor, temporal: list[Tensor]) -> list[Tensor]:
        weight, prior = self.top_down[0], temporal[0]
        if self.gram is None:
            self.gram = _gram(weight)
        solve = self._settle_linear if self.linear else self._settle_tanh
        return [solve(prior, frame @ weight, self.gram) if prior.numel() else prior]

    def sensory_weights_changed(self, error: Tensor | None, activity: Tensor | None) -> None:
        if self.gram is None or error is None or activity is None or 3 * error.shape[-2] > activity.shape[-1]:
            self.gram = None
            return
        # With W now W₀ + eᵀa, G = G₀ + cᵀa + aᵀc, where c = e W - e eᵀ a / 2.
        cross = error @ self.top_down[0] - 0.5 * (error @ error.mT) @ activity
        add_product(self.gram, torch.cat([cross, activity], -2).mT, torch.cat([activity, cross], -2))

    def _settle_linear(self, prior: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        """Each step is the one before it times (1 - rate) I - rate G, so they sum as a geometric series."""
        decay = gram * -self.rate
        decay.diagonal(dim1=-2, dim2=-1).add_(1 - self.rate)
        return prior + geometric_sum(self.rate * (drive - prior @ gram), decay, self.steps)

    def _settle_tanh(self, prior: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        """In y = 2z and s = sigmoid(y), since tanh z = 2s - 1 and torch's sigmoid is the faster kernel."""
        prior, drive = 2 * prior, 8 * self.rate * (drive + gram.sum(-2, keepdim=True))
        matrix = gram * (-16 * self.rate)
        members_last = gram.ndim == 3 and gram.shape[-1] <= _TINY_WIDTH
        if members_last:
            prior, drive, matrix = (tensor.movedim(0, -1).contiguous() for tensor in (prior, drive, matrix))
        value, rate = prior.clone(), prior.new_tensor(self.rate)
        with torch.inference_mode():
            sigmoid, slope = torch.empty_like(prior), torch.empty_like(prior)
            feedback = (_members_last_affine if members_last else _affine)(drive, sigmoid, matrix)
            for _ in range(self.steps):
                torch.sigmoid(value, out=sigmoid)
                torch.addcmul(sigmoid, sigmoid, sigmoid, value=-1, out=slope)
                value.lerp_(prior, rate).addcmul_(slope, feedback())
        return (value.movedim(-1, 0).contiguous() if members_last else value) / 2


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += left @ right, in place."""
    if left.shape[-1] == 1:
        total.addcmul_(left, right)
    elif total.ndim == 2:
        total.addmm_(left, right)
    else:
        total.baddbmm_(left, right)


def _affine(offset: Tensor, rows: Tensor, matrix: Tensor) -> Callable[[], Tensor]:
    """A function for offset + rows @ matrix, where `rows` is a buffer and the matrix is symmetric."""
    if _onednn_serves(matrix, len(rows)):
        packed = torch.ops.mkldnn._reorder_linear_weight(matrix, len(rows))
        linear = torch.ops.mkldnn._linear_pointwise.binary
        return lambda: linear(rows, offset, packed, None, "add")
    result = torch.empty_like(offset)
    multiply_add = torch.addmm if matrix.ndim == 2 else torch.baddbmm
    return lambda: multiply_add(offset, rows, matrix, out=result)


def _members_last_affine(offset: Tensor, rows: Tensor, matrix: Tensor) -> Callable[[], Tensor]:
    """The same on (batch, width, members): the long axis is the contiguous one, and vectorizes."""
    terms = rows.new_empty(len(rows), len(matrix) + 1, *matrix.shape[1:])
    terms[:, -1] = offset
    products, columns, result = terms[:, :-1], rows[:, :, None], torch.empty_like(offset)

    def affine() -> Tensor:
        torch.mul(columns, matrix, out=products)
        return torch.sum(terms, 1, out=result)

    return affine


def _gram(weight: Tensor) -> Tensor:
    if _onednn_serves(weight, weight.shape[-1]):
        columns = weight.mT.contiguous()
        return torch.ops.mkldnn._linear_pointwise(columns, columns, None, "none", [], "")
    return weight.mT @ weight


def _onednn_serves(matrix: Tensor, rows: int) -> bool:
    """torch's default BLAS leaves half of an AMD core's vector width unused; oneDNN does not."""
    return (
        matrix.ndim == 2
        and rows > 1
        and rows * matrix.numel() >= _PACKED_COST
        and matrix.dtype == torch.float32
        and matrix.device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
        and hasattr(torch.ops.mkldnn, "_reorder_linear_weight")
    )
