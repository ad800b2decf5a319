"""The matrix products of many rows with a layer's weights.

On a CPU the large ones go to oneDNN, while torch's own products go to MKL, which reaches only half of its speed on
AMD's processors.
"""

from typing import Any

import torch
from torch import Tensor, nn

from tpc_lightning.core.autograd import is_recorded

# Below these, a call of oneDNN costs more than it saves.
_FEWEST_ROWS, _FEWEST_MULTIPLICATIONS = 256, 2**23


class Linear(nn.Linear):
    """torch's `Linear`, by `linear`. If it `rectifies`, a ReLU follows."""

    def __init__(self, inputs: int, outputs: int, rectifies: bool = False) -> None:
        super().__init__(inputs, outputs)
        self.rectifies = rectifies

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias, self.rectifies)


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, rectifies: bool = False) -> Tensor:
    """Return W a + b, or its ReLU, for each row a. The rows may lie along several axes."""
    if not _suits_onednn(rows, weight.numel()):
        product = nn.functional.linear(rows, weight, bias)
        return product.relu() if rectifies else product
    if is_recorded(rows, weight):
        return _RecordedLinear.apply(rows, weight, bias, rectifies)
    return _by_onednn(rows, weight, bias, rectifies)


def summed_outer(grads: Tensor, rows: Tensor) -> Tensor:
    """Return the sum of g aᵀ over the rows, which is the gradient in `linear`'s weights."""
    grads, rows = grads.flatten(0, -2), rows.flatten(0, -2)
    if is_recorded(grads, rows) or not _suits_onednn(rows, grads.shape[-1] * rows.shape[-1]):
        return grads.mT @ rows
    # The first factor is copied in order to transpose it, so it should be the narrower.
    if grads.shape[-1] <= rows.shape[-1]:
        return _by_onednn(_transposed(grads), rows.mT)
    return _transposed(_by_onednn(_transposed(rows), grads.mT))


class _RecordedLinear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, weight: Tensor, bias: Tensor | None, rectifies: bool) -> Tensor:
        output = linear(rows, weight, bias, rectifies)
        context.save_for_backward(rows, weight, output if rectifies else None)
        return output

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (rows, weight, output), (of_rows, of_weight, of_bias, _) = context.saved_tensors, context.needs_input_grad
        grad = grad if output is None else torch.ops.aten.threshold_backward(grad, output, 0)
        return (
            linear(grad, weight.mT) if of_rows else None,
            summed_outer(grad, rows) if of_weight else None,
            grad.flatten(0, -2).sum(0) if of_bias else None,
            None,
        )


def onednn_serves(values: Tensor) -> bool:
    is_plain = values.is_cpu and values.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return is_plain and torch.backends.mkldnn.is_available()


def _suits_onednn(rows: Tensor, weights: int) -> bool:
    count = rows.shape[:-1].numel()
    return count >= _FEWEST_ROWS and count * weights >= _FEWEST_MULTIPLICATIONS and onednn_serves(rows)


def _by_onednn(rows: Tensor, weight: Tensor, bias: Tensor | None = None, rectifies: bool = False) -> Tensor:
    fused: Tensor = torch.ops.mkldnn._linear_pointwise(rows, weight, bias, "relu" if rectifies else "none", [], "")
    return fused


def _transposed(matrix: Tensor) -> Tensor:
    return matrix[None].mT.contiguous()[0]  # with two axes, torch would copy on a single thread
