"""Rate maps above their autocorrelograms."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from .figures import Plot
from .grid_scores import autocorrelograms, field_counts, grid_scores

_IN_A_ROW = 8


def draw_grid_cells(maps: np.ndarray, units: np.ndarray, box: float) -> Figure:
    """Draw the rate maps and autocorrelograms of these `units`.

    `maps` is (units, x, y), in a square whose side is `box` metres.
    """
    rows = [units[at : at + _IN_A_ROW] for at in range(0, len(units), _IN_A_ROW)]
    figure = Plot((1.5 * _IN_A_ROW, 0.5 + 3.4 * len(rows)), layout="constrained")
    figure.suptitle(f"The units with the highest grid scores: rate maps of the {box:g} m box, and autocorrelograms")
    for row, part in zip(rows, figure.subfigures(len(rows), squeeze=False).flat, strict=True):
        draw_row(part, maps[row], [f"unit {unit}\n" for unit in row], _IN_A_ROW)
    return figure


def draw_row(figure: FigureBase, maps: np.ndarray, titles: list[str], columns: int) -> None:
    """Draw a row of rate maps above their autocorrelograms. Each title gets the grid score and the number of fields."""
    axes = figure.subplots(2, columns, squeeze=False)
    for axis in axes.flat:
        axis.set_axis_off()
    described = zip(maps, autocorrelograms(maps), grid_scores(maps), field_counts(maps), titles, strict=True)
    for (above, below), (rates, own, score, fields, title) in zip(axes.T, described, strict=False):
        above.imshow(rates.T, origin="lower", interpolation="nearest")
        above.set_title(f"{title}score {score:.2f}, {fields} field{'s' * int(fields != 1)}", fontsize=8)
        below.imshow(own.T, origin="lower", interpolation="nearest", cmap="RdBu_r", vmin=-1, vmax=1)
