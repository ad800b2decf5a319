"""Which frames of a file are wanted, and how much memory they may take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.memory_limit import announce_read, check_memory

GIB = 2**30
#: The most that one sequence may take once decoded: about 43,000 colour frames of 128 x 128.
MAX_BYTES = 8 * GIB
Gaps = bool | Literal["auto"]
SequenceAxis = Literal[False, "auto"] | int | None


class DoesNotApply(InputError):
    """The error for a reading `option` that names what the file does not have."""

    def __init__(self, option: str, message: str) -> None:
        super().__init__(message)
        self.option = option

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.option, str(self))


class TooShort(InputError):
    """The error for a file that lacks some of the wanted frames."""


@dataclass(frozen=True)
class Selection:
    path: Path
    length: int | None = None
    start: int = 0
    stride: int = 1
    max_bytes: int = MAX_BYTES
    gaps: Gaps = False
    time_axis: int | None = None
    sequence_axis: SequenceAxis = None
    counts: bool = False
    as_stored: bool = False
    follows_clock: bool = True  # whether time that a clock skips is a gap

    @property
    def stop(self) -> int | None:
        """One past the last wanted frame, or None to read to the end."""
        return None if self.length is None else self.start + (self.length - 1) * self.stride + 1

    def check_unpacked_size(self, size: int) -> None:
        """Refuse data that cannot be read in part, if its `size` in bytes exceeds `max_bytes` or the memory."""
        if size > self.max_bytes:
            raise InputError(
                f"{self.path} must be unpacked whole, to {size} bytes, over the limit of "
                f"{self.max_bytes}; save it as .npy, which is read in part, or raise max_bytes."
            )
        check_memory(f"Unpacking {self.path}", size, "save it as .npy, which is read in part")

    def wants(self, index: int) -> bool:
        return index >= self.start and (index - self.start) % self.stride == 0

    def among(self, total: int) -> range:
        """Return the indices of the wanted frames that a file of `total` frames has."""
        return range(total)[self.start : self.stop : self.stride]

    def require(self, total: int, unit: str = "frame") -> range:
        """Return the indices of the wanted frames, and refuse a file of `total` frames that lacks any."""
        found = self.among(total)
        has = f"{self.path} has {total} {unit}{'' if total == 1 else 's'}"
        if total == 0:
            raise InputError(f"{has}; choose a file that is not empty.")
        if not found:
            raise TooShort(f"{has} but start is {self.start}; lower start, which counts from 0.")
        if self.length is not None and len(found) < self.length:
            if len(found) < total:
                has += f", {len(found)} with start {self.start} and stride {self.stride},"
            raise TooShort(f"{has} but length is {self.length}; lower length or use a longer clip.")
        return found

    def check_size(self, frames: int, values: int, value_bytes: int = 4, resizable: bool = True) -> None:
        """Refuse frames that would exceed `max_bytes` or the memory. Call it before decoding them.

        `values` is the number of values in a frame.
        """
        size, lower = frames * values * value_bytes, "lower resolution or length" if resizable else "lower length"
        if size > self.max_bytes:
            raise InputError(
                f"{self.path} would take {size / GIB:.3g} GiB for {frames} frames, over the "
                f"limit of {self.max_bytes / GIB:.3g} GiB; {lower}, or raise stride or max_bytes."
            )
        if frames:
            announce_read(self.path, frames, values)
        check_memory(f"{frames:,} frames of {self.path}", size, f"{lower}, or raise stride")
