"""The baseline for text: an n-gram model with modified Kneser-Ney smoothing (Chen and Goodman, 1999).

It keeps no table. All that is counted for a context lies at places that follow the same two characters. So the places
are dealt into groups by those two, and each group is counted, and scored, on its own. Each group has its own discounts.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[Any]
Floats = NDArray[np.float64]
#: The longest n-gram that is tried, and the most characters that are counted: the last ones of a longer text.
HIGHEST_ORDER, MOST_COUNTED = 14, 2**24
# About how many places a group has, and how many are looked at in one go to find them.
_GROUP, _BLOCK = 2**17, 2**18
_USUAL_DISCOUNTS = np.array([0, 0.5, 1.0, 1.5])


def bits_by_order(learned: Integers, texts: Sequence[Integers], symbols: int) -> Floats:
    """Score texts by the models of each order from 3 up to the highest.

    Args:
        learned: The text that is counted, as integers from 0 to below `symbols`.
        texts: Those that are scored, each from its second character on.
        symbols: How many there are. One that was never counted still has a probability.

    Returns:
        The mean bits a character, (texts, orders).
    """
    learned, totals = learned[-MOST_COUNTED:], np.zeros((len(texts), HIGHEST_ORDER - 2))
    groups, short = -(-len(learned) // _GROUP), _ShortContexts(learned, symbols)
    for group in range(groups):
        places = [_places_in(text, group, groups) for text in (learned, *texts)]
        places[1:] = [own[own > 0] for own in places[1:]]
        counted, sources = len(places[0]), np.repeat(np.arange(len(texts)), list(map(len, places[1:])))

        def back(distance: int, places: list[Integers] = places) -> Integers:
            each = zip((learned, *texts), places, strict=True)
            return np.concatenate([_before(text, own, distance, symbols) for text, own in each])

        following, last = back(0), back(1)
        lower = short.probability(last[counted:], following[counted:])
        grams = _Grams.of(_numbered(last * (symbols + 1) + back(2)), following, symbols)
        for order in range(3, HIGHEST_ORDER + 1):
            highest = grams.smoothed(grams.grams[:counted], counted, lower)
            totals[:, order - 3] -= np.bincount(sources, np.log2(highest), len(texts))
            # Below the highest order, an n-gram counts once for each character that has come before it.
            longer = _Grams.of(_numbered(grams.contexts * (symbols + 1) + back(order)), following, symbols)
            shortened = np.full(len(following), -1)
            shortened[longer.grams[:counted]] = grams.grams[:counted]
            grams, lower = longer, grams.smoothed(shortened[shortened >= 0], counted, lower)
    return totals / np.array([[len(text) - 1] for text in texts])


class _Grams(NamedTuple):
    """For each place, a number for its context, and one for that together with the character at the place."""

    contexts: Integers
    grams: Integers

    @classmethod
    def of(cls, contexts: Integers, following: Integers, symbols: int) -> "_Grams":
        return cls(contexts, _numbered(contexts * symbols + following))

    def smoothed(self, occurrences: Integers, start: int, lower: Floats) -> Floats:
        """Return the probability at each place from `start` on, given n-grams' occurrences and the order below."""
        size = len(self.grams)
        counts, owners = np.bincount(occurrences, minlength=size), np.zeros(size, np.int64)
        owners[self.grams] = self.contexts
        discounts = _discounts(counts)[np.minimum(counts, 3)]
        contexts, grams = self.contexts[start:], self.grams[start:]
        total, spare = (np.bincount(owners, one, size)[contexts] for one in (counts, discounts))
        return np.where(total > 0, (counts[grams] - discounts[grams] + spare * lower) / np.maximum(total, 1), lower)


class _ShortContexts:
    """The orders 1 and 2, which need only the different trigrams of the text."""

    def __init__(self, learned: Integers, symbols: int) -> None:
        trigrams = np.zeros(0, np.int64)
        for places in _blocks(len(learned)):
            first, second, third = (_before(learned, places, back, symbols) for back in (2, 1, 0))
            trigrams = np.union1d(trigrams, (first * (symbols + 1) + second) * symbols + third)
        self._bigrams, self._symbols = trigrams % ((symbols + 1) * symbols), symbols

    def probability(self, last: Integers, following: Integers) -> Floats:
        symbols, lower = self._symbols, np.full(len(last), 1 / self._symbols)
        for counted, asked in (
            (np.unique(self._bigrams) % symbols, following),
            (self._bigrams, last * symbols + following),
        ):
            both = np.concatenate([counted, asked])
            grams = _Grams(_numbered(both // symbols), _numbered(both))
            lower = grams.smoothed(grams.grams[: len(counted)], len(counted), lower)
        return lower


def _discounts(counts: Integers) -> Floats:
    """Return what is taken off a count of 0, 1, 2, and 3 or more. Too few counts get the usual values."""
    _, *often = np.bincount(np.minimum(counts, 5), minlength=6)[:5]
    if not all(often):
        return _USUAL_DISCOUNTS
    share = often[0] / (often[0] + 2 * often[1])
    found = np.array([0, *(count - (count + 1) * share * often[count] / often[count - 1] for count in (1, 2, 3))])
    return found if (found[1:] > 0).all() else _USUAL_DISCOUNTS


def _places_in(text: Integers, group: int, groups: int) -> Integers:
    found = []
    for start in range(0, len(text), _BLOCK):
        block = np.pad(text[max(start - 2, 0) : start + _BLOCK], (max(2 - start, 0), 0)).astype(np.uint32)
        mixed = (block[:-2] * np.uint32(40_503) + block[1:-1]) * np.uint32(2_654_435_761) >> 16
        found.append(start + np.flatnonzero(mixed * np.uint32(groups) >> 16 == group))
    return np.concatenate(found)


def _before(text: Integers, places: Integers, distance: int, nothing: int) -> Integers:
    """Return the character at a distance before each place, or `nothing` before the start."""
    return np.where(places >= distance, text[np.maximum(places - distance, 0)].astype(np.int64), nothing)


def _numbered(keys: Integers) -> Integers:
    """Replace keys by numbers from 0, which are equal where the keys are."""
    return np.unique(keys, return_inverse=True)[1]


def _blocks(length: int) -> Iterator[Integers]:
    return (np.arange(start, min(start + _BLOCK, length)) for start in range(0, length, _BLOCK))
