"""Checking, before a fit starts, that the monitored metric can be used."""

from typing import Any

from jsonargparse import Namespace

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.datamodules import ClipsDataModule
from tpc_lightning.training.metric_names import (
    check_logged,
    check_monitored,
    is_built_in,
    is_test_metric,
    scores_a_recording,
    scores_walks,
)


def logs_own_metrics(record: dict[str, Any]) -> bool:
    """Tell whether a config brings code that may log metrics by any name."""
    return bool(record["model_class"] or record["trainer"]["callbacks"])


def check_monitor(made: Namespace, record: dict[str, Any]) -> None:
    own = made.trainer.callbacks or []
    for watched in (getattr(callback, "monitor", None) for callback in (own if isinstance(own, list) else [own])):
        if isinstance(watched, str) and is_test_metric(watched):
            warn(f"A callback monitors {watched}, which is a test metric, so its result is too good; use heldout/.")
    if not (name := made.monitor):
        if made.monitor_mode != "auto" and not made.checkpoint.best:
            warn("monitor_mode has no effect without monitor.")
        return
    if name.startswith("best/"):
        raise InputError(f"{name} is the result of monitoring; monitor {name.removeprefix('best/')}.")
    check_monitored(name)
    if not logs_own_metrics(record):
        check_logged(name)
    if made.trainer.enable_checkpointing is False:
        raise InputError("monitor keeps the best checkpoint; set trainer.enable_checkpointing to true.")
    if not (name.startswith("heldout/") and is_built_in(name)):
        return
    if scores_walks(name):
        if not hasattr(made.data, "walks_to_map"):
            raise InputError(f"{name} is scored only on walks; use --config grid_cells, or monitor another metric.")
        return
    if scores_a_recording(name) and not (hasattr(made.data, "stretches") and made.data.validation):
        raise InputError(f"{name} needs a recording's validation part; use --config series with --data.validation 0.1.")
    if "/co_" in name and not made.data.holdout_channels:
        raise InputError(f"{name} needs channels to hide; add --data.holdout_channels 0.25.")
    if "/nmse_" in name and int(name.rpartition("_")[2]) not in made.data.horizons:
        raise InputError(f"{name} is not scored, as data.horizons is {made.data.horizons}; add its number there.")
    if not scores_a_recording(name) and getattr(made.data, "heldout", None) is None:
        if isinstance(made.data, ClipsDataModule):
            raise InputError(
                f"{name} needs validation clips; hold some out, or add --monitor null --stopping.patience null."
            )
        way = "monitor heldout/nmse_1 with --data.validation 0.1, or " * hasattr(made.data, "stretches")
        raise InputError(f"{name} needs a validation set; {way}add --data.validation_sequences N.")
