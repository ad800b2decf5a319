"""The base of the memories that are sensitive to the size of their controls."""

from dataclasses import replace

import torch
from torch import Tensor

from .batches import Batch
from .memory import Memory


class ControlledMemory(Memory):
    """A memory that standardizes its controls, once it has been told their mean and deviation."""

    control_offset: Tensor
    control_scale: Tensor

    def standardize_controls(self, mean: Tensor, deviation: Tensor) -> None:
        self.control_offset = mean.flatten().to(self.offset)
        self.control_scale = torch.where(deviation > 0, deviation, 1.0).flatten().to(self.offset)

    def encode(self, batch: Batch) -> Batch:
        if batch.controls is not None:
            scaled = (batch.controls.frames - self.control_offset) / self.control_scale
            batch = replace(batch, controls=replace(batch.controls, frames=scaled))
        return super().encode(batch)

    def _make_control_units(self) -> None:
        if self.control_width:
            self.register_buffer("control_offset", torch.zeros(self.control_width))
            self.register_buffer("control_scale", torch.ones(self.control_width))
