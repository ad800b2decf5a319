"""What `recall` and `trace` share: a checkpoint, and a file that is treated as the memory's own sequences were."""

from argparse import BooleanOptionalAction, Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from tpc_lightning.base.errors import InputError, check_count, notes_only_on_success, warn

from .plain_parser import PlainParser

if TYPE_CHECKING:
    from torch import Tensor

    from tpc_lightning.core.memory import Memory
    from tpc_lightning.reading import Clip
    from tpc_lightning.reading.timeline import Timeline

_SLOTS = ("recurrence", "decoder", "likelihood", "prior")
SELECTION = ("start", "stride", "length", "rebin")


class Input(NamedTuple):
    """The sequences read from an input file, with their masks and controls.

    Each of the first three fields is a tensor for one sequence, or a list for several. `numbers` are the frames'
    numbers in the file. `reading` has the options by which the file was read, for reading further columns of the same
    rows.
    """

    frames: Any
    known: Any
    controls: Any
    gaps: bool
    numbers: range
    timeline: "Timeline | None" = None
    reading: Mapping[str, Any] = MappingProxyType({})

    @property
    def lengths(self) -> list[int]:
        return list(map(len, self.frames)) if isinstance(self.frames, list) else [len(self.frames)]


def add_selection_options(parser: PlainParser) -> None:
    add = parser.add_argument
    add("--start", type=int, help="the first frame to take")
    add("--stride", type=int, help="take every this many frames (default: the run's)")
    add("--length", type=int, help="how many frames to take")
    add("--rebin", type=int, help="sum each this many bins of counts (default: the run's)")


def add_reading_options(parser: PlainParser) -> None:
    add = parser.add_argument
    add("--key", help="the array to take from a file that holds several (default: the run's)")
    add("--columns", help="a table's columns, with commas between, in place of those with the run's names")
    add("--separator", help="the character between a table's cells (default: the run's)")
    add("--decimal", help="a table's decimal mark (default: the run's)")
    add("--sequences", type=int, help="take only the first this many sequences")
    add("--time-axis", "--time_axis", type=int, help="which axis of an array or a table is time (default: the run's)")
    add(
        "--bin-width",
        "--bin_width",
        type=float,
        help="count spike times in bins this long, or 0 for no bins (default: the run's)",
    )
    add("--rate", type=float, help="the file's frames a second, for plots in seconds (default: the run's)")
    add(
        "--time-column",
        "--time_column",
        type=_or_false(str),
        help="a table's column of times, or false to take the rows as they stand (default: the run's)",
    )
    add(
        "--sequence-axis",
        "--sequence_axis",
        type=_or_false(int),
        help="which axis of an array counts sequences, or false for none (default: the run's)",
    )
    add("--gaps", action=BooleanOptionalAction, help="take NaN and empty cells as unobserved (default: the run's)")
    add("--controls", help="for a memory that takes controls, a file of them (default: the run's columns of the table)")
    add("--activation", help="linear or tanh for the paper's state dicts, or the class path of your own")
    for slot in _SLOTS:
        add(f"--{slot}", help=f"for a {slot} of your own, the import path of its class or of a function that makes it")


def _or_false(kind: type) -> Callable[[str], Any]:
    def value(text: str) -> Any:
        return False if text.lower() == "false" else kind(text)

    return value


def load_memory(options: Namespace, source: str) -> "Memory":
    from tpc_lightning.results.checkpoints import data_paths, load
    from tpc_lightning.results.run_files import run_that_owns

    if options.out and (run := run_that_owns(Path(options.out).resolve())):
        raise InputError(f"--out names one of the files that the run {run} keeps; give another name.")
    if options.out and (out := Path(options.out).resolve()).exists():
        for path in filter(None, [source, options.checkpoint, options.controls, *data_paths(options.checkpoint)]):
            if out.is_relative_to(Path(path).resolve()):
                raise InputError(
                    f"--out would overwrite {'a file of ' * (out != Path(path).resolve())}{path}; give another name."
                )
    parts = {slot: _made(slot, name) for slot in _SLOTS if (name := getattr(options, slot))}
    return load(options.checkpoint, activation=imported("activation", options.activation), **parts)


def refuse_for_text(options: Namespace) -> None:
    reading = "controls", "key", "time_axis", "bin_width", "gaps", "columns", "separator", "decimal", *SELECTION
    for name in ("noise", "mask", "complete", "snap", "rate", "time_column", "sequence_axis", *reading):
        if getattr(options, name, None):
            raise InputError(f"--{name} does not apply to text; leave it out.")


def read_input(memory: "Memory", source: str, options: Namespace, inherited: tuple[str, ...]) -> Input:
    """Read a cue or a data file as the memory's own sequences were read.

    `inherited` names those of the run's settings for choosing frames and sequences that apply here too.
    """
    from tpc_lightning.reading.finding import existing_path
    from tpc_lightning.reading.selection import TooShort
    from tpc_lightning.reading.symbols import sounding

    from .readings import flags_of, read_as, read_controls, reading_of

    path, stored = existing_path(source), dict[str, Any](memory.preprocessing)
    if "walk_table" in stored and not options.controls:
        return _read_walks(path, stored["walk_table"], options)
    given = {name: value for name in (*SELECTION, "sequences") if (value := getattr(options, name)) is not None}
    reading = reading_of(memory, path, flags := flags_of(options), bool(options.controls))
    selection = {name: stored.get(name) for name in inherited} | given
    if "rebin" not in given and (selection.get("rebin") or 1) > 1 and _may_be_summed(path, reading, options.checkpoint):
        raise InputError(
            f"The run summed each {selection['rebin']} bins, and {path} may hold the bins or their sums; "
            f"add --rebin {selection['rebin']} for bins, or --rebin 1 for sums, such as recall writes."
        )
    try:
        with notes_only_on_success():
            clips = read_as(path, reading, selection, flags, stored.get("columns"))
    except TooShort:  # for the run's own selection, so the cue is taken as it is
        selection = {"rebin": selection.get("rebin")} | given
        clips = read_as(path, reading, selection, flags, stored.get("columns"))
    frames = [part for clip in clips for part in _sequences(memory, clip, path)]
    start, stride = selection.get("start") or 0, selection.get("stride") or 1
    if (start, stride) != (0, 1) and len(frames[0]) > 1 and not given:
        warn(
            f"{path} was read from frame {start} with stride {stride}, as in the run; --start and --stride change that."
        )
    if stored.get("notes"):
        frames = list(map(sounding, frames))
    if (
        stored.get("time_axis")
        and reading.get("time_axis")
        and options.time_axis is None
        and len(frames[0]) == memory.pixels
    ):
        warn(f"{path} is square, and was read with the run's time_axis; --time-axis changes that.")
    if stored.get("binary") and clips[0].kind == "image":
        frames = [(one > 0.5) * 2.0 - 1 for one in frames]
    known = [_shaped(memory, clip, clip.known, path) for clip in clips if clip.known is not None]
    controls = [clip.controls for clip in clips if clip.controls is not None]
    if options.controls:
        controls = read_controls(memory, options.controls, selection | {"length": None, "sequences": len(frames)})
    elif memory.control_width and not controls:
        raise InputError(f"This memory takes {memory.control_width} control values a frame; add --controls FILE.")
    gaps = stored.get("gaps", False) if options.gaps is None else options.gaps
    one, other, third = (part if len(part) > 1 else next(iter(part), None) for part in (frames, known, controls))
    return Input(
        one,
        other,
        third,
        any(one.isnan().any() for one in frames) if gaps == "auto" else gaps,
        range(start, start + stride * max(map(len, frames)), stride),
        clips[0].timeline,
        reading | selection,
    )


def _read_walks(path: Path, table: Any, options: Namespace) -> Input:
    from tpc_lightning.reading.walks import frames_and_controls, read_walks

    for name in (name for name in ("stride", "rebin", "key", "columns", "bin_width") if getattr(options, name)):
        raise InputError(f"--{name} does not apply to a table of views and moves; leave it out.")
    start = check_count("--start", options.start or 0, 0)
    stop = None if options.length is None else start + check_count("--length", options.length)
    walks = [walk.part(start, stop) for walk in read_walks(path, table)[0][: options.sequences]]
    if not (walks := [walk for walk in walks if len(walk.views)]):
        raise InputError(f"No walk of {path} reaches frame {start}; lower --start.")
    frames, controls = map(list, zip(*(frames_and_controls(walk, table) for walk in walks), strict=True))
    numbers, gaps = range(start, start + max(map(len, frames))), any((walk.views < 0).any() for walk in walks)
    return Input(frames if walks[1:] else frames[0], None, controls if walks[1:] else controls[0], gaps, numbers)


def _may_be_summed(path: Path, reading: Mapping[str, Any], checkpoint: str) -> bool:
    """Tell whether a file may hold summed bins, as `recall` writes them. The run's own data and spike times do not."""
    from tpc_lightning.results.checkpoints import data_paths

    if path.suffix.lower() not in (".npy", ".csv") or reading.get("bin_width"):
        return False
    return not any(path.resolve().is_relative_to(Path(own).resolve()) for own in data_paths(checkpoint))


def _sequences(memory: "Memory", clip: "Clip", path: Path) -> list["Tensor"]:
    """Split a clip into its sequences.

    There is one, unless the file is a stack of them, as `recall` writes it, with NaN past the end of each.
    """
    values, shape = clip.frames, memory.frame_shape
    if clip.kind == "table" and clip.columns and clip.columns[0] == "sequence" and values.shape[1] == memory.pixels + 1:
        parts = values[:, 1:].split(values[:, 0].unique_consecutive(return_counts=True)[1].tolist())
        return [part.reshape(-1, *shape) for part in parts]
    if clip.layout == "parts" and values.shape[1:] == shape:
        values = values[None, None]
    if (
        clip.kind != "array"
        or values.ndim < len(shape) + 2
        or values[0].numel() == memory.pixels
        or values.shape[-len(shape) :] != shape
    ):
        return [_shaped(memory, clip, values, path)]
    stack = values.flatten(0, -len(shape) - 2)
    ends = [max((~one.flatten(1).isnan().all(1)).nonzero().flatten().tolist(), default=0) + 1 for one in stack]
    return [one[:end] for one, end in zip(stack, ends, strict=True)]


def _shaped(memory: "Memory", clip: "Clip", values: "Tensor", path: Path) -> "Tensor":
    from tpc_lightning.reading.pixels import is_picture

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
    maker = imported(slot, name)
    try:
        return maker if isinstance(maker, str) else maker()
    except TypeError as error:
        raise InputError(f"Cannot make {name}: {error}; give --{slot} a function with no arguments.") from error


def imported(kind: str, name: str | None) -> Any:
    if name is None or "." not in name:
        return name
    from pkgutil import resolve_name

    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the {kind} {name}: {error}.") from error
