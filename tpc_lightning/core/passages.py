"""Recognizing a passage of frames, at any offset in any sequence, by hashes of its values.

A passage is as long as it must be for no other data to have it by chance: 2 pictures, 8 frames of measurements, or 64
changes of a symbol. What comes twice within a sequence, as silence or a cycle does, repeats by nature and is none.
"""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .linalg import blocks

# A passage's frames weigh this much together, and it has 2, 4, 8, ... of them, up to the most.
_WEIGHT, _MOST_FRAMES = 64, 2048
# A frame weighs by what tells it from all others: nothing; the frame before; its own value; several measured
# values; or many values.
_COMMON, _RARE_STEP, _RARE_FRAME, _RECORD, _PICTURE = 1, 4, 8, 16, 32
_SEVERAL_VALUES, _MANY_VALUES = 4, 16
# Of more passages than this, an even sample is kept, so that only a longer run of frames is sure to be known.
_MOST_KEPT = 2**15
_ODD = np.uint64(0x9E3779B97F4A7C15)


def passages_of(sequences: Iterable[Tensor]) -> Tensor:
    """Return the sorted hashes of the passages of some (time, *frame) sequences, and of each as a whole."""
    hashed = [_Frames(one) for one in sequences if len(one)]
    if not hashed:
        return torch.zeros(0, dtype=torch.int64)
    frames, ends = np.concatenate([one.hashes for one in hashed]), np.cumsum([len(one.hashes) for one in hashed])
    owners = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    totals = np.r_[0, _weights(frames, owners, hashed).cumsum()]
    needed = totals.searchsorted(totals[:-1] + _WEIGHT) - (starts := np.arange(len(frames)))
    found = np.zeros(len(frames), np.uint64)
    for size, hashes in _windows(frames):
        within = starts[: len(hashes)] + size <= ends[owners[: len(hashes)]]
        own = np.flatnonzero(within & (size // 2 < needed[: len(hashes)]) & (needed[: len(hashes)] <= size))
        own = own[totals[own + size] - totals[own] >= _WEIGHT]
        own = own[_are_unique(_mix(hashes[own], owners[own].astype(np.uint64)))]
        found[own] = hashes[own]
    found = _without_shared_parts(found[found != 0], owners[found != 0])
    wholes = np.array([one.whole for one in hashed], np.uint64)
    return torch.from_numpy(np.unique(np.r_[found[:: len(found) // _MOST_KEPT + 1], wholes].view(np.int64)))


def has_passage(known: Tensor, sequence: Tensor, start: int = 0, as_a_whole: bool = False) -> bool:
    """Tell whether a sequence has a known passage from the frame `start` on, or is known `as_a_whole`."""
    if not len(known):
        return False
    frames = _Frames(sequence)
    for _, hashes in _windows(frames.hashes):
        if (found := _are_known(known, hashes[start:])).any() and (found & _are_unique(hashes)[start:]).any():
            return True
    return as_a_whole and bool(_are_known(known, frames.whole))


def known_frames(known: Tensor, sequence: Tensor) -> Tensor:
    """Mark the frames of a sequence that lie within known passages, or in a short stretch between two."""
    hashed, marks = _Frames(sequence), np.zeros(len(sequence) + 1, int)
    if _are_known(known, hashed.whole):
        return torch.ones(len(sequence), dtype=torch.bool)
    for size, hashes in _windows(hashed.hashes):
        starts = np.flatnonzero(_are_known(known, hashes))
        np.add.at(marks, np.r_[starts, starts + size], np.repeat([1, -1], len(starts)))
    is_known = marks.cumsum()[:-1] > 0
    places = np.r_[-1, np.flatnonzero(is_known)]
    for before in np.flatnonzero((np.diff(places) > 1) & (np.diff(places) <= _WEIGHT)):  # only a sample is kept
        is_known[places[before] + 1 : places[before + 1]] = True
    return torch.from_numpy(is_known)


def joined(*known: Tensor | None) -> Tensor:
    """Return the sorted union of these sets of passage hashes."""
    return torch.cat([torch.zeros(0, dtype=torch.int64), *(one.cpu() for one in known if one is not None)]).unique()


class _Frames:
    """A sequence's frames as hashes. Values count as float32, in which most memories hold them."""

    def __init__(self, sequence: Tensor) -> None:
        rows, parts, changes = sequence.detach().reshape(len(sequence), -1), [], []
        self.is_binary, self.is_measured = True, False
        for part in blocks(*rows.shape):
            first = max(part.start - 1, 0)
            values = (rows[first : part.stop].float().cpu().nan_to_num(torch.finfo().min) + 0.0).numpy()
            self.is_binary = self.is_binary and bool(np.isin(abs(values), [0, 1, torch.finfo().max]).all())
            self.is_measured = self.is_measured or bool((values % 1).any())
            bits = values.view(np.uint32)
            parts.append(((bits ^ (bits >> 16)).astype(np.uint64) @ _factors(rows.shape[1]))[part.start - first :])
            changed = (values[1:] != values[:-1]).sum(1)
            changes.append(changed if part.start else np.r_[changed[:1] if len(changed) else 0, changed])
        self.hashes, self.changes = _mix(np.concatenate(parts), np.uint64(rows.shape[1])), np.concatenate(changes)
        self.whole = _mix(self.hashes, np.arange(len(rows), dtype=np.uint64)).sum()


def _weights(frames: np.ndarray, owners: np.ndarray, hashed: list[_Frames]) -> np.ndarray:
    """Return each frame's weight in a passage, which is higher the better the frame identifies its recording.

    A frame is rare if the same frames always lead to it. A copy of a recording thus leaves its frames rare.
    """
    goes_on = np.diff(owners, prepend=-1) == 0
    steps = _mix(frames, np.roll(frames, 1))
    is_rare = _has_one_past(frames, steps, goes_on)
    has_rare_step = _has_one_past(steps, _mix(steps, np.roll(frames, 2)), goes_on & np.roll(goes_on, 1))
    changes, is_binary = np.concatenate([one.changes for one in hashed]), np.array([one.is_binary for one in hashed])
    is_record = is_rare & (changes >= _SEVERAL_VALUES) & np.array([one.is_measured for one in hashed])[owners]
    kinds = [changes == 0, is_rare & (changes >= _MANY_VALUES), is_binary[owners], is_record, is_rare, has_rare_step]
    return np.select(kinds, [0, _PICTURE, _COMMON, _RECORD, _RARE_FRAME, _RARE_STEP], _COMMON)


def _without_shared_parts(passages: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Drop the passages, such as a title, that are shared by sequences which differ elsewhere.

    Copies of one recording never go their own ways, so their passages stay.
    """
    is_own, places = _are_unique(passages), np.arange(len(passages))
    own_before = np.r_[0, is_own.cumsum()]
    starts, ends = owners.searchsorted(owners), owners.searchsorted(owners, "right")
    for has_own in own_before[places] > own_before[starts], own_before[ends] > own_before[places]:
        parting = passages[has_own & ~is_own]
        passages = np.where(np.isin(passages, parting[~_are_unique(parting)]), np.uint64(0), passages)
    return np.asarray(passages[passages != 0])


def _has_one_past(hashes: np.ndarray, with_past: np.ndarray, has_past: np.ndarray) -> np.ndarray:
    firsts = hashes[has_past][np.unique(with_past[has_past], return_index=True)[1]]
    return np.isin(hashes, firsts[~_are_unique(firsts)], invert=True)


def _windows(hashes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each window size 2, 4, 8, ..., with the hash of that many frames from each frame on."""
    size = 1
    while size < _MOST_FRAMES and len(hashes) > size:
        hashes, size = _mix(hashes[:-size], hashes[size:]), 2 * size
        yield size, hashes


def _are_known(known: Tensor, hashes: np.ndarray) -> np.ndarray:
    ordered, signed = known.cpu().numpy(), hashes.view(np.int64)
    if not len(ordered):
        return np.zeros(signed.shape, bool)
    return np.asarray(ordered[ordered.searchsorted(signed).clip(max=len(ordered) - 1)] == signed)


def _are_unique(hashes: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    return np.asarray(counts[places] == 1)


def _mix(first: np.ndarray, second: np.ndarray | np.uint64) -> np.ndarray:
    """Combine two hashes into one, elementwise. Checkpoints hold the results, so this must never change."""
    mixed = (first * _ODD + second + _ODD) * _ODD
    mixed ^= mixed >> 29
    mixed *= _ODD
    return np.asarray(mixed ^ (mixed >> 32))


@cache
def _factors(count: int) -> np.ndarray:
    return _mix(np.arange(count, dtype=np.uint64), _ODD * np.ones(1, np.uint64)) | np.uint64(1)
