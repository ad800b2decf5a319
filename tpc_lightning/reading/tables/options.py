"""The options for reading a table, its errors, and the `Table` that results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.timeline import Timeline

Columns = str | int | Sequence[str | int] | None
Choose = Callable[[list[str]], Columns]
TimeColumn = str | int | Literal[False] | None


class MissingColumn(InputError):
    """The error for a wanted name that a table's header lacks."""


class RowTooLong(InputError):
    """The error for a row with more cells than the table has columns."""


@dataclass(frozen=True)
class TableOptions:
    """The options of `read_sequence` for a table.

    Attributes:
        choose: Picks the columns from a header's names, if `columns` does not.
        are_covariates: Lets the columns be none, and lets them have gaps that do not change which rows are read.
    """

    columns: Columns = None
    controls: Columns = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    time_column: TimeColumn = None
    choose: Choose | None = None
    are_covariates: bool = False


class Table(NamedTuple):
    """The wanted rows of one series, with the names and units of its columns if the file gives any."""

    values: np.ndarray
    names: list[str] | None
    units: list[str] | None
    controls: np.ndarray
    control_names: list[str] | None
    timeline: Timeline | None
    is_rearranged: bool
