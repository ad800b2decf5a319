"""The loader that cuts one long text into parallel streams, and those into consecutive batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from tpc_lightning.core.batches import Piece
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks
from tpc_lightning.reading.characters import Codes, one_hot

# A survey has this many stretches of the text, each of this many characters, unless that is too many numbers.
_SURVEYED, _SURVEYED_LENGTH, _SURVEYED_NUMBERS = 256, 256, 2**22


class Streams:
    """A loader of equally long streams that together cover a text. Each batch goes on where the one before has ended.

    Only a batch is ever one-hot. An item is a dict of "sequences", and of a `Batch`'s "piece" and "share_of".

    Args:
        codes: The text.
        symbols: How many different codes there are.
        count: The number of streams.
        length: How many characters of each a batch has.
        lead_in: For scoring: each stream starts this many characters before its own part, and only shows them. Every
            character but the text's first is then scored once.
        ranks: Those that share out the streams.
        held_out: Whether a validation scores it as `heldout/*`.
    """

    def __init__(
        self, codes: Codes, symbols: int, count: int, length: int, *, lead_in: int = 0, ranks: Ranks = ONE_PROCESS,
        held_out: bool = False,
    ) -> None:  # fmt: skip
        self._codes, self._symbols, self._count, self._length = codes, symbols, count, length
        self._is_scored, self.held_out = bool(lead_in), held_out
        self._time = -(-(len(codes) + (count - 1) * lead_in) // count)
        starts = np.arange(count) * (len(codes) - self._time) // max(count - 1, 1)
        own = ranks.to_load(count)
        self._starts, self._scored_from = starts[own, None], np.append(1, starts[:-1] + self._time)[own, None]

    def __len__(self) -> int:
        return max(-(-(self._time - 1) // self._length), 1)  # one last character joins the batch before it

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for number in range(len(self)):
            is_last, start = number + 1 == len(self), number * self._length
            places = self._starts + np.arange(start, self._time if is_last else start + self._length)
            scored = torch.from_numpy(places >= self._scored_from) if self._is_scored else None
            frames = one_hot(self._codes[places], self._symbols)
            yield {"sequences": frames, "piece": Piece(number > 0, is_last, scored), "share_of": self._count}

    def survey(self) -> dict[str, Any]:
        """Return stretches from all over the text, the same on every rank, to stand for it before learning."""
        length = min(_SURVEYED_LENGTH, len(self._codes))
        count = max(min(_SURVEYED, len(self._codes) // length, _SURVEYED_NUMBERS // (length * self._symbols)), 1)
        starts = np.linspace(0, len(self._codes) - length, count, dtype=np.int64)
        return {"sequences": one_hot(self._codes[starts[:, None] + np.arange(length)], self._symbols)}
