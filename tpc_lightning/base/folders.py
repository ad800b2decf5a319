"""Writing results into a folder that may hold other files."""

from collections.abc import Callable, Iterable
from pathlib import Path

from .errors import InputError


def check_replaceable(folder: Path, patterns: Iterable[str], is_own: Callable[[Path], bool]) -> None:
    """Refuse a folder in which a file with one of these names is not an earlier result of the same command."""
    for path in (path for pattern in patterns for path in sorted(folder.glob(pattern))):
        if not is_own(path):
            raise InputError(
                f"{folder} holds other results: its {path.name} is not from this command, and would be replaced; "
                "choose another --out."
            )


def text_of(path: Path) -> str:
    """Return a file's text, or "" if it is missing. Bytes that are not UTF-8 are replaced."""
    return path.read_text("utf-8", "replace") if path.is_file() else ""
