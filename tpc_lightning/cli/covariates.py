"""The flags by which `trace` and `decode` find covariates."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError

from .inputs import SELECTION, Input
from .plain_parser import PlainParser

_TABLE_READING = ("key", "separator", "decimal", "header", "time_axis", "gaps", "as_stored")


def add_covariate_options(parser: PlainParser) -> None:
    add = parser.add_argument
    add("--table", help="the file that has --by, with a row for each frame or a clock of its own (default: the data)")
    add(
        "--circular", nargs="?", const=True, type=float, metavar="PERIOD",
        help="it is an angle in radians or degrees, or with this period",
    )  # fmt: skip


def names_in(text: str) -> list[str]:
    return re.split(r",(?![^(]*\))", text)  # a comma in brackets belongs to a name


def for_the_data(options: Namespace) -> Namespace:
    """Return the flags by which the frames are read. A covariate with a clock of its own gets the column of times."""
    is_covariates = options.table or (options.by and options.time_column and not _is_table(options.data))
    return Namespace(**vars(options) | {"time_column": None}) if is_covariates else options


def table_reading(data: Input, options: Namespace) -> dict[str, Any]:
    """Return the options by which the covariates' file is read."""
    is_own_table = not options.table and _is_table(options.data)
    if is_own_table and data.reading.get("bin_width"):
        raise InputError(f"{options.data} has a row for each spike; add --table FILE, with the times and the values.")
    names = (*SELECTION, *_TABLE_READING) if is_own_table else SELECTION
    reading = {name: value for name in names if (value := data.reading.get(name)) is not None}
    return reading | {"time_column": data.reading.get("time_column") if is_own_table else options.time_column}


def _is_table(path: str) -> bool:
    from tpc_lightning.reading.formats import file_format

    return Path(path).is_file() and file_format(Path(path)) == "table"
