"""Covariates, from arrays or from a table, lined up with the frames of a trace: by their rows, or by their clock."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice
from tpc_lightning.core.timed import is_timed
from tpc_lightning.reading.binning import Kind, in_bins
from tpc_lightning.reading.columns import Samples, read_column, read_timeline
from tpc_lightning.reading.finding import existing_path
from tpc_lightning.reading.formats import file_format
from tpc_lightning.reading.options import ReadingOptions
from tpc_lightning.reading.timeline import FRAME_NUMBERS, Timeline

Covariates: TypeAlias = str | Sequence[str] | Mapping[str, Any] | ArrayLike | Tensor
_EVERY_ROW = ReadingOptions()


class Frames(NamedTuple):
    """The frames that covariates are lined up with: each sequence's length, and their times."""

    lengths: list[int]
    timeline: Timeline = FRAME_NUMBERS

    @property
    def starts(self) -> list[np.ndarray] | None:
        """When each frame's bin starts, if that is known on a clock that a covariate may share."""
        timeline = self.timeline
        if timeline.label == FRAME_NUMBERS.label or timeline.origin or len(timeline.times) < len(self.lengths):
            return None
        return [timeline.at(range(length), at) for at, length in enumerate(self.lengths)]


class Covariate(NamedTuple):
    """A value for each frame of each sequence, and the words that the values number, if they stand for words."""

    values: list[Tensor]
    categories: list[str] | None = None


@dataclass(frozen=True, eq=False)
class SideTable:
    """Columns by name, in a file or in a mapping, and which of their rows are a trace's frames."""

    source: Path | Mapping[str, Any]
    options: ReadingOptions

    @classmethod
    def of(cls, source: Any, reading: Mapping[str, Any]) -> "SideTable":
        for name in reading:
            check_choice(
                "An option of reading", name, [field.name for field in fields(ReadingOptions) if field.name != "rate"]
            )
        (options := ReadingOptions(**reading)).check()
        if isinstance(source, str | PathLike):
            return cls(existing_path(source), options)
        if not hasattr(source, "keys"):
            raise InputError(f"table is a {type(source).__name__}; give a file, a dict of arrays or a data frame.")
        return cls(source, options)

    def samples(self, name: str) -> Samples:
        """Return a column as it stands, with its clock if it has one."""
        if isinstance(self.source, Path):
            return read_column(self.source, name, self.options)
        found, clock = self._named(name), self.options.time_column
        return found._replace(times=self._named(str(clock)).series[0]) if clock and found.times is None else found

    def folds(self, name: str, frames: Frames) -> np.ndarray:
        """Return a column of folds' numbers, or an array with a row for each fold, with a value for each frame."""
        samples, kind = self.samples(name), Kind(labels=True)
        first = samples.series[0]
        is_stacked = first.ndim == 2 and len(frames.lengths) == 1
        rows = (
            [samples._replace(series=[row]) for row in (first if len(first) < first.shape[-1] else first.T)]
            if is_stacked
            else [samples]
        )
        return np.stack([torch.cat(_aligned(row, frames, self.options, kind)).numpy() for row in rows])

    def timeline(self, lengths: list[int]) -> Timeline | None:
        """Return the frames' times, if the table has a row for each frame, and a column of times."""
        name = None if (given := self.options.time_column) is None or given is False else str(given)
        try:
            if isinstance(self.source, Path) and (name is None or file_format(self.source) == "table"):
                if not (found := read_timeline(self.source, self.options)):
                    return None
                times = _by_sequence(found.label, list(found.times), lengths)
            elif name is None:
                return None
            else:
                samples = self.samples(name)
                found, times = Timeline(samples.label, []), _by_rows(samples, lengths, self.options, Kind())
        except OtherLength:  # its clock is its own
            return None
        if not all(len(own) > 1 and (own.diff() > 0).all() for own in times):
            raise InputError(f"The times in {found.label!r} do not rise in each sequence; choose another time_column.")
        return replace(found, times=[own.numpy() for own in times])

    def _named(self, name: str) -> Samples:
        assert not isinstance(self.source, Path)
        return _samples_of(name, self.source[check_choice("The column", name, list(map(str, self.source.keys())))])


class OtherLength(InputError):
    """The error for a covariate that has no value for each frame."""


def covariates_of(by: Covariates, table: SideTable | None, frames: Frames, kind: Kind) -> dict[str, Covariate]:
    """Return each covariate's values in each sequence, by its label."""
    names: Any = [by] if isinstance(by, str) else by
    are_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if isinstance(by, Mapping):
        found, options = [_samples_of(str(name), values) for name, values in by.items()], _EVERY_ROW
    elif are_names and (table or len(names) not in (sum(frames.lengths), len(frames.lengths)) or len(names) == 1):
        if table is None:
            raise InputError(f"There is no table in which to find {by!r}; give one by with_table, or give an array.")
        found, options = [table.samples(name) for name in names], table.options
    elif all(isinstance(name, str) for name in getattr(by, "columns", [0])):  # of pandas or pynapple
        found, options = [_samples_of(name, names[name]) for name in names.columns], _EVERY_ROW
    else:
        found, options = [_samples_of("covariate", by)], _EVERY_ROW
    return {
        one.label: Covariate(
            _aligned(one, frames, options, kind._replace(labels=True) if one.categories else kind), one.categories
        )
        for samples in found
        for one in _each_column(samples, frames.lengths)
    }


def with_clock(covariate: Covariates, times: Any) -> dict[str, Samples]:
    """Return covariates from Python, with the times of their values."""
    [clock], found = _samples_of("times", times).series, {}
    for name, values in covariate.items() if isinstance(covariate, Mapping) else [("covariate", covariate)]:
        found[name] = samples = _samples_of(str(name), values)._replace(times=clock)
        if clock.shape != samples.series[0].shape[:1] or not (np.diff(clock) >= 0).all():
            raise InputError(f"{_subject(samples.label)} needs one time for each value, in rising order; mend times.")
    return found


def _samples_of(label: str, values: Any) -> Samples:
    """Take values from Python: numbers or words, a list with an array for each sequence, or pynapple's series."""
    if isinstance(values, Samples):
        return values
    if is_timed(values) and hasattr(values, "d"):
        return Samples(label, [np.array(values.d, float)], np.asarray(values.t))
    if isinstance(values, list | tuple) and values and all(getattr(one, "ndim", 0) for one in values):
        return Samples(label, [_samples_of(label, one).series[0] for one in values])
    try:
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
        if array.dtype.kind == "U" or (array.dtype.kind == "O" and any(isinstance(one, str) for one in array.flat)):
            is_word = np.array([isinstance(one, str) and bool(one) for one in array.flat]).reshape(array.shape)
            words, codes = np.unique(array[is_word].astype(str), return_inverse=True)
            (numbers := np.full(array.shape, np.nan))[is_word] = codes
            return Samples(label, [numbers], None, words.tolist())
        return Samples(label, [array.astype(float)])
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{_subject(label)} is no array of numbers; give a number for each frame, and NaN for none."
        ) from error


def _each_column(samples: Samples, lengths: list[int]) -> list[Samples]:
    """Split samples whose last axis is that of several covariates, and not that of time."""
    first = samples.series[0]
    if first.ndim < 2 or (samples.times is None and first.shape[-1] >= max(*lengths, 3)):
        return [samples]
    names = [f"{samples.label} {at}" for at in range(first.shape[-1])] if first.shape[-1] > 1 else [samples.label]
    return [
        samples._replace(label=name, series=[one[..., at] for one in samples.series]) for at, name in enumerate(names)
    ]


def _aligned(samples: Samples, frames: Frames, options: ReadingOptions, kind: Kind) -> list[Tensor]:
    """Go by the clocks if they overlap, and otherwise by the rows if there is one for each frame."""
    starts, times = frames.starts, samples.times
    if starts is None or times is None:
        return _by_rows(samples, frames.lengths, options, kind)
    every = np.concatenate(starts)
    width = float(np.median(np.diff(frames.timeline.times[0]))) / options.stride
    covered = ((every + width > times[0]) & (every <= times[-1])).mean()
    used = ((times >= every.min()) & (times < every.max() + width)).sum()
    are_apart = covered < 0.02 or (used < 0.01 * len(times) and used < 0.1 * len(every))
    has_their_pace = len(times) > 1 and abs(np.median(np.diff(times)) * options.rebin / width - 1) < 0.02
    # A table that is cut to the frames' number fits them in any case, so that proves nothing.
    is_whole = options.length is None
    if (are_apart and has_their_pace) or (is_whole and min(covered, used / len(times)) < 0.5):
        with suppress(OtherLength):
            rows = _by_rows(samples, frames.lengths, options, kind)
            if are_apart or not has_their_pace:
                return rows
            if covered < 0.5 and options is not _EVERY_ROW and not options.time_column:
                raise InputError(
                    f"{samples.label} has a row for each frame, but its times are {times[0] - every[0]:g} later; "
                    "set time_column to false to go by the rows, or to the name of the times to go by those."
                )
    if are_apart:
        raise InputError(
            f"The times of {samples.label} run from {times[0]:g} to {times[-1]:g}, and those of the frames from "
            f"{every.min():g} to {every.max():g}; save both on one clock, and in one unit."
        )
    return [torch.from_numpy(in_bins(times, samples.series[0], own, width, kind)) for own in starts]


def _by_rows(samples: Samples, lengths: list[int], options: ReadingOptions, kind: Kind) -> list[Tensor]:
    def rebinned(values: np.ndarray) -> np.ndarray:
        if values.ndim > 1:
            return np.stack(list(map(rebinned, values)))
        rows, count = np.arange(values.size), options.rebin
        return values if count == 1 else in_bins(rows, values, rows[: len(rows) // count] * count - 0.5, count, kind)

    if len(lengths) > 1 and [one.shape for one in samples.series] == [(len(lengths),)]:  # one value for each trial
        return [
            torch.full((length,), value, dtype=torch.float64)
            for value, length in zip(samples.series[0], lengths, strict=True)
        ]
    chosen = options.selection(Path())
    try:
        return _by_sequence(
            samples.label, list(map(rebinned, samples.series)), lengths, slice(chosen.start, chosen.stop, chosen.stride)
        )
    except OtherLength as error:
        way = " If a column has its times, name that as time_column." * (options is not _EVERY_ROW)
        way = way if samples.times is None else " To go by its clock, give the frames' rate."
        raise OtherLength(f"{error}{way}") from None


def _by_sequence(label: str, series: list[np.ndarray], lengths: list[int], rows: slice = slice(None)) -> list[Tensor]:
    """Split the `rows` of some series into one for each sequence.

    There is one series that all sequences share or that runs through them, or one for each.
    """
    is_stacked = len(series) == 1 and series[0].ndim == 2
    if is_stacked or 1 < len(lengths) <= len(series):
        each = [
            torch.tensor(one[rows]) for one in (series[0] if is_stacked else series[: len(lengths)]) if one.ndim == 1
        ]
        found = f"the shape {series[0].shape}" if is_stacked else f"{len(series)} series (two covariates go in a dict)"
    else:
        values = torch.tensor(np.concatenate([one.flatten() for one in series])[rows])
        if len(values) == sum(lengths):
            return list(values.split(lengths))
        each, found = [values] * len(lengths), f"{len(values):,} values"
    if len(each) == len(lengths) and all(
        len(one) in (length, max(lengths)) for one, length in zip(each, lengths, strict=True)
    ):
        return [one[:length] for one, length in zip(each, lengths, strict=True)]
    traced = f"{sum(lengths):,} frames" + f" in {len(lengths)} sequences" * (len(lengths) > 1)
    raise OtherLength(
        f"{_subject(label)} has {found}, but the trace has {traced}; give a value for each frame, "
        "with the start, stride and length by which the frames were read, or a time for each value."
    )


def _subject(label: str) -> str:
    return "The covariate" if label.startswith("covariate") else label
