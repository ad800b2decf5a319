"""Reading back a run's metrics, which a spreadsheet may have saved anew or a crash may have damaged."""

import io
import json
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import warn
from tpc_lightning.base.files import set_aside
from tpc_lightning.reading.text import read_text

#: In the folder of a `validate`, `test` or `predict`: the checkpoint that it read, and the settings that it changed.
EVALUATION_FILE = "evaluation.json"
# What a run writes, by its path in the run's folder.
_OWN_FILES = re.compile(
    r"(metrics|energy|live|curves|run|config|evaluation|error|forecast|mse_by_position|fit-profile)(-heldout|-test)?\.[^/]+"
    r"|recall/((val|heldout|test|predict)-epoch-\d+|\d{5,}-o(n|ff)line[^/]*)\.\w+"
    r"|learned/(weights|states)\.\w+|map/(graph|route|place_fields|walk)\.\w+"
    r"|ahead/(heldout|test)\.\w+|samples\.\w+|(grid_cells|checkpoints|wandb)/.+",
    re.IGNORECASE,
)
_SIGNS_OF_A_RUN = ("checkpoints/last.ckpt", "metrics.csv", EVALUATION_FILE)
_COUNTS = ("epoch", "passes")


def run_that_owns(path: Path) -> Path | None:
    """Return the folder of the run that wrote this file, or None if it is no run's or does not exist."""
    for folder in path.parents if path.exists() else ():
        is_run = (folder / "config.yaml").is_file() and any((folder / name).exists() for name in _SIGNS_OF_A_RUN)
        if is_run and _OWN_FILES.fullmatch(path.relative_to(folder).as_posix()):
            return folder
    return None


def read_record(path: Path, key: str, mend: bool = True) -> dict[str, Any] | None:
    """Read a JSON file that has this key, or return None. With `mend`, a damaged one is set aside."""
    if not path.is_file():
        return None
    try:
        stored = json.loads(read_text(path))
    except ValueError:
        stored = None
    if isinstance(stored, dict) and stored.get(key) is not None:
        return stored
    if mend:
        warn(f"{path} is damaged, and is kept as {set_aside(path, 'damaged').name}.")
    return None


def read_metrics(folder: Path, mend: bool = True) -> dict[str, Any] | None:
    """Read a run's final metrics, or return None if it has none."""
    stored = read_record(folder / "metrics.json", "epoch", mend) or {}
    metrics: dict[str, Any] = {name: value for name, value in stored.items() if isinstance(value, int | float | None)}
    return metrics if math.isfinite(metrics.get("epoch", math.nan)) else None


def read_cells(path: Path) -> list[list[str]]:
    """Read a run's CSV file as a list of rows, whose cells are text."""
    import pandas as pd  # it is slow to import

    from tpc_lightning.reading.tables.dialect import lines_and_separator

    lines, separator = lines_and_separator(path, read_text(path))
    table = pd.read_csv(
        io.StringIO("\n".join(line for line in lines if line.strip(",;\t "))), sep=separator, header=None, dtype=str,
        keep_default_na=False, engine="python", on_bad_lines=lambda cells: cells[:1],
    )  # fmt: skip
    return [[cell for cell in row if isinstance(cell, str)] for row in table.to_numpy().tolist()]


def read_history(folder: Path, mend: bool = True, own: Collection[str] = ()) -> list[dict[str, float]]:
    """Read the rows of `metrics.csv`. If some cannot be read, the others are returned, and `mend` sets the file aside.

    `own` names metrics that the user's code has logged, which could otherwise pass for columns added by hand.
    """
    path = folder / "metrics.csv"
    if not path.is_file():
        return []
    try:
        header, *cells = read_cells(path)
        rows = [_numbers(header, row, own) for row in cells]
    except ValueError:
        header, rows = [], [{}]
    if (
        mend
        and all(rows)
        and (foreign := [name for name in header if name.strip() and not _is_metric(name.strip(), own)])
    ):
        warn(f"{path} has gained the column {foreign[0]!r}, so it is kept as {set_aside(path, 'edited').name}.")
    elif mend and not all(rows):
        warn(
            f"{path} is damaged, and is kept as {set_aside(path, 'damaged').name}; "
            f"the curves go on from the {sum(map(bool, rows))} rows that could be read."
        )
    return list(filter(None, rows))


def _numbers(header: list[str], cells: list[str], own: Collection[str]) -> dict[str, float]:
    """Parse a row's metrics by name. The result is empty if the row is no validation's."""
    try:
        named = zip(map(str.strip, header), map(str.strip, cells), strict=True)
        row = {name: _number(name, cell) for name, cell in named if cell and _is_metric(name, own)}
    except ValueError:
        return {}
    return row if math.isfinite(row.get("epoch", math.nan)) else {}


def _is_metric(name: str, own: Collection[str]) -> bool:
    return "/" in name or name in (*_COUNTS, "seconds", *own)


def _number(name: str, cell: str) -> float:
    text = cell.removeprefix("'").replace(",", ".")
    if name in _COUNTS and re.fullmatch(r"\d{1,3}([.\s]\d{3})+", text):  # with marks between the thousands
        text = re.sub(r"\D", "", text)
    return int(text) if text.isdigit() else float(text)
