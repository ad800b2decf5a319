"""The settings of learning, and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from tpc_lightning.base.errors import check_choice, check_count, check_number

from .rule_choice import RateChoice, RuleChoice, chosen_rule
from .rules import Rule, RuleSettings


@dataclass(frozen=True)
class LearningOptions:
    """The arguments that `memorize` and `MemoryModule` share. `rule` is None for exact."""

    rule: Rule | None
    lr: float
    updates: str | int
    ridge: float
    fast: bool
    warmup: int = 0
    lr_decay: float = 1.0
    forgetting: float = 1.0
    credit: str = "step"
    weight_decay: float = 0.0
    rollout_after: int | None = None

    @classmethod
    def checked(
        cls, rule: RuleChoice, lr: RateChoice = None, updates: str | int = "frame", ridge: float = 0.0,
        fast: bool = True, warmup: int = 0, lr_decay: float = 1.0, *, forgetting: float = 1.0, credit: str = "step",
        weight_decay: float = 0.0, rollout_after: int | None = None, matrices: Sequence[str] = (),
    ) -> "LearningOptions":  # fmt: skip
        """Check the arguments, and make the options.

        `matrices` are the names by which `rule` and `lr` may tell a memory's matrices apart.
        """
        settings = RuleSettings(
            check_number("ridge", ridge, zero=True),
            check_number("forgetting", forgetting, maximum=1),
            check_number("weight_decay", weight_decay, zero=True),
        )
        return cls(
            *chosen_rule(rule, lr, matrices, settings),
            updates=check_count("updates", updates)
            if isinstance(updates, Integral)
            else check_choice("updates", updates, ("frame", "sequence"), ", or a number of frames"),
            fast=fast,
            warmup=check_count("warmup", warmup, 0),
            lr_decay=check_number("lr_decay", lr_decay, maximum=1),
            credit=check_choice("credit", credit, ("step", "traces", "bptt", "replay")),
            rollout_after=None if rollout_after is None else check_count("rollout_after", rollout_after),
            **settings._asdict(),
        )

    @property
    def each_frame(self) -> bool:
        return self.updates == "frame"

    @property
    def window(self) -> int | None:
        """The number of frames between two weight updates, if `updates` is a number."""
        return None if isinstance(self.updates, str) else self.updates
