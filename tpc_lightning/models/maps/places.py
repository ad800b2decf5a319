"""The graph of places in a `MapTPC`'s weights, and the routes through it."""

import math
from collections import defaultdict
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from tpc_lightning.base.errors import Caution, InputError, warn

from .joining import joined

# A unit is in use from this many visits on or, in short data, from this share of a usual unit's visits.
_VISITS, _OF_USUAL = 4.0, 0.25
# Two units differ if their frames are this far apart, or if a move takes this much of them to different places.
_OTHER_FRAME, _OTHER_FUTURE = 0.5, 0.5
# An edge has at least this share of the probability of its move's likeliest one.
_LEAST_EDGE = 0.2
#: A move or a route is sure if it leads to one place with this probability.
SURE = 0.95
# A place is common from this share of the median place's visits on. A rarer one needs a route from such a place.
_COMMON = 0.2
# Steps into a group with less than this share of a usual place's visits tell no units apart. One stray unit would
# otherwise split those before it, and they those before them, until each unit is a place.
_STRAY = 0.05
# What a goal's value keeps over each move.
_DISCOUNT = 0.9


def whole_graph(memory: Any) -> nx.MultiDiGraph:
    """Return what `MapTPC.graph` does."""
    graph = graph_of(memory)
    if memory.control_width and (count := unsure_moves(graph)):
        warn(
            f"The map is unsure where {count} of its moves lead, so some places and routes may be wrong. If moves fail "
            "at random, lower hidden to about four for each place; otherwise give a longer walk, or more varied views.",
            Caution,
        )
    looks = {node: own.pop("look") for node, own in graph.nodes(data=True)}
    return nx.convert_node_labels_to_integers(joined(graph, looks)) if memory.control_width else graph


def graph_of(memory: Any) -> nx.MultiDiGraph:
    """Return the graph in the weights, with no rooms joined. Nodes that show the same frame have one `look`."""
    if memory.blank:
        raise InputError("This MapTPC has learned nothing yet, so it has no places; call memorize first.")
    network = memory.network
    visits, tries = (network.emissions.shares.amax(1) * network.frames - memory.prior).clamp_min(1e-9), network.tries
    least = min(_VISITS, _OF_USUAL * _usual(visits))
    visits, units = visits.topk(int((visits > least).sum()))
    looks = _led_by_first((network.emissions.distances(visits, units) < _OTHER_FRAME).cpu())
    counts = (network.transitions[:, units][:, :, units] * tries[:, units, None]).cpu()
    members = torch.nn.functional.one_hot(_places(looks, counts, visits.cpu(), least / 2)).to(counts)
    between, time = members.T @ counts @ members, visits.cpu() @ members
    frames = memory.decode((members.T.to(visits) * visits) @ network.emissions.means[units] / time.to(visits)[:, None])

    graph = nx.MultiDiGraph()
    for place, (own, frame) in enumerate(zip(members.T, frames.cpu(), strict=True)):
        share, own_units = float(time[place] / time.sum()), sorted(units.cpu()[own > 0].tolist())
        graph.add_node(place, units=own_units, frame=frame.view(memory.frame_shape), share=share)
        graph.nodes[place]["look"] = int(looks[own.argmax()])
    made = between.sum(-1, keepdim=True)
    is_edge = (made > least / 8) & (between >= _LEAST_EDGE * between.amax(-1, keepdim=True))
    for (move, source, target), chance in zip(
        is_edge.nonzero().tolist(), (between / made)[is_edge].tolist(), strict=True
    ):
        graph.add_edge(source, target, move, move=move, probability=chance)
    reached = nx.multi_source_dijkstra_path_length(graph, (time >= _COMMON * time.median()).nonzero()[:, 0].tolist())
    graph.remove_nodes_from([node for node in graph if node not in reached])  # their units hold doubt between places
    return nx.convert_node_labels_to_integers(graph)


def unsure_moves(graph: nx.MultiDiGraph) -> int:
    """Count the moves from any node that have no likely outcome."""
    moves = list(graph.edges(keys=True, data="probability"))
    sure = {(source, move) for source, _, move, chance in moves if chance >= SURE}
    return len({(source, move) for source, _, move, _ in moves} - sure)


def place_of(graph: nx.MultiDiGraph, activity: Tensor, name: str) -> int:
    """Return the node whose units have most of a state's activity. `name` is the state's, for an error."""
    values = activity.tolist()
    share, node = max((sum(values[unit] for unit in units), node) for node, units in graph.nodes(data="units"))
    if share < 0.5:
        raise InputError(
            f"The map cannot tell where {name} is, as its likeliest place has {share:.0%} of the activity; take "
            "another frame, after it has found its way."
        )
    return int(node)


def route_between(graph: nx.MultiDiGraph, start: int, goal: int) -> list[tuple[int, int]] | None:
    """Return each move of the best route with the node that it leads to, or None if there is no way.

    The goal's value spreads backwards. Each edge scales it by the discount and by its own probability.
    """

    def loss_of_value(source: int, target: int, edges: dict[int, Any]) -> float:
        return -math.log(_DISCOUNT * max(edge["probability"] for edge in edges.values()))

    try:
        nodes = nx.dijkstra_path(graph.reverse(copy=False), goal, start, loss_of_value)[::-1]
    except nx.NetworkXNoPath:
        return None
    edges = ((graph[source][target], target) for source, target in nx.utils.pairwise(nodes))
    return [(max(moves, key=lambda move: moves[move]["probability"]), target) for moves, target in edges]


def chance_of(graph: nx.MultiDiGraph, start: int, route: list[tuple[int, int]]) -> float:
    """Return the probability that a route's moves end at its goal, by any way."""
    shares = {start: 1.0}
    for move, _ in route:
        before, shares = shares, defaultdict(float)
        for source, target, made, chance in graph.out_edges(before, keys=True, data="probability"):
            shares[target] += before[source] * chance * (made == move)
    return shares[route[-1][1] if route else start]


def _usual(visits: Tensor) -> float:
    """Return the visits of the unit that a random frame belongs to, on average."""
    return float(visits.square().sum() / visits.sum())


def _places(looks: Tensor, counts: Tensor, visits: Tensor, least: float) -> Tensor:
    """Number the units' places. They start as groups that look alike, and split until no move tells any group apart.

    Args:
        looks: For each unit, a number that those with the same frames share. The most visited units come first.
        counts: (moves, from, to), how often each step was made.
        visits: Each unit's.
        least: How often a move must have been made from a unit to count.
    """
    places, of_look = looks, looks.bincount(visits)[looks]
    while True:
        of_place = places.bincount(visits)[places]
        telling = counts * (of_place >= _STRAY * of_look.clamp_max(of_place.median()))
        made = telling.sum(-1, keepdim=True)
        was_tried, chances = made[..., 0] > least, telling / made.clamp_min(1e-9)
        futures, refined = chances @ torch.nn.functional.one_hot(places).to(counts), torch.empty_like(places)
        found = 0
        for group in (torch.nonzero(places == place)[:, 0] for place in range(int(places.max()) + 1)):
            own, tried = futures[:, group], was_tried[:, group]
            differ = (torch.cdist(own, own, p=1) / 2 > _OTHER_FUTURE) & tried[:, :, None] & tried[:, None]
            refined[group] = found + _led_by_first(~differ.any(0))
            found = int(refined[group].max()) + 1
        if found == int(places.max()) + 1:
            return places
        places = refined


def _led_by_first(alike: Tensor) -> Tensor:
    """Number groups in which each unit is like the group's first, and joins the first group that it is like."""
    groups = torch.full((len(alike),), -1)
    for leader in range(len(alike)):
        if groups[leader] < 0:
            groups[leader] = groups[alike[leader] & (groups < 0)] = int(groups.max()) + 1
    return groups
