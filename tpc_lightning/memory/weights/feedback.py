"""The last frame's way into a hidden layer."""

import torch
from torch import Tensor, nn

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator


class Feedback(nn.Module):
    """B x + b, where B and b are random and never learn.

    Without b, an odd activation would answer every sequence and its negative alike, but for the sign.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, pixels: int, width: int, members: int | None, deviation: float, seed: int) -> None:
        super().__init__()
        shape = (*filter(None, [members]), 1 + pixels, width)
        check_memory("The feedback weights", 8 * torch.Size(shape).numel(), "lower hidden or the resolution")
        draw = deviation * torch.randn(shape, generator=generator(seed, "feedback"), dtype=torch.float32)
        bias, weight = draw.to(torch.get_default_dtype()).tensor_split([1], -2)
        self.register_buffer("weight", weight.mT.contiguous())
        self.register_buffer("bias", bias.clone())

    def forward(self, frames: Tensor) -> Tensor:
        return frames @ self.weight.mT + self.bias
