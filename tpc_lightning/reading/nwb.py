"""Reading the time series and the units' spikes in a file of Neurodata Without Borders (NWB)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from tpc_lightning.base.errors import InputError, warn

from .axes import time_first
from .events import Events, neuron_names
from .hdf5 import checked, datasets_in, open_dataset, opened
from .selection import Selection
from .ticks import rows_by_tick, ticks_of
from .timeline import SECONDS, Timeline, evenly_between


@contextmanager
def open_series(selection: Selection, key: str | None) -> Iterator[Any]:
    """Open an HDF5 dataset, as a `Series` if it is the data of an NWB time series."""
    with open_dataset(selection, key) as data:
        if not (isinstance(data, h5py.Dataset) and "nwb_version" in data.file.attrs and data.name.endswith("/data")):
            yield data
            return
        if isinstance(files := data.parent.get("external_file"), h5py.Dataset) and not data.size:
            raise InputError(
                f"{selection.path}: {data.name} has its frames in {', '.join(files.asstr()[:3])}; give that file."
            )
        is_plain = selection.as_stored or not data.ndim or type(selection.sequence_axis) is int
        yield data if is_plain else Series(selection, data)


class Series:
    """A time series in its unit, time first, with NaN where its clock skips and where its times are invalid."""

    knows_its_time = True
    timeline: Timeline | None = None

    def __init__(self, selection: Selection, data: h5py.Dataset) -> None:
        times, axis = _beside(selection, data, "timestamps"), selection.time_axis
        if axis is None and times is not None and len(times) in data.shape:
            axis = data.shape.index(len(times))
        self._data = time_first(replace(selection, time_axis=axis), data)
        self._factor, self._offset = _factor(selection, data, self._data.shape[1:]), float(data.attrs.get("offset", 0))
        self._rows = np.arange(len(self._data))
        if times is None and (start := data.parent.get("starting_time")) is not None and start.attrs.get("rate", 0) > 0:
            times = start[()] + self._rows / float(start.attrs["rate"])
        if times is not None and len(times) == len(self._rows) > 1 and (np.diff(times) > 0).all():
            self._follow_clock(selection, times, _invalid_times(selection, data.file))
        is_changed = np.any(self._factor != 1) or self._offset or (self._rows < 0).any()
        self.dtype = (
            (np.dtype("f8") if data.ndim < 3 else np.promote_types(data.dtype, "f4")) if is_changed else data.dtype
        )
        self._is_changed, self.shape, self.ndim = is_changed, (len(self._rows), *self._data.shape[1:]), data.ndim

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, times: slice) -> np.ndarray:
        if not self._is_changed:
            return np.asarray(self._data[times])
        rows = self._rows[times]
        frames = np.full((len(rows), *self.shape[1:]), np.nan, self.dtype)
        if len(there := rows[rows >= 0]):
            step = int(np.gcd.reduce(there - there[0])) or 1
            frames[rows >= 0] = self._data[int(there[0]) : int(there[-1]) + 1 : step][(there - there[0]) // step]
        return np.asarray(frames * self._factor + self._offset, self.dtype)

    def _follow_clock(self, selection: Selection, times: np.ndarray, invalid: np.ndarray) -> None:
        if selection.follows_clock and (ticks := ticks_of(times)) is not None:
            self._rows = rows_by_tick(selection, ticks, lambda at: f"after {times[at]:g} s")
        times = evenly_between(np.flatnonzero(self._rows >= 0), times, np.arange(len(self._rows)))
        wanted = slice(selection.start, selection.stop, selection.stride)
        for start, stop in invalid:
            self._rows[slice(*times.searchsorted([start, stop]))] = -1
            if not selection.gaps and (self._rows[wanted] < 0).any():
                raise InputError(f"{selection.path} marks the time from {start:g} to {stop:g} s as invalid; set gaps.")
        self.timeline = Timeline(SECONDS, [times[wanted]]) if len(times[wanted]) > 1 else None


def units_in(selection: Selection, key: str | None) -> Events | None:
    """Return the spikes of a table of units, or None if the key names none."""
    with opened(selection) as file:
        found, table = datasets_in(file), (key or "units").strip("/").removesuffix("/spike_times")
        if (times := found.get(f"{table}/spike_times")) is None or f"{table}/spike_times_index" not in found:
            return None
        selection.check_unpacked_size(32 * times.size)

        def column(name: str) -> Any:
            return checked(selection, found[f"{table}/{name}"])[()] if f"{table}/{name}" in found else None

        ends = column("spike_times_index").astype(np.int64)
        rows = np.arange(len(ends))
        if len(set(units := column("id") if f"{table}/id" in found else rows)) < len(rows):
            warn(f"{selection.path} gives several units one id, so they are numbered by their rows, from 0.")
            units = rows
        events = Events(column("spike_times"), rows.repeat(np.diff(ends, prepend=0)), neuron_names(units))
        if selection.as_stored:
            return events
        intervals, last = column("obs_intervals"), column("obs_intervals_index")
        observed = () if intervals is None or last is None else np.split(intervals, last[:-1].astype(np.int64))
        return events._replace(observed=observed, invalid=_invalid_times(selection, file))


def _beside(selection: Selection, data: h5py.Dataset, name: str) -> np.ndarray | None:
    is_here = isinstance(data.parent.get(name, getlink=True), h5py.HardLink | h5py.SoftLink)
    if not is_here or not isinstance(found := data.parent.get(name), h5py.Dataset) or found.ndim != 1:
        return None
    selection.check_unpacked_size(8 * found.size)
    return np.asarray(checked(selection, found)[()], float)


def _factor(selection: Selection, data: h5py.Dataset, frame: tuple[int, ...]) -> np.ndarray:
    factor = np.array(float(data.attrs.get("conversion", 1)))
    if (each := _beside(selection, data, "channel_conversion")) is None:
        return factor
    if len(each) != (frame or (1,))[0]:
        raise InputError(
            f"{selection.path}: {data.name} has {len(each)} channels' factors for frames of {frame}; set time_axis."
        )
    return factor * each.reshape(-1, *[1] * (len(frame) - 1))


def _invalid_times(selection: Selection, file: h5py.File) -> np.ndarray:
    if not isinstance(table := file.get("intervals/invalid_times"), h5py.Group):
        return np.zeros((0, 2))
    return np.stack([checked(selection, table[f"{end}_time"])[()] for end in ("start", "stop")], 1)
