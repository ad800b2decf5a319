"""What `recall` and `trace` share: a checkpoint, and a file that is treated as the memory's own sequences were."""

from argparse import BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tpc_lightning.base.errors import InputError, warn

from .plain_parser import PlainParser

if TYPE_CHECKING:
    from torch import Tensor

    from tpc_lightning.media.reading import Clip
    from tpc_lightning.memory.protocol import Memory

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
    add("--gaps", action=BooleanOptionalAction, help="take NaN and empty cells as unobserved (default: the run's)")
    add("--controls", help="for a memory that takes controls, a file of them (default: the run's columns of the table)")
    add("--activation", help="linear or tanh for the paper's state dicts, or the class path of your own")


def load_memory(options: Namespace, source: str) -> "Memory":
    from tpc_lightning.results.checkpoints import load

    for path in (source, options.checkpoint, options.controls) if options.out else ():
        if path and Path(options.out).resolve() == Path(path).resolve():
            raise InputError(f"--out would overwrite {path}; give another name.")
    return load(options.checkpoint, activation=_activation(options.activation))


def read_input(memory: "Memory", source: str, options: Namespace, inherited: tuple[str, ...]) -> Input:
    """`inherited` names those of the run's settings for choosing frames and sequences that apply here too."""
    from tpc_lightning.media.reading import read_clips
    from tpc_lightning.media.reading.finding import existing_path

    path, stored = existing_path(source), dict[str, Any](memory.preprocessing)
    reading = _reading_for(memory, path, options)
    given = {name: value for name in (*SELECTION, "sequences") if (value := getattr(options, name)) is not None}
    from_run = {name: stored[name] for name in inherited if name in stored}

    def read(choice: dict[str, Any]) -> tuple[list["Clip"], dict[str, Any]]:
        selection = {name: value for name, value in choice.items() if name in SELECTION}
        return read_clips(path, **reading, **selection, most=choice.get("sequences")), selection

    try:
        clips, selection = read(from_run | given)
        start, stride = from_run.get("start", 0), from_run.get("stride", 1)
        if (start, stride) != (0, 1) and len(clips[0].frames) > 1 and not given:
            warn(
                f"{path} was read from frame {start} with stride {stride}, as in the run; "
                "--start and --stride change that."
            )
    except InputError:  # a cue that is too short for the run's own selection is taken as it is
        if not from_run:
            raise
        clips, selection = read(given)
    frames = [_shaped(memory, clip, clip.frames, path) for clip in clips]
    if stored.get("binary") and clips[0].kind == "image":
        frames = [(one > 0.5) * 2.0 - 1 for one in frames]
    known = [_shaped(memory, clip, clip.known, path) for clip in clips if clip.known is not None]
    controls = [clip.controls for clip in clips if clip.controls is not None]
    if options.controls:
        own = {name: value for name, value in selection.items() if name != "length"}
        controls = [clip.frames for clip in read_clips(options.controls, **own, most=len(clips))]
    elif memory.control_width and not controls:
        raise InputError(f"This memory takes {memory.control_width} control values a frame; add --controls FILE.")
    start, stride = selection.get("start", 0), selection.get("stride", 1)
    one, other, third = (part if len(part) > 1 else next(iter(part), None) for part in (frames, known, controls))
    return Input(one, other, third, reading["gaps"], range(start, start + stride * max(map(len, frames)), stride))


def _reading_for(memory: "Memory", path: Path, options: Namespace) -> dict[str, Any]:
    from tpc_lightning.media.pixels import channels_first, is_picture
    from tpc_lightning.media.reading.finding import file_format

    stored, form = memory.preprocessing, "image" if path.is_dir() else file_format(path)
    reading: dict[str, Any] = {}
    if form == "table":
        reading = {name: stored.get(name) for name in ("separator", "decimal", "header")}
        reading["columns"] = stored.get("columns") or stored.get("chosen_columns")
        reading["controls"] = None if options.controls else stored.get("controls")
    elif form == "array":
        key = stored.get("key") if path.suffix.lower() != ".npy" else None
        reading = {"key": key, "resolution": stored.get("resolution")}
    elif is_picture(memory.frame_shape):
        channels, *size = channels_first(memory.offset.new_empty(0, *memory.frame_shape)).shape[1:]
        reading = {"channels": channels, "resolution": size}
    reading |= {
        "gaps": stored.get("gaps", False),
        "time_axis": stored.get("time_axis", 0) if form in ("table", "array") else 0,
    }
    return reading | {
        name: value for name in ("key", "gaps", "time_axis") if (value := getattr(options, name)) is not None
    }


def _shaped(memory: "Memory", clip: "Clip", values: "Tensor", path: Path) -> "Tensor":
    from tpc_lightning.media.pixels import is_picture

    if clip.kind == "image" and not is_picture(memory.frame_shape) and values[0].numel() == memory.pixels:
        memory.frame_shape = tuple(values.shape[1:])  # the paper's state dicts record no frame shape
    shape = memory.frame_shape
    if clip.kind == "image" and len(shape) == 3 and shape[0] not in (1, 3):
        values = values.movedim(1, -1)
    if values[0].numel() != memory.pixels and not (clip.kind == "array" and values.numel() == memory.pixels):
        fix = "set --time-axis" if clip.kind != "image" and len(values) == memory.pixels else "use a cue like its data"
        raise InputError(f"{path} has frames of {tuple(values.shape[1:])} but the memory's are {shape}; {fix}.")
    return values.reshape(-1, *shape)


def _activation(name: str | None) -> Any:
    if name is None or "." not in name:
        return name
    from pkgutil import resolve_name

    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the activation {name}: {error}.") from error
