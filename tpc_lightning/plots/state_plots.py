"""Plots of a layer's states: their path, their similarity, and their energy during inference."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, FigureBase
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.reading.binning import Kind, wrapped

from .figures import Band, Plot, show_cells
from .lines import COLOURS
from .states import Aligned, States, joined

# What the overview shows, whose matrix of similarities grows with the square; and what the path alone does.
_SEQUENCES, _FRAMES, _PATH_FRAMES = 4, 600, 5000
_RIDGE = 0.1


def states_band(states: States, step_energy: Tensor | None) -> Band:
    """Make the band that plots the path and the similarities of the first frames' states.

    `step_energy` adds the energy during inference. It is (steps + 1, layers), a mean over frames.
    """
    shown = _openings(states.sequences[:_SEQUENCES], _FRAMES)
    panels = 2 if step_energy is None else 3

    def draw(figure: FigureBase) -> None:
        axes = figure.subplots(1, panels)
        _plot_path(axes[0], states._replace(sequences=shown), None, Kind())
        _plot_similarity(axes[1], states._replace(sequences=shown))
        for axis in axes[:2]:
            _say_if_cut(axis, shown, states)
        if step_energy is not None:
            _plot_inference(axes[2], step_energy.cpu().double().clamp(max=1e300))

    return Band(4.4 * panels, 3.8, draw)


def draw_path(states: States, covariates: Aligned | None, kind: Kind) -> Figure:
    """Draw the states' path in two dimensions, coloured by one covariate or by time."""
    if covariates is not None and len(covariates) != 1:
        raise InputError(f"A path has one colour, but there are {len(covariates)} covariates; give one.")
    figure = Plot((6.4, 5), layout="constrained")
    plot_path(figure.subplots(), states, covariates, kind)
    return figure


def plot_path(axis: Axes, states: States, covariates: Aligned | None, kind: Kind) -> None:
    """Plot what `draw_path` does, on given axes."""
    shown = _openings(states.sequences, _PATH_FRAMES)
    _plot_path(axis, states._replace(sequences=shown), covariates, kind)
    _say_if_cut(axis, shown, states)


def _say_if_cut(axis: Axes, shown: Sequence[Tensor], states: States) -> None:
    if (count := sum(map(len, shown))) < (total := sum(map(len, states.sequences))):
        axis.set_title(f"{axis.get_title()},\nin the first {count:,} of {total:,} frames")


def _openings(sequences: Sequence[Tensor], frames: int) -> list[Tensor]:
    return [one[: max(2, frames // len(sequences))] for one in sequences]


def _centred(states: States) -> Tensor:
    return (values := joined(states.sequences)) - values.mean(0)


def in_two_dimensions(states: States) -> tuple[Tensor, list[str]]:
    """Return the states' first two principal components, and their labels.

    Of units that compete, any two states are about equally far apart, so the components that change most slowly are
    taken. On a ring, those are the cosine and the sine.
    """
    left, singular, _ = torch.linalg.svd(_centred(states), full_matrices=False)
    variances, values = singular.square(), joined(states.sequences)
    if (
        states.are_hidden
        and len(values) > 2 < values.shape[1]
        and (values >= 0).all()
        and ((values.sum(1) - 1).abs() < 1e-3).all()
    ):
        # The ridge keeps a rare state from passing for a slow one.
        whitened = left * singular / (variances + _RIDGE * variances.mean()).sqrt().clamp_min(1e-300)
        lagged = whitened[:-1].T @ whitened[1:]
        slowest = torch.linalg.eigh(lagged + lagged.T).eigenvectors[:, -2:].flip(1)
        return whitened @ slowest * len(values) ** 0.5, ["slowest component", "second slowest component"]
    shares = [*(variances / variances.sum().clamp_min(1e-300)).tolist(), 0]
    labels = [f"principal component {at + 1} ({shares[at]:.0%})" for at in range(2)]
    return torch.nn.functional.pad(left[:, :2] * singular[:2], (0, 2))[:, :2], labels


def _plot_path(axis: Axes, states: States, covariates: Aligned | None, kind: Kind) -> None:
    lengths, (points, labels) = list(map(len, states.sequences)), in_two_dimensions(states)
    for path in filter(len, points.split(lengths)):
        axis.add_collection(
            LineCollection(torch.stack([path[:-1], path[1:]], 1).tolist(), colors="0.8", lw=0.6, zorder=0)
        )
        axis.plot(*path[0], "o", color="black", fillstyle="none", ms=10)
    times = [torch.tensor(states.timeline.at(range(length), at)) for at, length in enumerate(lengths)]
    [(label, values)] = (covariates or {states.timeline.title: times}).items()
    shades = torch.cat([own[:length] for own, length in zip(values, lengths, strict=True)]).numpy()
    period, size = kind.period(shades), 14 if len(points) <= _FRAMES else 6
    colours = colormaps["hsv" if period else "viridis"].with_extremes(bad="0.6")
    shades, lowest = (wrapped(shades, period, shades), -period / 2 * (shades < 0).any()) if period else (shades, 0)
    dots = axis.scatter(points[:, 0], points[:, 1], size, shades, cmap=colours, plotnonfinite=True)
    if period:
        dots.set_clim(lowest, lowest + period)
    axis.set(xlabel=labels[0], ylabel=labels[1])
    axis.set_title(f"The path of the {states.name}")
    axis.figure.colorbar(dots).set_label(f"{label}\nthe first frame is circled", parse_math=False)


def _plot_similarity(axis: Axes, states: States) -> None:
    directions, is_one = torch.nn.functional.normalize(_centred(states), dim=1, eps=1e-300), len(states.sequences) == 1
    edges = states.timeline.edges(0, len(directions)) if is_one else np.arange(len(directions) + 1) - 0.5
    image = show_cells(axis, edges, edges, directions @ directions.T, cmap="RdBu_r", vmin=-1, vmax=1)
    axis.set(title=f"Similarity of the {states.name}", aspect="equal", ylim=edges[[-1, 0]])
    axis.set_xlabel(states.timeline.title if is_one else "frame, one sequence after another", parse_math=False)
    axis.set_ylabel(states.timeline.label if is_one else "frame", parse_math=False)
    axis.figure.colorbar(image, label="cosine, about the mean")
    axis.locator_params(integer=True, nbins=6)


def _plot_inference(axis: Axes, energy: Tensor) -> None:
    axis.plot(energy.sum(1), color="black", marker="." * (len(energy) < 30), label="total")
    for layer, values in enumerate(energy.T):
        axis.plot(
            values, "--", color=COLOURS[layer % len(COLOURS)], label=f"hidden layer {layer}" if layer else "frame"
        )
    axis.set(title="Energy during inference", xlabel="step", ylabel="mean over frames")
    axis.locator_params("x", integer=True)
    axis.legend(frameon=False)
