"""Wrappers of stdout and stderr, so that work goes on when nobody reads its output any longer."""

import errno
import os
import sys
from typing import Any, TextIO

# A closed pipe, a closed terminal, and the former on Windows.
_NO_READER = (errno.EPIPE, errno.EIO, errno.EINVAL)


class _LastingStream:
    """A text stream that writes to the null device after its first failure."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._discard(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._discard(error)

    def _discard(self, error: OSError) -> None:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), self._stream.fileno())
        if error.errno not in _NO_READER:
            print(f"note: What is printed from here on is lost: {error.strerror}.", file=sys.stderr)


def outlive_closed_output() -> None:
    """Wrap stdout and stderr, so that printing never raises from now on."""
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is not None and not isinstance(stream, _LastingStream):
            setattr(sys, name, _LastingStream(stream))
