"""The one record of how a file is read. `read_sequence` describes the options."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, check_count, check_number

from .arrays import Scale
from .pictures import Target
from .selection import MAX_BYTES, Gaps, Selection, SequenceAxis
from .tables.options import Columns, TableOptions, TimeColumn
from .timeline import Timeline

Resolution = int | Sequence[int] | str | None


@dataclass(frozen=True)
class ReadingOptions:
    """The options for reading a file, with defaults. `FilesDataModule` describes `controls`, `rate` and `counts`."""

    length: int | None = None
    resolution: Resolution = None
    start: int | None = None
    stride: int = 1
    channels: int | None = None
    columns: Columns = None
    controls: Columns = None
    key: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    max_bytes: int = MAX_BYTES
    gaps: Gaps = False
    time_axis: int | None = None
    scale: Scale = "pictures"
    bin_width: float | None = None
    rate: float | None = None
    time_column: TimeColumn = None
    sequence_axis: SequenceAxis = None
    rebin: int = 1
    counts: bool = False
    as_stored: bool = False

    def check(self) -> None:
        if self.rate is not None:
            check_number("rate", self.rate)
        if isinstance(self.time_axis, bool) or not isinstance(self.time_axis, Integral | None):
            raise InputError(f"time_axis is {self.time_axis!r}; set it to the number of an axis, from 0.")
        if self.sequence_axis is True or not (
            isinstance(self.sequence_axis, int | None) or self.sequence_axis == "auto"
        ):
            raise InputError(f"sequence_axis is {self.sequence_axis!r}; set it to the number of an axis, or to false.")
        if isinstance(self.gaps, str) and self.gaps != "auto":
            raise InputError(f"gaps is {self.gaps!r}; set it to true, false or auto.")
        check_count("rebin", self.rebin)
        if self.counts and not self.as_stored and check_count("stride", self.stride) > 1:
            raise InputError(
                f"stride {self.stride} would drop the other bins' spikes; set rebin to {self.stride} to sum them."
            )
        if not isinstance(self.scale, bool) and self.scale not in ("auto", "pictures"):
            raise InputError(f"scale is {self.scale!r}; set it to true, false, auto or pictures.")
        if self.channels is not None and (isinstance(self.channels, bool) or self.channels not in (1, 3)):
            raise InputError(f"channels is {self.channels!r}; set it to 1 for grey or 3 for colour.")

    def selection(self, path: Path) -> Selection:
        return Selection(
            path,
            None if self.length is None else check_count("length", self.length),
            0 if self.start is None else check_count("start", self.start, 0),
            check_count("stride", self.stride),
            check_count("max_bytes", self.max_bytes),
            self.gaps,
            self.time_axis,
            self.sequence_axis,
            self.counts,
            self.as_stored,
            self.time_column is not False,
        )

    @property
    def before_rebinning(self) -> "ReadingOptions":
        """The options that take all the file's bins from the first wanted sum to the last."""
        wanted, count = self.selection(Path()), self.rebin
        length = wanted.stop and count * (wanted.stop - wanted.start)
        return replace(self, start=self.start and count * self.start, stride=1, length=length, rebin=1)

    @property
    def for_tables(self) -> TableOptions:
        return TableOptions(self.columns, self.controls, self.separator, self.decimal, self.header, self.time_column)

    @property
    def target(self) -> Target:
        """The size that pictures are brought to."""
        resolution = self.resolution
        if resolution is None:
            return None
        if resolution == "auto":
            return "auto"
        sides = resolution if isinstance(resolution, Sequence) else (resolution, resolution)
        if isinstance(sides, str) or len(sides) != 2:
            raise InputError(f"resolution is {resolution!r}; set it to a number, [height, width] or auto.")
        return check_count("resolution", sides[0]), check_count("resolution", sides[1])

    def timeline(self, label: str, step: float, origin: float = 0.0) -> Timeline:
        """Return the timeline of the chosen frames of a file whose frames are a `step` apart."""
        return Timeline.even(label, origin + step * (self.start or 0), step * self.stride)

    def for_cues(self) -> Any:
        """Return the options that a memory's `preprocessing` keeps, so that a cue is read as its data was."""
        passing = "channels", "max_bytes", "columns", "counts"
        kept = {name: value for name, value in asdict(self).items() if name not in passing}
        return kept | {
            "chosen_columns": self.columns,
            "resolution": None if self.resolution == "auto" else self.resolution,
        }
