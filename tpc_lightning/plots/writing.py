"""Writing sequences as videos, pictures, arrays and tables, and plots in each of their formats."""

import os
import pickle
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from PIL import GifImagePlugin, Image
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice
from tpc_lightning.base.files import AnyPath, replacing, write_csv, write_text
from tpc_lightning.reading.pixels import drawn_range, to_rgb, value_range
from tpc_lightning.reading.symbols import to_text

from .collage import Collage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing: TypeAlias = "Figure | Collage"
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
SUFFIXES = (".gif", ".mp4", *PLOT_SUFFIXES, ".npy", ".csv")
#: The variable that names the formats to write beside each PNG of a run, a report or a comparison.
FORMATS_VARIABLE, FURTHER_FORMATS = "TPC_PLOT_FORMATS", ("pdf", "svg", "pickle")
# For the rasters within a PDF or an SVG.
_PRINT_DPI = 300
_DEFAULT_FPS = 5
_SIDE_BY_SIDE = 16


def check_suffix(path: AnyPath, suffixes: Sequence[str] = SUFFIXES) -> str:
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        raise InputError(f"Cannot tell what to write to {path}; end its name in one of {', '.join(suffixes)}.")
    return suffix


def further_formats() -> list[str]:
    """Return the formats that the user wants beside each PNG."""
    names = os.environ.get(FORMATS_VARIABLE, "").lower().replace(",", " ").split()
    return [check_choice(f"A format in {FORMATS_VARIABLE}", name, FURTHER_FORMATS) for name in names if name != "png"]


def as_image(drawing: Drawing) -> Image.Image:
    if isinstance(drawing, Collage):
        return drawing.to_image()
    from .figures import to_image  # matplotlib is slow to import

    return to_image(drawing)


def as_figure(drawing: Drawing) -> "Figure":
    return drawing.to_figure() if isinstance(drawing, Collage) else drawing


def write_image(path: AnyPath, drawing: Drawing) -> None:
    """Write a PNG whose name the program chose, and beside it any `further_formats`."""
    for name in "png", *further_formats():
        write_plot(Path(path).with_suffix(f".{name}"), drawing)


def write_plot(path: AnyPath, drawing: Drawing) -> None:
    """Write one file, by its suffix: a .png, a .pdf or an .svg with real text, or a .pickle of the figure."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as partial:
        if suffix == ".png":
            as_image(drawing).save(partial, "PNG")
        elif suffix == ".pickle":
            partial.write_bytes(pickle.dumps(as_figure(drawing)))
        else:
            from .figures import save_figure

            save_figure(as_figure(drawing), partial, format=suffix[1:], dpi=_PRINT_DPI)


def write_array(path: AnyPath, frames: Tensor | Sequence[Tensor]) -> None:
    """Write frames as a .npy file. Sequences of unequal length are stacked, with NaN past their ends."""
    if not isinstance(frames, Tensor):
        frames = torch.nn.utils.rnn.pad_sequence(list(frames), batch_first=True, padding_value=torch.nan)
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, frames.cpu().numpy())


def write_table(path: AnyPath, sequences: Sequence[Tensor], columns: Sequence[str] | None) -> None:
    """Write a CSV file with a row for each frame. With several sequences, a first column numbers them."""
    header = list(columns) if columns else None
    rows = ((at, frame) for at, one in enumerate(sequences) for frame in one.flatten(1).cpu().numpy())
    if len(sequences) == 1:
        return write_csv(path, header, (frame for _, frame in rows))
    header = ["sequence", *(header or (f"column {at}" for at in range(sequences[0][0].numel())))]
    return write_csv(path, header, ([at, *frame] for at, frame in rows))


def write_lines(path: AnyPath, sequences: Sequence[Tensor], alphabet: str) -> None:
    write_text(path, "".join(f"{to_text(one, alphabet)}\n" for one in sequences))


def write_video(
    path: AnyPath,
    rows: Sequence[Sequence[Tensor]],
    truth: Sequence[Tensor],
    fps: float | None = None,
    zoom: int = 1,
    stretch: bool = True,
) -> None:
    """Write a GIF or an MP4 in which the first sequences of each row play side by side.

    `truth` sets the grey scale. With `stretch`, that is the truth's own range if it is dim.
    """
    pictures = _mosaics([row[:_SIDE_BY_SIDE] for row in rows], (drawn_range if stretch else value_range)(truth), zoom)
    with replacing(path) as partial:
        (_write_gif if check_suffix(path) == ".gif" else _write_mp4)(partial, pictures, fps or _DEFAULT_FPS)


def _mosaics(rows: Sequence[Sequence[Tensor]], limits: tuple[float, float], zoom: int) -> Iterator[np.ndarray]:
    for time in range(max(len(one) for row in rows for one in row)):
        # A sequence that has ended holds its last frame.
        tiles = [to_rgb(torch.stack([one[min(time, len(one) - 1)] for one in row]), limits) for row in rows]
        mosaic = torch.cat([torch.cat(row.unbind(), 1) for row in tiles])
        yield mosaic.repeat_interleave(zoom, 0).repeat_interleave(zoom, 1).numpy()


def _write_gif(path: Path, pictures: Iterator[np.ndarray], fps: float) -> None:
    """Write a GIF frame by frame, because Pillow's `save` would merge equal neighbours."""
    with path.open("wb") as file:
        for time, picture in enumerate(pictures):
            image = _with_palette(picture)
            if time == 0:
                file.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            file.writelines(
                GifImagePlugin.getdata(image, duration=max(20, round(1000 / fps)), include_color_table=True)
            )
        file.write(b";")


def _with_palette(picture: np.ndarray) -> Image.Image:
    """Convert a picture to a palette image, exactly for up to 256 colours.

    Greys need no search for a palette, which takes milliseconds a frame.
    """
    if (picture == picture[..., :1]).all():
        return Image.fromarray(np.ascontiguousarray(picture[..., 0])).convert("P")
    image = Image.fromarray(picture)
    return image.quantize(method=Image.Quantize.MAXCOVERAGE if image.getcolors(256) else Image.Quantize.FASTOCTREE)


def _write_mp4(path: Path, pictures: Iterator[np.ndarray], fps: float) -> None:
    import av

    with path.open("wb") as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream("libx264", Fraction(fps).limit_denominator(1001), {"crf": "12"})
        for time, picture in enumerate(pictures):
            if time == 0:
                stream.height, stream.width = picture.shape[:2]
                # The format that every player knows needs even sides.
                stream.pix_fmt = "yuv444p" if stream.height % 2 or stream.width % 2 else "yuv420p"
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        container.mux(stream.encode())
