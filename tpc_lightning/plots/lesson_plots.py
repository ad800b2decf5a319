"""The plot of learning sequences in turn: for each memory, every sequence's error after every lesson."""

import math
from collections.abc import Mapping

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .figures import Plot

_ACROSS = 5
# The colours span these shares of the frames' mean square.
_EXACT, _LOST = 1e-9, 1.0


def draw_lessons(errors: Mapping[str, Tensor], mean_square: float) -> Figure:
    """Draw each memory's errors as a heat map, all on one scale.

    `errors` has a (lessons, sequences) matrix for each memory, by its name.
    """
    across = min(len(errors), _ACROSS)
    down = math.ceil(len(errors) / across)
    figure = Plot((1.8 + 2.5 * across, 0.6 + 2.5 * down), layout="constrained")
    low, high = (share * (mean_square or 1) for share in (_EXACT, _LOST))
    for place, (name, matrix) in enumerate(errors.items(), 1):
        axis, end = figure.add_subplot(down, across, place), len(matrix) + 0.5
        shown = matrix.nan_to_num(high).clamp(low, high).where(torch.ones_like(matrix).tril() > 0, torch.nan)
        image = axis.imshow(shown, "viridis_r", LogNorm(low, high), extent=(0.5, end, end, 0.5))
        axis.set_title(name, fontsize=10, parse_math=False)
        for ruler in axis.xaxis, axis.yaxis:
            ruler.set_major_locator(MaxNLocator(8, integer=True))
    figure.supxlabel("sequence that is recalled")
    figure.supylabel("sequences learned so far")
    figure.colorbar(image, ax=figure.axes, label="offline MSE", extend="both", shrink=min(1, 1.5 / down))
    return figure
