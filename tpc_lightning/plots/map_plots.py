"""Pictures of a cognitive map: its place fields and routes on a room's own cells, and its graph."""

import math
from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.linalg import orthogonal_procrustes
from torch import Tensor

from tpc_lightning.reading.rooms import Room

from .figures import Plot

# The most panels of place fields, the most labelled nodes or cells, and the most nodes whose layout is refined.
_FIELDS, _LABELLED, _REFINED = 48, 450, 500
_PALE = [*colormaps["Set3"](np.arange(12)), *colormaps["tab20"](np.arange(1, 20, 2))]


def draw_place_fields(room: Room, fields: Tensor) -> Figure:
    """Draw nodes' mean activity in each cell, in the order of the cells at which they peak."""
    order = fields.nan_to_num().argmax(1).argsort(stable=True)
    shown = order[np.linspace(0, len(order) - 1, min(len(order), _FIELDS)).round().astype(int)].tolist()
    (rows, columns), across = room.grid.shape, min(8, len(shown))
    down, height = math.ceil(len(shown) / across), 0.25 + 1.1 * min(max(rows / columns, 0.3), 2)
    figure = Plot((max(1.2 * across + 1, 6), height * down + 0.6), layout="constrained")
    axes = [figure.add_subplot(down, across, at + 1) for at in range(len(shown))]
    for axis, node in zip(axes, shown, strict=True):
        values = np.full(room.grid.shape, np.nan)
        values[room.grid >= 0] = fields[node].numpy()
        image = axis.imshow(values, colormaps["viridis"].with_extremes(bad="0.85"), vmin=0, vmax=1)
        axis.set_title(f"node {node}", fontsize=7, pad=2)
        axis.set_axis_off()
    figure.colorbar(image, ax=axes, shrink=0.6, label="mean activity")
    figure.suptitle(f"The place fields of {len(shown)} of {len(order):,} nodes, on a new walk")
    return figure


def draw_route(room: Room, cells: Sequence[int], goal: int) -> Figure:
    """Draw a room with its views, and the cells that a planned route passes."""
    rows, columns = room.grid.shape
    figure = Plot((7, 0.8 + 6.5 * min(max(rows / columns, 0.2), 1.2)), layout="constrained")
    axis, colours = figure.subplots(), np.full((rows, columns, 4), (0.25, 0.25, 0.25, 1))
    colours[room.grid >= 0] = _colours(room.seen)
    axis.imshow(colours)
    for (row, column), view in zip(room.cells, room.seen, strict=True) if len(room.cells) <= _LABELLED else ():
        axis.text(column - 0.3, row - 0.25, room.views[view], fontsize=8, ha="center", va="center", parse_math=False)
    places = room.cells[:, ::-1]
    _plot_route(axis, places[list(cells)], places[goal])
    fewest = room.distances[cells[0], goal]
    result = f"takes {len(cells) - 1} moves" if cells[-1] == goal else "misses its goal"
    axis.set(title=f"A planned route {result}, and the shortest takes {fewest:g}", xticks=[], yticks=[])
    return figure


def draw_graph(
    graph: nx.MultiDiGraph, views: Sequence[str], route: Sequence[int] = (), places: np.ndarray | None = None
) -> Figure:
    """Draw a map's graph, laid out by its edges alone, with any route through its nodes.

    If the nodes' true `places` are known, as rows and columns, the picture is turned to match them.
    """
    points, figure = _layout(graph), Plot((7.5, 6), layout="constrained")
    if places is not None:
        upright = places[:, ::-1] * [1, -1]
        points = points @ orthogonal_procrustes(points - points.mean(0), upright - upright.mean(0))[0]
    axis, size = figure.subplots(), min(300, 12_000 / len(graph))
    pairs = {(source, target) for source, target in graph.edges() if source != target}
    axis.add_collection(LineCollection([points[list(pair)] for pair in pairs], colors="0.65", lw=1, zorder=1))
    for source, target in (pair for pair in pairs if pair[::-1] not in pairs):
        _arrow(axis, points[source], (points[source] + 2 * points[target]) / 3, "0.5", 1)
    seen = [int(frame.argmax()) for _, frame in graph.nodes(data="frame")]
    axis.scatter(points[:, 0], points[:, 1], size, _colours(seen), edgecolors="0.3", linewidths=0.6, zorder=2)
    for (x, y), view in zip(points, seen, strict=True) if len(graph) <= _LABELLED / 3 else ():
        axis.text(x, y, views[view][:12], fontsize=8, ha="center", va="center", parse_math=False)
    if route:
        _plot_route(axis, points[list(route)], points[route[-1]])
    axis.set(title=f"The learned graph of {len(graph):,} places, coloured by their views", aspect="equal")
    axis.margins(0.08)
    axis.set_axis_off()
    return figure


def _layout(graph: nx.MultiDiGraph) -> np.ndarray:
    """Place the nodes so that their distances are near the numbers of moves between them."""
    moves = np.full((len(graph),) * 2, np.inf)
    for source, reached in nx.all_pairs_shortest_path_length(nx.Graph(graph)):
        moves[source, list(reached)] = list(reached.values())
    moves[np.isinf(moves)] = moves[np.isfinite(moves)].max() + 1  # parts that no move joins lie apart
    centred = (squares := moves**2) - squares.mean(0) - squares.mean(1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred)
    points = np.pad((vectors * np.sqrt(values.clip(0)))[:, :-3:-1], [(0, 0), (0, 1)])[:, :2]
    if not 2 < len(graph) <= _REFINED:
        return points
    start = points + np.random.default_rng(0).normal(0, 0.01, points.shape)  # nodes at one point would stay there
    distances = {source: dict(enumerate(row)) for source, row in enumerate(moves)}
    return np.array(list(nx.kamada_kawai_layout(graph, distances, dict(enumerate(start))).values()))


def _plot_route(axis: Axes, points: np.ndarray, goal: np.ndarray) -> None:
    for source, target in pairwise(points):
        _arrow(axis, source, target, "black", 2)
    axis.plot(*points[0], "o", color="black", fillstyle="none", ms=22, mew=2, label="start")
    axis.plot(*goal, "s", color="#D55E00", fillstyle="none", ms=22, mew=2, label="goal")
    axis.figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=0.5)


def _arrow(axis: Axes, source: np.ndarray, target: np.ndarray, colour: str, width: float) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": width, "shrinkA": 4, "shrinkB": 4}
    axis.annotate("", tuple(target), tuple(source), arrowprops=style, zorder=1 + width)


def _colours(views: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.array(_PALE)[np.asarray(views) % len(_PALE)]
