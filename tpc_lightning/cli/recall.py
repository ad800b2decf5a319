"""`recall`: replay a checkpoint from a cue in a file. It does not import Lightning."""

import os
import sys
from argparse import BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tpc_lightning.base.errors import InputError, check_count, warn

from .inputs import SELECTION, add_reading_options, load_memory, read_input, refuse_for_text
from .plain_parser import PlainParser

if TYPE_CHECKING:
    from tpc_lightning.core.memory import Memory


def main(args: Sequence[str]) -> int:
    options = _parser().parse_args(args)
    memory = load_memory(options, options.cue)
    if memory.preprocessing.get("characters"):
        _go_on_from_prompt(memory, options)
    elif memory.preprocessing.get("alphabet"):
        _recall_text(memory, options)
    else:
        _recall_frames(memory, options)
    return 0


def _recall_frames(memory: "Memory", options: Namespace) -> None:
    from tpc_lightning.plots.writing import check_suffix
    from tpc_lightning.results.recalls import recall

    if not options.out:
        raise InputError(
            "The following arguments are required: --out; give a .gif, .mp4, .png, .pdf, .svg, .npy or .csv file."
        )
    check_suffix(options.out)
    inherited = ("stride", "rebin") if options.cue_frames == "all" else (*SELECTION, "sequences")
    cue, stored = read_input(memory, options.cue, options, inherited), memory.preprocessing
    longest, steps = max(cue.lengths), options.steps
    cue_frames = _cue_frames(options, longest, min(stored.get("cue_frames", 1), longest))
    if steps is None and longest == cue_frames:
        if options.controls:
            rows = len(cue.controls[0] if isinstance(cue.controls, list) else cue.controls)
            if (steps := rows - cue_frames) < 1:
                raise InputError(
                    f"{options.controls} has {rows} rows, but the controls must cover the cue's {cue_frames} frames "
                    "too; put the cue's own controls above them."
                )
        elif (steps := stored.get("frames", 0) - cue_frames) < 1:
            cause = (
                "the cue is as long as its sequences"
                if "frames" in stored
                else "does not record how long its sequences are"
            )
            raise InputError(f"{options.checkpoint}{':' if 'frames' in stored else ''} {cause}; add --steps N.")
    snap = options.snap or stored.get("snap")
    complete = options.complete if options.complete is not None else cue.known is not None and _can_complete(memory)
    result = recall(
        memory, cue.frames, options.mode, options.noise, options.mask, steps, None if snap == "none" else snap,
        options.seed, complete=complete, known=cue.known, cue_frames=cue_frames, controls=cue.controls, gaps=cue.gaps,
        sample=options.sample, temperature=options.temperature,
    )  # fmt: skip
    replace(result, _timeline=cue.timeline).save(options.out)
    recalled, scored = longest - cue_frames if steps is None else steps, len(result.mse_by_position)
    error = "" if result.mse is None else f", MSE {result.mse:.2e}"
    if error and scored < recalled:
        error += f" on the first {scored}, " + (
            "each one step ahead" if options.mode == "online" else "which have a truth"
        )
    several = f"{len(cue.lengths)} sequences of up to " if len(cue.lengths) > 1 else ""
    after = f" after a cue of {cue_frames}" if cue_frames > 1 else ""
    print(f"{options.mode} recall of {several}{recalled} frames{after}{error}: {options.out}")


def _recall_text(memory: "Memory", options: Namespace) -> None:
    """Complete text from a cue, and print it.

    A cue on the command line is taken whole. Each line of a file is cut to the length of the run's cue.
    """
    from tpc_lightning.base.files import write_text
    from tpc_lightning.reading.symbols import printable, read_lines
    from tpc_lightning.results.texts import recall_text

    in_file = _is_text_in_file(options)
    lines = (
        read_lines(Path(options.cue), memory.preprocessing.get("as_stored", False))[: options.sequences]
        if in_file
        else [options.cue]
    )
    usual = memory.preprocessing.get("cue_frames", 1) if in_file else len(options.cue)
    cues = [line[: _cue_frames(options, len(line), usual)] for line in lines]
    learned_from = memory.preprocessing.get("cue_frames", 1)
    # A file's line that is shorter than a cue is whole already: its end is part of the cue.
    whole = [in_file and options.cue_frames is None and len(line) < learned_from for line in lines]
    open_cues = [cue for cue, done in zip(cues, whole, strict=True) if not done]
    if "cues" not in memory.preprocessing and any(len(cue) < learned_from for cue in open_cues):
        warn(f"The run's cues have {learned_from} symbols, so what follows a shorter one may be wrong.")
    completed = iter(recall_text(memory, open_cues, options.steps, **_drawing(options)))
    recalled = [cue if done else next(completed) for cue, done in zip(cues, whole, strict=True)]
    print(*map(printable, recalled), sep="\n")
    if options.out:
        write_text(options.out, "".join(f"{line}\n" for line in recalled))
    if scored := [got == line for got, line, cue in zip(recalled, lines, cues, strict=True) if line != cue]:
        print(f"{sum(scored)} of {len(scored)} lines that go on after their cue are right", file=sys.stderr)


def _go_on_from_prompt(memory: "Memory", options: Namespace) -> None:
    """Print running text that goes on from a prompt, which is on the command line or is all of a file."""
    from tpc_lightning.base.files import write_text
    from tpc_lightning.reading.characters import read_running_text
    from tpc_lightning.reading.symbols import printable
    from tpc_lightning.results.texts import recall_text

    prompt = read_running_text(Path(options.cue)) if _is_text_in_file(options) else options.cue
    text = recall_text(
        memory, prompt[: _cue_frames(options, len(prompt), len(prompt))], options.steps, **_drawing(options)
    )
    print(*map(printable, text.split("\n")), sep="\n")
    if options.out:
        write_text(options.out, text)


def _is_text_in_file(options: Namespace) -> bool:
    """Refuse the options that do not suit text, and tell whether the cue names a file."""
    from tpc_lightning.plots.writing import check_suffix

    refuse_for_text(options)
    if options.mode == "online":
        raise InputError("Text is recalled offline; for the surprise at each symbol, use the command trace.")
    if options.out:
        check_suffix(options.out, [".txt"])
    return os.path.isfile(options.cue) or options.cue.lower().endswith(".txt")  # noqa: PTH113 (any text is safe here)


def _drawing(options: Namespace) -> dict[str, Any]:
    return {"sample": options.sample, "seed": options.seed, "temperature": options.temperature}


def _cue_frames(options: Namespace, length: int, usual: int) -> int:
    if options.cue_frames in (None, "all"):
        return usual if options.cue_frames is None else length
    return check_count(
        "--cue-frames", int(options.cue_frames) if options.cue_frames.isdecimal() else options.cue_frames
    )


def _parser() -> PlainParser:
    parser = PlainParser("recall")
    add = parser.add_argument
    add("checkpoint", help="a run's last.ckpt, a file from tpc.save, or a state dict of the paper's code")
    add("cue", help="one image, a sequence, or text; transparent pixels count as missing")
    add("--out", help="a .gif, .mp4, .png, .pdf, .svg, .npy or .csv file; text is printed, and may go to a .txt file")
    add("--cue-frames", "--cue_frames", help="how many true frames open the recall, or all (default: the run's)")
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
        choices=("sign", "binary", "argmax", "uint8", "none"),
        help="default: the run's, such as uint8 if its files were 8-bit",
    )
    add("--sample", action="store_true", help="draw each frame from the likelihood, in place of taking its mean")
    add("--temperature", type=float, default=1.0, help="below 1, the draws favour what is likelier")
    add("--seed", type=int, default=0, help="of the noise, the mask and the draws")
    for name in SELECTION:
        add(f"--{name}", type=int, help="of the frames to take from the cue (default: the run's)")
    add_reading_options(parser)
    return parser


def _can_complete(memory: "Memory") -> bool:
    try:
        memory.frame_span()
    except InputError:
        warn("This memory cannot infer the cue's transparent pixels, so they count as zero.")
        return False
    return True
