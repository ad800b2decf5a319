"""Reading covariates: columns that describe the frames, such as a position, and that no memory need have read."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpc_lightning.base.errors import InputError

from .arrays import read_arrays
from .formats import WORKBOOKS, file_format
from .options import ReadingOptions
from .timeline import Timeline

_CLOCKS = ("t", "time", "times", "timestamps")


class Samples(NamedTuple):
    """A covariate as its source has it.

    Attributes:
        series: Its values in each of the source's sequences.
        times: Those of its samples, if it is one series with a clock.
        categories: The words that its values number, if it has words.
    """

    label: str
    series: list[np.ndarray]
    times: np.ndarray | None = None
    categories: list[str] | None = None


def read_column(path: Path, name: str, options: ReadingOptions) -> Samples:
    """Read all of a table's column, or of a named array. `name:2` is an array's column 2."""
    whole = replace(options, start=0, stride=1, length=None)
    if _form(path) == "array":
        return _of_array(path, name, whole)
    from .tables.opening import open_sheet  # pandas is slow to import
    from .tables.reading import naming_the_axis, tables_of

    column, selection, categories = int(name) if name.isdecimal() else name, whole.selection(path), None
    wanted = replace(whole.for_tables, columns=[column], controls=None, are_covariates=True)
    with naming_the_axis(selection):
        sheet = open_sheet(selection, wanted, _sheet_key(path, options))
        if (found := sheet.find([column], "columns")[0]).kind == "words":
            codes, words = found.labels
            cells, categories = sheet.cells.copy(), [str(word).strip() for word in words]
            cells.isetitem(found.position, np.where(codes < 0, np.nan, codes))
            sheet = replace(sheet, cells=cells)
        first, *others = tables = tables_of(sheet, selection, wanted)
    if first.values.shape[1] > 1:
        raise InputError(f"{path} has {first.values.shape[1]} columns under {name!r}; name one of {first.names}.")
    label = (first.names[0] if first.names else f"column {name}") + (f" ({first.units[0]})" if first.units else "")
    timeline = None if others or options.time_column is False else first.timeline
    times = timeline.times[0] if timeline and not timeline.origin else None
    return Samples(label, [table.values[:, 0] for table in tables], times, categories)


def read_timeline(path: Path, options: ReadingOptions) -> Timeline | None:
    """Return the timeline of a table's chosen rows in each of its series, if it has a column of times."""
    if _form(path) != "table":
        return None
    count = options.rebin
    from .tables.reading import read_tables  # pandas is slow to import

    chosen = options.before_rebinning if count > 1 else options
    wanted = replace(options.for_tables, columns=[], controls=None, are_covariates=True)
    tables = read_tables(chosen.selection(path), wanted, _sheet_key(path, options))
    if not (first := tables[0].timeline):
        return None
    times = [table.timeline.times[0] for table in tables if table.timeline]
    if count > 1:
        times = [own[: len(own) // count * count : count * options.stride] for own in times]
    return replace(first, times=times)


def _form(path: Path) -> str:
    if path.is_dir() or (form := file_format(path)) not in ("table", "array"):
        raise InputError(f"{path} has no columns; give the covariates in a table, with a row for each frame.")
    return form


def _sheet_key(path: Path, options: ReadingOptions) -> str | None:
    return options.key if path.suffix.lower() in WORKBOOKS else None


def _of_array(path: Path, name: str, options: ReadingOptions) -> Samples:
    """Read a named array. Its clock is an NWB series' own, an array beside it, or its first column if that rises."""

    def read(key: str) -> tuple[list[np.ndarray], Timeline | None]:
        selection = replace(options.selection(path), gaps=True, time_axis=None, sequence_axis=False)
        arrays = read_arrays(selection, None, None, key, scale=False)
        return [one.double().numpy().squeeze() for one in arrays.sequences], arrays.timeline

    key, column = re.fullmatch(r"(.*?)(?::(\d+))?", name, re.DOTALL).groups()  # type: ignore[union-attr]
    (values, *others), timeline = read(key)
    if others:
        return Samples(name, [values, *others])
    times, beside = timeline.times[0] if timeline else None, re.sub(r"[^./]*$", "", key)
    if is_named := options.time_column not in (None, False):
        times = read(str(options.time_column))[0][0]
    for clock in _CLOCKS if times is None and options.time_column is None else ():
        with suppress(InputError):
            if (found := read(beside + clock)[0][0]).ndim == 1 and len(found) in values.shape and _rises(found):
                times = found
    rows = values.T if values.ndim == 2 and values.shape[0] < values.shape[1] else values
    if times is None and options.time_column is None and rows.ndim == 2 and _rises(rows[:, 0]):
        times, values = rows[:, 0], rows[:, 1:]
    elif times is not None:
        values = values if len(values) == len(times) else rows
    if column is not None:
        if rows.ndim != 2 or int(column) >= rows.shape[1]:
            raise InputError(f"{path} has {key} of the shape {rows.shape}; count its columns from 0, or name it alone.")
        values = rows[:, int(column)]
    if is_named and times is not None and (times.shape != values.shape[:1] or not _rises(times)):
        raise InputError(f"{options.time_column} has no rising time for each row of {key}; choose another time_column.")
    return Samples(name, [values.squeeze()], times)


def _rises(values: np.ndarray) -> bool:
    """Tell whether these can be times. They may repeat, as where a slow camera was sampled in short bins."""
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps >= 0).all()) and (steps > 0).mean() > 0.1
