"""Importing torch and Lightning makes very many objects, all of which stay."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .errors import InputError


@contextmanager
def quick_imports() -> Iterator[None]:
    """Keeps the garbage collector off what this block loads. That saves a third of a command's start."""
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
    """A library for a file format that most users do without."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path} needs the package {module.partition('.')[0]}; install it, or all such readers with "
            "pip install 'tpc-lightning[readers]'."
        ) from error
