"""Slicing and joining any memory's state, which is a tensor of (batch, width), or a tuple, list or dict of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def map_tensors(change: Callable[[Tensor], Tensor], state: Any) -> Any:
    """Apply a function to each tensor of a state."""
    if isinstance(state, Tensor):
        return change(state)
    if isinstance(state, dict):
        return {name: map_tensors(change, part) for name, part in state.items()}
    if isinstance(state, list | tuple):
        return _rebuilt(state, [map_tensors(change, part) for part in state])
    return state


def tensors_of(state: Any) -> list[Tensor]:
    """List a state's tensors, in the order in which `map_tensors` meets them."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, state)
    return found


def rows_of(state: Any, rows: slice) -> Any:
    """Return the state of some of its sequences."""
    return map_tensors(lambda tensor: tensor[..., rows, :], state)


def joined_states(states: Sequence[Any]) -> Any:
    """Join states into one that has all their sequences. It raises a ValueError if they differ beyond their tensors."""
    first = states[0]
    if any(type(state) is not type(first) for state in states):
        raise ValueError("The states are of different kinds.")
    if isinstance(first, Tensor):
        return torch.cat(list(states), -2)
    if isinstance(first, dict):
        return dict(zip(first, joined_states([list(state.values()) for state in states]), strict=True))
    if isinstance(first, list | tuple):
        return _rebuilt(first, [joined_states(parts) for parts in zip(*states, strict=True)])
    if any(state is not first and state != first for state in states):
        raise ValueError("The states hold different values.")
    return first


def _rebuilt(like: list[Any] | tuple[Any, ...], parts: list[Any]) -> Any:
    return type(like)(*parts) if hasattr(like, "_fields") else type(like)(parts)
