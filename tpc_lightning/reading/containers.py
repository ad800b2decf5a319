"""Detecting a truncated video or GIF file: one that ends before its own structure does.

Decoders stop quietly at a cut. The header's frame count cannot tell either, since edit lists and dropped
frames make it differ in whole files. The byte lengths that a container states can.
"""

from pathlib import Path
from typing import BinaryIO

from tpc_lightning.base.errors import InputError, warn

_MATROSKA_SEGMENT = 0x18538067


def check_whole(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head.startswith(b"RIFF"):
            cut = _riff_is_cut(file, size)
        elif head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free"):
            cut = _mp4_is_cut(file, size)
        elif head.startswith(b"\x1a\x45\xdf\xa3"):
            cut = _matroska_is_cut(file, size)
        else:
            cut = head.startswith(b"GIF8") and _gif_is_cut(path, file, size)
    if cut:
        raise InputError(f"{path} is cut off after {size} bytes; copy or export it again.")


def _read(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _riff_is_cut(file: BinaryIO, size: int) -> bool:
    position = 0
    while (head := _read(file, position, 8)).startswith(b"RIFF"):
        length = int.from_bytes(head[4:], "little")
        if length == 0xFFFFFFFF:  # written to a pipe, so never filled in
            return False
        if position + length > size:  # some writers count the 8 header bytes too
            return True
        position += 8 + length + length % 2
    return False


def _mp4_is_cut(file: BinaryIO, size: int) -> bool:
    position = 0
    while len(head := _read(file, position, 16)) >= 8:
        length = int.from_bytes(head[:4])
        if length == 1:
            length = int.from_bytes(head[8:])
        if length < 8:  # the box runs to the end of the file
            return False
        position += length
        if position > size:  # phones append trailers that are not boxes
            return head[4:8] in (b"moov", b"moof", b"mdat")
    return False


def _matroska_is_cut(file: BinaryIO, size: int) -> bool:
    position = 0
    while head := _read(file, position, 12):
        id_bytes = 9 - head[0].bit_length()
        if id_bytes > 4:
            return False
        if id_bytes >= len(head):
            return True
        length_bytes = 9 - head[id_bytes].bit_length()
        unknown = 2 ** (7 * length_bytes) - 1
        length = int.from_bytes(head[id_bytes : id_bytes + length_bytes]) & unknown
        # A live recording states no length for its outer elements: step inside those.
        position += id_bytes + length_bytes + (0 if length == unknown else length)
        if int.from_bytes(head[:id_bytes]) == _MATROSKA_SEGMENT and length not in (0, unknown):
            break
    return position > size


def _gif_is_cut(path: Path, file: BinaryIO, size: int) -> bool:
    def palette_bytes(flags_at: int) -> int:
        flags = int.from_bytes(_read(file, flags_at, 1))
        return 3 * 2 ** (flags % 8 + 1) if flags >= 128 else 0

    position = 13 + palette_bytes(10)
    awaits_picture = True
    while (block := _read(file, position, 2))[:1] in (b"!", b","):
        is_picture = block[:1] == b","
        awaits_picture = not is_picture and (awaits_picture or block == b"!\xf9")
        position += 11 + palette_bytes(position + 9) if is_picture else 2
        while length := int.from_bytes(_read(file, position, 1)):
            position += 1 + length
        position += 1
    if position == size and not awaits_picture:  # some writers leave out the closing byte
        warn(f"{path} lacks a GIF's closing byte, so it may be cut off; check its last frame.")
    return position > size or (position == size and awaits_picture)
