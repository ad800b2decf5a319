"""Telling pieces of data apart: by their place in a data set or a file, and by their values."""

import hashlib
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path

import torch
from torch import Tensor

from tpc_lightning.core.history import Item, Spans
from tpc_lightning.core.linalg import blocks
from tpc_lightning.reading.finding import frame_files

_VALUES = "values "
# Sequences of fewer different values, such as letters or bits, often open alike by chance.
_VARIED = 16
_SAMPLES, _SAMPLE_BYTES = 16, 2**16


class Items:
    """A set of items, each a span of a data source. It contains any item that overlaps one of its own.

    Attributes:
        spans: Its items as plain values, with neighbours joined.
    """

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self.spans: Spans = {}
        self.add(items)

    def add(self, items: Iterable[Item]) -> None:
        for source, start, stop in items:
            spans = self.spans.setdefault(source, [])
            touched = slice(bisect_left(spans, start, key=itemgetter(1)), bisect_right(spans, stop, key=itemgetter(0)))
            ends = [start, stop, *(end for span in spans[touched] for end in span)]
            spans[touched] = [[min(ends), max(ends)]]

    def __contains__(self, item: Item) -> bool:
        spans = self.spans.get(item.source, [])
        after = bisect_right(spans, item.start, key=itemgetter(1))
        return after < len(spans) and spans[after][0] < item.stop

    def __iter__(self) -> Iterator[Item]:
        return listed(self.spans)

    @property
    def sequence_lengths(self) -> set[int]:
        """The lengths of the sequences that it knows by their values."""
        return {int(item.stop) for item in self if item.source.startswith(_VALUES)}


def listed(spans: Spans) -> Iterator[Item]:
    return (Item(source, *span) for source, own in spans.items() for span in own)


def fingerprint_of(sequences: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for sequence in sequences:
        digest.update(repr(tuple(sequence.shape)).encode())
        for part in blocks(len(sequence), sequence.shape[1:].numel()):
            digest.update(sequence[part].detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def by_values(frames: Tensor, controls: Tensor | None = None) -> Item:
    """Return an item that identifies a sequence by its values, wherever it came from."""
    return Item(_VALUES + fingerprint_of([frames] if controls is None else [frames, controls])[:16], 0, len(frames))


def openings(frames: Tensor) -> list[Item]:
    """Return items for a sequence's first 2, 4, 8, ... frames, by which it is known when it is cut short.

    Each item's span starts at the sequence's length.
    """
    counts = (2**power for power in range(1, (len(frames) - 1).bit_length()))
    return [
        Item(_opening(frames, count), len(frames), len(frames) + 1) for count in counts if _is_varied(frames[:count])
    ]


def of_other_lengths(frames: Tensor, controls: Tensor | None, lengths: Iterable[int]) -> Iterator[Item]:
    """Yield the items of a longer sequence that starts like this one, and of shorter ones that this one starts with."""
    yield Item(_opening(frames, 2 ** (len(frames).bit_length() - 1)), len(frames) + 1, math.inf)
    for count in (count for count in lengths if count < len(frames) and _is_varied(frames[:count])):
        yield by_values(frames[:count], None if controls is None else controls[:count])


def _opening(frames: Tensor, count: int) -> str:
    return f"opening {fingerprint_of([frames[:count]])[:16]}"


def _is_varied(frames: Tensor) -> bool:
    values = frames.flatten()
    return len(values[:: max(1, len(values) // 4096) | 1].nan_to_num().unique()) >= _VARIED


def file_source(path: Path, *part: object) -> str:
    """Return a name for a `part` of a file or a folder of frames, which stays the same after a move or a copy.

    It rests on a sample of the bytes, since a run may read only a sliver of a very large file.
    """
    files = frame_files(path) if path.is_dir() else [path]
    digest = hashlib.sha256(repr((len(files), part)).encode())
    for file in files[:: max(1, len(files) // _SAMPLES)]:
        digest.update(str(size := file.stat().st_size).encode())
        with file.open("rb") as stream:
            for place in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
                stream.seek(place)
                digest.update(stream.read(_SAMPLE_BYTES))
    return f"file {digest.hexdigest()[:16]}"
