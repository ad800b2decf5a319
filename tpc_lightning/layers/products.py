"""The matrix products of many rows with a layer's weights.

On a CPU the large ones go to oneDNN, while torch's own products go to MKL, which reaches only half of its speed on
AMD's processors.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from tpc_lightning.core.autograd import is_recorded

# Below these, a call of oneDNN costs more than it saves.
_FEWEST_ROWS, _FEWEST_MULTIPLICATIONS = 256, 2**23
# oneDNN is fastest with many small images, and on one thread torch leaves it out for fewer than 16.
_FEWEST_IMAGES, _MOST_IMAGES = 16, 256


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
    fused: Tensor = torch.ops.mkldnn._linear_pointwise(rows, weight, bias, "relu" if rectifies else "none", [], "")
    return fused


def summed_outer(grads: Tensor, rows: Tensor) -> Tensor:
    """Return the sum of g aᵀ over the rows, which is the gradient in `linear`'s weights."""
    grads, rows, shape = grads.flatten(0, -2), rows.flatten(0, -2), (grads.shape[-1], rows.shape[-1])
    if not _suits_onednn(rows, math.prod(shape)):
        return grads.mT @ rows
    # It is a 1 x 1 convolution's gradient. Where torch would leave oneDNN out, an idle dilation keeps it in.
    dilation = 2 if len(rows) % _FEWEST_IMAGES and torch.get_num_threads() == 1 else 1
    return conv2d_weight(_as_images(rows), (*shape, 1, 1), _as_images(grads), dilation=dilation).view(shape)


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


def _as_images(rows: Tensor) -> Tensor:
    """View rows as the pixels of some images, with the channels last."""
    return rows.reshape(math.gcd(len(rows), _MOST_IMAGES), 1, -1, rows.shape[1]).permute(0, 3, 1, 2)
