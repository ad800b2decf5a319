"""Tables of numbers: in text files, Excel workbooks and Parquet files."""

from tpc_lightning.base.errors import InputError
from tpc_lightning.media.selection import DoesNotApply, Selection

from .layout import Choose, Columns, MissingColumn, Table, TableOptions
from .parquet import read_parquet
from .parsing import read_text_table
from .workbooks import read_workbook

__all__ = ["PARQUET", "WORKBOOKS", "Choose", "Columns", "MissingColumn", "Table", "TableOptions", "read_table"]

WORKBOOKS, PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")


def read_table(selection: Selection, options: TableOptions, key: str | None = None) -> Table:
    """`key` names a workbook's sheet."""
    if options.header is not None and not isinstance(options.header, bool):
        raise InputError(f"header is {options.header!r}; set it to true or false.")
    if (suffix := selection.path.suffix.lower()) in WORKBOOKS:
        return read_workbook(selection, options, key)
    if key is not None:
        raise DoesNotApply("key", f"key does not apply to the table {selection.path}; leave it unset.")
    return (read_parquet if suffix in PARQUET else read_text_table)(selection, options)
