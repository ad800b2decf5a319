"""Pictures of a network's weights, and of its hidden states."""

import math
from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .pixels import channels_first
from .plots import COLOURS, to_image

_TILE, _GAP, _CAPTION = 72, 3, 22
_NEGATIVE, _POSITIVE = torch.tensor([0.0, 114, 178]), torch.tensor([213.0, 94, 0])


def draw_fields(fields: Tensor, caption: str) -> Image.Image:
    """(fields, *frame) as a grid. Each has its own scale: grey weights from blue through white to red."""
    fields = channels_first(fields.cpu().float().nan_to_num(0, 0, 0)).movedim(1, -1)
    fields = fields / fields.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
    if fields.shape[-1] == 3:
        tiles, key = 127.5 * (1 + fields), "grey is zero"
    else:
        tiles, key = (
            255 + fields.abs() * (torch.where(fields > 0, _POSITIVE, _NEGATIVE) - 255),
            "red is positive, blue negative",
        )
    zoom, across = _TILE / max(tiles.shape[1:3]), math.ceil(math.sqrt(len(tiles)))
    height, width = (max(1, round(side * zoom)) for side in tiles.shape[1:3])
    font, caption = ImageFont.load_default(12), f"{caption}; {key}"
    size = (
        max(across * (width + _GAP), round(font.getlength(caption))) + _GAP,
        -(-len(tiles) // across) * (height + _GAP) + _CAPTION,
    )
    picture = Image.new("RGB", size, (225, 225, 225))
    ImageDraw.Draw(picture).text((_GAP, 4), caption, "black", font)
    for at, tile in enumerate(tiles.round().to(torch.uint8).contiguous()):
        resample = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
        place = _GAP + at % across * (width + _GAP), _CAPTION + at // across * (height + _GAP)
        picture.paste(Image.fromarray(tile.numpy()).resize((width, height), resample), place)
    return picture


def draw_matrix(weights: Tensor, x_label: str, columns: Sequence[str] | None) -> Image.Image:
    """The weights that predict each of a frame's values, a row a value."""
    figure = Figure((8, 2 + min(len(weights), 40) / 10), layout="constrained")
    axis, weights = figure.subplots(), weights.cpu().double().nan_to_num(0, 0, 0)
    limit = float(weights.abs().max()) or 1
    image = axis.imshow(weights, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ticks = range(0, len(weights), math.ceil(len(weights) / 16))
    axis.set_yticks(ticks, [columns[at][:24] if columns else str(at) for at in ticks], parse_math=False)
    axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    axis.set(xlabel=x_label, ylabel="predicted value")
    figure.colorbar(image, label="weight")
    return to_image(figure)


def draw_states(states: Sequence[Tensor], step_energy: Tensor | None, name: str) -> Image.Image:
    """`states` has (time, width) for each sequence, and `step_energy` is (steps + 1, layers), a mean over frames."""
    panels = 2 if step_energy is None else 3
    figure = Figure((4.4 * panels, 3.8), layout="constrained")
    axes = figure.subplots(1, panels)
    joined = torch.cat(list(states)).cpu().double().nan_to_num(0, 0, 0).clamp(-1e100, 1e100)
    joined, lengths = joined - joined.mean(0), list(map(len, states))
    _plot_trajectory(figure, axes[0], joined, lengths)
    axes[0].set_title(f"The path of the {name}")
    directions = torch.nn.functional.normalize(joined, dim=1, eps=1e-300)
    image = axes[1].imshow(directions @ directions.T, "RdBu_r", vmin=-1, vmax=1)
    label = "frame" if len(states) == 1 else "frame, one sequence after another"
    axes[1].set(title=f"Similarity of the {name}", xlabel=label, ylabel="frame")
    figure.colorbar(image, label="cosine, about the mean")
    for axis in (axes[1].xaxis, axes[1].yaxis):
        axis.get_major_locator().set_params(integer=True, nbins=6)
    if step_energy is not None:
        _plot_inference(axes[2], step_energy.cpu().double().clamp(max=1e300))
    return to_image(figure)


def stacked(pictures: Sequence[Image.Image]) -> Image.Image:
    whole = Image.new("RGB", (max(one.width for one in pictures), sum(one.height for one in pictures)), "white")
    for at, one in enumerate(pictures):
        whole.paste(one, ((whole.width - one.width) // 2, sum(above.height for above in pictures[:at])))
    return whole


def _plot_trajectory(figure: Figure, axis: Axes, centred: Tensor, lengths: list[int]) -> None:
    left, singular, _ = torch.linalg.svd(centred, full_matrices=False)
    points = torch.nn.functional.pad(left[:, :2] * singular[:2], (0, 2))[:, :2]
    shares = [*(singular.square() / singular.square().sum().clamp_min(1e-300)).tolist(), 0]
    for path in points.split(lengths):
        axis.add_collection(
            LineCollection(torch.stack([path[:-1], path[1:]], 1).tolist(), colors="0.8", lw=0.6, zorder=0)
        )
        axis.plot(*path[0], "o", color="black", fillstyle="none", ms=10)
    dots = axis.scatter(points[:, 0], points[:, 1], c=torch.cat([torch.arange(length) for length in lengths]), s=14)
    axis.set(xlabel=f"principal component 1 ({shares[0]:.0%})", ylabel=f"principal component 2 ({shares[1]:.0%})")
    figure.colorbar(dots, label="frame; the first is circled")


def _plot_inference(axis: Axes, energy: Tensor) -> None:
    axis.plot(energy.sum(1), color="black", marker="." * (len(energy) < 30), label="total")
    for layer, values in enumerate(energy.T):
        axis.plot(
            values, "--", color=COLOURS[layer % len(COLOURS)], label=f"hidden layer {layer}" if layer else "frame"
        )
    axis.set(title="Energy during inference", xlabel="step", ylabel="mean over frames")
    axis.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axis.legend(frameon=False)
