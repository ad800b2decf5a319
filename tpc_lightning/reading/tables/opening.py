"""Opening a table's file by its kind."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.formats import PARQUET, WORKBOOKS
from tpc_lightning.reading.selection import DoesNotApply, Selection
from tpc_lightning.reading.text import decode

from .options import TableOptions
from .parquet import read_parquet
from .parsing import parse_text
from .sheet import Sheet
from .workbooks import read_workbook

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_BLOCK = 2**26


def open_sheet(selection: Selection, options: TableOptions, key: str | None = None) -> Sheet:
    """Read all of a table's cells. `key` names a workbook's sheet."""
    if options.header is not None and not isinstance(options.header, bool):
        raise InputError(f"header is {options.header!r}; set it to true or false.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"decimal is {options.decimal!r}; set it to '.' or ','.")
    if (suffix := selection.path.suffix.lower()) in WORKBOOKS:
        return read_workbook(selection, options, key)
    if key is not None:
        raise DoesNotApply("key", f"key does not apply to the table {selection.path}; leave it unset.")
    if suffix in PARQUET:
        return read_parquet(selection, options)
    return parse_text(selection, decode(_content(selection), selection.path), options)


def _content(selection: Selection) -> bytes:
    """Read and decompress a file within `max_bytes`. It goes in blocks, as a compressed file does not tell its size."""
    path, blocks = selection.path, list[bytes]()
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            while block := file.read(min(_BLOCK, selection.max_bytes + 1)):
                blocks.append(block)
                if sum(map(len, blocks)) > selection.max_bytes:
                    raise InputError(
                        f"{path} is over the limit of {selection.max_bytes} bytes; split it or raise max_bytes."
                    )
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{path} is damaged or cut off; compress or copy it again.") from error
    return b"".join(blocks)
