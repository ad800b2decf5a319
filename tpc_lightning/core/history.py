"""The record of the data that a memory has seen. Checkpoints hold it, so that held-out data stays held out."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from .batches import Batch
from .linalg import blocks
from .passages import joined, passages_of

_MOST_WAITING, _MOST_WAITING_BYTES = 100, 2**24
#: For each source, the `start` and `stop` of its items, in order.
Spans = dict[str, list[list[float]]]


class Item(NamedTuple):
    """A piece of data: the pictures, clips or frames from `start` up to `stop` in a data set or a file."""

    source: str
    start: float = 0
    stop: float = 1


class History(TypedDict, total=False):
    learned: Spans
    validated: Spans
    learned_passages: Tensor  # their hashes, as `passages_of` gives them
    validated_passages: Tensor
    totals: Tensor  # of each of a frame's values, over the learned frames
    counts: Tensor  # of the frames in which each was observed
    lessons: list[str]  # a digest for each body of data in the totals
    is_incomplete: bool  # whether the memory has also learned data that is not listed
    unlisted_run: dict[str, Any]  # the config and fingerprint of a fit from before histories, which tell its items


class Record(NamedTuple):
    """A history, with batches that are added only when it is read, as listing them can take longer than learning."""

    history: History
    waiting: tuple[Batch, ...] = ()

    def with_batch(self, batch: Batch, has_learned: bool) -> "Record":
        """Return the record with a batch that is about to be learned, by a memory that `has_learned` before or not."""
        history = self.history if self.waiting else before_lesson(self.history, has_learned)
        size = sum(one.frames.nbytes for one in (*self.waiting, batch))
        if size > _MOST_WAITING_BYTES or len(self.waiting) >= _MOST_WAITING:
            return Record(history, (*self.waiting, batch)).listed()
        return Record(history, (*self.waiting, replace(batch, frames=batch.frames.detach().clone(), controls=None)))

    def listed(self) -> "Record":
        history = self.history
        for sequences in (batch.sequences() for batch in self.waiting):
            history = with_passages(with_lesson(history, sequences), passages_of(sequences))
        return Record(history)


def with_lesson(history: History, sequences: Iterable[Tensor]) -> History:
    """Return the history with these (time, *frame) sequences added to its mean frame. Repeated data counts once."""
    totals = counts = torch.zeros((), dtype=torch.float64)
    for sequence in sequences:
        for part in blocks(len(sequence), sequence.shape[1:].numel()):
            rows = sequence[part].flatten(1).cpu().double()
            totals, counts = totals + rows.nansum(0), counts + (~rows.isnan()).sum(0)
    lesson = hashlib.sha256(torch.stack([totals, counts]).float().numpy().tobytes()).hexdigest()[:16]
    if lesson in (lessons := history.get("lessons", [])):
        return history
    totals, counts = totals + history.get("totals", 0), counts + history.get("counts", 0)
    return history | History(totals=totals, counts=counts, lessons=[*lessons, lesson])


def with_passages(history: History, passages: Tensor, validated: bool = False) -> History:
    """Return the history with these passages of frames, as learned or as validated on."""
    if validated:
        return history | History(validated_passages=joined(history.get("validated_passages"), passages))
    return history | History(learned_passages=joined(history.get("learned_passages"), passages))


def before_lesson(history: History, has_learned: bool) -> History:
    """Return the history marked as incomplete, if its memory has learned but it lists nothing."""
    is_listed = {"learned", "learned_passages", "unlisted_run"} & history.keys()
    return history | History(is_incomplete=True) if has_learned and not is_listed else history


def mean_frame(history: History) -> Tensor | None:
    """Return the mean of the learned frames, flat and in float64, or None if the history lacks it."""
    return history["totals"] / history["counts"].clamp_min(1) if "totals" in history else None
