"""Images, animations, multi-page files and folders of frames, through Pillow unless they are scientific TIFFs."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tpc_lightning.base.errors import InputError

from .containers import check_whole
from .formats import TIFFS
from .pictures import Picture, PictureSource, upright
from .selection import Selection

_GREY_MODES = ("1", "L", "LA", "La", "I", "I;16", "I;16L", "I;16B", "I;16N", "F")
# Pillow's parsers fail in all of these ways on a damaged file.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, LookupError, TypeError, struct.error, UserWarning)
# Where a TIFF's list of pages is cut off, Pillow only warns, and counts fewer.
_CUT_TIFF = "(Possibly c|C)orrupt EXIF|Truncated File"


def is_tiff(path: Path) -> bool:
    """Tell whether a file is a TIFF that is read through tifffile, and not through Pillow."""
    if path.suffix.lower() not in TIFFS:
        return False
    with path.open("rb") as file:
        if file.read(2) not in (b"II", b"MM"):  # another kind of picture, under a wrong name
            return False
    return _tiffs().holds_levels(path)


def _tiffs() -> Any:
    from . import tiffs  # late, since tifffile is slow to import

    return tiffs


@contextmanager
def open_image(selection: Selection, key: str | None = None, in_folder: bool = False) -> Iterator[PictureSource]:
    path = selection.path
    if is_tiff(path):
        with _tiffs().open_tiff(selection, key, in_folder) as source:
            yield source
        return
    check_whole(path)
    with _open(path) as image:
        with _refusing_damage(path), warnings.catch_warnings():
            warnings.filterwarnings("error", _CUT_TIFF)
            # An animated PNG may start with a poster that is not part of the animation.
            first = int(bool(image.info.get("default_image")))
            total = getattr(image, "n_frames", 1) - first if _has_frames(image) else 1
            if image.format == "WEBP":
                image.load()  # its duration is not known before
        duration = image.info.get("duration") if total > 1 else None
        wanted = selection.require(total)
        pictures = (Picture(f"frame {index}", _pixels(image, path, first + index)) for index in wanted)
        fps = 1000 / duration if duration else None
        yield PictureSource(pictures, total, (image.height, image.width), _channels(image), fps)


@contextmanager
def open_frames(files: list[Path], selection: Selection) -> Iterator[PictureSource]:
    wanted = [files[index] for index in selection.require(len(files))]

    def pictures() -> Iterator[Picture]:
        for file in wanted:
            with open_image(Selection(file, max_bytes=selection.max_bytes), in_folder=True) as source:
                yield next(source.pictures)._replace(name=file.name)

    with open_image(Selection(wanted[0], max_bytes=selection.max_bytes), in_folder=True) as first:
        size, channels = first.stated_size, first.stated_channels
    yield PictureSource(pictures(), len(files), size, channels)


def is_animated(path: Path) -> bool:
    if is_tiff(path):
        return bool(_tiffs().count_frames(path) > 1)
    with _open(path) as image, _refusing_damage(path):
        return _has_frames(image)


def _has_frames(image: Image.Image) -> bool:
    # The further pictures in a phone's JPEG are previews and depth maps.
    return image.format != "MPO" and getattr(image, "is_animated", False)


def _channels(image: Image.Image) -> int:
    # Pillow reports a GIF as grey or not by the order of its palette.
    return 1 if image.mode in _GREY_MODES and image.format != "GIF" else 3


def _open(path: Path) -> Image.Image:
    with _refusing_damage(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a photo with faulty metadata still has its pixels
        if path.suffix.lower() in (".tif", ".tiff"):
            warnings.filterwarnings("error", _CUT_TIFF)
        return Image.open(path)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} has too many pixels to decode; save a smaller copy.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, cut off or not an image; copy or export it again.") from error


def _pixels(image: Image.Image, path: Path, index: int) -> np.ndarray:
    with _refusing_damage(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about odd metadata, which does not touch the pixels
        if index != image.tell():
            image.seek(index)
        if _is_deep_colour(image):
            pixels = _deep_colour(path)
        else:
            image.load()  # before the orientation is read: this applies and removes a TIFF's
            pixels = _levels(image, path)
        return upright(np.atleast_3d(pixels), image.getexif().get(ExifTags.Base.Orientation))


def _levels(image: Image.Image, path: Path) -> np.ndarray:
    if image.mode[0] not in "IF":
        mode = "L" if _channels(image) == 1 else "RGB"
        return np.asarray(image.convert(mode + "A" if image.has_transparency_data else mode))
    values = np.asarray(image)
    white = 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise InputError(
            f"{path} has values from {values.min():g} to {values.max():g}, outside 0 to {white}; "
            "rescale them, or save them as a .npy array, which is read as it is."
        )
    if image.mode == "F":
        return values
    if "transparency" in image.info:
        values = np.dstack([values, np.where(values == image.info["transparency"], 0, white)])
    return values.astype(np.uint16)


def _is_deep_colour(image: Any) -> bool:
    if image.mode not in ("RGB", "RGBA"):
        return False
    return image.format == "PNG" and not image.is_animated and ";16" in str(image.tile)


def _deep_colour(path: Path) -> np.ndarray:
    """Decode a 16-bit colour PNG with FFmpeg, since Pillow keeps only 8 bits."""
    import av

    from .video import frame_pixels

    decoder: Any = av.CodecContext.create("png", "r")
    try:
        frames = decoder.decode(av.Packet(path.read_bytes())) or decoder.decode(None)
    except av.FFmpegError as error:
        raise OSError(error.strerror) from error
    return frame_pixels(frames[0])
