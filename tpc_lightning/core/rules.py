"""Local learning rules: how a synapse changes, given the error after it and the activity before it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_choice

from .allocation import new_zeros
from .inheritance import is_outdated
from .lateral import LateralWeights

RuleState = dict[str, Any]
# The squared norm of an activity from which the normalized rule learns nothing.
SILENT = 1e-24


class Rule(ABC):
    """A local learning rule. Subclass it, and write `update`, to bring your own.

    Attributes:
        default_lr: The learning rate where none is given.
        state_dtype: That of the floating-point tensors in its state. By default they follow the weights.
        divides_by_curvature: Whether an error comes divided by its energy's curvature, such as a precision.
        one_shot: Whether it learns all that it can at one showing, and has no rate.
    """

    default_lr = 0.01
    state_dtype: torch.dtype | None = None
    divides_by_curvature = one_shot = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_outdated(cls, "update_from_gradient", "update", "rates"):
            cls.update_from_gradient = Rule.update_from_gradient  # type: ignore[method-assign]

    @abstractmethod
    def update(self, error: Tensor, activity: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        """Return the change to add to `weights`, in their shape.

        Args:
            error: (batch, out), over the sequences of all ranks. An ensemble adds a leading axis to all three.
            activity: (batch, in), the presynaptic activity.
            weights: (out, in). Read them; do not change them.
            lr: The learning rate.
            state: Tensors and numbers that the rule keeps for this matrix. Empty at first, and saved with it.
        """

    def update_from_gradient(self, gradient: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        """Return the change to add to one of a module's parameters. Without this, a rule serves only matrices.

        Args:
            gradient: That of the energy in `weights`, as a mean over the sequences of all ranks.
            weights: The parameter, of any shape.
            lr: The learning rate.
            state: As for `update`, for this parameter.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot learn from a gradient.")

    @property
    def uses_gradients(self) -> bool:
        return type(self).update_from_gradient is not Rule.update_from_gradient


class Hebbian(Rule):
    """The paper's Hebbian rule, ΔW = lr · mean(e aᵀ)."""

    default_lr = 1e-3

    def rates(self, activity: Tensor) -> Tensor | float:
        """Return each sequence's factor on the learning rate."""
        return 1.0

    def update(self, error: Tensor, activity: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        return lr * mean_outer(error, activity * self.rates(activity))

    def update_from_gradient(self, gradient: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        return -lr * gradient


class Normalized(Hebbian):
    """The normalized rule, ΔW = lr · mean(e aᵀ / ‖a‖²). On a single layer it is stable for any data while lr < 2."""

    default_lr = 0.5
    divides_by_curvature = True

    def rates(self, activity: Tensor) -> Tensor:
        squared_norm = activity.square().sum(-1, keepdim=True)
        return torch.where(squared_norm > SILENT, squared_norm.reciprocal(), 0.0)


class Adam(Rule):
    """Adam, with torch's defaults, on the energy's gradient -mean(e aᵀ).

    Args:
        weight_decay: At each update, each weight also shrinks by the rate times this of itself, as in torch's AdamW.
    """

    default_lr = 1e-4
    beta1, beta2, epsilon = 0.9, 0.999, 1e-8
    weight_decay = 0.0

    def __init__(self, weight_decay: float = 0.0) -> None:
        self.weight_decay = weight_decay

    @staticmethod
    def moments(weights: Tensor, state: RuleState) -> tuple[Tensor, Tensor]:
        if "steps" not in state:
            state.update(steps=0, mean=new_zeros(weights, weights.shape), square=new_zeros(weights, weights.shape))
        return state["mean"], state["square"]

    def update(self, error: Tensor, activity: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        return Adam.update_from_gradient(self, -mean_outer(error, activity), weights, lr=lr, state=state)

    def update_from_gradient(self, gradient: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        mean, square = self.moments(weights, state)
        state["steps"] += 1
        mean.lerp_(gradient, 1 - self.beta1)
        square.lerp_(gradient.square(), 1 - self.beta2)
        deviation = (square / (1 - self.beta2 ** state["steps"])).sqrt()
        change = -lr / (1 - self.beta1 ** state["steps"]) * mean / (deviation + self.epsilon)
        return change.sub_(weights, alpha=lr * self.weight_decay) if self.weight_decay else change


class Lateral(Rule):
    """The delta rule along what is new in the activity, which is recursive least squares. `lateral.py` has the maths.

    Args:
        ridge: The penalty on the squared distance from the first weights. 0 is a tiny one, scaled to the activity.
        forgetting: At each update, the factor on how much all earlier ones count.
    """

    default_lr = 0.0
    state_dtype = torch.float64
    divides_by_curvature = one_shot = True

    def __init__(self, ridge: float = 0.0, forgetting: float = 1.0) -> None:
        self.ridge, self.forgetting = ridge, forgetting

    def update(self, error: Tensor, activity: Tensor, weights: Tensor, *, lr: float, state: RuleState) -> Tensor:
        lateral = LateralWeights(state, self.ridge, weights.dtype)
        lateral.forget(self.forgetting)
        return lateral.rounded_change_for(error, activity, weights)


def mean_outer(error: Tensor, activity: Tensor) -> Tensor:
    return error.mT @ activity / error.shape[-2]


EXACT, LATERAL = "exact", "lateral"
RULES: dict[str, type[Rule]] = {"hebbian": Hebbian, "normalized": Normalized, "adam": Adam, LATERAL: Lateral}


class RuleSettings(NamedTuple):
    """The settings of built-in rules besides the rate: the first two are for lateral, and the last for adam."""

    ridge: float = 0.0
    forgetting: float = 1.0
    weight_decay: float = 0.0


def as_rule(rule: str | Rule, settings: RuleSettings | None = None) -> Rule | None:
    """Return the `Rule` that a name stands for, or None for `exact`, which is a solver and not a local rule."""
    if isinstance(rule, Rule):
        return rule
    name = check_choice("rule", rule, [*RULES, EXACT], ", or a subclass of Rule that can be imported")
    ridge, forgetting, weight_decay = settings or RuleSettings()
    if name == LATERAL:
        return Lateral(ridge, forgetting)
    if name == "adam":
        return Adam(weight_decay)
    return None if name == EXACT else RULES[name]()


def rule_name(rule: Rule) -> str | None:
    """Return a built-in rule's short name. A subclass of one is the user's own, and has none."""
    return next((name for name, kind in RULES.items() if type(rule) is kind), None)
