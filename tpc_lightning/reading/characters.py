"""Running text as integers: a number for each character, and one more for any that is unknown."""

import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory

from .text import read_text

#: The last of a memory's characters, which stands for any that it has not learned.
UNKNOWN = "\ufffd"
Codes = NDArray[np.unsignedinteger]
_BLOCK = 2**18


def read_running_text(path: Path) -> str:
    """Read a text in which letters that look the same are the same, however their accents were stored."""
    return unicodedata.normalize("NFC", read_text(path))


def characters_of(text: str, stop: int | None = None) -> str:
    """Return the different characters before `stop` in order, and then the unknown one."""
    occurs = np.zeros(sys.maxunicode + 1, bool)
    for points in _code_points(text, stop):
        occurs[points] = True
    occurs[ord(UNKNOWN)] = False
    return "".join(map(chr, occurs.nonzero()[0])) + UNKNOWN


def to_codes(text: str, characters: str) -> Codes:
    """Return each character's place among `characters`, in the smallest integers that hold it."""
    table: Codes = np.full(sys.maxunicode + 1, len(characters) - 1, np.min_scalar_type(len(characters) - 1))
    table[list(map(ord, characters))] = range(len(characters))
    codes = np.empty_like(table, shape=len(text))
    for block, points in enumerate(_code_points(text)):
        codes[block * _BLOCK : (block + 1) * _BLOCK] = table[points]
    return codes


def one_hot(codes: Codes, count: int) -> Tensor:
    """Turn codes into frames, with one more axis of `count` values."""
    places = torch.from_numpy(codes.astype(np.int64))[..., None]
    return torch.zeros(*codes.shape, count).scatter_(-1, places, 1)


def frames_of(text: str, characters: str) -> Tensor:
    """Return a short text as one-hot frames of (time, characters)."""
    check_memory("The text", 4 * len(text) * len(characters), "use less of it")
    return one_hot(to_codes(unicodedata.normalize("NFC", text), characters), len(characters))


def text_of(frames: Tensor, characters: str) -> str:
    """Decode frames as the likeliest character of each."""
    return "".join(characters[at] for at in frames.flatten(1).argmax(1).tolist())


def _code_points(text: str, stop: int | None = None) -> Iterator[NDArray[np.uint32]]:
    """Yield the code points a block at a time, as they take four bytes each."""
    stop = len(text) if stop is None else stop
    for start in range(0, stop, _BLOCK):
        yield np.frombuffer(text[start : min(start + _BLOCK, stop)].encode("utf-32-le", "surrogatepass"), "<u4")
