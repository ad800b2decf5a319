"""Indexing a text's lines by offset, since making a string for each of a million takes longer than parsing them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)#*|%+|//|```)")
_MOST_LINES_OF_A_CELL = 20
_BLOCK = 2**20


class Lines(Sequence[str]):
    def __init__(self, text: str) -> None:
        self._content = text.encode() + b"\n"
        self._bytes = np.frombuffer(self._content, np.uint8)
        self._starts = np.r_[0, self._places_of("\n") + 1]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at := range(len(self))[at], range):
            return [self[one] for one in at]
        return self._content[self._starts[at] : self._starts[at + 1] - 1].decode()

    def are_filled(self, filler: str) -> np.ndarray:
        """Tell for each line whether it is no comment, and has more than these characters."""
        first, end = self._starts[:-1], self._starts[1:] - 1
        is_content = np.isin(np.arange(256), list(f"{filler}\n".encode()), invert=True)
        filled = np.zeros(len(self), bool)
        for places in first, np.minimum(first + 1, end), np.maximum(end - 1, first):
            filled |= is_content[self._bytes[places]]
        for mark in (mark for mark in ("#", "%", "//", "```") if mark.encode() in self._content):
            filled[self._starts.searchsorted(self._places_of(mark[0]), "right") - 1] = False
        for at in np.flatnonzero(~filled).tolist():
            filled[at] = bool((line := self[at]).strip(filler) and not COMMENT.match(line))
        return filled

    def joined(self, places: np.ndarray) -> bytes:
        """Return the lines at some rising places, as UTF-8."""
        breaks = np.flatnonzero(np.diff(places) > 1)
        starts, ends = self._starts[places[np.r_[0, breaks + 1]]], self._starts[places[np.r_[breaks, -1]] + 1]
        return b"".join(self._content[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True))

    def with_quotes_joined(self, separator: str) -> "Lines":
        """Put each quoted cell that has line breaks on its first line, and make the others comments."""
        if b'"' not in self._content:
            return self
        if not len(odd := np.flatnonzero(np.diff(self._places_of('"').searchsorted(self._starts)) % 2)):
            return self
        lines, opening = self._content.decode().split("\n")[:-1], rf'(^|{re.escape(separator)}) *"([^"]|"")*$'
        for at in odd.tolist():
            if re.search(opening, lines[at]) and not COMMENT.match(lines[at]):
                below = range(at + 1, min(at + _MOST_LINES_OF_A_CELL, len(lines)))
                end = next((other for other in below if lines[other].count('"') % 2), at)
                # A stray quote must not swallow the rows below it.
                lines[at : end + 1] = [" ".join(lines[at : end + 1]) + '"' * (end == at), *["#"] * (end - at)]
        return Lines("\n".join(lines))

    def _places_of(self, character: str) -> np.ndarray:
        starts = range(0, len(self._bytes), _BLOCK)
        return np.concatenate([at + np.flatnonzero(self._bytes[at : at + _BLOCK] == ord(character)) for at in starts])
