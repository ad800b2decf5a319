"""Tables of numbers in text files."""

from .parsing import read_table

__all__ = ["read_table"]
