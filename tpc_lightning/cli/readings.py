"""The one way in which `recall` and `trace` read a file: the run's, as far as it applies, changed by the flags."""

import csv
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.media.pixels import is_picture, planes_first
from tpc_lightning.media.reading import Clip, read_clips
from tpc_lightning.media.reading.finding import existing_path
from tpc_lightning.media.reading.formats import TIFFS, file_format
from tpc_lightning.media.tables import WORKBOOKS, Columns, MissingColumn
from tpc_lightning.memory.protocol import Memory

Reading = dict[str, Any]
_FLAGS = ("key", "time_axis", "gaps", "bin_width", "separator", "decimal")


def reading_of(memory: Memory, path: Path, options: Namespace) -> Reading:
    """The arguments of `read_clips`, but for the selection of frames."""
    stored = dict[str, Any](memory.preprocessing)
    run = {name: stored[name] for name in _FLAGS if stored.get(name) is not None}
    flags = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    form = "image" if path.is_dir() else file_format(path)
    if form == "table":
        if options.columns:
            flags["columns"] = [int(one) if one.isdecimal() else one for one in options.columns.split(",")]
        reading = _table_reading(memory, path, run) | ({} if options.controls else {"controls": stored.get("controls")})
    else:
        reading = (_array_reading if form == "array" else _picture_reading)(memory, path, run)
    reading = {"gaps": run.get("gaps", False)} | reading | flags
    if reading.get("bin_width"):
        reading = {"columns": stored.get("chosen_columns") if form == "table" else None} | reading
        reading["neurons"] = stored.get("columns") if "bin_width" in run else None
    return reading


def read_as(
    path: Path, reading: Reading, selection: dict[str, Any], names: Columns, what: str = "columns"
) -> list[Clip]:
    """`names` are those that the memory has for its columns, or for its controls."""
    chosen = {"most" if name == "sequences" else name: value for name, value in selection.items() if value is not None}
    try:
        return read_clips(path, **reading, **chosen)
    except MissingColumn as error:
        way = " To take others in their place, add --columns." * (what == "columns")
        raise InputError(f"The memory has the {what} {names}, but {error}{way}") from None


def read_controls(memory: Memory, source: str, selection: dict[str, Any]) -> list[Tensor]:
    """A row a frame. From a table with a header, the run's columns are taken by their names."""
    path, given = existing_path(source), memory.preprocessing.get("controls")
    names = [name for name in ([given] if isinstance(given, str) else given or []) if isinstance(name, str)]
    choose = partial(_same_columns, path, names, None) if names else None
    return [clip.frames for clip in read_as(path, {"scale": False, "choose": choose}, selection, names, "controls")]


def _table_reading(memory: Memory, path: Path, run: Reading) -> Reading:
    names, positions = memory.preprocessing.get("columns"), memory.preprocessing.get("chosen_columns")
    rows, pixels = _first_rows(path, memory.pixels + 1), memory.pixels
    heading, ours = rows[0] if rows else [], {"separator": ","}
    if heading[:1] == ["sequence"] and len(heading) == pixels + 1:  # as several sequences are written
        return ours | {"decimal": ".", "header": True, "columns": range(pixels + 1)}
    choose = {"choose": partial(_same_columns, path, names, positions)} if names else {"columns": positions}
    if names and set(names) <= {name.strip().removeprefix("'") for name in heading}:  # as `recall` writes one
        return ours | choose | {"header": True, "decimal": run.get("decimal") if heading != names else None}
    reorders = isinstance(positions, list) and sorted(positions, key=str) == sorted(range(pixels), key=str)
    is_square = len(rows) == pixels and run.get("time_axis")
    if not (names or reorders or is_square) and len(heading) == pixels and all(map(_is_float, heading)):
        return ours | {"header": False}
    own = run | {"header": memory.preprocessing.get("header")} | ({} if "bin_width" in run else choose)
    return own if path.suffix.lower() in WORKBOOKS else own | {"key": None}


def _same_columns(path: Path, wanted: list[str], chosen: Columns, found: list[str]) -> Columns:
    """`chosen` is how the run asked for the `wanted` names, and `found` is a table's header."""
    places = [at for at in ([chosen] if isinstance(chosen, int) else chosen or []) if isinstance(at, int)]
    fit = len(places) == len(wanted) and max(places) < len(found)
    if not any(found):
        warn(f"{path} has no header, so its columns are taken in their order as {', '.join(wanted)}.")
        return places if fit and len(found) > len(wanted) else None
    return places if fit and [found[at] for at in places] == wanted else wanted


def _array_reading(memory: Memory, path: Path, run: Reading) -> Reading:
    stored = memory.preprocessing
    reading: Reading = {name: run[name] for name in ("key", "time_axis", "bin_width") if name in run}
    reading |= {"resolution": stored.get("resolution"), "scale": stored.get("scale", True)}
    if path.suffix.lower() != ".npy":
        return reading
    reading["key"], values = None, np.zeros(0)
    with suppress(OSError, ValueError, EOFError):  # the reader says what is wrong with it
        values = np.load(path, mmap_mode="r")
    shape, frame = values.shape, memory.frame_shape
    if shape[1:] == frame and (values[:1] % 1 == 0).all():  # counts, and no times of spikes
        reading["bin_width"] = None
    axis = reading.get("time_axis", 0)
    fits_the_runs_axis = -len(shape) <= axis < len(shape) and values.size == memory.pixels * shape[axis]
    if not fits_the_runs_axis and (shape[-len(frame) :] == frame or len(shape) == 1):
        reading["time_axis"] = 0
    if len(shape) > len(frame) + 1 and shape[-len(frame) :] == frame:  # `recall` pads several sequences with NaN
        reading |= {"gaps": True, "resolution": None, "bin_width": None}
    return reading


def _picture_reading(memory: Memory, path: Path, run: Reading) -> Reading:
    reading: Reading = {}
    if path.suffix.lower() in TIFFS and run.get("key", "0").isdecimal():
        reading = {name: run[name] for name in ("key", "time_axis") if name in run}
    if is_picture(memory.frame_shape):
        channels, *size = planes_first(memory.offset.new_empty(0, *memory.frame_shape)).shape[1:]
        reading |= {"channels": channels if channels in (1, 3) else None, "resolution": size}
    return reading


def _first_rows(path: Path, count: int) -> list[list[str]]:
    """As cells between commas."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file, suppress(csv.Error):
        return [row for row, _ in zip(csv.reader(file), range(count), strict=False)]
    return []


def _is_float(cell: str) -> bool:
    with suppress(ValueError):
        return float(cell) is not None
    return False
