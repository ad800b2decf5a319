"""`plan`: the moves that lead from one state of a map to another."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.memory import Memory
from tpc_lightning.models.maps.memory import MapTPC


def plan(memory: Memory, start: Tensor, goal: Tensor) -> list[int] | None:
    """Find the moves of the shortest reliable route between two states of a `MapTPC`.

    The goal's value spreads backwards through the learned weights, and the route climbs it. A move that was never
    made from a place is not used.

    Args:
        memory: A `MapTPC` that takes controls.
        start: The activities at one frame, such as `trace(...).activities[0][0, 100]`.
        goal: Those at another, which may be of another walk.

    Returns:
        The number of each move, which is empty if both are one place; or None if there is no way.

    Raises:
        InputError: If the memory has no moves, or a state is not one of its own, or is spread over several places.
    """
    from tpc_lightning.models.maps.places import place_of, route_between  # networkx is slow to import

    graph = with_moves(memory).graph()
    route = route_between(
        graph, *(place_of(graph, _state(memory, *one), one[0]) for one in [("start", start), ("goal", goal)])
    )
    return None if route is None else [move for move, _ in route]


def with_moves(memory: Memory) -> MapTPC:
    """Return the memory, or refuse one that cannot plan."""
    if not isinstance(memory, MapTPC):
        raise InputError(f"A {type(memory).__name__} has no map to plan in; learn a MapTPC, as --config room does.")
    if not memory.control_width:
        raise InputError("This MapTPC has no moves to plan with; learn one with the moves as its controls.")
    return memory


def _state(memory: Memory, name: str, given: Any) -> Tensor:
    state, [units] = torch.as_tensor(given if hasattr(given, "shape") else []), memory.hidden_widths
    if state.numel() != units or not state.isfinite().all():
        has = "values that are not finite" if state.numel() == units else f"the shape {tuple(state.shape)}"
        raise InputError(f"{name} has {has}; give the {units} activities at one frame, from trace(...).activities[0].")
    return state.flatten()
