"""Reading covariates: columns that describe the frames, such as a position, and that no memory need have read."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tpc_lightning.base.errors import InputError

from .arrays import read_arrays
from .formats import WORKBOOKS, file_format
from .options import ReadingOptions
from .tables.options import Table
from .timeline import Timeline


def read_column(path: Path, name: str, options: ReadingOptions) -> tuple[str, list[np.ndarray]]:
    """Return the label of a table's column or of a named array, and all its values in each of the file's sequences."""
    whole = replace(options, start=0, stride=1, length=None)
    if _form(path) == "array":
        selection = replace(whole.selection(path), gaps=True, time_axis=None, sequence_axis=False)
        read = read_arrays(selection, None, None, name, scale=False)
        label, each = name, [one.double().numpy().squeeze() for one in read.sequences]
    else:
        first, *_ = tables = _read(path, [int(name) if name.isdecimal() else name], whole)
        if first.values.shape[1] > 1:
            raise InputError(f"{path} has {first.values.shape[1]} columns under {name!r}; name one of {first.names}.")
        label = (first.names[0] if first.names else f"column {name}") + (f" ({first.units[0]})" if first.units else "")
        each = [table.values[:, 0] for table in tables]
    return label, [_means(one, options.rebin) for one in each]


def read_timeline(path: Path, options: ReadingOptions) -> Timeline | None:
    """Return the timeline of a table's chosen rows in each of its series, if it has a column of times."""
    if _form(path) != "table":
        return None
    count = options.rebin
    tables = _read(path, [], options.before_rebinning if count > 1 else options)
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


def _read(path: Path, columns: list[str | int], options: ReadingOptions) -> list[Table]:
    from .tables.reading import read_tables  # pandas is slow to import

    wanted = replace(options.for_tables, columns=columns, controls=None, are_covariates=True)
    return read_tables(options.selection(path), wanted, options.key if path.suffix.lower() in WORKBOOKS else None)


def _means(values: np.ndarray, count: int) -> np.ndarray:
    if count == 1:
        return values
    return np.asarray(values[: len(values) // count * count].reshape(-1, count, *values.shape[1:]).mean(1))
