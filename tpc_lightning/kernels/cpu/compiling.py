"""Compiling kernels once, into a cache that outlives the process.

A cached file that fails its checksum is compiled again.
"""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout
from numba.core.event import Listener, install_listener
from numba.extending import register_jitable

from tpc_lightning.base.errors import users_error, warn

Function = TypeVar("Function", bound=Callable[..., Any])
_ONE_AT_A_TIME = threading.Lock()
_MOST_SECONDS = 180.0  # for another process to compile


def helper(function: Function) -> Function:
    """Mark a function as one that only kernels call."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def inline(function: Function) -> Function:
    """Mark a function as a helper that is inlined, being too small to be worth a call."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))


def section(function: Function) -> Function:
    """Mark a helper to be copied into its callers as source. On its own, it would compile all its helpers once more."""
    return cast(Function, numba.njit(error_model="numpy", inline="always")(function))


class Kernel:
    """A function that Numba compiles once for each dtype, to call from Python on any thread.

    `purpose` completes "Compiling the kernel for ...".
    """

    def __init__(self, function: Callable[..., Any], purpose: str) -> None:
        self._function, self._purpose = function, purpose
        self._by_dtype: dict[Any, Any] = {}

    def __call__(self, *args: Any) -> Any:
        """Run the kernel, compiling it at first use. The first argument's dtype must determine the types of all."""
        dtype = args[0].dtype
        if dtype not in self._by_dtype:
            with _ONE_AT_A_TIME:
                if dtype not in self._by_dtype:
                    self._by_dtype[dtype] = self._compile(tuple(map(numba.typeof, args)), str(dtype))
        return self._by_dtype[dtype](*args)

    def _compile(self, signature: tuple[Any, ...], dtype: str) -> Any:
        name = self._function.__name__
        if folder := _cache_folder(dtype):
            try:
                # Processes that start together compile once, and Numba's index is not safe from two writers.
                with FileLock(folder / f"{name}.lock", _MOST_SECONDS), _checked_files(folder, name):
                    return self._compile_into(folder, signature, dtype)
            except numba.core.errors.NumbaError:
                raise
            except Timeout as error:
                warn(f"{users_error(error)} This run does without the cache of kernels.")
            except Exception as error:  # damaged bytes can make the unpickler raise anything
                warn(f"The cache of kernels in {folder} cannot be used ({error!r}), so this run does without it.")
                for file in _files_of(folder, name):
                    with suppress(OSError):
                        file.unlink()
        return self._compile_into(None, signature, dtype)

    def _compile_into(self, folder: Path | None, signature: tuple[Any, ...], dtype: str) -> Any:
        users, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
        try:
            compiled = numba.njit(nogil=True, error_model="numpy", cache=folder is not None)(self._function)
        finally:
            numba.config.CACHE_DIR = users
        with install_listener("numba:compile", _Announcer(f"{self._purpose} in {dtype}", folder is not None)):
            compiled.compile(signature)
        compiled.disable_compile()
        return compiled


def kernel(purpose: str) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, purpose)


class _Announcer(Listener):
    """A listener that tells the user of a compilation. Numba reports one only when the cache has missed."""

    def __init__(self, what: str, kept: bool) -> None:
        later = "It is kept for later runs" if kept else "Set NUMBA_CACHE_DIR to a writable folder to keep it"
        self._message = f"Compiling the kernel for {what}, which takes some seconds. {later}."

    def on_start(self, event: Any) -> None:
        if self._message:
            print(self._message, file=sys.stderr, flush=True)
            self._message = ""

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def _checked_files(folder: Path, name: str) -> Iterator[None]:
    """Verify the checksums of a kernel's cached files before this block, and write those of new files after it.

    Numba runs what its cache holds unchecked. If one file fails, all the kernel's files are deleted.
    """

    def checksums() -> dict[Path, bytes]:
        files = _files_of(folder, name)
        return {Path(f"{file}.sha256"): hashlib.sha256(file.read_bytes()).hexdigest().encode() for file in files}

    before = checksums()
    if any(not record.is_file() or record.read_bytes() != digest for record, digest in before.items()):
        warn(f"The cache of kernels in {folder} is damaged, so a kernel is compiled again.")
        for file in _files_of(folder, name):
            file.unlink()
        before = {}
    yield
    for record, digest in checksums().items() - before.items():
        record.write_bytes(digest)


def _files_of(folder: Path, name: str) -> list[Path]:
    return list(folder.glob(f"*/*.{name}-*.nb?"))


def _cache_folder(dtype: str) -> Path | None:
    """Make and return the folder of cached kernels, or None if it cannot be written to.

    It is named after all the kernels' source, since Numba would not notice a change to a helper's file.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (it never raises)
    folder = Path(
        numba.config.CACHE_DIR or home, "tpc_lightning", f"{hashlib.sha256(sources).hexdigest()[:16]}-{dtype}"
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
