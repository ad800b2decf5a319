"""`trace`: how much each frame of a file surprises a checkpoint. It does not import Lightning."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tpc_lightning.base.errors import InputError, check_count

from .covariates import for_the_data
from .inputs import Input, add_reading_options, add_selection_options, load_memory, read_input, refuse_for_text
from .plain_parser import PlainParser
from .trace_plots import add_plot_options, check_plot_options, draw

if TYPE_CHECKING:
    from tpc_lightning.core.memory import Memory


def main(args: Sequence[str]) -> int:
    options = _parser().parse_args(args)
    from tpc_lightning.plots.writing import PLOT_SUFFIXES, check_suffix, write_plot
    from tpc_lightning.results.tracing import trace

    is_plot = bool(options.out) and check_suffix(options.out, (*PLOT_SUFFIXES, ".csv", ".npz")) in PLOT_SUFFIXES
    check_plot_options(options, is_plot)
    check_count("--top", options.top, 0)
    memory = load_memory(options, options.data)
    data = _read(memory, options)
    skip = memory.preprocessing.get("warmup", 0) if options.skip is None else check_count("--skip", options.skip, 0)
    if max(data.lengths) <= max(skip, 1):
        fix = "lower --skip, or give a longer file" if skip > 1 else "give a file with at least 2"
        raise InputError(
            f"{options.data} has {max(data.lengths)} frames, and the first {max(skip, 1)} only set the state; {fix}."
        )
    result = trace(
        memory, data.frames, smooth=options.smooth, seed=options.seed, controls=data.controls, gaps=data.gaps
    )
    moments, counted = result.moments(options.top, skip), result.surprise[..., max(skip - 1, 0) :]
    if is_plot:
        write_plot(options.out, draw(result, data, options, skip))
    elif options.out:
        result.save(options.out, frames=data.numbers)
    where = f": {options.out}" if options.out else ""
    frames = int((~counted.isnan()).sum()) // (memory.members or 1)
    scaled = result.standardized_surprise
    both = "" if scaled is None else f" (standardized {float(scaled[..., max(skip - 1, 0) :].nanmean()):.3g})"
    print(f"surprise of {frames} frames, mean {float(counted.nanmean()):.3g}{both}{where}")
    for rank, moment in enumerate(moments, 1):
        sequence = f" of sequence {moment.sequence}" if len(data.lengths) > 1 else ""
        size = f"{'' if scaled is None else 'standardized '}surprise {moment.surprise:.3g}{_time_at(data, *moment[:2])}"
        print(f"{rank:>3}. frame {data.numbers[moment.frame]}{sequence}, {size}{_text_at(memory, data, *moment[:2])}")
    return 0


def _time_at(data: Input, sequence: int, frame: int) -> str:
    from tpc_lightning.reading.symbols import printable

    timeline = data.timeline
    return f", at {printable(timeline.title)} {float(timeline.at(frame, sequence)):.10g}" if timeline else ""


def _text_at(memory: "Memory", data: Input, sequence: int, frame: int) -> str:
    from tpc_lightning.reading.characters import text_of
    from tpc_lightning.reading.symbols import printable, to_text

    if characters := memory.preprocessing.get("characters"):
        first = max(frame - 20, 0)
        near = printable(text_of(data.frames[sequence][first : frame + 21], characters).replace("\n", " "))
        return f": {near[: frame - first]}[{near[frame - first]}]{near[frame - first + 1 :]}"
    if not (alphabet := memory.preprocessing.get("alphabet")):
        return ""
    line = printable(to_text(data.frames[sequence], alphabet))
    return f": {line[max(frame - 20, 0) : frame]}[{line[frame : frame + 1]}]{line[frame + 1 : frame + 21]}"


def _read(memory: "Memory", options: Namespace) -> Input:
    from tpc_lightning.reading.characters import frames_of, read_running_text
    from tpc_lightning.reading.finding import existing_path
    from tpc_lightning.reading.symbols import END, read_lines, to_frames

    if characters := memory.preprocessing.get("characters"):
        refuse_for_text(options)
        frames = frames_of(read_running_text(existing_path(options.data)), characters)
        return Input([frames], None, None, False, range(len(frames)))
    if not (alphabet := memory.preprocessing.get("alphabet")):
        return read_input(memory, options.data, for_the_data(options), ("stride", "rebin"))
    refuse_for_text(options)
    text = read_lines(existing_path(options.data), memory.preprocessing.get("as_stored", False))
    lines = [to_frames(line + END, alphabet) for line in text[: options.sequences]]
    return Input(lines, None, None, False, range(max(map(len, lines))))


def _parser() -> PlainParser:
    parser = PlainParser("trace")
    add = parser.add_argument
    add("checkpoint", help="a run's last.ckpt, or a file from tpc.save")
    add("data", help="a file like those that the memory has learned")
    add("--out", help="a .png, .pdf or .svg plot, a .csv of the surprise, or an .npz with every activity and error")
    add("--top", type=int, default=5, help="how many of the most surprising moments to list (default: 5)")
    add(
        "--skip", type=int, help="leave this many first frames out of the list and the plot (default: the run's warmup)"
    )
    add("--smooth", action="store_true", help="infer the states from the later frames too, in a MapTPC or a Kalman")
    add("--seed", type=int, default=0, help="of a random first state")
    add_selection_options(parser)
    add_plot_options(parser)
    add_reading_options(parser)
    return parser
