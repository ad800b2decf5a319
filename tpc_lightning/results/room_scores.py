"""How well a `MapTPC` knows a room: its place fields, whether it knows where it is, and its routes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.steps import PREDICTIONS
from tpc_lightning.models.maps.memory import MapTPC
from tpc_lightning.models.maps.places import route_between
from tpc_lightning.reading.rooms import Room
from tpc_lightning.reading.walks import Walk, one_hot

ROUTES = 100


class Route(NamedTuple):
    """A planned route: the cells that it was to join, those that its moves pass, and whether it is a shortest one."""

    start: int
    goal: int
    cells: list[int]
    is_shortest: bool


class RoomScores(NamedTuple):
    """A map beside the true room.

    Attributes:
        fields: (nodes, cells), each node's mean activity in each cell. It is NaN for a cell that was not visited.
        accuracy: The share of the frames at which the most active node is one whose field is the true cell.
    """

    fields: Tensor
    accuracy: float
    routes: list[Route]


@torch.no_grad()
@full_precision()
def node_activities(memory: MapTPC, graph: nx.MultiDiGraph, walk: Walk) -> Tensor:
    """Return each node's summed activity along a walk, as (time, nodes) on the CPU."""
    members = torch.zeros(memory.units, len(graph))
    for node, units in graph.nodes(data="units"):
        members[units, node] = 1
    frames, controls = one_hot(walk.views, memory.pixels, math.nan), one_hot(walk.moves, memory.control_width, 0)
    batch = memory.encode(memory.batch_of(frames, controls, gaps=True))
    steps = Loop(memory, memory.initial_state(batch.frames)).replay(batch, range(batch.time), PREDICTIONS)
    return torch.cat([step.activities[0].cpu().float() @ members for _, step in steps])


def score_in_room(
    memory: MapTPC, graph: nx.MultiDiGraph, room: Room, mapping: Sequence[Walk], scored: Sequence[Walk], skip: int,
    random: torch.Generator,
) -> RoomScores:  # fmt: skip
    """Find each node's cell on the `mapping` walks, and judge places and routes on others, after `skip` frames.

    A route joins two random frames. If two rooms are joined, it leads from a walk in one to a walk in the other.
    """
    sums, visits = torch.zeros(len(room.cells), len(graph)), torch.zeros(len(room.cells))
    for walk in mapping:
        visited = torch.from_numpy(_cells_of(walk)[skip:])
        sums.index_add_(0, visited, node_activities(memory, graph, walk)[skip:])
        visits += visited.bincount(minlength=len(visits))
    located = [
        (node_activities(memory, graph, walk)[skip:].argmax(1).numpy(), _cells_of(walk)[skip:]) for walk in scored
    ]
    accuracy = np.concatenate([sums.argmax(0).numpy()[nodes] == cells for nodes, cells in located]).mean()
    routes, onward = [], room.onward()
    for number in range(ROUTES):
        here, there = located[number % len(located)], located[(number + 1) % len(located)]
        there = there if np.isfinite(room.distances[here[1][0], there[1][0]]) else here
        (source, start), (target, goal) = (_at_random(*one, random) for one in (here, there))
        cells = [start]
        for move, _ in route_between(graph, source, target) or ():
            cells.append(int(onward[cells[-1], move]))
        is_shortest = cells[-1] == goal and len(cells) - 1 == float(room.distances[start, goal])
        routes.append(Route(start, goal, cells, is_shortest))
    return RoomScores((sums / visits[:, None]).T, float(accuracy), routes)


def bits_by_counting(learned: Sequence[Walk], scored: Sequence[Walk], views: int, moves: int, skip: int) -> float:
    """Return the bits a step of a baseline that counts which view follows each view and move."""

    def steps(walks: Sequence[Walk], first: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.concatenate([(one.views[first - 1 : -1] + 1) * moves + one.moves[first:] for one in walks])
        after = np.concatenate([one.views[first:] for one in walks])
        return pairs[after >= 0], after[after >= 0]

    counts = np.full(((views + 1) * moves, views), 1 / views)
    np.add.at(counts, steps(learned, 1), 1)
    return float(-np.log2((counts / counts.sum(1, keepdims=True))[steps(scored, skip)]).mean())


def _cells_of(walk: Walk) -> np.ndarray:
    assert walk.cells is not None
    return walk.cells


def _at_random(nodes: np.ndarray, cells: np.ndarray, random: torch.Generator) -> tuple[int, int]:
    frame = int(torch.randint(len(nodes), (), generator=random))
    return int(nodes[frame]), int(cells[frame])
