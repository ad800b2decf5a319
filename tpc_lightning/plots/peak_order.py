"""Sorting units by when they peak, on one half of the data, to be shown on the other.

Sorted by their own peaks, even noise makes a diagonal. So the half that is shown has no part in the order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count

from .states import joined

_FEWEST_FRAMES = 8
# Each unit that is tried as the reference costs a Fourier transform of the whole half.
_MOST_REFERENCES, _NUMBERS_TRANSFORMED = 128, 2**25
# Multiples of a period correlate about as well as the period, so the first lag with this share of the best is taken.
_NEARLY_BEST = 0.7


class PeakOrder(NamedTuple):
    """Units in the order of their peaks, and their course in the other half of the data.

    Attributes:
        units: The earliest first. Those that are constant in the ordering half are left out.
        profiles: (time or lag, units), in that order: the other half's mean z-scores, or its correlations.
        reference: In one recording, the unit from which lags count. Lag 0 is at the middle of the profiles.
    """

    units: Tensor
    profiles: Tensor
    reference: int | None = None


def order_by_trials(trials: Sequence[Tensor]) -> PeakOrder:
    """Order units by their peaks in the mean of the even trials, and show the mean of the odd ones.

    The trials are aligned at their starts.
    """
    halves = trials[::2], trials[1::2]
    # Where only a few trials go on, the mean is noisier, and would have all the peaks.
    length = min(sorted(map(len, half))[len(half) // 2] for half in halves)
    if length < 2:
        raise InputError("Most sequences have fewer than 2 frames to sort by; lower skip, or trace longer ones.")
    means = []
    for half in halves:
        sums, counts = torch.zeros(length, trials[0].shape[1], dtype=torch.float64), torch.zeros(length, 1)
        for trial in half:
            sums[: len(trial)] += joined([trial[:length]])
            counts[: len(trial)] += 1
        means.append(sums / counts)
    units = _varying(means[0])
    return _ordered(units, means[0][:, units], z_scores(means[1][:, units]))


def order_by_lags(first: Tensor, second: Tensor, window: int | None = None) -> PeakOrder:
    """Order units by the lag at which each correlates most with a reference unit, within a window about lag 0.

    A unit peaks once in each repeat of a sequence, so its highest peak in a recording would fall in any of them. Its
    lag behind another unit is the same in all, however they are spaced. The `first` half alone chooses the order, the
    window, and the reference, which is the unit that predicts the others best.
    """
    if len(first) < _FEWEST_FRAMES:
        raise InputError(
            f"Half of the recording has {len(first)} frames, too few to find an order in; "
            f"trace at least {2 * _FEWEST_FRAMES} after those that are skipped, or several trials."
        )
    if window is not None and check_count("window", window, 2) > len(first):
        raise InputError(f"window is {window}, but half of the recording has {len(first)} frames; lower it.")
    units = _varying(first := joined([first]))
    ordering, held_out = (_Correlations(z_scores(half[:, units])) for half in (first, joined([second])))
    window = window or _period(ordering.with_themselves()[: len(first) // 2])
    lags = torch.arange(window) - window // 2
    tried = min(len(units), _MOST_REFERENCES, max(4, _NUMBERS_TRANSFORMED // first.numel()))
    candidates = torch.linspace(0, len(units) - 1, tried).round().long().tolist()
    reference = max(candidates, key=lambda unit: float(ordering.with_unit(unit)[lags].amax(0).square().sum()))
    found = _ordered(units, ordering.with_unit(reference)[lags], held_out.with_unit(reference)[lags])
    return found._replace(reference=int(units[reference]))


def z_scores(activity: Tensor) -> Tensor:
    """Return the z-scores of (time, units) activity, for each unit over time. A constant unit's are 0."""
    return ((activity - activity.mean(0)) / activity.std(0, correction=0)).where(_varies(activity), 0)


class _Correlations:
    """The cross-correlations of (time, units) z-scores, as (lags, units). A negative lag is indexed from the end."""

    def __init__(self, scores: Tensor) -> None:
        self._frames = len(scores)
        self._spectra = torch.fft.rfft(scores, 2 * len(scores), dim=0)  # padded, so that the ends do not meet

    def with_unit(self, unit: int) -> Tensor:
        return self._by_lag(self._spectra * self._spectra[:, unit, None].conj())

    def with_themselves(self) -> Tensor:
        """Return the units' mean autocorrelation, by lag."""
        return self._by_lag(self._spectra.abs().square().mean(1))

    def _by_lag(self, products: Tensor) -> Tensor:
        return torch.fft.irfft(products, 2 * self._frames, dim=0) / self._frames


def _period(autocorrelation: Tensor) -> int:
    """Return the lag at which the activity first comes back, or the number of lags if it never does."""
    gone = (autocorrelation <= 0).int().argmax()
    later = autocorrelation.where(torch.arange(len(autocorrelation)) >= gone, 0)
    if not gone or later.max() <= 0:
        return len(autocorrelation)
    lag = int((later >= _NEARLY_BEST * later.max()).int().argmax())
    while lag + 1 < len(later) and later[lag + 1] > later[lag]:
        lag += 1
    return lag


def _varies(activity: Tensor) -> Tensor:
    return activity.amax(0) > activity.amin(0)


def _varying(activity: Tensor) -> Tensor:
    if not len(units := _varies(activity).nonzero()[:, 0]):
        raise InputError("No unit's activity changes, so there is nothing to sort; check the layer and the data.")
    return units


def _ordered(units: Tensor, ordering: Tensor, held_out: Tensor) -> PeakOrder:
    order = ordering.argmax(0).argsort(stable=True)
    return PeakOrder(units[order], held_out[:, order])
