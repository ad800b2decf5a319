"""The parts of a deep network for pictures, whose weights are shared across places.

A frame is cut into square patches, and each layer has its units once for each patch. An activity is then
(rows, down, across, width).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.core.weights.learned import Gradients

from .affine import AffineMap
from .depthwise import Depthwise
from .gated import GatedBlock, layer_norm

__all__ = ["PatchBlock"]

# How many patches, along each side, the input, a layer's gates and its MLP see.
_INPUT_SIDE, _GATE_SIDE, _MLP_SIDE = 3, 5, 3
_DEVIATION = 0.05


class Patches(NamedTuple):
    """How a picture is cut into patches. Those at the lower and the right edge are filled up with zeros."""

    channels: int
    height: int
    width: int
    side: int

    @classmethod
    def of(cls, frame_shape: Sequence[int], side: int) -> "Patches":
        has_channels_last = len(frame_shape) == 3 and frame_shape[2] <= 4 < frame_shape[0]
        if len(frame_shape) not in (2, 3) or has_channels_last:
            raise InputError(
                f"patch needs pictures of (height, width) or (channels, height, width), but a frame is "
                f"{tuple(frame_shape)}; {'put the channels first' if has_channels_last else 'leave patch out'}."
            )
        channels, height, width = (1, *frame_shape)[-3:]
        return cls(channels, height, width, check_count("patch", side))

    @property
    def grid(self) -> tuple[int, int]:
        return -(-self.height // self.side), -(-self.width // self.side)

    @property
    def values(self) -> int:
        """The number of values in one patch of a frame."""
        return self.channels * self.side**2

    def cut(self, rows: Tensor, outputs: int = 1) -> Tensor:
        """Turn flat frames, or several side by side, into (rows, down, across, values). Each pixel has `outputs`."""
        (down, across), side = self.grid, self.side
        pictures = rows.unflatten(1, (-1, self.height, self.width, outputs))
        pictures = nn.functional.pad(pictures, (0, 0, 0, -self.width % side, 0, -self.height % side))
        return pictures.unflatten(3, (across, side)).unflatten(2, (down, side)).permute(0, 2, 4, 1, 3, 5, 6).flatten(3)

    def join(self, patches: Tensor) -> Tensor:
        """Undo `cut` for one frame."""
        pictures = patches.unflatten(3, (self.channels, self.side, self.side, -1)).permute(0, 3, 1, 4, 2, 5, 6)
        return pictures.flatten(4, 5).flatten(2, 3)[:, :, : self.height, : self.width].flatten(1)


class PatchInput(AffineMap):
    """The map from the last frames' patches around each place, and the controls, to the top activity there.

    Attributes:
        place: A bias for each place, by which the layers can tell where an edge is.
    """

    def __init__(self, patches: Patches, context: int, controls: int, width: int) -> None:
        super().__init__(_INPUT_SIDE**2 * (context * patches.values + controls), width)
        self._patches, self._controls = patches, controls
        self.place = nn.Parameter(torch.zeros(*patches.grid, width), requires_grad=False)
        self.weight.normal_(0, _DEVIATION)
        self.offset.normal_(0, _DEVIATION)  # the LayerNorm of an empty patch would be infinitely steep

    def forward(self, activity: Tensor) -> Tensor:
        top = nn.functional.conv2d(self._planes(activity), self._kernel, self.bias + self.offset, padding="same")
        return top.permute(0, 2, 3, 1) + self.place

    def learned_parameters(self) -> dict[str, Tensor]:
        return super().learned_parameters() | {"place": self.place}

    def gradients_from(self, grad: Tensor, activity: Tensor) -> Gradients:
        planes, by_place = self._planes(activity), grad.sum(0)
        by_kernel = conv2d_weight(planes, self._kernel.shape, grad.permute(0, 3, 1, 2), padding=_INPUT_SIDE // 2)
        return [by_kernel.permute(0, 2, 3, 1).flatten(1).to(self.weight.dtype), by_place.sum((0, 1)), by_place]

    @property
    def _kernel(self) -> Tensor:
        return self.weight.unflatten(1, (_INPUT_SIDE, _INPUT_SIDE, -1)).permute(0, 3, 1, 2)

    def _planes(self, inputs: Tensor) -> Tensor:
        frames, controls = inputs.tensor_split([inputs.shape[1] - self._controls], 1)
        patches = self._patches.cut(frames)
        if self._controls:
            patches = torch.cat([patches, controls[:, None, None].expand(-1, *self._patches.grid, -1)], -1)
        return patches.permute(0, 3, 1, 2)


class PatchReadout(AffineMap):
    """The map from the lowest activity at each place to the output for its patch."""

    def __init__(self, patches: Patches, width: int, outputs: int) -> None:
        super().__init__(width, patches.values * outputs)
        self._patches, self._outputs = patches, outputs

    def forward(self, activity: Tensor) -> Tensor:
        return self._patches.join(super().forward(activity))

    def start_at(self, output: Tensor) -> None:
        super().start_at(self._patches.cut(output, self._outputs)[:, 0, 0])

    def input_grad(self, activity: Tensor, error: Tensor) -> Tensor:
        return super().input_grad(activity, self._patches.cut(error, self._outputs))

    def gradients_from(self, grad: Tensor, activity: Tensor) -> Gradients:
        return super().gradients_from(self._patches.cut(grad, self._outputs), activity)


class PatchBlock(GatedBlock):
    """The built-in layer for pictures: a `GatedBlock` whose units first sum their own kind at the places around them.

    Its gates see 5 x 5 places, and its MLP 3 x 3.

    Args:
        width: The number of units at each place.
        expansion: How many times as many the MLP has.
    """

    def __init__(self, width: int, expansion: int = 2) -> None:
        super().__init__(width, expansion)
        self.wide, self.near = Depthwise(width, _GATE_SIDE), Depthwise(width, _MLP_SIDE)

    def normalize(self, above: Tensor) -> Tensor:
        return layer_norm(_around(self.wide, above))

    def normalize_for_mlp(self, mixed: Tensor) -> Tensor:
        return layer_norm(_around(self.near, mixed))


def _around(convolution: nn.Conv2d, activity: Tensor) -> Tensor:
    summed: Tensor = convolution(activity.permute(0, 3, 1, 2))
    return summed.permute(0, 2, 3, 1).to(activity.dtype)
