"""Importing torch and Lightning quickly, and optional file readers on demand."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .errors import InputError


@contextmanager
def quick_imports() -> Iterator[None]:
    """Keep the garbage collector off what this block loads. That saves a third of a command's start.

    Importing torch and Lightning makes very many objects, all of which stay.
    """
    if not gc.isenabled() or "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_reader(module: str, path: object) -> Any:
    """Import the optional library for a file format, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path} needs the package {module.partition('.')[0]}; install it, or all such readers with "
            "pip install 'tpc-lightning[readers]'."
        ) from error
