"""How `recall` and `trace` read a file: with the run's options as far as they apply, overridden by the flags."""

import csv
import math
import warnings
from argparse import Namespace
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.core.memory import Memory
from tpc_lightning.reading import Clip, read_clips
from tpc_lightning.reading.arrays import open_arrays
from tpc_lightning.reading.finding import existing_path
from tpc_lightning.reading.formats import TIFFS, file_format
from tpc_lightning.reading.images import open_image
from tpc_lightning.reading.pixels import is_picture, planes_first
from tpc_lightning.reading.selection import DoesNotApply, Selection
from tpc_lightning.reading.tables.options import Columns, MissingColumn
from tpc_lightning.reading.tables.rows import cells_of
from tpc_lightning.reading.text import decode

Reading = dict[str, Any]
_FLAGS = ("key", "time_axis", "gaps", "bin_width", "separator", "decimal")
_OTHER_FLAGS = ("rate", "time_column", "sequence_axis")


def flags_of(options: Namespace) -> Reading:
    flags = {name: value for name in (*_FLAGS, *_OTHER_FLAGS) if (value := getattr(options, name)) is not None}
    if options.columns:
        flags["columns"] = [int(one) if one.isdecimal() else one for one in options.columns.split(",")]
    return flags | ({"bin_width": None} if options.bin_width == 0 else {})


def reading_of(memory: Memory, path: Path, flags: Reading, has_controls: bool) -> Reading:
    """Return the arguments of `read_clips` for a file, apart from the selection of frames.

    With `has_controls`, the controls come from another file.
    """
    stored = dict[str, Any](memory.preprocessing)
    run = {name: stored[name] for name in _FLAGS if stored.get(name) is not None}
    form = "image" if path.is_dir() else file_format(path)
    if form == "table":
        reading = {"time_column": stored.get("time_column")} | _table_reading(memory, path, run)
        reading |= {} if has_controls else {"controls": stored.get("controls")}
    elif form == "array":
        reading = _array_reading(memory, path, run, flags.get("key"))
    else:
        reading = _picture_reading(memory, path, run)
    rate = None if flags.get("time_column") else stored.get("rate")
    reading = (
        {"gaps": run.get("gaps", False), "rate": rate, "as_stored": stored.get("as_stored", False)} | reading | flags
    )
    if reading.get("bin_width") and "bin_width" in run:
        reading = {"columns": stored.get("chosen_columns") if form == "table" else None} | reading
        reading["neurons"] = stored.get("columns")
    return reading


def read_as(path: Path, reading: Reading, selection: dict[str, Any], flags: Reading, names: Columns) -> list[Clip]:
    """Read a file's clips, leaving out any setting of the run that names nothing in this file.

    `names` are those of the wanted columns.
    """
    chosen = {"most" if name == "sequences" else name: value for name, value in selection.items() if value is not None}
    try:
        return read_clips(path, **reading, **chosen)
    except DoesNotApply as error:
        if error.option in flags or error.option not in reading:
            raise
        rest = {name: value for name, value in reading.items() if name != error.option}
        return read_as(path, rest, selection, flags, names)
    except MissingColumn as error:
        raise InputError(f"The memory has the columns {names}, but {error}" if names else str(error)) from None


def read_controls(memory: Memory, source: str, selection: dict[str, Any]) -> list[Tensor]:
    """Read a file of controls, with one row per frame. From a table with a header, take the run's columns by name."""
    path, given = existing_path(source), memory.preprocessing.get("controls")
    names = [name for name in ([given] if isinstance(given, str) else given or []) if isinstance(name, str)]
    reading: Reading = {"scale": False, "as_stored": memory.preprocessing.get("as_stored", False)}
    reading["choose"] = (
        partial(_by_names, path, names, []) if names else partial(_by_places, path, [], memory.control_width)
    )
    return [clip.frames / (selection.get("rebin") or 1) for clip in read_as(path, reading, selection, {}, names)]


def _table_reading(memory: Memory, path: Path, run: Reading) -> Reading:
    names, chosen, pixels = (
        memory.preprocessing.get("columns"),
        memory.preprocessing.get("chosen_columns"),
        memory.pixels,
    )
    places = [at for at in ([chosen] if isinstance(chosen, int) else chosen or []) if isinstance(at, int)]
    choose = partial(_by_names, path, names, places) if names else partial(_by_places, path, places, pixels)
    rows = _first_rows(path, max(pixels + 1, 50))
    heading, ours = rows[0] if rows else [], {"separator": ",", "choose": choose}
    if heading[:1] == ["sequence"] and len(heading) == pixels + 1:  # as `recall` writes several sequences
        columns = ["sequence", *names] if names else range(pixels + 1)
        return ours | {"header": True, "columns": columns, "time_column": False}
    if names and set(names) <= {name.strip().removeprefix("'") for name in heading}:  # or one
        return ours | {"header": True, "decimal": run.get("decimal") if run.get("separator") == "," else None}
    is_across = run.get("time_axis") and len(rows) != pixels
    are_counts = "bin_width" in run and pixels > 2 and all(map(_is_float, heading))
    is_bare = not (names or run.get("time_axis")) and all(map(_is_float, heading))
    if len(heading) == pixels and (is_across or are_counts or is_bare):
        return ours
    reading = run | {"header": memory.preprocessing.get("header")} | ({} if "bin_width" in run else {"choose": choose})
    separator = run.get("separator", "")
    if not rows or (len(separator) == 1 and not any(separator in ",".join(row) for row in rows)):
        reading |= {"separator": None, "decimal": None}
    return reading


def _by_names(path: Path, wanted: list[str], places: list[int], found: list[str]) -> Columns:
    """Choose a table's columns by the run's names, or by position if it has no header.

    `places` are those by which the run chose the `wanted` names, if it did, and `found` is a table's header.
    """
    fit = len(places) == len(wanted) and max(places) < len(found)
    if not any(found):
        warn(f"{path} has no header, so its columns are taken by their places as {', '.join(wanted)}.")
        return places if fit else None
    return places if fit and [found[at] for at in places] == wanted else wanted


def _by_places(path: Path, places: list[int], width: int, found: list[str]) -> Columns:
    """Choose a table's columns by position, for a run whose table had no header.

    A table that is too narrow for the run's positions has only the chosen columns.
    """
    if not places and len(found) == width:  # so none of them is a clock
        return range(width)
    if not places or max(places) >= len(found):
        return None
    if len(places) == len(found) and places != sorted(places):
        plain = ",".join(map(str, sorted(places)))
        warn(f"{path}: its columns are reordered as in the run; if recall wrote it, add --columns {plain}.")
    return places


def _array_reading(memory: Memory, path: Path, run: Reading, key: str | None) -> Reading:
    stored, frame = memory.preprocessing, memory.frame_shape
    reading: Reading = {name: run[name] for name in ("key", "time_axis", "bin_width") if name in run}
    reading |= {"resolution": stored.get("resolution"), "scale": stored.get("scale", True)}
    shape, opening = _peek(path, key or run.get("key"))
    if shape[1:] == frame and not (memory.pixels <= 2 and _rises(opening)):  # counts, and no times of spikes
        reading["bin_width"] = None
    axis = reading.get("time_axis", 0)
    fits_the_runs_axis = -len(shape) <= axis < len(shape) and math.prod(shape) == memory.pixels * shape[axis]
    if not fits_the_runs_axis and (shape[-len(frame) :] == frame or len(shape) == 1):
        reading["time_axis"] = 0
    reading |= _axes_of_a_stack(memory, shape) | {"time_column": False if stored.get("time_column") is False else None}
    if path.suffix.lower() == ".npy" and len(shape) > len(frame) + 1 and shape[-len(frame) :] == frame:
        reading |= {"gaps": True, "resolution": None, "bin_width": None}  # `recall` pads several sequences with NaN
    return reading


def _axes_of_a_stack(memory: Memory, shape: tuple[int, ...]) -> Reading:
    """Return the options that say which axes of an array are sequences and time.

    An array with two axes beside a frame's holds sequences: on the run's axes if they fit, or else on its first.
    """
    stored = dict[str, Any](memory.preprocessing)
    if len(shape) != len(memory.frame_shape) + 2 or math.prod(shape[1:]) == memory.pixels or stored.get("as_stored"):
        return {"sequence_axis": False}
    sequences = stored["sequence_axis"] if type(stored.get("sequence_axis")) is int else 0
    time = int(sequences == 0) if stored.get("time_axis") is None else stored["time_axis"]
    rest = tuple(size for axis, size in enumerate(shape) if axis not in (sequences % len(shape), time % len(shape)))
    fits = rest == memory.frame_shape or (shape[2:] != memory.frame_shape and len(rest) == len(memory.frame_shape))
    return {"sequence_axis": sequences, "time_axis": time} if fits else {"sequence_axis": 0, "time_axis": 1}


def _peek(path: Path, key: str | None) -> tuple[tuple[int, ...], np.ndarray]:
    """Return an array's shape and, if it has at most two columns, its first rows. Errors are left for the real read."""
    with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
        try:
            with open_arrays(Selection(path, as_stored=True), key, 1) as stored:
                if not isinstance(stored, list) and stored.ndim:
                    return tuple(stored.shape), np.array(stored[: 100 * (math.prod(stored.shape[1:]) <= 2)], float)
        except DoesNotApply:
            return _peek(path, None)
    return (), np.zeros(0)


def _rises(rows: np.ndarray) -> bool:
    """Tell whether a column nearly always rises, as times do and counts cannot."""
    return len(rows) > 2 and bool(((np.diff(rows, axis=0) > 0).mean(0) > 0.7).any())


def _picture_reading(memory: Memory, path: Path, run: Reading) -> Reading:
    is_tiff = path.suffix.lower() in TIFFS and path.is_file()
    reading: Reading = {name: run[name] for name in ("key", "time_axis") if is_tiff and run.get(name)}
    if is_picture(memory.frame_shape):
        channels, *size = planes_first(memory.offset.new_empty(0, *memory.frame_shape)).shape[1:]
        reading |= {"channels": channels if channels in (1, 3) else None, "resolution": size}
        if is_tiff and channels == 1 and _is_one_frame_of_planes(path):
            reading["time_axis"] = -3
    return reading


def _is_one_frame_of_planes(path: Path) -> bool:
    """Tell whether an image file is one frame of several planes, as a few frames saved with no axis names are."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"), open_image(Selection(path)) as source:
        return source.stated_frames == 1 and next(source.pictures).planes
    return False


def _first_rows(path: Path, count: int) -> list[list[str]]:
    """Return a file's first rows, split at commas as `recall` writes them. A file that is not plain text has none."""
    with path.open("rb") as file, suppress(InputError, csv.Error):
        return [cells_of(line, ",") for line in decode(b"".join(islice(file, count)), path).splitlines()]
    return []


def _is_float(cell: str) -> bool:
    with suppress(ValueError):
        return float(cell) is not None
    return False
