"""Tables of numbers in text files."""

from .parsing import Columns, read_table

__all__ = ["Columns", "read_table"]
