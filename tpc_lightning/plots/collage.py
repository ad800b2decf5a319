"""Small pictures with labels, laid out by the pixel."""

from typing import TYPE_CHECKING, Any, NamedTuple

from PIL import Image, ImageDraw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The second letter of Pillow's anchors.
_HEIGHTS = {"a": "top", "m": "center", "s": "baseline"}
# Matplotlib's usual font runs wider than Pillow's, for which the room was measured.
_NARROWING = 0.85


class _Label(NamedTuple):
    place: tuple[float, float]
    text: str
    colour: str
    font: Any
    anchor: str


class Collage:
    """A picture of tiles and labels. The labels stay apart from the pixels, so that they can be real text in a figure.

    As an image it needs no Matplotlib, which is slow to import and to draw.
    """

    def __init__(self, size: tuple[int, int], colour: str | tuple[int, int, int] = "white") -> None:
        self._ground, self._labels = Image.new("RGB", size, colour), list[_Label]()

    def paste(self, tile: Image.Image, place: tuple[int, int]) -> None:
        self._ground.paste(tile, place)

    def text(self, place: tuple[float, float], text: str, colour: str, font: Any, anchor: str = "la") -> None:
        """Add a label that starts at `place`. The font and the anchor are Pillow's."""
        if text.strip():
            self._labels.append(_Label(place, text, colour, font, anchor))

    def to_image(self) -> Image.Image:
        pen = ImageDraw.Draw(image := self._ground.copy())
        for label in self._labels:
            pen.text(*label)
        return image

    def to_figure(self) -> "Figure":
        from .figures import DPI, Plot

        figure = Plot((self._ground.width / DPI, self._ground.height / DPI))
        axis = figure.add_axes((0, 0, 1, 1))
        axis.imshow(self._ground, interpolation="none")
        axis.set_axis_off()
        for place, text, colour, font, anchor in self._labels:
            is_mono = "Mono" in font.getname()[0]
            axis.text(
                *place, text, color=colour, va=_HEIGHTS[anchor[1]], family="monospace" if is_mono else "sans-serif",
                size=font.size * 72 / DPI * (1 if is_mono else _NARROWING), parse_math=False,
            )  # fmt: skip
        return figure
