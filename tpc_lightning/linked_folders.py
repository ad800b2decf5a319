"""A clone without symbolic links, as on Windows, has a small text file where each linked folder should be."""

import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
_LINKED = ("callbacks", "configs", "datamodules")


class _BesideThePackage(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        linked = package == __package__ and inner in _LINKED
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if linked else None


def follow_missing_links() -> None:
    if any((_PACKAGE / name).is_file() for name in _LINKED):
        sys.meta_path.insert(0, _BesideThePackage())
