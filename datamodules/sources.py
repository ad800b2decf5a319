"""Finding a data set's files, fetching them when they are missing, and reading the IDX format."""

import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from tpc_lightning.base.errors import InputError

_DOWNLOAD_SECONDS = 3600.0


class MissingDataError(InputError):
    """The error for a data set that is missing. Its message gives the path searched and the ways to get it."""


def require(name: str, root: str, files: Sequence[str], fetch: Callable[[str], object] | None, how: str) -> list[Path]:
    """Return the files' paths below `root`. If one is missing, `fetch` gets one try."""
    folder = Path(root).expanduser()
    paths = [folder / file for file in files]
    lock = FileLock(folder / f".{name}.lock", _DOWNLOAD_SECONDS)  # ranks and sweep workers may all find it missing
    if all(path.is_file() for path in paths):
        _await_download(name, lock)
        return paths
    failure = ""
    if fetch is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _await_download(name, lock)
            with lock:
                if not all(path.is_file() for path in paths):
                    if sys.stderr.isatty():
                        print(f"Downloading {name} to {folder}", file=sys.stderr)
                    fetch(str(folder))
        except Timeout:
            raise
        except Exception as error:  # networks, archives and checksums each fail in their own way
            failure = f", and the download failed ({' '.join(str(error).split())[:80]})"
    _await_download(name, lock)
    if missing := [path for path in paths if not path.is_file()]:
        raise MissingDataError(
            f"{name} is missing: there is no {missing[0].absolute()}{failure}.\n"
            f"Set the data root to a folder that has it, or {how}."
        )
    return paths


def _await_download(name: str, lock: BaseFileLock) -> None:
    """Wait until no download holds the lock. Until then, a file with its final name may be partial."""
    if not Path(lock.lock_file).exists():
        return
    try:
        lock.acquire(2)
    except Timeout:
        print(
            f"Waiting for another process to download {name}. If none does, delete {lock.lock_file}.", file=sys.stderr
        )
        lock.acquire()
    except (OSError, NotImplementedError):  # nobody downloads to a folder that cannot be locked
        return
    lock.release()


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} {cause}, as after a broken download; delete it and run again.")


def read_idx(path: Path, axes: int) -> np.ndarray:
    """Return a memory map of an uncompressed IDX file of bytes, which is MNIST's format."""
    with path.open("rb") as file:
        header = file.read(4 + 4 * axes)
    if len(header) < 4 + 4 * axes or header[:4] != bytes([0, 0, 8, axes]):
        raise damaged(path, "has no IDX header")
    shape = tuple(np.frombuffer(header, ">u4", offset=4).tolist())
    if (size := path.stat().st_size) < (expected := len(header) + math.prod(shape)):
        raise damaged(path, f"has {size:,} of its {expected:,} bytes")
    return np.memmap(path, np.uint8, "r", len(header), shape)
