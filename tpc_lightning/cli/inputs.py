"""What `recall` and `trace` share: a checkpoint, and a file that is treated as the memory's own sequences were."""

import csv
from argparse import BooleanOptionalAction, Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tpc_lightning.base.errors import InputError, notes_only_on_success, warn

from .plain_parser import PlainParser

if TYPE_CHECKING:
    from torch import Tensor

    from tpc_lightning.media.reading import Clip
    from tpc_lightning.memory.protocol import Memory

_FLAGS = ("key", "time_axis", "gaps", "bin_width")
_SLOTS = ("recurrence", "decoder", "likelihood", "prior")
SELECTION = ("start", "stride", "length")


class Input(NamedTuple):
    """Each of the first three is a tensor for one sequence, or a list for several. `numbers` are the file's own."""

    frames: Any
    known: Any
    controls: Any
    gaps: bool
    numbers: range

    @property
    def lengths(self) -> list[int]:
        return list(map(len, self.frames)) if isinstance(self.frames, list) else [len(self.frames)]


def add_reading_options(parser: PlainParser) -> None:
    add = parser.add_argument
    add("--key", help="the array to take from a file that holds several (default: the run's)")
    add("--sequences", type=int, help="take only the first this many cells or lines")
    add("--time-axis", "--time_axis", type=int, help="which axis of an array or a table is time (default: the run's)")
    add("--bin-width", "--bin_width", type=float, help="count spike times in bins this long (default: the run's)")
    add("--gaps", action=BooleanOptionalAction, help="take NaN and empty cells as unobserved (default: the run's)")
    add("--controls", help="for a memory that takes controls, a file of them (default: the run's columns of the table)")
    add("--activation", help="linear or tanh for the paper's state dicts, or the class path of your own")
    for slot in _SLOTS:
        add(f"--{slot}", help=f"for a {slot} of your own, the import path of its class or of a function that makes it")


def load_memory(options: Namespace, source: str) -> "Memory":
    from tpc_lightning.results.checkpoints import load

    for path in (source, options.checkpoint, options.controls) if options.out else ():
        if path and Path(options.out).resolve() == Path(path).resolve():
            raise InputError(f"--out would overwrite {path}; give another name.")
    parts = {slot: _made(slot, name) for slot in _SLOTS if (name := getattr(options, slot))}
    return load(options.checkpoint, activation=_imported("activation", options.activation), **parts)


def refuse_for_text(options: Namespace) -> None:
    for name in ("noise", "mask", "complete", "snap", "controls", "key", "time_axis", "bin_width", "gaps", *SELECTION):
        if getattr(options, name, None):
            raise InputError(f"--{name} does not apply to text; leave it out.")


def read_input(memory: "Memory", source: str, options: Namespace, inherited: tuple[str, ...]) -> Input:
    """`inherited` names those of the run's settings for choosing frames and sequences that apply here too."""
    from tpc_lightning.media.reading import read_clips
    from tpc_lightning.media.reading.finding import existing_path

    path, stored = existing_path(source), dict[str, Any](memory.preprocessing)
    given = {name: value for name in (*SELECTION, "sequences") if (value := getattr(options, name)) is not None}
    from_run = {name: stored[name] for name in inherited if name in stored}
    # A cue that is too short for the run's own selection is taken as it is.
    attempts = [
        (reading, choice) for reading in _readings(memory, path, options) for choice in (from_run | given, given)
    ]
    errors = []
    for reading, choice in dict(zip(map(repr, attempts), attempts, strict=True)).values():
        selection = {name: value for name, value in choice.items() if name in SELECTION}
        try:
            with notes_only_on_success():
                clips = read_clips(path, **reading, **selection, most=choice.get("sequences"))
                frames = [part for clip in clips for part in _sequences(memory, clip, path)]
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0] if from_run | given == given else errors[1]
    start, stride = selection.get("start", 0), selection.get("stride", 1)
    if (start, stride) != (0, 1) and len(frames[0]) > 1 and not given:
        warn(
            f"{path} was read from frame {start} with stride {stride}, as in the run; --start and --stride change that."
        )
    if reading.get("time_axis") and options.time_axis is None and len(frames[0]) == memory.pixels:
        warn(f"{path} is square, and was read with the run's time_axis; --time-axis changes that.")
    if stored.get("binary") and clips[0].kind == "image":
        frames = [(one > 0.5) * 2.0 - 1 for one in frames]
    known = [_shaped(memory, clip, clip.known, path) for clip in clips if clip.known is not None]
    controls = [clip.controls for clip in clips if clip.controls is not None]
    if options.controls:
        own = {name: value for name, value in selection.items() if name != "length"}
        controls = _read_controls(memory, options.controls, own | {"most": len(frames)})
    elif memory.control_width and not controls:
        raise InputError(f"This memory takes {memory.control_width} control values a frame; add --controls FILE.")
    one, other, third = (part if len(part) > 1 else next(iter(part), None) for part in (frames, known, controls))
    return Input(
        one,
        other,
        third,
        _setting(memory, options, "gaps", False),
        range(start, start + stride * max(map(len, frames)), stride),
    )


def _read_controls(memory: "Memory", path: str, selection: dict[str, Any]) -> list["Tensor"]:
    """A row a frame. If the table has the run's columns, they are taken by their names."""
    from tpc_lightning.media.reading import read_clips

    names = memory.preprocessing.get("controls")
    if names and all(isinstance(name, str) for name in names):
        with suppress(InputError):
            return [clip.frames for clip in read_clips(path, columns=names, **selection)]
    return [clip.frames for clip in read_clips(path, scale=False, **selection)]


def _setting(memory: "Memory", options: Namespace, name: str, otherwise: Any = None) -> Any:
    given = getattr(options, name, None)
    return memory.preprocessing.get(name, otherwise) if given is None else given


def _readings(memory: "Memory", path: Path, options: Namespace) -> Iterator[dict[str, Any]]:
    """Ways to read the file: as the run read its own, then as any file of its kind, then as `recall` writes them."""
    from tpc_lightning.media.pixels import is_picture, planes_first
    from tpc_lightning.media.reading.formats import TIFFS, file_format
    from tpc_lightning.media.reading.options import ReadingOptions

    defaults = {name: getattr(ReadingOptions, name) for name in _FLAGS}
    stored, form = memory.preprocessing, "image" if path.is_dir() else file_format(path)
    own = {name: _setting(memory, options, name, usual) for name, usual in defaults.items()}
    plain = {
        name: own[name] if name == "gaps" or getattr(options, name) is not None else defaults[name] for name in own
    }
    if form == "table":
        heading = _first_row(path)
        if heading[:1] == ["sequence"] and len(heading) == memory.pixels + 1:  # as several sequences are written
            yield plain | {"separator": ",", "decimal": ".", "header": True, "columns": range(memory.pixels + 1)}
        names, controls = stored.get("columns"), None if options.controls else stored.get("controls")
        dialect = {name: stored.get(name) for name in ("separator", "decimal", "header")}
        as_written = plain | {
            "columns": names,
            "controls": controls,
            "separator": ",",
            "decimal": ".",
            "header": bool(names),
        }
        if heading == names and not stored.get("decimal"):
            yield as_written
        if own["bin_width"]:
            yield own | dialect | {"columns": stored.get("chosen_columns"), "neurons": names}
        for columns in (names or stored.get("chosen_columns"), stored.get("chosen_columns")):
            yield own | dialect | {"columns": columns, "controls": controls, "bin_width": None}
        yield plain | {"columns": names, "controls": controls}
        yield as_written
    elif form == "array":
        common = {"resolution": stored.get("resolution"), "scale": stored.get("scale", True)}
        if own["bin_width"] and not options.bin_width and _holds_counts(path, memory.pixels):
            yield plain
        yield own | common | {"neurons": stored.get("columns")}
        yield own | common | {"key": options.key, "bin_width": options.bin_width}
        yield plain | common
        yield plain | {"gaps": True}
    else:
        wanted: dict[str, Any] = {}
        if is_picture(memory.frame_shape):
            channels, *size = planes_first(memory.offset.new_empty(0, *memory.frame_shape)).shape[1:]
            wanted = {"channels": channels if channels in (1, 3) else None, "resolution": size}
        if path.suffix.lower() in TIFFS:
            yield own | wanted
        yield plain | wanted
        if path.suffix.lower() in TIFFS:  # a few frames that the file calls channels
            yield plain | wanted | {"time_axis": -3}


def _first_row(path: Path) -> list[str]:
    with path.open(encoding="utf-8", errors="replace", newline="") as file, suppress(csv.Error):
        return next(csv.reader(file), [])
    return []


def _holds_counts(path: Path, neurons: int) -> bool:
    """Whether it is a .npy file with a column for each neuron, whose first row, the cue, has whole numbers."""
    import numpy as np

    with suppress(OSError, ValueError):
        values = np.load(path, mmap_mode="r") if path.suffix.lower() == ".npy" else np.zeros(0)
        return values.ndim == 2 and values.shape[1:] == (neurons,) and bool((values[0] % 1 == 0).all())
    return False


def _sequences(memory: "Memory", clip: "Clip", path: Path) -> list["Tensor"]:
    """One, unless the file is a stack of them, as `recall` writes it, with NaN past the end of each."""
    values, shape = clip.frames, memory.frame_shape
    if clip.kind == "table" and clip.columns and clip.columns[0] == "sequence" and values.shape[1] == memory.pixels + 1:
        parts = values[:, 1:].split(values[:, 0].unique_consecutive(return_counts=True)[1].tolist())
        return [part.reshape(-1, *shape) for part in parts]
    if (
        clip.kind != "array"
        or values.ndim < len(shape) + 2
        or values[0].numel() == memory.pixels
        or values.shape[-len(shape) :] != shape
    ):
        return [_shaped(memory, clip, values, path)]
    stack = values.flatten(0, -len(shape) - 2)
    ends = [int((~one.flatten(1).isnan().all(1)).nonzero().max()) + 1 for one in stack]
    return [one[:end] for one, end in zip(stack, ends, strict=True)]


def _shaped(memory: "Memory", clip: "Clip", values: "Tensor", path: Path) -> "Tensor":
    from tpc_lightning.media.pixels import is_picture

    if clip.kind == "image" and not is_picture(memory.frame_shape) and values[0].numel() == memory.pixels:
        memory.frame_shape = tuple(values.shape[1:])  # the paper's state dicts record no frame shape
    shape = memory.frame_shape
    if clip.kind == "image" and values.movedim(1, -1).shape[1:] == shape and values.shape[1:] != shape:
        values = values.movedim(1, -1)
    if values[0].numel() != memory.pixels and not (clip.kind == "array" and values.numel() == memory.pixels):
        fix = "set --time-axis" if clip.kind != "image" and len(values) == memory.pixels else "use a cue like its data"
        raise InputError(f"{path} has frames of {tuple(values.shape[1:])} but the memory's are {shape}; {fix}.")
    return values.reshape(-1, *shape)


def _made(slot: str, name: str) -> Any:
    maker = _imported(slot, name)
    try:
        return maker if isinstance(maker, str) else maker()
    except TypeError as error:
        raise InputError(f"Cannot make {name}: {error}; give --{slot} a function with no arguments.") from error


def _imported(kind: str, name: str | None) -> Any:
    if name is None or "." not in name:
        return name
    from pkgutil import resolve_name

    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the {kind} {name}: {error}.") from error
