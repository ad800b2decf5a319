"""Converting lines of text to sequences of one-hot frames, and back."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.memory_limit import check_memory

from .text import read_text

#: The symbol after a line's last letter, by which a recall knows where to stop.
END = "\n"
_ROW_OF_A_ROLL = re.compile(r"[01](\.0*(e\+0+)?)?([ \t,;]+[01](\.0*(e\+0+)?)?)+")
_LINE_OF_FASTA = re.compile(r"[>;].*|[A-Za-z*.-]+")


def holds_text(path: Path) -> bool:
    """Tell whether a path holds text: a .txt file does, unless it is a table of 0 and 1."""
    if path.suffix.lower() != ".txt" or not path.is_file():
        return False
    return not all(_ROW_OF_A_ROLL.fullmatch(line.strip()) for line in read_lines(path) if not line.startswith("#"))


def read_lines(path: Path, as_stored: bool = False) -> list[str]:
    """Return the lines that are not blank, without blanks at their ends; or, unless `as_stored`, FASTA's records."""
    lines = [line for line in map(str.rstrip, unicodedata.normalize("NFC", read_text(path)).split("\n")) if line]
    if not lines:
        raise InputError(f"{path} has no text; write a sequence on each line.")
    if as_stored or not (lines[0].startswith(">") and len(lines) > 1 and all(map(_LINE_OF_FASTA.fullmatch, lines))):
        return lines
    records = ("".join(group) for is_header, group in groupby(lines, lambda line: line[0] in ">;") if not is_header)
    return list(records) or lines


def sounding(roll: Tensor) -> Tensor:
    """Return a piano roll with 1 for each note that has any velocity. Gaps stay."""
    return roll.where(~(roll > 0), 1)


def alphabet_of(lines: Iterable[str]) -> str:
    return END + "".join(sorted({symbol for line in lines for symbol in line}))


def to_frames(text: str, alphabet: str) -> Tensor:
    """Encode text as one-hot frames of (symbols, alphabet)."""
    text = unicodedata.normalize("NFC", text)
    if unknown := [symbol for symbol in text if symbol not in alphabet]:
        raise InputError(
            f"{text.rstrip()[:40]!r} has {unknown[0]!r}, which the memory has never seen; use {alphabet[1:]!r}."
        )
    check_memory("The text", 4 * len(text) * len(alphabet), "use less of it")
    places = torch.tensor([alphabet.index(symbol) for symbol in text], dtype=torch.long)
    return torch.zeros(len(text), len(alphabet)).scatter_(1, places[:, None], 1)


def to_text(frames: Tensor, alphabet: str) -> str:
    """Decode frames as the likeliest symbol of each, up to the first that ends the line."""
    return "".join(alphabet[at] for at in frames.flatten(1).argmax(1).tolist()).partition(END)[0]


def printable(text: str) -> str:
    """Replace the control characters that a terminal would act on. Tabs stay."""
    return "".join("\ufffd" if unicodedata.category(symbol) == "Cc" and symbol != "\t" else symbol for symbol in text)


def share_in_words(share: float) -> str:
    """Format a share as a percentage that is rounded down, so that 100% means all."""
    return f"{math.floor(share * 1000 + 1e-9) / 10:g}%"
