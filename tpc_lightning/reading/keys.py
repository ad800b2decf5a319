"""Choosing one of the arrays or sheets in a file."""

import math
from collections.abc import Mapping
from pathlib import Path

from tpc_lightning.base.errors import InputError

from .selection import DoesNotApply

_LISTED = 10


def choose_key(path: Path, shapes: Mapping[str, tuple[int, ...] | str], key: str | None, what: str = "array") -> str:
    """Return the name of the array to read: `key`, or else that of the file's only one.

    `shapes` has each array's shape, or words that describe it. A scalar is taken only if `key` asks for it, or if the
    file holds nothing else.
    """
    if key in shapes:
        return str(key)
    found = {name: shape for name, shape in shapes.items() if isinstance(shape, str) or math.prod(shape) > 1}
    if not found:
        if key is None and len(shapes) == 1:
            return next(iter(shapes))
        raise InputError(f"{path} holds no {what} of numbers; save one, time first.")
    if key is None and len(found) == 1:
        return next(iter(found))
    cause = f"holds {len(found)} {what}s" if key is None else f"has no {what} named {key!r}"
    listed = [
        f"{name} ({shape if isinstance(shape, str) else ' x '.join(map(str, shape))})" for name, shape in found.items()
    ]
    message = f"{path} {cause}; set key to one of {', '.join(listed[:_LISTED])}{', ...' * (len(found) > _LISTED)}."
    raise InputError(message) if key is None else DoesNotApply("key", message)
