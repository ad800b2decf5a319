"""Writing files so that a crash leaves the old one whole, and a spreadsheet reads text as text."""

import itertools
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

from .errors import InputError, disk_is_full

AnyPath = str | PathLike[str]
_ROWS_AT_ONCE = 256


@contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """Yield a temporary path beside the target, whose file replaces the target only when it is complete."""
    path = Path(path)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def make_folder(folder: AnyPath) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(Path(folder), error) from error
    return Path(folder)


def new_folder(parent: AnyPath, label: str) -> Path:
    """Make a folder that no other run has, directly below `parent`."""
    return make_folder(Path(parent) / f"{datetime.now():%Y%m%d-%H%M%S}-{label}-{secrets.token_hex(3)}")


def freeze(path: Path, copy: Path) -> None:
    """Copy a file as it is now, by a hard link where possible. That is safe, as ours are replaced and never edited."""
    make_folder(copy.parent)
    copy.unlink(missing_ok=True)
    try:
        copy.hardlink_to(path)
    except OSError:
        with replacing(copy) as partial:
            shutil.copyfile(path, partial)


def unused_name(path: Path, why: str) -> Path:
    """Return an unused path beside this one, such as `metrics.damaged.csv`."""
    names = (f"{path.stem}.{why}{f'-{count}' if count > 1 else ''}{path.suffix}" for count in itertools.count(1))
    return next(place for place in map(path.with_name, names) if not place.exists())


def set_aside(path: Path, why: str) -> Path:
    return path.rename(unused_name(path, why))


def write_text(path: AnyPath, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: AnyPath, value: Any) -> None:
    """Write a value as JSON. NaN and infinity, which JSON lacks, become null."""
    write_text(path, json.dumps(_finite(value), indent=2, allow_nan=False) + "\n")


def write_csv(path: AnyPath, header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> None:
    """Write rows to a CSV file as they come. None is an empty cell, and NaN is nan."""
    import pandas as pd  # it is slow to import

    lines = chain([] if header is None else [header], rows)
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        while block := [list(map(_inert, row)) for row in islice(lines, _ROWS_AT_ONCE)]:
            pd.DataFrame(block, dtype=object).to_csv(file, header=False, index=False, lineterminator="\n")


def write_records(path: AnyPath, records: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> None:
    """Write a CSV file with a column for every key that any record has."""
    header = list(dict.fromkeys([*first, *(key for record in records for key in record)]))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def _inert(cell: Any) -> str | None:
    """Return a cell as text, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell if cell is None else str(cell)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _unwritable(path: Path, error: OSError) -> InputError:
    fix = "free some space, and run this again" if disk_is_full(error) else "choose a folder that you can write to"
    return InputError(f"Cannot write {path}: {error.strerror or error}; {fix}.")
