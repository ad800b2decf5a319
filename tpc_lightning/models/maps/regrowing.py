"""Regrowing a map that has taken two places for one, which small changes of its weights cannot undo."""

from typing import Any

import torch

from .places import graph_of, unsure_moves

# The most that a step into another copy of the map weighs at first, beside one within a copy.
_BETWEEN_COPIES = 0.3


def regrow(memory: Any, random: torch.Generator) -> bool:
    """If a map is unsure where some move leads, fill all its units with linked copies of it. Tell whether it did.

    The copies predict as the map did. Learning can then send the ways into a merged place to different copies.
    """
    network, graph = memory.network, graph_of(memory)
    if not unsure_moves(graph) or 2 * len(graph) > memory.units:
        return False
    members, units = torch.zeros(memory.units, len(graph)), torch.arange(memory.units)
    for node, own in graph.nodes(data="units"):
        members[own, node] = 1
    copies = units // len(graph)
    lots = torch.rand(network.transitions.shape, generator=random, dtype=torch.float32)
    links = torch.where(copies[:, None] == copies, 1, _BETWEEN_COPIES * lots**3)
    network.redeal(
        members.to(network.transitions), (units % len(graph)).to(memory.device), links.to(network.transitions)
    )
    return True
