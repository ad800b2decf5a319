"""A convolution in which each channel sees only itself.

oneDNN has fast gradients only for such kernels of up to three columns. So on a CPU, those of a wider kernel are put
together from convolutions that it does have, in a third of the time.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from tpc_lightning.core.autograd import is_recorded

from .products import onednn_serves

_COLUMNS = 3


class Depthwise(nn.Conv2d):
    """torch's `Conv2d` with a group for each channel, and an odd `side`. It keeps the picture's size."""

    def __init__(self, channels: int, side: int) -> None:
        super().__init__(channels, channels, side, padding=side // 2, groups=channels)

    def forward(self, input: Tensor) -> Tensor:
        is_wide = input.ndim == 4 and _COLUMNS < self.weight.shape[-1] <= input.shape[-1]
        if is_wide and onednn_serves(input) and is_recorded(input, self.weight):
            return _RecordedDepthwise.apply(input, self.weight, self.bias)
        return super().forward(input)


def _convolved(planes: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return nn.functional.conv2d(planes, weight, bias, padding=weight.shape[-1] // 2, groups=len(weight))


class _RecordedDepthwise(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, planes: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(planes, weight)
        return _convolved(planes, weight, bias)

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (planes, weight), (of_planes, of_weight, of_bias) = context.saved_tensors, context.needs_input_grad
        return (
            _convolved(grad, weight.flip(2, 3)) if of_planes else None,
            _weight_grad(planes, weight, grad) if of_weight else None,
            grad.sum((0, 2, 3)) if of_bias else None,
        )


def _weight_grad(planes: Tensor, weight: Tensor, grad: Tensor) -> Tensor:
    half, strips = weight.shape[-1] // 2, []
    for number, strip in enumerate(weight.split(_COLUMNS, -1)):
        left = half - number * _COLUMNS
        moved = nn.functional.pad(planes, (left, strip.shape[-1] - 1 - left))
        strips.append(conv2d_weight(moved, strip.shape, grad, padding=(half, 0), groups=len(weight)))
    return torch.cat(strips, -1)
