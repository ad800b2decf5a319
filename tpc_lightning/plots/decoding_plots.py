"""The picture of a decoding: the truth beside what was decoded, the errors, and the states."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from tpc_lightning.reading.binning import Kind

from .figures import Plot
from .lines import COLOURS
from .state_plots import plot_path
from .states import States

_FRAMES, _COVARIATES = 1000, 3


def draw_decoding(
    states: States, truth: Mapping[str, np.ndarray], decoded: Mapping[str, np.ndarray], is_shown: np.ndarray,
    errors: Mapping[str, float], measure: str, kind: Kind, categories: Sequence[str] | None,
) -> Figure:  # fmt: skip
    """Draw the first frames that `is_shown` marks. `decoded` and `errors` are by their sources' labels."""
    lengths, names = list(map(len, states.sequences)), list(truth)[:_COVARIATES]
    first = int(is_shown.argmax())
    frames = np.arange(first, min(first + _FRAMES, int(np.flatnonzero(is_shown)[-1]) + 1))
    is_one = len(lengths) == 1
    times = states.timeline.at(frames) if is_one else frames
    figure = Plot((11, 4.2 + 3.6 * len(names) ** 0.7), layout="constrained")
    upper, lower = figure.subfigures(2, squeeze=False, height_ratios=(3.6 * len(names) ** 0.7, 4.2)).flat
    axes = upper.subplots(len(decoded), len(names), sharex=True, sharey="col", squeeze=False)
    for row, (source, values), colour in zip(axes, decoded.items(), COLOURS, strict=False):
        for at, (axis, name) in enumerate(zip(row, names, strict=True)):
            axis.plot(times, truth[name][frames], ".", color="0.7", ms=6)
            axis.plot(times, np.where(is_shown[frames], values[frames, at], np.nan), ".", color=colour, ms=2)
            axis.set_title(f"From {source}, with the truth in grey", loc="left", fontsize=9)
            axis.set_ylabel(name, parse_math=False)
            if categories and len(categories) <= 12:
                axis.set_yticks(range(len(categories)), categories, parse_math=False, fontsize=8)
    for axis in axes[-1]:
        axis.set_xlabel(states.timeline.title if is_one else "frame, one sequence after another", parse_math=False)
    bars, path = lower.subplots(1, 2, width_ratios=(1, 1.5))
    drawn = bars.bar([source.replace(" ", "\n") for source in errors], list(errors.values()), color=COLOURS[:3])
    bars.bar_label(drawn, fmt="%.3g")
    bars.set_ylabel(measure)
    bars.spines[["top", "right"]].set_visible(False)
    plot_path(path, states, {names[0]: torch.from_numpy(truth[names[0]]).split(lengths)}, kind)
    return figure
