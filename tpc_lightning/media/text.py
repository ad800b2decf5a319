"""Text files, in the encodings that editors and spreadsheets save."""

import os

from charset_normalizer import from_path

from tpc_lightning.base.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with no byte-order mark and with \\n line ends."""
    try:
        readings = from_path(path, cp_isolation=_ENCODINGS, threshold=1.01)  # at the default, numbers are no text
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from error
    # Its own ranking is made for prose, and takes a header such as "Δt,°C" in UTF-8 for Windows-1252.
    text = max(
        readings, key=lambda one: ("\0" not in str(one), "\n" in str(one), one.encoding == "utf_8"), default=None
    )
    if text is None:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8 text.")
    return str(text).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
