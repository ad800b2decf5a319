"""The Matplotlib figure that all plots are drawn on. It needs no screen, and leaves a notebook's figures alone."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage
from matplotlib.text import Text
from PIL import Image
from torch import Tensor

from .fonts import families_for

DPI = 100
# Journals ask for TrueType fonts, and editors for text. Matplotlib's defaults are Type 3 and outlines.
_REAL_TEXT: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}


class Plot(Figure):
    """A figure that shows itself in a notebook, and whose text stays text in a PDF or an SVG."""

    def savefig(self, fname: Any, **options: Any) -> None:
        save_figure(self, fname, **options)

    def _repr_png_(self) -> bytes:
        return _png(self).getvalue()


class Band(NamedTuple):
    """A part of a figure that can stand alone or above others: its size in inches, and what draws it."""

    width: float
    height: float
    draw: Callable[[FigureBase], None]


def stacked(bands: Sequence[Band]) -> Plot:
    """Draw these bands in one figure, from the top down."""
    heights = [band.height for band in bands]
    figure = Plot((max(band.width for band in bands), sum(heights)), layout="constrained")
    for band, part in zip(bands, figure.subfigures(len(bands), squeeze=False, height_ratios=heights).flat, strict=True):
        band.draw(part)
    return figure


def show_cells(axis: Axes, across: np.ndarray, up: np.ndarray, cells: Tensor, **style: Any) -> AxesImage:
    """Draw (across, up) cells between these edges, which need not be even, as one image."""
    image = axis.pcolorfast(across, up, cells.T.numpy(), **style)
    assert isinstance(image, AxesImage)  # only edges with two axes make a mesh
    image.set_interpolation("antialiased")  # there may be more cells than dots
    return image


def save_figure(figure: Figure, file: Any, **options: Any) -> None:
    """Save a figure as `savefig` does, with real text, in fonts that have all its letters."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families_for(text.get_text())])))
    with warnings.catch_warnings(), matplotlib.rc_context(_REAL_TEXT):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # it has been said
        Figure.savefig(figure, file, **options)


def to_image(figure: Figure) -> Image.Image:
    return Image.open(_png(figure)).convert("RGB")


def _png(figure: Figure) -> io.BytesIO:
    save_figure(figure, buffer := io.BytesIO(), format="png", dpi=DPI)
    return buffer
