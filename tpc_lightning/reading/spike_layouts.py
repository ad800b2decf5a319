"""Reading spike times, in each of the layouts in which files hold them."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from natsort import natsorted

from tpc_lightning.base.errors import InputError

from .arrays import HDF5, open_arrays
from .events import Events, neuron_names
from .formats import SPIKE_TIMES, neurons_in
from .selection import Selection
from .spikes import in_float64
from .tables.opening import open_sheet
from .tables.options import RowTooLong, TableOptions
from .tables.sheet import Column, Sheet
from .text import read_text
from .ticks import ticks_of

_TIME = re.compile(r"time|^t\b|^ts$|sec", re.IGNORECASE)
_NEURON = re.compile(r"neuron|unit|cluster|cell|channel|sender|node|^(g?id|i)$", re.IGNORECASE)
_ONLY_NEURON = re.compile(rf"(spike.)?({_NEURON.pattern})s?(.?(ids?|no|nr|number|idx|index|name|#))?", re.IGNORECASE)
_GROUP = re.compile(
    r"probe|shank|tetrode|electrode|^ch(an(nel)?)?\b|population|area|region|animal|mouse|subject", re.IGNORECASE
)
_TRIAL = re.compile(r"trial|session|sweep|repeat|repetition|stimulus|condition|block", re.IGNORECASE)
_MEASURE = re.compile(r"amp|size|height|peak|depth|snr|width|template|sample", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?(total|sum|mean|average):?", re.IGNORECASE)
_LAYOUTS = (
    "Spike times are read from a row for each spike, under a header such as neuron,time or probe,unit,trial,time; from "
    "a column for each neuron, under one such as cell_1,cell_2; or from one column. For other names, or none, set "
    "columns to those that tell the neurons apart, and then the time's."
)
# The narrowest bin that is believed of a sorter's samples, in seconds.
_NARROWEST = 5e-4
_SAMPLE, _MOST_LABELS = 20_000, 32


def read_events(selection: Selection, form: str, options: TableOptions, key: str | None, width: float) -> Events:
    """Read the spikes of a table or an array file, which are to be counted in bins this wide."""
    whole = Selection(selection.path, max_bytes=selection.max_bytes, as_stored=selection.as_stored)
    if form == "table":
        try:
            sheet = open_sheet(whole, options, key)
        except RowTooLong as error:
            raise InputError(f"{str(error).partition(';')[0]}. {_LAYOUTS}") from None
        return _of_sheet(sheet, options, whole.as_stored)
    if whole.path.suffix.lower() in HDF5:
        from .nwb import units_in

        if events := units_in(whole, key):
            return events
    with open_arrays(replace(whole, as_stored=True), key, keep_empty=True) as stored:
        if isinstance(stored, list):  # a cell for each neuron, which MATLAB counts from 1
            return _of_each([cell.ravel() for cell in stored], neuron_names(np.arange(1, len(stored) + 1)))
        if getattr(stored, "are_records", False):
            raise InputError(f"{whole.path} holds records; for bin_width, save a row a spike: a neuron and a time.")
        whole.check_unpacked_size(32 * int(np.prod(stored.shape)))
        values = np.asarray(stored)
    if whole.path.name == SPIKE_TIMES and values.dtype.kind in "iu" and not whole.as_stored:
        _check_samples(whole.path, width)
    if whole.path.name == SPIKE_TIMES and (beside := neurons_in(whole.path.parent)):
        with open_arrays(replace(whole, path=beside), None) as clusters:
            if clusters.size != values.size:
                raise InputError(f"{beside} has {clusters.size} spikes, but there are {values.size} times; sort again.")
            return Events.numbered(values.ravel(), clusters.ravel())
    values = in_float64(values[:, None] if values.ndim == 1 else values)
    values = values.T if values.ndim == 2 and len(values) <= 2 < values.shape[1] else values
    if values.ndim == 2 and options.columns is not None and not whole.as_stored:
        cells = pd.DataFrame(values, range(1, len(values) + 1))
        return _of_sheet(Sheet(whole.path, None, cells, lambda line, at: str(values[line - 1, at])), options, False)
    return _of_bare_rows(whole.path, values, whole.as_stored)


def refuse_spike_times(path: Path, values: np.ndarray | Sheet, are_counts: bool) -> None:
    """Refuse a table or an array that was to be read as frames, if it plainly has a row for each spike."""
    if not isinstance(values, Sheet):
        is_plain = _look_like_spikes(values, are_counts)
    elif values.header:
        named = _named(values)
        is_plain = bool(
            named and _ONLY_NEURON.fullmatch(named[0].name) and (are_counts or _has_only_spikes(values, *named))
        )
    else:
        filled = [column for column in values.columns if column.kind != "empty"]
        is_pair = [column.kind for column in filled] == ["numbers"] * 2
        is_plain = is_pair and _look_like_spikes(np.stack([column.numbers for column in filled], 1), are_counts)
    if is_plain:
        way = "columns" if isinstance(values, Sheet) else "counts to false"
        raise InputError(
            f"{path} holds neurons and the times of their spikes; set bin_width to count them, or else {way}."
        )


def _has_only_spikes(sheet: Sheet, neuron: Column, time: Column) -> bool:
    others = [column.name for column in sheet.columns if column not in (neuron, time) and column.name]
    if not all(_GROUP.search(name) or _TRIAL.search(name) for name in others) or not np.isfinite(time.numbers).all():
        return False
    repeats = 2 * len(neuron.distinct[1]) <= len(sheet.lines) and (
        neuron.kind == "words" or not (neuron.numbers % 1).any()
    )
    return repeats and not _is_a_clock(time.numbers)


def _look_like_spikes(values: np.ndarray, are_counts: bool) -> bool:
    """Tell whether two columns look like neurons and spike times.

    Those are whole numbers that repeat, beside times that rise unevenly while the number stays the same.
    """
    if values.shape[1:] != (2,) or len(values) < (8 if are_counts else 100) or not np.isfinite(values).all():
        return False
    for numbers, times in (values[:_SAMPLE].T, values[:_SAMPLE].T[::-1]):
        are_neurons = not (numbers % 1).any() and 1 < len(np.unique(numbers)) <= len(numbers) / 2
        if (
            are_neurons
            and (are_counts or (times % 1).any())
            and (_intervals(numbers, times) > 0).mean() > 0.9
            and not _is_a_clock(times)
        ):
            return True
    return False


def _named(sheet: Sheet) -> tuple[Column, Column] | None:
    """Return the neuron's column and the time's, if the header names one of each."""
    times = [column for column in sheet.columns if _TIME.search(column.name)]
    neurons = [column for column in sheet.columns if _NEURON.search(column.name) and column not in times]
    neurons = [column for column in neurons if _ONLY_NEURON.fullmatch(column.name)] or neurons
    groups = [column for column in sheet.columns if _GROUP.search(column.name) and column not in times]
    neurons = [column for column in neurons if column not in groups] or neurons or groups
    return (neurons[0], times[0]) if len(neurons) == len(times) == 1 else None


def _of_sheet(sheet: Sheet, options: TableOptions, as_stored: bool) -> Events:
    rows, filled = (
        np.arange(len(sheet.lines)),
        [column for column in sheet.columns if column.name or column.kind != "empty"],
    )
    if sheet.header and len(filled) > 1 and not filled[0].name and np.array_equal(filled[0].numbers, rows):
        filled = filled if as_stored else filled[1:]  # a data frame's index
    if options.columns is not None:
        *labels, time = sheet.find(options.columns, "columns")
        return _of_columns(labels, time)
    if named := _named(sheet):
        labels = [
            column
            for column in filled
            if column not in named and (_GROUP.search(column.name) or _TRIAL.search(column.name))
        ]
        if as_stored:
            return _of_columns([named[0]], named[1])
        events = _of_columns([*labels, named[0]], named[1])
        for column in (column for column in filled if column not in (*named, *labels)):
            _check_idle(column, events)
        return events
    neurons = [column for column in filled if _NEURON.search(column.name)]
    if (
        len(neurons) == len(filled) > 1
        and not as_stored
        and not any(_ONLY_NEURON.fullmatch(one.name) for one in neurons)
    ):
        each = [times[~np.isnan(times)] for times in (column.values(rows, True) for column in filled)]
        if all((np.diff(times) > 0).all() for times in each):
            return _of_each(each, [column.name for column in filled])
    clear = [column for column in filled if column in neurons or _TIME.search(column.name)]
    if len(filled) == 2 and len(clear) == 1 and (as_stored or _ONLY_NEURON.fullmatch(clear[0].name)):
        other = next(column for column in filled if column not in clear)
        events = _of_columns(clear, other) if neurons else _of_columns([other], clear[0])
        if as_stored or (_intervals(events.neurons, events.times) > 0).all():
            return events
    if len(filled) > 2 or (len(filled) == 2 and sheet.header and not as_stored):
        raise InputError(f"{sheet.path} does not tell which of its {len(filled)} columns is the neuron's. {_LAYOUTS}")
    return _of_bare_rows(sheet.path, np.stack([column.values(rows, False) for column in filled], 1), as_stored)


def _of_columns(labels: list[Column], time: Column) -> Events:
    """Make events from columns of labels and a column of times.

    The last label is the neuron's. Another counts only if the neurons' numbers, or the times, repeat under it.
    """
    times = time.values(rows := np.arange(len(time.cells)), False)
    if not labels:
        return Events.numbered(times, np.zeros(len(times)))
    table = pd.DataFrame({at: _label_values(column, rows) for at, column in enumerate(labels)})
    last, trials = len(labels) - 1, [at for at, column in enumerate(labels[:-1]) if _TRIAL.search(column.name)]
    if labels[last].kind != "words" and (table[last] % 1).any():
        raise InputError(f"{time.sheet.path} has no whole numbers for the neurons in {labels[last]}. {_LAYOUTS}")
    parts = [at for at in range(last) if at not in trials and table.groupby(last)[at].nunique().max() > 1] + [last]
    codes, keys = pd.MultiIndex.from_frame(table[parts]).factorize()
    order = natsorted(range(len(keys)), key=lambda at: keys[at])
    words = [*(labels[at].name or str(labels[at]) for at in parts[:-1]), "neuron"]
    names = [" ".join(f"{word} {_spelled(value)}" for word, value in zip(words, keys[at], strict=True)) for at in order]
    events = Events(times, np.argsort(order)[codes], names)
    if trials:
        numbers = table.groupby(trials).ngroup().to_numpy()
        spans = pd.Series(times).groupby(numbers).agg(["min", "max"]).sort_values("min").to_numpy()
        return events._replace(trials=numbers) if (spans[1:, 0] <= spans[:-1, 1]).any() else events
    return events


def _check_idle(column: Column, events: Events) -> None:
    """Refuse a further column of a few labels, if one neuron has several of them."""
    codes, names = column.labels
    is_whole = column.kind == "numbers" and np.isfinite(column.numbers).all() and not (column.numbers % 1).any()
    are_labels = (column.kind == "words" or is_whole) and len(names) <= min(_MOST_LABELS, len(codes) / 2)
    if are_labels and not _MEASURE.search(column.name) and pd.Series(codes).groupby(events.neurons).nunique().max() > 1:
        raise InputError(f"{column.sheet.path} has one neuron under several values of {column}. {_LAYOUTS}")


def _label_values(column: Column, rows: np.ndarray) -> np.ndarray:
    if column.kind != "words":
        return column.values(rows, False)
    codes, names = column.labels
    names = np.array([*(str(name).strip() for name in names), ""], object)
    is_none = np.array([not name or bool(_TOTAL.fullmatch(name)) for name in names])
    for row in np.flatnonzero(is_none[codes])[:1]:
        raise InputError(f"{column.place(row)} names no neuron; correct or remove the row.")
    return np.asarray(names[codes])


def _spelled(value: object) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _of_each(times: list[np.ndarray], names: list[str]) -> Events:
    return Events(np.concatenate(times), np.arange(len(times)).repeat(list(map(len, times))), names)


def _of_bare_rows(path: Path, values: np.ndarray, as_stored: bool) -> Events:
    """Make events from one or two columns that have no names.

    The neurons' column must show itself: by whole numbers that repeat, beside times that do not.
    """
    if values.ndim != 2 or values.shape[1] > 2:
        raise InputError(f"{path} has shape {values.shape}, which does not tell the neurons. {_LAYOUTS}")
    if values.shape[1] == 1:
        return Events.numbered(values[:, 0], np.zeros(len(values)))
    orders = [(numbers, times) for numbers, times in (values.T, values.T[::-1]) if not (numbers % 1).any()]
    for numbers, times in sorted(orders, key=lambda order: len(np.unique(order[0])))[:1]:
        known = np.unique(numbers)
        is_numbering = 0 <= known[0] <= known[-1] - known[0] + 1 or (known[0] >= 0 and len(known) <= len(numbers) / 5)
        are_times = (
            (times % 1).any() or (_intervals(numbers, times) > 0).all() or 5 * len(known) <= len(np.unique(times))
        )
        if as_stored or (len(known) < len(numbers) and is_numbering and are_times):
            return Events.numbered(times, numbers)
    raise InputError(f"{path} has no names, and no column of whole numbers that are plainly the neurons'. {_LAYOUTS}")


def _intervals(neurons: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the interval from each spike to its neuron's next, in the order of the rows."""
    order = neurons.argsort(kind="stable")
    return np.asarray(np.diff(times[order])[np.diff(neurons[order]) == 0])


def _is_a_clock(times: np.ndarray) -> bool:
    return bool((np.diff(times) > 0).all()) and ticks_of(times) is not None


def _check_samples(path: Path, width: float) -> None:
    """Refuse a bin width that seems to be in seconds, since a spike sorter counts time in samples.

    The sorter's params.py is read as text, and never run.
    """
    rate = None
    with suppress(InputError, ValueError):
        stated = re.search(r"(?m)^sample_rate\s*=\s*([\d.eE+]+)", read_text(path.with_name("params.py")))
        rate = float(stated[1]) if stated else None
    if width <= 1 or (rate and width < _NARROWEST * rate):
        way = (
            f"{width * rate:.10g} for {width:g} s at the {rate:g} Hz of params.py"
            if rate
            else f"{width:g} s times the sampling rate"
        )
        raise InputError(f"{path} counts time in samples, but bin_width is {width:g}; set it in samples: {way}.")
