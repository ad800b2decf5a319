"""Refusing, before a fit starts, a metric that it could not be steered by."""

from typing import Any

from jsonargparse import Namespace

from tpc_lightning.base.errors import InputError
from tpc_lightning.training.metric_names import check_logged, check_monitored, is_built_in


def logs_own_metrics(record: dict[str, Any]) -> bool:
    """Whether a config brings code that may log metrics by any name."""
    return bool(record["model_class"] or record["trainer"]["callbacks"])


def check_monitor(made: Namespace, record: dict[str, Any]) -> None:
    if not (name := made.monitor):
        return
    check_monitored(name)
    if not logs_own_metrics(record):
        check_logged(name)
    if made.trainer.enable_checkpointing is False:
        raise InputError("monitor keeps the best checkpoint; set trainer.enable_checkpointing to true.")
    if not (name.startswith("heldout/") and is_built_in(name)):
        return
    if "/nmse_" in name and not getattr(made.data, "validation", 0):
        raise InputError(f"{name} needs a recording's validation part; use --config series with --data.validation 0.1.")
    if "/nmse_" not in name and getattr(made.data, "heldout", None) is None:
        way = "monitor heldout/nmse_1 with --data.validation 0.1, or " * hasattr(made.data, "stretches")
        raise InputError(f"{name} needs a validation set; {way}add --data.validation_sequences N.")
