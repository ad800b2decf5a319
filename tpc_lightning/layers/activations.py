"""The nonlinearity f, which a neuron applies before its activity reaches a synapse."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_choice


class Activation(ABC):
    """An elementwise function and its derivative. Subclass it to bring your own."""

    @abstractmethod
    def __call__(self, value: Tensor) -> Tensor:
        """Return f(value)."""

    @abstractmethod
    def derivative(self, value: Tensor) -> Tensor:
        """Return f'(value)."""


class Linear(Activation):
    """The identity, f(z) = z."""

    def __call__(self, value: Tensor) -> Tensor:
        return value

    def derivative(self, value: Tensor) -> Tensor:
        return torch.ones_like(value)


class Tanh(Activation):
    """The hyperbolic tangent, f(z) = tanh z."""

    def __call__(self, value: Tensor) -> Tensor:
        return torch.tanh(value)

    def derivative(self, value: Tensor) -> Tensor:
        return 1 - torch.tanh(value) ** 2


class ReLU(Activation):
    """The rectifier, f(z) = max(z, 0)."""

    def __call__(self, value: Tensor) -> Tensor:
        return value.relu()

    def derivative(self, value: Tensor) -> Tensor:
        return (value > 0).to(value.dtype)


ACTIVATIONS: dict[str, type[Activation]] = {"linear": Linear, "tanh": Tanh, "relu": ReLU}


def as_activation(activation: str | Activation) -> Activation:
    if isinstance(activation, Activation):
        return activation
    return ACTIVATIONS[
        check_choice("activation", activation, ACTIVATIONS, ", or a subclass of Activation that can be imported")
    ]()


def activation_name(activation: Activation) -> str | None:
    """Return a built-in activation's short name. A subclass of one is the user's own, and has none."""
    return next((name for name, kind in ACTIVATIONS.items() if type(activation) is kind), None)
