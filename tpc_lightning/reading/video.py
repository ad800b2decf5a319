"""Video files, through PyAV."""

import struct
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from tpc_lightning.base.errors import InputError

from .containers import check_whole
from .pictures import Picture, PictureSource
from .selection import Selection

# FFmpeg's own decoders drop a WebM's transparency.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# A window that starts after this many frames is reached by seeking, to at least that many frames before it.
_SEEK_FROM, _SEEK_MARGIN = 300, 32


@contextmanager
def open_video(selection: Selection, seeks: bool = False) -> Iterator[PictureSource]:
    """Open a video. If it `seeks`, the selection must have a length, and may lie a frame or two off."""
    path = selection.path
    check_whole(path)
    try:
        # FFmpeg would take the start of a relative name such as 12:30.mp4 for a protocol.
        container = av.open(str(path.absolute()), metadata_errors="ignore")
    except av.FFmpegError as error:
        raise InputError(
            f"{path} is damaged, cut off or not a video ({error.strerror}); copy or export it again."
        ) from error
    with container:
        stream = container.streams.best("video")
        if not isinstance(stream, av.VideoStream) or stream.codec_context is None:
            raise InputError(f"{path} has no video track that can be decoded; export it as an H.264 MP4.")
        rate = stream.average_rate or stream.guessed_rate
        codec = stream.codec_context
        yield PictureSource(
            _window(container, stream, selection) if seeks else _pictures(_decode(container, stream), selection),
            stated_frames=(seeks and selection.stop) or stream.frames or _count_packets(selection, stream.index),
            stated_size=(codec.height, codec.width),
            stated_channels=1 if codec.format is None or _is_grey(codec.format) else 3,
            fps=float(rate) if rate else None,
        )


def frame_pixels(frame: av.VideoFrame) -> np.ndarray:
    """Return a video frame as (height, width, channels), in uint16 where the file has more than 8 bits."""
    components = frame.format.components
    deep = any(component.bits > 8 for component in components)
    if frame.format.has_palette or any(component.is_alpha for component in components):
        layout = "rgba64le" if deep else "rgba"
    elif _is_grey(frame.format):
        layout = "gray16le" if deep else "gray"
    else:
        layout = "rgb48le" if deep else "rgb24"
    pixels = np.atleast_3d(frame.to_ndarray(format=layout))
    return pixels[..., [0, 3]] if _is_grey(frame.format) and pixels.shape[2] == 4 else pixels


def _count_packets(selection: Selection, stream: int) -> int:
    """Count the packets of a video that states no number of frames, such as a WebM. It is far quicker than decoding."""
    count = 0
    with suppress(av.FFmpegError), av.open(str(selection.path.absolute()), metadata_errors="ignore") as container:
        for packet in container.demux(stream):
            count += packet.size > 0
            if count == selection.stop:
                break
    return count


def _decode(container: InputContainer, stream: av.VideoStream) -> Iterator[av.VideoFrame]:
    decoder: Any = stream.codec_context
    has_alpha = "1" in (stream.metadata.get("alpha_mode"), stream.metadata.get("ALPHA_MODE"))
    if has_alpha and _ALPHA_DECODERS.get(decoder.name) in av.codecs_available:
        decoder = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
    for packet in container.demux(stream):
        yield from decoder.decode(packet)


def _is_grey(layout: av.VideoFormat) -> bool:
    return layout.name.startswith(("gray", "ya", "mono"))


def _pictures(frames: Iterator[av.VideoFrame], selection: Selection) -> Iterator[Picture]:
    # Frames stay in the decoder's order, with no seeking: the time stamps of real files are out of order.
    count, matrix = 0, None
    try:
        for frame in frames:
            if frame.is_corrupt:
                raise _damaged(selection, count)
            matrix = matrix or _display_matrix(frame)
            if selection.wants(count):
                yield Picture(f"frame {count}", _upright(frame_pixels(frame), matrix))
            count += 1
            if count == selection.stop:
                return
    except av.FFmpegError as error:
        raise _damaged(selection, count) from error
    selection.require(count)


@lru_cache(1024)
def _key_frames(path: Path, stream: int, modified: int) -> list[tuple[int, int]]:
    """List each key frame's number and time stamp. No rate could give them, as a video's may vary."""
    with av.open(str(path), metadata_errors="ignore") as container:
        packets = (one for one in container.demux(stream) if one.size and not one.is_discard)
        stamps = ((at, one.dts if one.pts is None else one.pts) for at, one in enumerate(packets) if one.is_keyframe)
        return [(at, stamp) for at, stamp in stamps if stamp is not None]


def _window(container: InputContainer, stream: av.VideoStream, selection: Selection) -> Iterator[Picture]:
    """Decode from a key frame before the selection.

    Headers often count a frame or two too many, so a window past the end is moved back.
    """
    assert selection.stop is not None
    path, kept, count = selection.path.absolute(), deque[av.VideoFrame](maxlen=selection.stop - selection.start), 0
    try:
        keys = _key_frames(path, stream.index, path.stat().st_mtime_ns) if selection.start > _SEEK_FROM else []
        if (earlier := bisect_left(keys, (selection.start - _SEEK_MARGIN,))) > 1:
            count, stamp = keys[earlier - 1]
            container.seek(stamp, stream=stream)
        for frame in _decode(container, stream):
            kept.append(frame)
            if (count := count + 1) == selection.stop:
                break
    except av.FFmpegError as error:
        raise _damaged(selection, count) from error
    if len(kept) != kept.maxlen or any(frame.is_corrupt for frame in kept):
        raise _damaged(selection, selection.start)
    for at, frame in list(enumerate(kept, selection.start))[:: selection.stride]:
        yield Picture(f"frame {at}", _upright(frame_pixels(frame), _display_matrix(frame)))


def _damaged(selection: Selection, good_frames: int) -> InputError:
    usable = len(selection.among(good_frames))
    shorter = f", or set length to at most {usable}" if usable else ""
    return InputError(f"{selection.path} is damaged after {good_frames} frames; copy or export it again{shorter}.")


def _display_matrix(frame: av.VideoFrame) -> tuple[int, ...]:
    """Return the turn or mirroring that a phone asks of the player, as (a, b, c, d): x' = ax + cy, y' = bx + dy."""
    stored = frame.side_data.get("DISPLAYMATRIX")
    if stored is None:
        return 1, 0, 0, 1
    a, b, _, c, d = struct.unpack_from("5i", bytes(stored))
    return a, b, c, d


def _upright(pixels: np.ndarray, matrix: tuple[int, ...]) -> np.ndarray:
    across, b, c, down = matrix
    if abs(b) > abs(across):
        pixels, across, down = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]
