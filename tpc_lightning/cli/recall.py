"""`recall`: replay a checkpoint from a cue in a file. It does not import Lightning."""

from argparse import BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tpc_lightning.base.errors import InputError, warn

from .plain_parser import PlainParser

if TYPE_CHECKING:
    from torch import Tensor

    from tpc_lightning.memory.protocol import Memory


def main(args: Sequence[str]) -> int:
    options = _parser().parse_args(args)
    from tpc_lightning.media.writing import check_suffix
    from tpc_lightning.results.checkpoints import load
    from tpc_lightning.results.recalls import recall

    check_suffix(options.out)
    for source in (options.cue, options.checkpoint):
        if Path(options.out).resolve() == Path(source).resolve():
            raise InputError(f"--out would overwrite {source}; give another name.")
    memory = load(options.checkpoint, activation=_activation(options.activation))
    frames, known = _read_cue(memory, options)
    steps = options.steps
    if steps is None and len(frames) == 1:
        if "frames" not in memory.preprocessing:
            raise InputError(f"{options.checkpoint} does not record how long its sequences are; add --steps N.")
        steps = memory.preprocessing["frames"] - 1
    snap = options.snap or memory.preprocessing.get("snap")
    complete = options.complete if options.complete is not None else known is not None and _can_complete(memory)
    result = recall(
        memory,
        frames,
        options.mode,
        options.noise,
        options.mask,
        steps,
        None if snap == "none" else snap,
        options.seed,
        complete=complete,
        known=known,
    )
    result.save(options.out)
    error = "" if result.mse is None else f", MSE {result.mse:.2e}"
    print(f"{options.mode} recall of {len(frames) - 1 if steps is None else steps} frames{error}: {options.out}")
    return 0


def _parser() -> PlainParser:
    parser = PlainParser("recall")
    add = parser.add_argument
    add("checkpoint", help="a run's last.ckpt, a file from tpc.save, or a state dict of the paper's code")
    add("cue", help="one image, or a sequence; transparent pixels count as missing")
    add("--out", required=True, help="a .gif, .mp4, .png, .npy or .csv file")
    add(
        "--mode",
        choices=("offline", "online"),
        default="offline",
        help="online shows the memory every true frame",
    )
    add(
        "--steps",
        type=int,
        help="frames after the cue (default: to the end of the cue, or of the stored sequences)",
    )
    add("--noise", type=float, default=0.0, help="the deviation of Gaussian noise on the cue")
    add("--mask", type=float, default=0.0, help="the share of the cue's pixels to remove")
    add(
        "--complete",
        action=BooleanOptionalAction,
        help="infer missing pixels (default: if the cue has transparent ones)",
    )
    add(
        "--snap",
        choices=("sign", "argmax", "uint8", "none"),
        help="default: uint8 if the run's files were 8-bit",
    )
    add("--seed", type=int, default=0, help="of the noise and the mask")
    for name in ("start", "stride", "length"):
        add(f"--{name}", type=int, help="of the frames to take from the cue (default: the run's)")
    add("--activation", help="linear or tanh for the paper's state dicts, or the class path of your own")
    return parser


def _activation(name: str | None) -> Any:
    if name is None or "." not in name:
        return name
    from pkgutil import resolve_name

    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the activation {name}: {error}.") from error


def _can_complete(memory: "Memory") -> bool:
    try:
        memory.frame_span()
    except InputError:
        warn("This memory cannot infer the cue's transparent pixels, so they count as zero.")
        return False
    return True


def _read_cue(memory: "Memory", options: Namespace) -> tuple["Tensor", "Tensor | None"]:
    """The cue, treated as the memory's own sequences were, and which of its pixels are known."""
    from tpc_lightning.media.pixels import channels_first, is_picture
    from tpc_lightning.media.reading import read_clip
    from tpc_lightning.media.reading.finding import existing_path, file_format

    path, stored, shape = existing_path(options.cue), memory.preprocessing, memory.frame_shape
    form = "image" if path.is_dir() else file_format(path)
    reading: dict[str, Any] = {}
    if form == "table":
        reading = {name: stored.get(name) for name in ("separator", "decimal", "header")}
        reading["columns"] = stored.get("columns") or stored.get("chosen_columns")
    elif form == "array":
        reading = {
            "key": stored.get("key") if path.suffix.lower() != ".npy" else None,
            "resolution": stored.get("resolution"),
        }
    elif is_picture(shape):
        channels, *size = channels_first(memory.offset.new_empty(0, *shape)).shape[1:]
        reading = {"channels": channels, "resolution": size}

    given = {name: value for name in ("start", "stride", "length") if (value := getattr(options, name)) is not None}
    inherited: dict[str, Any] = {name: stored.get(name) for name in ("start", "stride", "length") if name in stored}
    try:
        clip = read_clip(path, **reading | inherited | given)
        start, stride = inherited.get("start", 0), inherited.get("stride", 1)
        if (start, stride) != (0, 1) and len(clip.frames) > 1 and not given:
            warn(
                f"{path} was read from frame {start} with stride {stride}, as in the run; "
                "--start and --stride change that."
            )
    except InputError:  # a cue that is too short for the run's own selection is taken as it is
        if not inherited:
            raise
        clip = read_clip(path, **reading | given)

    def shaped(values: "Tensor") -> "Tensor":
        if clip.kind == "image" and len(shape) == 3 and shape[0] not in (1, 3):
            values = values.movedim(1, -1)
        if values[0].numel() != memory.pixels and not (clip.kind == "array" and values.numel() == memory.pixels):
            raise InputError(
                f"{path} has frames of {tuple(values.shape[1:])} but the memory's are {shape}; use a cue like its data."
            )
        return values.reshape(-1, *shape)

    if clip.kind == "image" and not is_picture(shape) and clip.frames[0].numel() == memory.pixels:
        memory.frame_shape = shape = tuple(clip.frames.shape[1:])  # the paper's state dicts record no frame shape
    frames = shaped(clip.frames)
    if stored.get("binary") and clip.kind == "image":
        frames = (frames > 0.5) * 2.0 - 1
    return frames, None if clip.known is None else shaped(clip.known)
