"""Text files, in the encodings that editors and spreadsheets save."""

import os
from pathlib import Path

from bs4 import UnicodeDammit

from tpc_lightning.base.errors import InputError


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a file, as `decode` gives it."""
    try:
        return decode(Path(path).read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from error


def decode(content: bytes, source: object) -> str:
    """Turn UTF-8, UTF-16 or Windows-1252 into text with no byte-order mark, and with \\n line ends."""
    text = (content and UnicodeDammit(content, user_encodings=["utf-8", "cp1252"]).unicode_markup) or ""
    if "\0" in text:
        raise InputError(f"{source} is not text, or is UTF-16 with no byte-order mark; save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
