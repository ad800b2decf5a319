"""Parquet files, whose columns have names and types of their own."""

from dataclasses import replace

import pandas as pd

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.imports import import_reader
from tpc_lightning.reading.selection import Selection

from .lines import Lines
from .names import Header
from .options import TableOptions
from .parsing import parse_lines
from .rows import line_of
from .sheet import Sheet
from .workbooks import cell_text


def read_parquet(selection: Selection, options: TableOptions) -> Sheet:
    """Read a Parquet file as a sheet. A data frame's index comes after its columns, as it is stored."""
    frame = _frame(selection)
    if selection.time_axis:
        lines = [line_of(map(_text, row)) for row in frame.astype(object).to_numpy().tolist()]
        return parse_lines(selection, Lines("\n".join(lines)), ",", replace(options, header=False, decimal="."))
    selection.require(len(frame), "row")
    is_numbering = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    index = frame.iloc[:, :0] if is_numbering else frame.index.set_names(range(frame.index.nlevels)).to_frame()
    parts = [tuple(map(str, name if isinstance(name, tuple) else [name])) for name in frame.columns]
    parts += [(str(name or ""),) for name in frame.index.names[: index.shape[1]]]
    header = Header([" ".join(filter(None, words)) for words in parts], parts, [""] * len(parts))
    cells = pd.concat([one.set_axis(range(1, len(frame) + 1)) for one in (frame, index)], axis=1, ignore_index=True)

    def spelled(line: int, position: int) -> str:
        return _text(cells.iloc[line - 1, position])

    return Sheet(selection.path, header, cells, spelled, index=range(frame.shape[1], len(parts)))


def _frame(selection: Selection) -> pd.DataFrame:
    path = selection.path
    arrow, parquet = import_reader("pyarrow", path), import_reader("pyarrow.parquet", path)
    try:
        with path.open("rb") as file:
            metadata = parquet.read_metadata(file)
            unpacked = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
            selection.check_unpacked_size(max(unpacked, 8 * metadata.num_rows * metadata.num_columns))
            return pd.read_parquet(file, engine="pyarrow")
    except (InputError, PermissionError):
        raise
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged, or is no Parquet file; save it again.") from error


def _text(cell: object) -> str:
    return "" if pd.isna(cell) is True else cell_text(cell)
