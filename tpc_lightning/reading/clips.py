"""Reading the sequences of a video, images, an array or a table."""

from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_number
from tpc_lightning.core.history import Item

from .arrays import Scale, read_arrays
from .fill_values import blank_fill_values
from .finding import PathLike, existing_path, frame_files
from .formats import TIFFS, file_format
from .options import ReadingOptions, Resolution
from .pictures import PictureSource, collect
from .pixels import is_picture
from .selection import MAX_BYTES, Gaps, Selection, SequenceAxis
from .spikes import count_spikes
from .tables.options import Choose, Columns, TableOptions, TimeColumn
from .timeline import SECONDS, Timeline


@dataclass(frozen=True)
class Clip:
    """A sequence, and what its file says about it.

    Attributes:
        frames: The values, time first.
        kind: "image" for every picture, video included.
        columns: The names of a table's kept columns. None if it has no header.
        known: In the shape of `frames`, False wherever a pixel that is not fully opaque contributed.
            None if there is no such pixel.
        fps: The rate at which `frames` play at the file's speed, so the file's own divided by the stride.
        controls: The values of a table's columns that were asked for as controls.
        layout: Whether it is its file's one sequence, one of the parts of an array, or one of a list.
        units: Those of a table's kept columns, if it has a row of them.
        origin: The file and the stretch of its frames, where a data module has noted them.
        control_names: Those of the controls' columns, if they tell them from all others.
        timeline: When its frames are, if a rate, a bin width or a column of times tells.
        first_bin: For spikes, the number of bins from time 0 to the file's first.
        is_rearranged: Whether its frames are others than the file's rows from the top down.
    """

    frames: Tensor
    kind: Literal["image", "table", "array", "spikes"]
    columns: list[str] | None = None
    known: Tensor | None = None
    fps: float | None = None
    controls: Tensor | None = None
    layout: Literal["one", "parts", "cells"] = "one"
    units: list[str] | None = None
    origin: Item | None = None
    control_names: list[str] | None = None
    timeline: Timeline | None = None
    first_bin: float = 0
    is_rearranged: bool = False


def read_sequence(
    path: PathLike,
    length: int | None = None,
    resolution: Resolution = None,
    *,
    start: int | None = None,
    stride: int = 1,
    channels: int | None = None,
    columns: Columns = None,
    key: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    max_bytes: int = MAX_BYTES,
    gaps: Gaps = False,
    time_axis: int | None = None,
    scale: Scale = "pictures",
    bin_width: float | None = None,
    time_column: TimeColumn = None,
    sequence_axis: SequenceAxis = None,
    rebin: int = 1,
    as_stored: bool = False,
) -> Any:
    """Read a file or a folder of frames, time first.

    Pictures give float32 (time, channels, height, width) in [0, 1], and tables float64 (time, columns).
    A TIFF's planes count as channels, and its signed and floating-point values stay as they are.
    Arrays keep their values, except that pictures of uint8 are scaled to [0, 1].
    A table's rows come in the order of its time.

    Args:
        path: A video, an image or animation, a folder of images, an array or a table.
        length: How many frames to return. All by default.
        resolution: The side of a square, (height, width), or "auto", which shrinks pictures to a longest
            side of 128. The file's own by default.
        start: The first frame, counted from 0. For spikes it counts bins from time 0.
        stride: The step between frames.
        channels: 1 for grey or 3 for colour. The file's own by default.
        columns: A table's columns, by name or by position from 0. By default, all but time, labels and text.
        key: The name of an array, a dataset or a sheet, or the number of a TIFF's stack, in a file that holds several.
        separator: The character between a table's cells; " " is any run of blanks. Detected by default.
        decimal: A table's decimal mark, "." or ",". Detected by default.
        header: Whether a table has a row of names. Detected by default.
        max_bytes: The most that the result may take. 8 GiB by default.
        gaps: Give NaN for what was not observed, such as an empty cell or time that a clock skips, where by default it
            is refused. "auto" does too, but leaves out blank rows at a table's ends.
        time_axis: Which axis of an array, or of a table, is time. By default the first.
        scale: Whether an array of uint8 is divided by 255. "auto" does so unless it holds only 0 and 1, and
            "pictures" only if its frames are pictures too.
        bin_width: The file holds the times of spikes, which are counted in bins this long, a column a neuron.
        time_column: A table's column of times, by name or position; or False to take the rows as they stand.
        sequence_axis: Which axis of an array counts sequences, or False for none. By default the first of five.
        rebin: Sum each this many frames, as for counts. `start`, `stride` and `length` then count the sums.
        as_stored: Apply nothing that the file says of its time, its units or further files.

    Returns:
        A tensor of (time, *frame), or of (sequences, time, *frame) for an array of several. A MATLAB cell array, and a
        table of several series or trials, give a list of tensors.

    Raises:
        InputError: If the file is missing, damaged or too large, or could be read in two ways. The message names the
            argument that settles it.
    """
    clips = read_clips(
        path, length, resolution, start=start, stride=stride, channels=channels, columns=columns, key=key,
        separator=separator, decimal=decimal, header=header, max_bytes=max_bytes, gaps=gaps, time_axis=time_axis,
        scale=scale, bin_width=bin_width, time_column=time_column, sequence_axis=sequence_axis, rebin=rebin,
        as_stored=as_stored,
    )  # fmt: skip
    frames, layout = [clip.frames for clip in clips], clips[0].layout
    return frames[0] if layout == "one" else torch.stack(frames) if layout == "parts" else frames


def read_clip(path: PathLike, length: int | None = None, resolution: Resolution = None, **options: Any) -> Clip:
    """Read a file's first sequence, with the options of `read_clips`."""
    return read_clips(path, length, resolution, most=1, **options)[0]


def read_clips(
    path: PathLike,
    length: int | None = None,
    resolution: Resolution = None,
    *,
    most: int | None = None,
    neurons: list[str] | None = None,
    choose: Choose | None = None,
    **options: Any,
) -> list[Clip]:
    """Read a file as `read_sequence` does, but return clips, which add its kind, columns, transparency and rate.

    There is one clip, or one for each of the first `most` of the file's sequences. `neurons` fixes the columns of spike
    counts, `choose` is that of `TableOptions`, and `options` are the rest of `ReadingOptions`.
    """
    given = ReadingOptions(length, resolution, **options)
    given.check()
    file = existing_path(path)
    clips = _read(file, given.before_rebinning if given.rebin > 1 else given, most, neurons, choose)[:most]
    for clip in clips if given.gaps and not given.as_stored else ():
        if clip.kind in ("table", "array") and not is_picture(clip.frames.shape[1:]) and clip.frames.itemsize > 2:
            blank_fill_values(clip.frames, file)
    if given.rebin > 1:
        clips = [_rebinned(clip, file, given.rebin, given.stride) for clip in clips]
    if given.rate is None:
        return clips
    return [replace(clip, timeline=given.timeline(SECONDS, given.rebin / given.rate)) for clip in clips]


def _rebinned(clip: Clip, path: Path, count: int, stride: int) -> Clip:
    """Sum each `count` frames of a clip, and average their controls. A rest that fills no bin is left out."""
    if clip.kind == "image" or not (bins := len(clip.frames) // count):
        raise InputError(f"{path} has {'pictures' if clip.kind == 'image' else 'too few bins'} to sum; lower rebin.")

    def sums(values: Tensor) -> Tensor:
        return values[: bins * count].unflatten(0, (bins, count)).sum(1)[::stride]

    firsts = range(0, max(bins, stride + 1) * count, stride * count)
    timeline = clip.timeline and replace(clip.timeline, times=[clip.timeline.at(firsts)])
    controls = None if clip.controls is None else sums(clip.controls) / count
    return replace(clip, frames=sums(clip.frames), controls=controls, timeline=timeline)


def _read(
    path: Path, given: ReadingOptions, most: int | None, neurons: list[str] | None, choose: Choose | None
) -> list[Clip]:
    channels, key, bin_width = given.channels, given.key, given.bin_width
    selection, target = given.selection(path), given.target
    size = target if isinstance(target, tuple) else None
    form = "folder of frames" if path.is_dir() else file_format(path)

    def refuse_if_set(**options: object) -> None:
        for name, value in options.items():
            if value is not None:
                raise InputError(f"{name} does not apply to the {form} {path}; leave it unset.")

    try:
        table, time_column = given.for_tables, None if given.time_column is False else given.time_column
        if form != "array" and type(given.sequence_axis) is int:
            refuse_if_set(sequence_axis=given.sequence_axis)
        if bin_width is not None and form in ("table", "array"):
            refuse_if_set(resolution=size, channels=channels, controls=given.controls, time_column=time_column)
            return _spike_clips(selection, form, given, check_number("bin_width", bin_width), neurons)
        if form == "table":
            refuse_if_set(resolution=size, channels=channels)
            return _table_clips(selection, replace(table, choose=choose), key)
        files = frame_files(path) if path.is_dir() else []
        refuse_if_set(bin_width=bin_width, **asdict(table) | {"time_column": time_column, "are_covariates": None})
        if form == "array":
            sequences, layout, timeline = read_arrays(selection, size, channels, key, most, given.scale)
            if given.counts and not given.as_stored and sequences[0].shape[1:] == (2,):
                from .spike_layouts import refuse_spike_times

                refuse_spike_times(path, sequences[0].double().numpy(), are_counts=True)
            clip = Clip(sequences[0], "array", layout=layout, timeline=timeline, is_rearranged=layout == "parts")
            return [replace(clip, frames=one) for one in sequences]
        if path.suffix.lower() not in TIFFS:
            refuse_if_set(key=key, time_axis=given.time_axis or None)
        with open_pictures(selection, form, key, files) as source:
            frames, known = collect(source, selection, target, channels)
    except OSError as error:
        name = error.filename or path
        raise InputError(f"{name} cannot be read ({error.strerror}); check its permissions.") from error
    fps, timeline = (source.fps / given.stride, given.timeline(SECONDS, 1 / source.fps)) if source.fps else (None, None)
    return [Clip(frames, "image", known=known, fps=fps, timeline=timeline)]


def _spike_clips(
    selection: Selection, form: str, given: ReadingOptions, width: float, neurons: list[str] | None
) -> list[Clip]:
    from .spike_layouts import read_events  # pandas is slow to import

    events = read_events(selection, form, given.for_tables, given.key, width)
    trials, names, first = count_spikes(selection, events, width, neurons, given.as_stored or given.start is not None)
    clip = Clip(torch.empty(0), "spikes", names, timeline=given.timeline("time", width, first * width), first_bin=first)
    return [replace(clip, frames=torch.from_numpy(one), layout="cells" if trials[1:] else "one") for one in trials]


def _table_clips(selection: Selection, options: TableOptions, key: str | None) -> list[Clip]:
    from .spike_layouts import refuse_spike_times
    from .tables.opening import open_sheet
    from .tables.reading import naming_the_axis, tables_of

    with naming_the_axis(selection):
        sheet = open_sheet(selection, options, key)
        if options.columns is None and not options.choose and not selection.as_stored:
            refuse_spike_times(selection.path, sheet, selection.counts)
        tables = tables_of(sheet, selection, options)
    return [
        Clip(
            torch.from_numpy(table.values), "table", table.names, layout="cells" if tables[1:] else "one",
            controls=None if options.controls is None else torch.from_numpy(table.controls), units=table.units,
            control_names=table.control_names, timeline=table.timeline, is_rearranged=table.is_rearranged,
        )
        for table in tables
    ]  # fmt: skip


def open_pictures(
    selection: Selection, form: str, key: str | None, files: list[Path]
) -> AbstractContextManager[PictureSource]:
    """Open a video, an image file or, under any other `form`, the `files` of a folder of frames."""
    if form == "video":
        from .video import open_video

        return open_video(selection)
    from .images import open_frames, open_image

    return open_image(selection, key) if form == "image" else open_frames(files, selection)
