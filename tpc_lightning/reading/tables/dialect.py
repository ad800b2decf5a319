"""Finding the character between a table's cells."""

import csv
import re
from pathlib import Path

from tpc_lightning.base.errors import InputError, warn

from .cells import is_missing, is_number, is_time, spread
from .lines import COMMENT, Lines
from .rows import cells_of

_SEPARATORS = "\t;|, "  # of two that fit equally well, the earlier wins
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_LINES = 2_000
# After a row's last number.
_REMARK = re.compile(r'#(?:(?<=\d[ \t]#)|(?<=[\d \t][ \t]{2}#))[ \t][^"\n]*$', re.MULTILINE)


def lines_and_separator(path: Path, text: str, given: object = None, decimal: str | None = None) -> tuple[Lines, str]:
    """Return a table's lines, and the separator that is given, or that Excel has stated, or else the one that fits.

    " " stands for any run of blanks.
    """
    if stated := re.match(r'"?sep=(.)"?[,; \t]*(?=\n)', text):
        given, text = given or stated[1], text[stated.end() :]
    lines = Lines(_REMARK.sub("", text) if "#" in text else text)
    if given is None:
        given = _detect_separator(path, lines[:_MOST_LINES] + spread(lines) * (len(lines) > _MOST_LINES), decimal)
    separator = _NAMES.get(given, given) if isinstance(given, str) else ""
    if len(separator) != 1 or separator in '"\r\n' or not separator.isascii():
        raise InputError(f"separator is {given!r}; set it to one character, or to tab or space.")
    return lines.with_quotes_joined(separator), separator


def _detect_separator(path: Path, lines: list[str], decimal: str | None) -> str:
    content = [line for line in lines if line.strip(_SEPARATORS) and not COMMENT.match(line)]
    sample = [line[: csv.field_size_limit()] for line in content[:: len(content) // 400 + 1]]
    single = ";"  # splits nothing in a table of one column
    fits = {mark: _fit(sample, mark) for mark in _SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    if fits[best] == 0:
        return single
    if best != ",":
        return best
    pairs = [line.strip() for line in content if is_number(line.strip())]
    others = [line for line in content if not is_number(line.strip())]
    if not pairs or decimal == "." or any(any(map(is_number, cells_of(line, ","))) for line in others):
        return ","
    # Every row is like 1,5: two whole numbers, or one with a decimal comma.
    named_in_comment = any(COMMENT.match(line) and line.count(",") == 1 for line in lines[:400])
    if decimal == ",":
        return single
    if (others and len(cells_of(others[-1], ",")) > 1) or (named_in_comment and not others):
        return ","
    if any("." in pair or pair.startswith(",") for pair in pairs):
        return ","
    fractions = [pair.partition(",")[2] for pair in pairs]
    # Decimals end in 0 only when all are padded to one length.
    like_decimals = len(set(map(len, fractions))) == 1 or not any(part.endswith("0") for part in fractions)
    if (others and like_decimals) or any(re.search(r",0\d|^-0,", pair) for pair in pairs):
        warn(f"{path}: read as one column with decimal commas; set separator to ',' if it has two.")
        return single
    example = next((pair for pair in pairs if "," in pair), pairs[0])
    raise InputError(
        f"{path} is ambiguous: {example} may be two columns or one number; "
        "set separator to ',' for two, or decimal to ',' for one."
    )


def _fit(lines: list[str], separator: str) -> float:
    """Score how well a separator cuts lines into numbers and times. It is 0 if most such lines do not hold it."""
    score, split, whole = 0.0, 0, 0
    for line in lines:
        cells = cells_of(line, separator)
        values = sum(is_number(cell) or is_time(cell) for cell in cells)
        if values and len(cells) > 1:
            score += values / sum(not is_missing(cell) for cell in cells)
            split += 1
        elif values:
            whole += 1
    return score if split >= whole else 0
