"""Priors, which restrict or penalize hidden activity."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_number
from tpc_lightning.core.autograd import slope

from .part import Part

__all__ = ["Nonnegative", "Prior", "Sparse"]


class Prior(Part, ABC):
    """A further energy on each hidden unit. Subclass it, and write `energy`, to bring your own."""

    slot = "prior"

    @abstractmethod
    def energy(self, activity: Tensor) -> Tensor:
        """Return each unit's energy, in the activity's shape."""

    def proximal(self, activity: Tensor, rate: float) -> Tensor:
        """Return the z that minimizes rate · energy(z) + ½ (z - activity)². Write it if the energy is not smooth.

        At rate 0 it gives the nearest activity that is allowed.
        """
        return activity

    @property
    def is_smooth(self) -> bool:
        return type(self).proximal is Prior.proximal

    def act(self, before: Tensor, moved: Tensor, rate: float) -> Tensor:
        """Apply the prior's gradient or proximal step to an activity that the other energies have `moved`."""
        return moved - rate * slope(self.energy, before) if self.is_smooth else self.proximal(moved, rate)


class Nonnegative(Prior, name="nonnegative"):
    """A prior that keeps every activity at zero or above."""

    def energy(self, activity: Tensor) -> Tensor:
        return torch.zeros_like(activity).masked_fill(activity < 0, torch.inf)

    def proximal(self, activity: Tensor, rate: float) -> Tensor:
        return activity.relu()


class Sparse(Prior, name="sparse"):
    """An L1 penalty, strength · |z|, which holds many activities at exactly zero.

    Args:
        strength: The factor on the penalty.
    """

    def __init__(self, strength: float = 0.1) -> None:
        self.strength = check_number("strength", strength)

    def energy(self, activity: Tensor) -> Tensor:
        return self.strength * activity.abs()

    def proximal(self, activity: Tensor, rate: float) -> Tensor:
        return torch.nn.functional.softshrink(activity, rate * self.strength)

    def arguments(self) -> dict[str, Any]:
        return {} if self.strength == 0.1 else {"strength": self.strength}
