"""The learning rate as Lightning knows it: in an optimizer's group, where callbacks and schedulers read and set it."""

import warnings
from typing import Any, NamedTuple

import lightning.pytorch as pl
import torch
from torch.optim import lr_scheduler
from torch.optim.lr_scheduler import LRScheduler

from tpc_lightning.base.errors import InputError, in_one_line, warn
from tpc_lightning.memory.learner import Learner

from .metric_names import check_monitored, higher_is_better
from .progress import Best


class Schedule(NamedTuple):
    """A scheduler's class and its arguments, less the optimizer."""

    kind: type[LRScheduler]
    arguments: dict[str, Any]

    def scheduler_for(self, optimizer: torch.optim.Optimizer) -> LRScheduler:
        try:
            return self.kind(optimizer, **self.arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"The settings of lr_scheduler do not work: {in_one_line(error)}") from error


class ReduceLROnPlateau(lr_scheduler.ReduceLROnPlateau):
    """torch's scheduler, with the metric that it goes by."""

    def __init__(self, optimizer: torch.optim.Optimizer, monitor: str | None = None, **options: Any) -> None:
        """
        Args:
            optimizer: The module's.
            monitor: By default the run's own monitor, or else val/mse_offline.
        """
        super().__init__(optimizer, **options)
        self.monitor = monitor


class StepCounter(torch.optim.Optimizer):
    """Changes no weight. Lightning counts its steps, and its one group holds the learner's rate."""

    def __init__(self, learner: Learner, settings: str) -> None:
        """`settings` are all that decides the rate over a fit. A checkpoint's rate holds while they stay the same."""
        # A new fit starts where the last one's scheduler did, which may have ended at 0.
        super().__init__([torch.zeros(0)], {"lr": learner.rate_group.get("first_lr", learner.lr)})
        self._learner = learner
        self.param_groups[0].update(epoch=learner.rate_group["epoch"], settings=settings, scheduled={})
        learner.rate_group = self.param_groups[0]

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "lr" in state_dict["param_groups"][0]:  # an earlier release kept none
            super().load_state_dict(state_dict)
            self._learner.rate_group = self.param_groups[0]


def forget_rate_if_changed(contents: dict[str, Any], settings: str) -> None:
    """New settings win over a checkpoint's. The rate then takes the course that they would have given it so far."""
    groups = [group for state in contents.get("optimizer_states", []) for group in state.get("param_groups", [])]
    if any(group.get("settings", settings) != settings for group in groups):
        contents.update(optimizer_states=[], lr_schedulers=[])


def check_schedulers(trainer: pl.Trainer, learner: Learner) -> None:
    for config in _schedulers(trainer):
        config.scheduler.optimizer.param_groups[0].setdefault("first_lr", config.scheduler.optimizer.defaults["lr"])
        check_monitored(getattr(config.scheduler, "monitor", None) or "")
        period = getattr(config.scheduler, "T_max", None)
        if trainer.ckpt_path and config.interval == "epoch" and period and period < (trainer.max_epochs or 0):
            warn(
                f"The schedule's rate dies down by epoch {period}, and then rises again; to let it last for all the "
                f"epochs, add --lr_scheduler.T_max {trainer.max_epochs}."
            )
        if learner.one_shot:
            warn("This memory learns at one showing, with no rate, so lr_scheduler has no effect.")
        elif learner.decays:
            raise InputError("lr_decay and a scheduler would both set the learning rate; set model.lr_decay to 1.")


def advance_schedulers(module: pl.LightningModule, epochs: int, steps: int) -> None:
    """Step each scheduler until it stands at this many epochs, or steps. One that a subclass has stepped is there."""
    for number, config in enumerate(_schedulers(module.trainer)):
        if isinstance(scheduler := config.scheduler, lr_scheduler.ReduceLROnPlateau):
            continue
        taken, due = scheduler.optimizer.param_groups[0]["scheduled"], epochs if config.interval == "epoch" else steps
        for count in range(max(taken.get(number, 0), getattr(scheduler, "last_epoch", 0)), due // config.frequency):
            with warnings.catch_warnings():  # catching up on a resume comes before any step of the optimizer
                warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
                module.lr_scheduler_step(scheduler, None)
            taken[number] = count + 1


def judge_plateaus(module: pl.LightningModule, scores: dict[str, float], best: Best | None, is_partial: bool) -> None:
    """Give each `ReduceLROnPlateau` its metric, or that of the `best`. A validation that `is_partial` may lack it."""
    for scheduler in (config.scheduler for config in _schedulers(module.trainer)):
        if not isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            continue
        name = getattr(scheduler, "monitor", None) or (best.metric if best else "val/mse_offline")
        rises = best.mode == "max" if best and name == best.metric else higher_is_better(name)
        if rises and scheduler.mode == "min":
            raise InputError(
                f"The scheduler waits for {name} to fall, but higher is better; set lr_scheduler.mode to max."
            )
        if name in scores:
            module.lr_scheduler_step(scheduler, scores[name])
        elif not is_partial:
            raise InputError(f"The scheduler monitors {name}, which is not logged; choose from {', '.join(scores)}.")


def _schedulers(trainer: pl.Trainer) -> list[Any]:
    """Those of another optimizer are for their owner to step."""
    configs = trainer.lr_scheduler_configs
    return [config for config in configs if isinstance(getattr(config.scheduler, "optimizer", None), StepCounter)]
