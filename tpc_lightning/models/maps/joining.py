"""Joining the parts of a map that were walked apart, where they look alike beyond chance.

The weights keep such parts apart, as that predicts best: a move that meets a wall in one leads on in the other.
"""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import combinations, product

import networkx as nx

# An overlap must be this much less likely to be chance than the best of all that were tried would be.
_ODDS = 1000

Overlap = dict[int, int]


def joined(graph: nx.MultiDiGraph, looks: Mapping[int, int]) -> nx.MultiDiGraph:
    """Return the graph with each overlap of two parts made one. Nodes that show the same frame have one of `looks`."""
    while overlap := _best_overlap(graph, looks):
        graph = _merged(graph, overlap)
    return graph


def _best_overlap(graph: nx.MultiDiGraph, looks: Mapping[int, int]) -> Overlap | None:
    counts, onward = Counter(looks[node] for node in graph), {node: dict[int, int]() for node in graph}
    for source, target, move, chance in graph.edges(keys=True, data="probability"):
        if chance > 0.5 and source != target:
            onward[source][move] = target

    def surprise(overlap: Overlap) -> float:
        return sum(math.log(len(graph) / counts[looks[node]]) for node in overlap)

    pairs = (pair for parts in combinations(nx.weakly_connected_components(graph), 2) for pair in product(*parts))
    overlaps = (_grown(*pair, onward, looks) for pair in pairs if looks[pair[0]] == looks[pair[1]])
    best = max(filter(None, overlaps), key=surprise, default=None)
    return best if best and surprise(best) > math.log(_ODDS * len(graph) ** 2) else None


def _grown(one: int, other: int, onward: Mapping[int, dict[int, int]], looks: Mapping[int, int]) -> Overlap | None:
    """Take two nodes as one place, and follow each move that leads on from both. Return None at a contradiction."""
    overlap, waiting = {one: other}, [one]
    while waiting:
        own, others = onward[node := waiting.pop()], onward[overlap[node]]
        for mine, theirs in ((own[move], others[move]) for move in own.keys() & others.keys()):
            if looks[mine] != looks[theirs] or overlap.get(mine, theirs) != theirs:
                return None
            waiting += [mine] * (mine not in overlap)
            overlap[mine] = theirs
    return overlap if len(set(overlap.values())) == len(overlap) else None


def _merged(graph: nx.MultiDiGraph, overlap: Overlap) -> nx.MultiDiGraph:
    """Make each pair one node, from which a move leads on if it did from either."""
    merged = graph.copy()
    merged.remove_nodes_from(overlap)
    for node, kept in ((graph.nodes[one], merged.nodes[other]) for one, other in overlap.items()):
        kept.update(units=sorted(kept["units"] + node["units"]), share=kept["share"] + node["share"])
    for source, target, move, edge in graph.edges(keys=True, data=True):
        merged.add_edge(overlap.get(source, source), overlap.get(target, target), move, **edge)
    for node in overlap.values():
        leading_on = {move for _, target, move in merged.edges(node, keys=True) if target != node}
        merged.remove_edges_from([(node, node, move) for move in leading_on])
    return merged
