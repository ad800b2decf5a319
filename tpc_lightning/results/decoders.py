"""Decoding a number, an angle or a label from any features, with every choice made within the fitted frames."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.utils import get_tags

from tpc_lightning.base.errors import InputError
from tpc_lightning.baselines.regression import smoothed_over_gaps
from tpc_lightning.reading.binning import wrapped

from .folds import Fold

# The deviations, in frames, of the Gaussians by which features may be smoothed.
_WIDTHS = (0, 1, 2, 4, 8, 16, 32)
# Ridges, as shares of the features' summed squares for each feature; and neighbours, as shares of the fitted frames.
_RIDGES, _NEIGHBOURS = (1e-3, 0.3), (0.002, 0.01)
# The most frames to fit to: in the end, and while choosing. A choice is scored on every fourth of twelve blocks.
_MOST_FITTED, _MOST_CHOSEN_ON, _BLOCKS = 20_000, 3000, 12


class Target(NamedTuple):
    """What is decoded: (frames, values), with the period of an angle, or as the numbers of labels."""

    values: np.ndarray
    period: float | None = None
    are_labels: bool = False

    @property
    def encoded(self) -> np.ndarray:
        """What an estimator is fitted to. An angle is its cosine and its sine."""
        if self.period:
            return np.concatenate([wave(math.tau / self.period * self.values) for wave in (np.cos, np.sin)], 1)
        if self.are_labels:
            return np.unique(self.values[:, 0], return_inverse=True)[1]
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values

    def decoded(self, outputs: np.ndarray) -> np.ndarray:
        """Undo `encoded`."""
        if self.period:
            return wrapped(
                np.arctan2(outputs[:, 1:], outputs[:, :1]) * self.period / math.tau, self.period, self.values
            )
        return (np.unique(self.values)[outputs] if self.are_labels else outputs).reshape(len(outputs), -1)

    def error(self, decoded: np.ndarray, frames: np.ndarray) -> float:
        """Return the share of wrong labels, or the median distance. That of radians is in degrees."""
        missed = decoded - self.values[frames]
        if self.are_labels:
            return float((missed != 0).mean())
        if self.period:
            missed = ((missed + self.period / 2) % self.period - self.period / 2) * self.unit
        return float(np.median(np.linalg.norm(missed, axis=1)))

    @property
    def unit(self) -> float:
        """What an angle is multiplied by to report it."""
        return 360 / math.tau if self.period == math.tau else 1.0

    def constant_guess(self, fold: Fold) -> np.ndarray:
        """Return the commonest label, the mean angle or the median of the fitted frames, for each scored one."""
        fitted = self.encoded[fold.fitted]
        usual = np.bincount(fitted).argmax() if self.are_labels else (np.mean if self.period else np.median)(fitted, 0)
        return self.decoded(np.repeat(np.asarray(usual)[None], len(fold.scored), 0))


def decoded_by_fold(
    features: Sequence[np.ndarray], target: Target, folds: Sequence[Fold], decoder: Any = None
) -> list[np.ndarray]:
    """Return what is decoded at each fold's scored frames, from each sequence's (time, features).

    Each fold chooses how far to smooth and, unless a `decoder` is given, between ridges and nearest neighbours.
    """
    wanted, best = target.encoded, [(math.inf, 0, 0)] * len(folds)
    for width in _WIDTHS:
        smoothed = _prepared(features, width)
        for number, (fitted, scored) in enumerate(map(_within, folds)):
            for at, estimator in enumerate(_candidates(decoder, target, smoothed[fitted])):
                outputs = estimator.fit(smoothed[fitted], wanted[fitted]).predict(smoothed[scored])
                best[number] = min(best[number], (target.error(target.decoded(outputs), scored), width, at))
    results = {}
    for width in {width for _, width, _ in best}:
        smoothed = _prepared(features, width)
        for number, at in ((number, at) for number, (_, own, at) in enumerate(best) if own == width):
            fitted = folds[number].fitted if decoder else _thinned(folds[number].fitted, _MOST_FITTED)
            estimator = _candidates(decoder, target, smoothed[fitted])[at].fit(smoothed[fitted], wanted[fitted])
            results[number] = target.decoded(estimator.predict(smoothed[folds[number].scored]))
    return [results[number] for number in range(len(folds))]


def _prepared(features: Sequence[np.ndarray], width: int) -> np.ndarray:
    """Smooth and join the sequences. Rates and shares become their roots, and other values z-scores."""
    values = np.concatenate([smoothed_over_gaps(one, width) for one in features])
    counts = (~np.isnan(values)).sum(0).clip(1)
    is_signed = bool((values < 0).any())
    values = values if is_signed else np.sqrt(values)
    values = np.nan_to_num(values - (np.nansum(values, 0, float) / counts).astype(values.dtype))
    return np.asarray(values / np.where((spread := values.std(0)) > 0, spread, 1) if is_signed else values)


def _candidates(decoder: Any, target: Target, fitted: np.ndarray) -> list[Any]:
    if decoder is not None:
        if is_classifier(decoder) != target.are_labels:
            wanted = "labels; give a classifier" if target.are_labels else "numbers; give a regressor, or set labels"
            raise InputError(f"{type(decoder).__name__} cannot decode {wanted}.")
        is_several = target.encoded.ndim > 1 and not get_tags(decoder).target_tags.multi_output
        return [MultiOutputRegressor(clone(decoder)) if is_several else clone(decoder)]
    ridge, nearest = (RidgeClassifier, KNeighborsClassifier) if target.are_labels else (Ridge, KNeighborsRegressor)
    squares = float(np.square(fitted).mean(1).sum()) or 1.0
    ridges = [ridge(share * squares) for share in _RIDGES]
    return ridges + [nearest(math.ceil(share * len(fitted)), algorithm="brute") for share in _NEIGHBOURS]


def _within(fold: Fold) -> Fold:
    """Split a fold's fitted frames into those to fit to and those to score while choosing."""
    is_scored = np.arange(len(fold.fitted)) * _BLOCKS // len(fold.fitted) % 4 == 1
    return Fold(
        _thinned(fold.fitted[~is_scored], _MOST_CHOSEN_ON), _thinned(fold.fitted[is_scored], _MOST_CHOSEN_ON // 3)
    )


def _thinned(frames: np.ndarray, most: int) -> np.ndarray:
    return frames[:: math.ceil(len(frames) / most)]
