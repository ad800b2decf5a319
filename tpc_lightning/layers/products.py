"""The matrix products of many rows with a layer's weights.

On a CPU they are 1 x 1 convolutions. Those go to oneDNN, while torch's own products go to MKL, which reaches only half
of its speed on AMD's processors.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

_FEWEST_ROWS, _FEWEST_WEIGHTS = 256, 64 * 64
_IMAGES = 16


class Linear(nn.Linear):
    """torch's `Linear`, by `linear`."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return W a + b for each row a. The rows may lie along several axes."""
    if rows.ndim > 2:
        return linear(rows.flatten(0, -2), weight, bias).view(*rows.shape[:-1], len(weight))
    if not _convolves(rows, weight.numel()):
        return nn.functional.linear(rows, weight, bias)
    images = nn.functional.conv2d(_as_images(rows), weight[..., None, None], bias, dilation=_dilation(rows))
    return images.permute(0, 2, 3, 1).reshape(len(rows), len(weight))


def summed_outer(grads: Tensor, rows: Tensor) -> Tensor:
    """Return the sum of g aᵀ over the rows, which is the gradient in `linear`'s weights."""
    grads, rows, shape = grads.flatten(0, -2), rows.flatten(0, -2), (grads.shape[-1], rows.shape[-1])
    if not _convolves(rows, math.prod(shape)):
        return grads.mT @ rows
    return conv2d_weight(_as_images(rows), (*shape, 1, 1), _as_images(grads), dilation=_dilation(rows)).view(shape)


def _convolves(rows: Tensor, weights: int) -> bool:
    is_served = rows.is_cpu and rows.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return (
        is_served and len(rows) >= _FEWEST_ROWS and weights >= _FEWEST_WEIGHTS and torch.backends.mkldnn.is_available()
    )


def _as_images(rows: Tensor) -> Tensor:
    """View rows as the pixels of some images, with the channels last."""
    return rows.reshape(math.gcd(len(rows), _IMAGES), 1, -1, rows.shape[1]).permute(0, 3, 1, 2)


def _dilation(rows: Tensor) -> int:
    """Return 2 where torch would leave oneDNN out. That costs a little, and changes nothing in a 1 x 1 kernel."""
    return 2 if len(rows) % _IMAGES and torch.get_num_threads() == 1 else 1
