"""The learning rate as Lightning knows it: in an optimizer's group, where callbacks and schedulers read and set it."""

import math
import sys
import warnings
from typing import Any, NamedTuple

import lightning.pytorch as pl
import torch
from torch.optim import lr_scheduler
from torch.optim.lr_scheduler import LRScheduler

from tpc_lightning.base.errors import InputError, check_count, in_one_line, warn
from tpc_lightning.core.learner import Learner

from .metric_names import USUAL_METRIC, check_monitored, higher_is_better
from .progress import Best

# torch's schedulers divide by these, but only once they are stepped.
_PERIODS = ("T_max", "step_size", "step_size_up", "total_iters", "total_steps")


class Schedule(NamedTuple):
    """A scheduler's class and its arguments, less the optimizer."""

    kind: type[LRScheduler]
    arguments: dict[str, Any]

    def scheduler_for(self, optimizer: torch.optim.Optimizer, trainer: pl.Trainer | None) -> dict[str, Any]:
        """Build the scheduler's entry for `configure_optimizers`.

        A LinearDecay, and a OneCycleLR that is laid out in steps, are stepped after each.
        """
        arguments, by_step, epochs = self.arguments, False, trainer.max_epochs if trainer else None
        if issubclass(self.kind, LinearDecay):
            steps = trainer.estimated_stepping_batches if trainer else math.inf
            by_step, given = True, arguments.get("total_steps")
            arguments = arguments | {"total_steps": given or (int(steps) if 0 < steps < math.inf else None)}
        if issubclass(self.kind, lr_scheduler.OneCycleLR):
            by_step = bool(arguments.get("steps_per_epoch")) or (arguments.get("total_steps") or 0) > (
                epochs or math.inf
            )
            length = "epochs" if arguments.get("steps_per_epoch") else "total_steps"
            arguments = arguments | {length: arguments.get(length) or arguments.get("epochs") or epochs}
        for name in _PERIODS:
            if arguments.get(name) is not None:
                check_count(f"lr_scheduler.{name}", arguments[name])
        try:
            return {"scheduler": self.kind(optimizer, **arguments), "interval": "step" if by_step else "epoch"}
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise InputError(f"The settings of lr_scheduler do not work: {in_one_line(error)}") from error


class ReduceLROnPlateau(lr_scheduler.ReduceLROnPlateau):
    """torch's `ReduceLROnPlateau`, with the name of the metric that it monitors."""

    def __init__(self, optimizer: torch.optim.Optimizer, monitor: str | None = None, **options: Any) -> None:
        """
        Args:
            optimizer: The module's.
            monitor: By default the run's own monitor, or else val/mse_offline.
        """
        super().__init__(optimizer, **options)
        self.monitor = monitor


class LinearDecay(LRScheduler):
    """A rate that rises in a straight line over the first updates, and falls in one to zero at the fit's last."""

    def __init__(self, optimizer: torch.optim.Optimizer, warmup: int = 100, total_steps: int | None = None) -> None:
        """Start at the first step of the warm-up.

        Args:
            optimizer: The module's.
            warmup: The batches over which it rises, but no more than a tenth of all.
            total_steps: The batches of the whole fit. By default the trainer says how many.
        """
        if total_steps is None:
            raise InputError("LinearDecay must know where the fit ends; set trainer.max_epochs or trainer.max_steps.")
        self.total_steps, self.warmup = total_steps, min(check_count("warmup", warmup, 0), total_steps // 10)
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        share = min((self.last_epoch + 1) / (self.warmup + 1), 1 - self.last_epoch / self.total_steps)
        return [rate * share for rate in self.base_lrs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a stored step. A fit that has been made longer falls to its new end."""
        super().load_state_dict(state_dict | {"total_steps": self.total_steps, "warmup": self.warmup})
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


class StepCounter(torch.optim.Optimizer):
    """An optimizer that changes no weight. Lightning counts its steps, and its one group holds the learner's rate."""

    def __init__(self, learner: Learner, settings: str) -> None:
        """Take over the learner's rate in one parameter group.

        `settings` are all that decides the rate over a fit. A checkpoint's rate holds while they stay the same.
        """
        # A new fit starts where the last one's scheduler did, which may have ended at 0.
        # The cyclic schedulers insist on a momentum to set, which no rule reads.
        super().__init__([torch.zeros(0)], {"lr": learner.rate_group.get("first_lr", learner.lr), "momentum": 0.0})
        self._learner = learner
        self.param_groups[0].update(epoch=learner.rate_group["epoch"], settings=settings, scheduled={})
        learner.rate_group = self.param_groups[0]

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._learner.rate_group = self.param_groups[0]


def forget_rate_if_changed(contents: dict[str, Any], settings: str) -> None:
    """Drop a checkpoint's optimizer and scheduler states if the rate's settings have changed.

    The rate then takes the course that the new settings would have given it so far.
    """
    groups = [group for state in contents.get("optimizer_states", []) for group in state.get("param_groups", [])]
    if any(group.get("settings", settings) != settings for group in groups):
        contents.update(optimizer_states=[], lr_schedulers=[])


def with_monitors_kept(configured: Any, monitor: str | None = None) -> Any:
    """Move each `monitor` in a result of `configure_optimizers` onto its scheduler, as Lightning would drop it."""
    if isinstance(configured, list | tuple):
        return type(configured)(with_monitors_kept(one, monitor) for one in configured)
    if isinstance(configured, dict):
        monitor = configured.get("monitor", monitor)
        kept = {key: one for key, one in configured.items() if key not in ("monitor", "strict", "reduce_on_plateau")}
        return {key: with_monitors_kept(one, monitor) for key, one in kept.items()}
    if monitor and isinstance(configured, lr_scheduler.ReduceLROnPlateau):
        configured.monitor = monitor  # type: ignore[attr-defined]
    return configured


def check_optimizers(trainer: pl.Trainer, memory: torch.nn.Module, steps_them_itself: bool) -> None:
    """Refuse an optimizer that would be ignored. A subclass may step one of its own for further parameters."""
    weights, others = set(memory.parameters()), [one for one in trainer.optimizers if not isinstance(one, StepCounter)]
    for optimizer in others:
        held = {one for group in optimizer.param_groups for one in group["params"]}
        is_idle = held <= weights and not any(one.requires_grad for one in held)
        if is_idle or (len(others) == len(trainer.optimizers) and not steps_them_itself):
            raise InputError(
                f"configure_optimizers gives {type(optimizer).__name__}, but a memory learns by its own rule, and no "
                'optimizer changes its weights; set rule and lr, as in MemoryModule(memory, rule="adam", lr=1e-4), '
                "and return the optimizer that super().configure_optimizers() gives."
            )


def check_gradient_flags(trainer: pl.Trainer) -> None:
    """Refuse gradient accumulation and clipping. Lightning does so too, but with advice that does not apply here."""
    if trainer.accumulate_grad_batches != 1:
        raise InputError(
            "accumulate_grad_batches does not apply, as a memory changes its weights within a batch; for larger "
            "updates, raise batch_size, or set updates to sequence or to a number of frames."
        )
    if trainer.gradient_clip_val:
        raise InputError(
            "gradient_clip_val does not apply, as a local rule has no gradient over the whole network; to bound each "
            "update, set rule to normalized or adam, or lower lr."
        )


class Plateaus(pl.Callback):
    """Steps each `ReduceLROnPlateau`, after a validation or else after an epoch. It comes before any that saves."""

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking and not module.repeats_a_validation:
            self._judge(module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.enable_validation:
            self._judge(module)

    def _judge(self, module: Any) -> None:
        if module.trainer.lr_scheduler_configs:
            module.collect_logged()
            judge_plateaus(module, module.status, module.progress.best, is_partial=module.skips_stored)


def check_schedulers(trainer: pl.Trainer, learner: Learner) -> None:
    for config in _schedulers(trainer):
        config.scheduler.optimizer.param_groups[0].setdefault("first_lr", config.scheduler.optimizer.defaults["lr"])
        check_monitored(getattr(config.scheduler, "monitor", None) or "")
        if learner.one_shot:
            warn("This memory learns at one showing, with no rate, so lr_scheduler has no effect.")
        elif learner.decays:
            raise InputError("lr_decay and a scheduler would both set the learning rate; set model.lr_decay to 1.")


def advance_schedulers(module: pl.LightningModule, epochs: int, steps: int) -> None:
    """Step each scheduler up to this many epochs, or steps. Steps that a subclass has taken count too."""
    for number, config in enumerate(_schedulers(module.trainer)):
        if isinstance(scheduler := config.scheduler, lr_scheduler.ReduceLROnPlateau):
            continue
        taken, due = scheduler.optimizer.param_groups[0]["scheduled"], epochs if config.interval == "epoch" else steps
        due = min(due // config.frequency, getattr(scheduler, "total_steps", sys.maxsize) - 1)  # OneCycleLR ends
        for count in range(max(taken.get(number, 0), getattr(scheduler, "last_epoch", 0)), due):
            with warnings.catch_warnings():  # catching up on a resume comes before any step of the optimizer
                warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
                module.lr_scheduler_step(scheduler, None)
            taken[number] = count + 1


def judge_plateaus(module: pl.LightningModule, scores: dict[str, float], best: Best | None, is_partial: bool) -> None:
    """Step each `ReduceLROnPlateau` with its metric, or that of `best`. A validation that `is_partial` may lack it."""
    for scheduler in (config.scheduler for config in _schedulers(module.trainer)):
        if not isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            continue
        name = getattr(scheduler, "monitor", None) or (best.metric if best else USUAL_METRIC)
        rises = best.mode == "max" if best and name == best.metric else higher_is_better(name)
        if rises and scheduler.mode == "min":
            raise InputError(
                f"The scheduler waits for {name} to fall, but higher is better; set lr_scheduler.mode to max."
            )
        if name in scores:
            module.lr_scheduler_step(scheduler, module.trainer.strategy.broadcast(scores[name]))  # ranks must not part
        elif not is_partial:
            raise InputError(f"The scheduler monitors {name}, which is not logged; choose from {', '.join(scores)}.")


def _schedulers(trainer: pl.Trainer) -> list[Any]:
    """Return the scheduler configs of the `StepCounter`. Those of another optimizer are for their owner to step."""
    configs = trainer.lr_scheduler_configs
    return [config for config in configs if isinstance(getattr(config.scheduler, "optimizer", None), StepCounter)]
