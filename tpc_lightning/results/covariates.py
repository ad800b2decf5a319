"""Covariates, from arrays or from a table, lined up with the frames of a trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice
from tpc_lightning.reading.columns import read_column, read_timeline
from tpc_lightning.reading.finding import existing_path
from tpc_lightning.reading.formats import file_format
from tpc_lightning.reading.options import ReadingOptions
from tpc_lightning.reading.timeline import Timeline

Covariates: TypeAlias = str | Sequence[str] | Mapping[str, Any] | ArrayLike | Tensor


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

    def column(self, name: str, lengths: list[int]) -> tuple[str, list[Tensor]]:
        """Return a column's label, and its values in each sequence."""
        if isinstance(self.source, Path):
            label, each = read_column(self.source, name, self.options)
            values: Any = _per_sequence(each, lengths)
        else:
            label, values = name, self.source[check_choice("The column", name, list(map(str, self.source.keys())))]
        chosen = self.options.selection(Path())
        return label, _by_sequence(label, values, lengths, slice(chosen.start, chosen.stop, chosen.stride))

    def timeline(self, lengths: list[int]) -> Timeline | None:
        """Read the frames' times from the column that the options name, or else any time column in a table's file."""
        name = None if (given := self.options.time_column) is None or given is False else str(given)
        if isinstance(self.source, Path) and (name is None or file_format(self.source) == "table"):
            if not (found := read_timeline(self.source, self.options)):
                return None
            times = _by_sequence(found.label, _per_sequence(list(found.times), lengths), lengths)
        elif name is None:
            return None
        else:
            label, times = self.column(name, lengths)
            found = Timeline(label, [])
        if not all(len(own) > 1 and (own.diff() > 0).all() for own in times):
            raise InputError(f"The times in {found.label!r} do not rise in each sequence; choose another time_column.")
        return replace(found, times=[own.numpy() for own in times])


def covariates_of(by: Covariates, table: SideTable | None, lengths: list[int]) -> dict[str, list[Tensor]]:
    """Return each covariate's values in each sequence, by its label."""
    if isinstance(by, Mapping):
        return {str(name): _by_sequence(str(name), values, lengths) for name, values in by.items()}
    names: Any = [by] if isinstance(by, str) else by
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        if table is None:
            raise InputError(f"There is no table in which to find {by!r}; give one by with_table, or give an array.")
        return dict(table.column(name, lengths) for name in names)
    values = _numbers("The covariate", by)
    first = values[0] if isinstance(values, list) else values
    if first.ndim < 2 or first.shape[-1] > 2:
        return {"covariate": _by_sequence("The covariate", values, lengths)}
    columns = (
        [one[..., at] for one in values] if isinstance(values, list) else values[..., at]
        for at in range(first.shape[-1])
    )
    return {f"covariate {at}": _by_sequence("The covariate", one, lengths) for at, one in enumerate(columns)}


def _per_sequence(each: list[np.ndarray], lengths: list[int]) -> np.ndarray | list[np.ndarray]:
    """Return one of a file's series for each sequence, if it has enough; or else one series that runs through them."""
    return (
        each[: len(lengths)] if 1 < len(lengths) <= len(each) else each[0] if len(each) == 1 else np.concatenate(each)
    )


def _numbers(label: str, values: Any) -> Tensor | list[Tensor]:
    """Convert values to float64 on the CPU. A list of arrays stays a list, as their lengths may differ."""
    if isinstance(values, list | tuple) and values and all(getattr(one, "ndim", 0) for one in values):
        return [torch.as_tensor(_numbers(label, one)) for one in values]
    try:
        return values.detach().cpu().double() if isinstance(values, Tensor) else torch.tensor(np.array(values, float))
    except (ValueError, TypeError) as error:
        raise InputError(f"{label} is no array of numbers; give a number for each frame, and NaN for none.") from error


def _by_sequence(label: str, values: Any, lengths: list[int], rows: slice = slice(None)) -> list[Tensor]:
    """Split the `rows` of some values into a series for each sequence.

    The values are one series that all sequences share or that runs through them, or a series for each.
    """
    values = _numbers(label, values)
    if isinstance(values, Tensor) and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if isinstance(values, Tensor) and values.ndim == 1:
        if len(values := values[rows]) == sum(lengths):
            return list(values.split(lengths))
        each, found = [values] * len(lengths), f"{len(values):,} values"
    else:
        each = [one[rows] for one in values if one.ndim == 1] if isinstance(values, list) or values.ndim else []
        found = (
            f"{len(values)} series (two covariates go in a dict)"
            if isinstance(values, list)
            else f"the shape {tuple(values.shape)}"
        )
    if len(each) == len(lengths) and all(
        len(one) in (length, max(lengths)) for one, length in zip(each, lengths, strict=True)
    ):
        return [one[:length] for one, length in zip(each, lengths, strict=True)]
    traced = f"{sum(lengths):,} frames" + f" in {len(lengths)} sequences" * (len(lengths) > 1)
    raise InputError(
        f"{label} has {found}, but the trace has {traced}; give a value for each frame, "
        "with the start, stride and length by which the frames were read."
    )
