"""Scoring how hexagonal a rate map is. Maps are (units, bins, bins), with NaN where the animal never was."""

import numpy as np
from scipy import ndimage, signal

_ALIKE_AT, _UNLIKE_AT = (60, 120), (30, 90, 150)
# The rings' radii, as shares of a map's side: with 20 bins, the inner is 4 and the outer ones go from 8 to 20.
_INNER, _OUTER = 0.2, np.linspace(0.4, 1, 10)
_NO_VARIANCE, _FIELD = 1e-10, 0.3


def autocorrelograms(maps: np.ndarray) -> np.ndarray:
    """Correlate each map with itself at every shift, over the bins that overlap; 0 where those are constant."""
    known = ~np.isnan(maps)
    rates = np.where(known, maps - np.nanmean(maps, (1, 2), keepdims=True), 0)
    rates /= np.abs(rates).max((1, 2), keepdims=True).clip(np.finfo(float).tiny)

    def overlap_sums(shifted: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return np.asarray(signal.fftconvolve(shifted, fixed[:, ::-1, ::-1], axes=(1, 2)))

    ones = known.astype(float)
    count = overlap_sums(ones, ones).round().clip(1)
    mean = overlap_sums(rates, ones) / count
    variance = overlap_sums(rates**2, ones) / count - mean**2
    variance = np.where(variance > _NO_VARIANCE, variance, np.inf)
    # What the fixed copy has at a shift, the shifted one has at its opposite.
    covariance = overlap_sums(rates, rates) / count - mean * mean[:, ::-1, ::-1]
    return np.asarray(covariance / np.sqrt(variance * variance[:, ::-1, ::-1]))


def grid_scores(maps: np.ndarray) -> np.ndarray:
    """Return each map's grid score, from -2 to 2, or NaN for a map that is constant.

    A ring of the autocorrelogram is correlated with its rotations. The score is the mean at 60 and 120 degrees, minus
    that at 30, 90 and 150, for the ring that gives the most.
    """
    own, bins = autocorrelograms(maps), maps.shape[-1]
    turned = np.stack([ndimage.rotate(own, angle, (1, 2), reshape=False, order=1) for angle in _ALIKE_AT + _UNLIKE_AT])
    radius, scores = np.hypot(*np.mgrid[1 - bins : bins, 1 - bins : bins]), []
    for outer in _OUTER:
        ring = (radius > _INNER * bins) & (radius <= outer * bins)
        fits = (_unit_length(own[..., ring]) * _unit_length(turned[..., ring])).sum(-1)
        scores.append(fits[: len(_ALIKE_AT)].mean(0) - fits[len(_ALIKE_AT) :].mean(0))
    return np.asarray(np.fmax.reduce(scores))


def field_counts(maps: np.ndarray) -> np.ndarray:
    """Count each map's fields: separate patches of more than one bin that rise 30% of the way from median to peak."""
    usual, highest = np.nanmedian(maps, (1, 2), keepdims=True), np.nanmax(maps, (1, 2), keepdims=True)
    patches = (ndimage.label(above, np.ones((3, 3)))[0] for above in maps > usual + _FIELD * (highest - usual))
    return np.array([(np.bincount(numbers.ravel())[1:] > 1).sum() for numbers in patches])


def _unit_length(values: np.ndarray) -> np.ndarray:
    """Centre values along the last axis, and scale them so that a dot product is a correlation."""
    centred = values - values.mean(-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    return np.asarray(centred / np.where(length > 0, length, np.nan))
