"""TIFF files through tifffile, by their own axes: time, planes and channels, in any type of number."""

import html
import logging
import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from tpc_lightning.base.errors import InputError, warn

from .keys import choose_key
from .pictures import Picture, PictureSource, upright
from .selection import DoesNotApply, Selection

_DAMAGE = (
    tifffile.TiffFileError, ValueError, OSError, LookupError, TypeError, RuntimeError, AssertionError, struct.error,
    ZeroDivisionError,
)  # fmt: skip
_LEVELS = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
# A stack with nothing but more channels than this was saved with its axes unnamed.
_MOST_CHANNELS = 4


class _Stack(NamedTuple):
    """A stack of frames in a TIFF. `read` gives one of them, as (height, width, planes)."""

    frames: int
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    read: Callable[[int], np.ndarray]


def holds_levels(path: Path) -> bool:
    """Tell whether a TIFF's values are plain grey or RGB levels.

    Palettes, CMYK and the like are for Pillow to turn into colours. ImageJ's palette is only for display.
    """
    with _opened(path) as file:
        page = file.pages.first
        plain = page.photometric in _LEVELS or (file.is_imagej and page.photometric == tifffile.PHOTOMETRIC.PALETTE)
        return bool(plain and page.dtype is not None and page.bitspersample >= 8)


def count_frames(path: Path) -> int:
    with _opened(path) as file:
        return sum(stack.frames for stack in _all_stacks(file, Selection(path), quiet=True))


def other_files(path: Path) -> list[Path]:
    """Return the files in which the OME stacks of this one go on."""
    with _opened(path) as file:
        header = file.ome_metadata or ""
    own = re.search(r'<(?:\w+:)?OME\b[^>]*\sUUID="([^"]+)"', header)
    stacks = [
        {html.unescape(name): uuid.strip() for name, uuid in re.findall(r'FileName="([^"]+)"[^>]*>([^<]*)', stack)}
        for stack in re.split(r"<(?:\w+:)?Image\b", header)
    ]
    names = {name for files in stacks if own and own[1] in files.values() for name in files if files[name] != own[1]}
    for name in (name for files in stacks for name in files if names and Path(name).name != name):
        raise InputError(f"{path} goes on in {name}, which is in another folder; export it again, as one file.")
    return [path.with_name(name) for name in sorted(names)]


@contextmanager
def open_tiff(selection: Selection, key: str | None = None, in_folder: bool = False) -> Iterator[PictureSource]:
    others = [] if in_folder or selection.as_stored else other_files(selection.path)
    for missing in (other for other in others if not other.is_file()):
        raise InputError(f"{selection.path} goes on in {missing.name}, which is missing; put it in the same folder.")
    with _opened(selection.path, goes_on=bool(others)) as file:
        stacks, page = _chosen(selection, _all_stacks(file, selection), key, file), file.pages.first
        first, total = stacks[0], sum(stack.frames for stack in stacks)
        # tifffile saves any four planes as if they were RGBA, but real transparency lies beside its pixel.
        alpha = any(page.extrasamples) and first.shape[2] in (2, 4) and page.axes.endswith("S")
        colour = page.photometric == tifffile.PHOTOMETRIC.RGB and first.shape[2] == 3 + alpha
        planes = not (alpha or colour or first.shape[2] == 1)
        if total == 1 and planes and not in_folder:
            warn(
                f"{selection.path} is one frame of {first.shape[2]} channels; if those are frames, set time_axis to -3."
            )
        places = [(stack, at) for stack in stacks for at in range(stack.frames)] if len(stacks) > 1 else None
        wanted, turn = selection.require(total), page.tags.valueof("Orientation")
        selection.check_unpacked_size(max(math.prod(stack.shape) * stack.dtype.itemsize for stack in stacks))

        def pictures() -> Iterator[Picture]:
            for index in wanted:
                stack, at = places[index] if places else (first, index)
                with _refusing_damage(selection.path):
                    pixels = upright(stack.read(at), turn)
                yield Picture(f"frame {index}", pixels, planes)

        metadata = file.imagej_metadata or {}
        fps = metadata.get("fps") or (1 / metadata["finterval"] if metadata.get("finterval") else None)
        yield PictureSource(pictures(), total, first.shape[:2], first.shape[2] - alpha, fps)


def _chosen(selection: Selection, stacks: list[_Stack], key: str | None, file: Any) -> list[_Stack]:
    """Return the stacks that make the sequence: all of them, or the one that `key` names.

    Single pictures, and stacks that a program has appended, make one sequence. A microscope's positions do not.
    """
    one_sequence = all(stack.frames == 1 for stack in stacks) or (
        not (file.is_ome or "R" in file.series[0].axes) and len({s.shape for s in stacks}) == 1
    )
    if key is None and one_sequence:
        return stacks
    shapes = {str(at): (stack.frames, *stack.shape[2:], *stack.shape[:2]) for at, stack in enumerate(stacks)}
    return [stacks[int(choose_key(selection.path, shapes, key, "stack"))]]


def _all_stacks(file: Any, selection: Selection, quiet: bool = False) -> list[_Stack]:
    if file.series[0].kind == "scanimage" and (stack := _scanned(file, selection, quiet)):
        return [stack]
    if file.series[0].kind == "generic":  # such series sort the pages by their shapes
        pages = [page.aspage() for page in file.pages]
        parts = [page for page in pages if not page.is_reduced] or pages
    else:
        parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        if file.is_ome and len(parts) > 1:  # other files may have other positions
            parts = [series for series in parts if any(page.parent is file for page in series)]
    places = [
        (part, range(part.shape[part.axes.index("R")]) if {"R", "T"} <= set(part.axes) else [None]) for part in parts
    ]
    return [_stack(file, part, position, selection, quiet) for part, positions in places for position in positions]


def _scanned(file: Any, selection: Selection, quiet: bool) -> _Stack | None:
    """Return a ScanImage file's stack, or None if tifffile's own series is right.

    tifffile takes volumes for frames, and a recording may have stopped short of the frames that were planned.
    """
    said, series = (file.scanimage_metadata or {}).get("FrameData", {}), file.series[0]
    channels, pages = np.size(said.get("SI.hChannels.channelSave", 1)), len(file.pages)
    planes = said.get("SI.hStackManager.numFramesPerVolume", said.get("SI.hFastZ.numFramesPerVolume"))
    flyback = said.get("SI.hStackManager.numFramesPerVolumeWithFlyback")
    if planes and not flyback and said.get("SI.hFastZ.discardFlybackFrames") and not selection.as_stored:
        planes, flyback = planes - said.get("SI.hFastZ.numDiscardFlybackFrames", 0), planes  # as in ScanImage 2016
    if not (said.get("SI.hFastZ.enable") and planes):
        planes = flyback = 1
        if math.prod(series.shape[:-2]) == pages:
            return None
    kept, step = channels * planes, channels * (flyback or planes)
    frames, page = (pages + step - kept) // step, series.keyframe
    if pages > frames * step and not quiet:
        warn(f"{selection.path}: left out its last {pages - frames * step} pages, which make no whole frame.")

    def read(index: int) -> np.ndarray:
        return np.stack([file.pages[index * step + at].asarray() for at in range(kept)], -1)

    return _Stack(frames, (*page.shape[-2:], kept), page.dtype, read)


def _stack(file: Any, part: Any, position: int | None, selection: Selection, quiet: bool) -> _Stack:
    """Make a stack of `part`, which is a page or a series.

    Time is its axis T, or else its first that is no picture's; the rest are planes.
    A `position` picks one place of the stage from its axis R.
    """
    axes, shape, path = str(part.axes), tuple(part.shape), selection.path
    if not {"Y", "X"} <= set(axes) or part.dtype.kind not in "biuf":
        raise InputError(f"{path} holds no pictures of real numbers; save it as an array.")
    outer = [at for at, axis in enumerate(axes) if axis not in "YXS"]
    time = axes.index("T") if "T" in axes else next((at for at in outer if axes[at] != "C"), None)
    if selection.time_axis:
        if (time := selection.time_axis % len(axes)) not in outer:
            raise DoesNotApply(
                "time_axis",
                f"{path} has the axes {axes}, so time_axis cannot be {selection.time_axis}; leave it unset.",
            )
    elif time is None and outer and shape[outer[0]] > _MOST_CHANNELS:
        time = outer[0]
    if time is not None and not quiet and (axes[time] == "C" or (axes[time] == "Z" and file.is_ome)):
        kind = "channels" if axes[time] == "C" else "planes"
        warn(f"{path} has no axis of time, so its {shape[time]} {kind} are the frames.")
    rest = "".join(axis for at, axis in enumerate(axes) if at != time)
    size = shape[axes.index("Y")], shape[axes.index("X")]
    frames, whole = 1 if time is None else shape[time], list[np.ndarray]()

    def read(index: int) -> np.ndarray:
        if time is None:
            frame = part.asarray()
        elif part.dataoffset is None and time == 0 and len(part) % frames == 0 and part.keyframe.ndim < len(shape):
            pages = len(part) // frames
            own = [part[at] for at in range(index * pages, (index + 1) * pages)]
            frame = np.stack(list(map(partial(_pixels, file), own))).reshape(shape[1:])
        else:
            if not whole:
                whole.append(_mapped(file, part, selection))
            frame = whole[0].take(index, time)
        frame = frame if position is None else frame.take([position], rest.index("R"))
        return np.moveaxis(frame, [rest.index("Y"), rest.index("X")], [0, 1]).reshape(*size, -1)

    positions = 1 if position is None else shape[axes.index("R")]
    return _Stack(frames, (*size, math.prod(shape) // (frames * positions * math.prod(size))), part.dtype, read)


def _pixels(file: Any, page: Any) -> np.ndarray:
    """Read a page, opening its file just for that if it is another: a stack may span more files than can be open."""
    if page.parent is file:
        return np.asarray(page.asarray())
    page.parent.filehandle.open()
    with page.parent.filehandle:
        return np.asarray(page.asarray())


def _mapped(file: Any, series: Any, selection: Selection) -> np.ndarray:
    if series.dataoffset is not None:
        return np.memmap(
            selection.path, series.dtype.newbyteorder(file.byteorder), "r", series.dataoffset, series.shape
        )
    selection.check_unpacked_size(series.nbytes)
    return np.asarray(series.asarray())


@contextmanager
def _opened(path: Path, goes_on: bool = False) -> Iterator[Any]:
    with _refusing_damage(path):
        file = tifffile.TiffFile(path, _multifile=goes_on)
    with file:
        with _refusing_damage(path):
            if not all(_signs_of_being_whole(file)):
                raise ValueError("It lacks some of what its header promises.")
        yield file


def _signs_of_being_whole(file: Any) -> Iterator[bool]:
    """Yield the results of checks that a TIFF is not cut off.

    Where a file is cut off, tifffile gives fewer pages, fewer tags or zeros, and raises nothing.
    """

    def number_at(offset: int, form: str) -> int:
        file.filehandle.seek(offset)
        return int(struct.unpack(form, file.filehandle.read(struct.calcsize(form)))[0])

    series, pages = file.series, file.pages
    if file.is_bigtiff or not file.is_scanimage:  # of that kind, tifffile does not follow the chain of pages
        yield number_at(pages.next_page_offset, file.tiff.offsetformat) == 0
    for page in pages.first, pages[len(pages) - 1].aspage():
        yield len(page.tags) >= number_at(page.offset, file.tiff.tagnoformat)
        yield max(map(add, page.dataoffsets, page.databytecounts)) <= file.filehandle.size
    yield series[0].kind != "generic" or (file.imagej_metadata or {}).get("images", 1) <= len(pages)
    yield not any(page is None for one in series if one.kind in ("ome", "mmstack") for page in one)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    logger = logging.getLogger("tifffile")
    logger.addFilter(silence := lambda record: False)  # our own message says more
    try:
        yield
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, cut off or not an image; copy or export it again.") from error
    finally:
        logger.removeFilter(silence)
