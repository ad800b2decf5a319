"""Recall metrics as sums, which are exact on uneven shares of a batch and do not hide a NaN."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.cues import SNAPS
from tpc_lightning.core.linalg import precise
from tpc_lightning.reading.pixels import channels_first, is_picture, value_range

from .similarity import WINDOW, structural_similarity

MAX_PSNR = 200.0
_CHUNK_NUMBERS = 2**18


class Scale(NamedTuple):
    """The range and the kind of a whole batch's values, so that every rank scores its share alike."""

    low: float
    high: float
    binary: bool
    gaps: bool = False
    one_hot: bool = False

    @classmethod
    def of(cls, batch: Batch, one_hot: bool = False) -> "Scale":
        """Return a batch's scale.

        With `one_hot`, a recalled frame is a distribution over symbols, of which the likeliest counts.
        """
        sequences = batch.sequences()
        low, high = value_range(sequences)
        binary = all(bool(((one == low) | (one == high) | one.isnan()).all()) for one in sequences)
        return cls(low, high, binary, batch.known is not None, one_hot)


class FrameLoss(Metric):
    """The mean of a loss over the frames that were observed."""

    full_state_update = False
    frames: Tensor
    total: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("frames", "total"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.update(torch.zeros(0), torch.zeros(0, dtype=torch.bool))  # a rank may get no sequence

    def update(self, losses: Tensor, observed: Tensor) -> None:
        self.frames += observed.sum().to(self.frames)
        self.total += precise(losses).sum().to(self.total)

    def compute(self) -> Tensor:
        return self.total / self.frames


class RecallMetrics(Metric):
    """MSE and PSNR; SSIM for pictures of at least 11 x 11; and bit error and accuracy for data with two values."""

    full_state_update = False
    frames: Tensor
    squared_error: Tensor
    relative_error: Tensor
    similarity: Tensor
    pictures: Tensor
    bit_errors: Tensor
    right_frames: Tensor
    binary_frames: Tensor

    def __init__(self, ssim: bool = True) -> None:
        super().__init__()
        self.ssim = ssim
        for name in (
            "frames",
            "squared_error",
            "relative_error",
            "similarity",
            "pictures",
            "bit_errors",
            "right_frames",
            "binary_frames",
        ):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, recalled: Tensor, truth: Tensor, scale: Scale) -> None:
        """Add the errors of recalled frames to the sums.

        Both tensors are (frames, *frame), and may be empty. NaN in the truth is a gap, which is not scored.
        """
        size, middle = scale.high - scale.low, (scale.high + scale.low) / 2
        chunk = max(1, _CHUNK_NUMBERS // truth.shape[1:].numel())
        for start in range(0, len(truth), chunk):
            got, wanted = recalled[start : start + chunk], truth[start : start + chunk]
            values: Tensor | int = truth.shape[1:].numel()
            if scale.gaps:
                seen = ~wanted.isnan().flatten(1).all(1)
                got, wanted = got[seen], wanted[seen]
                known = ~wanted.isnan()
                got, wanted, values = got.where(known, 0), wanted.where(known, 0), precise(known.flatten(1).sum(1))
            error = ((precise(got) - precise(wanted)).square().flatten(1).sum(1) / values).sum()
            self.frames += len(got)
            self.squared_error += error
            self.relative_error += error / size**2
            if scale.binary:
                chosen = SNAPS["argmax"](got.flatten(1)).view_as(got) if scale.one_hot else got
                wrong = precise((((chosen >= middle) != (wanted >= middle)) | got.isnan()).flatten(1).sum(1))
                self.bit_errors += (wrong / values).sum()
                self.right_frames += (wrong == 0).sum()
                self.binary_frames += len(got)
            if (
                self.ssim
                and not scale.gaps
                and is_picture(got.shape[1:])
                and min(channels_first(got).shape[2:]) >= WINDOW
            ):
                pair = channels_first(got).clamp(scale.low, scale.high), channels_first(wanted)
                self.similarity += precise(structural_similarity(*pair, size)).sum()
                self.pictures += len(got)

    def compute(self) -> dict[str, Tensor]:
        psnr = -10 * (self.relative_error / self.frames).clamp_min(math.pow(10, -MAX_PSNR / 10)).log10()
        values = {"mse": self.squared_error / self.frames, "psnr": psnr}
        if self.pictures:
            values["ssim"] = self.similarity / self.pictures
        if self.frames and self.binary_frames == self.frames:
            values["bit_error"] = self.bit_errors / self.frames
            values["accuracy"] = self.right_frames / self.frames
        return values
