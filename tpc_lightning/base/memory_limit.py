"""Refuse what would not fit in memory, before the operating system kills the process over it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import psutil
import torch

from .errors import InputError

_ALWAYS_FITS = 2**26
_OWN_PROCESS = Path("/proc/self")
# By the kind of control group: the files of its limit and of its use, and the prefix of its statistics.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}

#: Called with a file, its frames and a frame's values, before they are decoded. It raises to refuse them.
Preview = Callable[[Path, int, int], None]
_preview: ContextVar[Preview | None] = ContextVar("preview", default=None)


class NoRoom(InputError):
    device_type = "cpu"


def check_memory(what: str, size: int, fix: str, device: torch.device | None = None) -> None:
    """Refuse work that needs more bytes than are free on its device."""
    if size > _ALWAYS_FITS and size > (free := free_bytes(device)):
        error = NoRoom(f"{what} would need {size / 1e9:,.1f} GB but {max(free, 0) / 1e9:,.1f} GB are free; {fix}.")
        error.device_type = device.type if device else "cpu"
        raise error


@contextmanager
def previewing(preview: Preview) -> Iterator[None]:
    """Show `preview` each file that is read in this block, so that work which follows can be judged in advance."""
    token = _preview.set(preview)
    try:
        yield
    finally:
        _preview.reset(token)


def announce_read(path: Path, frames: int, values: int) -> None:
    if preview := _preview.get():
        preview(path, frames, values)


def free_bytes(device: torch.device | None = None) -> int:
    """Return what this process may still take: the least that the machine, its control groups and `ulimit` leave."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *_left_by_groups(), *_left_by_ulimit()])


def _left_by_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - getattr(used, field, 0)


def _left_by_groups() -> Iterator[int]:
    for folder, kind in _groups():
        limit_file, use_file, prefix = _GROUP_FILES[kind]
        try:
            limit = int((folder / limit_file).read_text())
        except (OSError, ValueError):  # it has no limit
            continue
        used = psutil.Process().memory_info().rss
        with suppress(OSError, ValueError):
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            cached = sum(int(statistics.get(f"{prefix}{name}_file", 0)) for name in ("active", "inactive"))
            used = int((folder / use_file).read_text()) - cached  # the system gives up cached files when it must
        yield limit - used


def _groups() -> Iterator[tuple[Path, str]]:
    """Yield this process's control groups and those above them, as SLURM sets its limit on the whole job."""
    try:
        memberships = [line.split(":", 2) for line in (_OWN_PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_OWN_PROCESS / "mountinfo").read_text(errors="replace").splitlines()]
    except OSError:  # not Linux
        return
    for _, controllers, name in memberships:
        kind, own = "cgroup" if controllers else "cgroup2", PurePosixPath(name)
        if controllers and "memory" not in controllers.split(","):
            continue
        for _, _, _, root, place, *_, mounted, _, options in (mount for mount in mounts if kind in mount[6:]):
            if mounted == kind and (not controllers or "memory" in options.split(",")):
                inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from ((Path(place, level), kind) for level in (inner, *inner.parents))
