"""The plots of the command `trace`, and the flags that choose them."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tpc_lightning.base.errors import InputError

from .covariates import add_covariate_options, names_in, table_reading
from .inputs import Input
from .plain_parser import PlainParser

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tpc_lightning.results.traces import Trace

# Each plot, and the flags that only some take.
_PLOTS = {
    "surprise": (),
    "raster": ("window",),
    "tuning": ("by", "bins", "units", "circular"),
    "path": ("by", "circular"),
}
_OWN_FLAGS = ("by", "bins", "units", "window", "circular")


def add_plot_options(parser: PlainParser) -> None:
    add = parser.add_argument
    add(
        "--plot",
        choices=_PLOTS,
        help="the surprise (the default), units sorted by their peaks, their tuning, or the hidden states' path",
    )
    add("--by", help="the column to colour the path by, or for tuning one column or two, with a comma between")
    add_covariate_options(parser)
    add("--layer", type=int, help="the hidden layer to plot, from 0 (default: 0)")
    add("--bins", type=_bins, help="for tuning, how many along each column, or two with a comma between (default: 20)")
    add("--units", type=int, help="for tuning, how many of the most tuned units to show (default: 16)")
    add("--window", type=int, help="for the raster of one recording, the frames of one repeat (default: estimated)")


def check_plot_options(options: Namespace, is_plot: bool) -> None:
    """Refuse flags that do not fit together, before any work is done."""
    for name in (name for name in ("plot", "table", "layer", *_OWN_FLAGS) if getattr(options, name) is not None):
        if not is_plot:
            raise InputError(f"--{name} is for a plot; add --out with a .png, .pdf or .svg file.")
        if name in _OWN_FLAGS and name not in _PLOTS[options.plot or "surprise"]:
            fitting = " or ".join(plot for plot, flags in _PLOTS.items() if name in flags)
            raise InputError(f"--{name} does not apply to this plot; leave it out, or set --plot to {fitting}.")
    if options.plot == "tuning" and not options.by:
        raise InputError("Tuning needs a covariate; add --by with one column's name, or with two and a comma between.")
    if options.table and Path(options.table).resolve() == Path(options.out).resolve():
        raise InputError(f"--out would overwrite {options.table}; give another name.")


def draw(result: "Trace", data: Input, options: Namespace, skip: int) -> "Figure":
    """Draw the plot that the flags ask for."""
    result, plot = _labelled(result, data, options), options.plot or "surprise"
    given = {name: value for name in ("layer", *_PLOTS[plot]) if (value := getattr(options, name)) is not None}
    if options.by:
        given["by"] = names_in(options.by)
    if plot == "surprise":
        return result.plot(top=options.top, skip=skip, **given)
    return getattr(result, f"plot_{plot}")(skip=skip, **given)


def _labelled(result: "Trace", data: Input, options: Namespace) -> "Trace":
    """Label a trace with the file's times, or else its frame numbers, and attach the table that has the covariates."""
    from tpc_lightning.reading.timeline import Timeline

    timeline = data.timeline or Timeline.even("frame", data.numbers.start, data.numbers.step)
    if options.table or options.by:
        result = replace(result, _timeline=timeline).with_table(
            options.table or options.data, **table_reading(data, options)
        )
        if options.time_column or not data.timeline:
            return result
    return replace(result, _timeline=timeline)


def _bins(text: str) -> int | list[int]:
    return list(map(int, text.split(","))) if "," in text else int(text)
