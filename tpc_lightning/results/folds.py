"""The folds of a decoding: which frames a decoder is fitted to, and on which others it is scored."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from tpc_lightning.base.errors import InputError, check_count

_FIT, _TEST = 0, 2
# Frames that are fewer than this apart look alike. So a fold needs runs or margins of this length.
_SHORTEST_RUN = 5


class Fold(NamedTuple):
    """The numbers of the frames to fit to, and of those to score."""

    fitted: np.ndarray
    scored: np.ndarray


def folds_of(given: Any, lengths: list[int], is_usable: np.ndarray) -> list[Fold]:
    """Make and check the folds that `decode` is asked for. Frames that are not usable are in none."""
    usable, frames = np.flatnonzero(is_usable), len(is_usable)
    if isinstance(given, Integral):
        pairs = _in_blocks(check_count("folds", given, 2), lengths, usable)
    elif hasattr(given, "split") and hasattr(given, "get_n_splits"):
        try:
            pairs = list(given.split(np.arange(frames)))
        except (TypeError, ValueError) as error:
            raise InputError(f"{given} needs more than the frames; give the pairs that its split makes.") from error
    elif isinstance(given, Iterator) or _are_pairs(given):
        pairs = list(given)
    else:
        pairs = _by_numbers(np.asarray(given, float), frames)
    try:
        folds = [Fold(*(np.intersect1d(np.arange(frames)[np.asarray(one)], usable) for one in pair)) for pair in pairs]
    except IndexError:
        raise InputError(
            f"A fold names other frames than the {frames:,} there are; give their numbers from 0."
        ) from None
    for number, (fitted, scored) in enumerate(folds):
        if len(shared := np.intersect1d(fitted, scored)):
            raise InputError(f"Fold {number} both fits to and scores frame {shared[0]}; keep the two apart.")
    if not (folds := [fold for fold in folds if len(fold.scored)]) or min(len(fold.fitted) for fold in folds) < 12:
        raise InputError("A fold has too few frames with a value of the covariate; give more frames, or fewer folds.")
    if any(_is_mixed(fold, lengths) for fold in folds):
        raise InputError(
            "These folds are shuffled or too short: the scored frames lie among fitted ones, which look alike, so "
            "every error would be too low; give fewer and longer blocks of time, or whole sequences."
        )
    return folds


def _is_mixed(fold: Fold, lengths: list[int]) -> bool:
    """Tell whether scored and fitted frames take turns in short runs, with little time and no end between them."""
    frames = np.union1d(*fold)
    are_near = (np.diff(frames) < _SHORTEST_RUN) & (np.diff(_sequence_of(lengths)[frames]) == 0)
    borders = (are_near & np.diff(np.isin(frames, fold.scored))).sum()
    return bool(_SHORTEST_RUN * borders > 2 * min(map(len, fold)))


def _sequence_of(lengths: list[int]) -> np.ndarray:
    return np.repeat(np.arange(len(lengths)), lengths)


def _are_pairs(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(one, list | tuple) and len(one) == 2 for one in given)


def _in_blocks(count: int, lengths: list[int], usable: np.ndarray) -> list[Any]:
    """Cut time into blocks, between sequences if there are enough of them."""
    sequences = _sequence_of(lengths)[usable]
    if len(present := np.unique(sequences)) >= count:
        blocks = [usable[np.isin(sequences, own)] for own in np.array_split(present, count)]
    else:
        blocks = np.array_split(usable, count)
    return [(np.setdiff1d(usable, block), block) for block in blocks]


def _by_numbers(numbers: np.ndarray, frames: int) -> list[Any]:
    """Take a fold's number for each frame, or for each fold a row of 0 to fit, 1 to leave out and 2 to score."""
    numbers = numbers.squeeze()
    if numbers.shape == (frames,):
        return [((numbers >= 0) & (numbers != own), numbers == own) for own in np.unique(numbers[numbers >= 0])]
    if numbers.ndim != 2 or frames not in numbers.shape or not np.isin(numbers, [0, 1, 2]).all():
        raise InputError(
            f"folds has the shape {numbers.shape}, for {frames:,} frames; give a number of blocks, a fold's number for "
            "each frame, or a row for each fold with 0 to fit, 1 to leave out and 2 to score."
        )
    return [(row == _FIT, row == _TEST) for row in (numbers if numbers.shape[1] == frames else numbers.T)]
