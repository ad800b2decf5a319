"""The baseline of co-smoothing: a regression of the hidden channels on the others, smoothed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from .spike_counts import poisson_loss, poisson_regression

_WIDTHS, _PENALTIES = (0, 1, 2, 4, 8, 16, 32), (0.3, 0.03, 0.003, 3e-4)
# It learns at most this many of the last frames, and chooses its settings on the last share of those.
_MOST_FRAMES, _CHOOSING_SHARE = 20_000, 0.2


class SmoothedRegression:
    """A regression, Poisson or linear, whose smoothing and ridge are chosen within the learned frames.

    For counts it also chooses between the smoothed counts and their roots.
    """

    def __init__(self, learned: Sequence[Tensor], hidden: Tensor, are_counts: bool) -> None:
        """Fit to recordings of (time, channels), with NaN in their gaps. `hidden` marks the channels to predict."""
        recordings = [one[-max(_MOST_FRAMES // len(learned), 100) :].cpu().double() for one in learned]
        self._hidden, self._are_counts = hidden.cpu(), are_counts
        targets = torch.cat([one[:, self._hidden] for one in recordings])
        self._mean = targets.nanmean(0).nan_to_num()
        early = torch.arange(len(targets)) < (1 - _CHOOSING_SHARE) * len(targets)
        tried: list[tuple[Any, ...]] = []
        for roots in {False, are_counts}:
            losses: list[float] = []
            for width in _WIDTHS:
                features, weights, own = self._standardized(recordings, width, roots), None, []
                for penalty in _PENALTIES:
                    weights = self._fit(features[early], targets[early], penalty, weights)
                    own.append((self._loss(features[~early] @ weights, targets[~early]), width, roots, penalty))
                    if own[-1] > min(own):
                        break
                tried, losses = tried + own, [*losses, min(own)[0]]
                if len(losses) - losses.index(min(losses)) > 2:
                    break
        _, self._width, self._roots, penalty = min(tried)
        self._weights = self._fit(self._standardized(recordings, self._width, self._roots), targets, penalty, None)

    def __call__(self, recording: Tensor) -> Tensor:
        """Predict the hidden channels of (time, channels) from the others."""
        outputs = self._with_ones(self._features([recording.cpu().double()], self._width, self._roots)) @ self._weights
        return outputs.exp() if self._are_counts else outputs + self._mean

    def _features(self, recordings: Sequence[Tensor], width: int, roots: bool) -> Tensor:
        values = torch.cat(
            [torch.from_numpy(smoothed_over_gaps(one[:, ~self._hidden].numpy(), width)) for one in recordings]
        )
        return values.sqrt() if roots else values

    def _standardized(self, recordings: Sequence[Tensor], width: int, roots: bool) -> Tensor:
        """Return the features of the learned frames, and keep their mean and deviation for later ones."""
        values = self._features(recordings, width, roots)
        self._centre = values.nanmean(0).nan_to_num()
        variances = (values - self._centre).square().nanmean(0).nan_to_num()
        variances = variances.mean() if self._are_counts else variances  # or a rare spike would count hugely
        self._spread = variances.sqrt().where(variances > 0, 1)
        return self._with_ones(values)

    def _with_ones(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(((values - self._centre) / self._spread).nan_to_num(), (0, 1), value=1).float()

    def _fit(self, features: Tensor, targets: Tensor, penalty: float, start: Tensor | None) -> Tensor:
        if not self._are_counts:
            squares = features.T @ features + penalty * len(features) * torch.eye(features.shape[1]).to(features)
            return torch.linalg.solve(squares, features.T @ (targets - self._mean).nan_to_num().float())
        if start is None:
            start = features.new_zeros(features.shape[1], targets.shape[1])
            start[-1] = self._mean.clamp_min(1e-6).log()
        return poisson_regression(features, targets.float(), penalty, start)

    def _loss(self, outputs: Tensor, targets: Tensor) -> float:
        return float(
            poisson_loss(outputs, targets) if self._are_counts else (outputs + self._mean - targets).square().nansum()
        )


def smoothed_over_gaps(values: np.ndarray, width: float) -> np.ndarray:
    """Smooth (time, features) by a Gaussian of this deviation. Gaps take their neighbours' values, or else stay."""
    if not width:
        return values
    if not (gaps := np.isnan(values)).any():
        return np.asarray(gaussian_filter1d(values, width, 0))
    sums, weights = (gaussian_filter1d(one, width, 0) for one in (np.nan_to_num(values), (~gaps).astype(values.dtype)))
    return np.asarray(sums / np.where(weights > 0, weights, np.nan))
