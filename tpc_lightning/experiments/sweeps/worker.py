"""A worker: it takes trials from the ledger and fits them, one after another, in one process."""

import math
import multiprocessing
import traceback
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

import wandb

from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError, users_error, warn
from tpc_lightning.base.files import write_text
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.experiments.workers import settle_in
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.run import run

from .faults import BROKEN, RETIRED, gpu_fault
from .ledger import Ledger, Trial
from .spec import Sweep


def work(sweep: Sweep, base: dict[str, Any], folder: Path, call: str, environment: dict[str, str], stop: Event) -> None:
    settle_in(environment)
    show_notes_plainly()
    ledger, parent, gpu_has_worked = Ledger(folder, sweep), multiprocessing.parent_process(), False
    try:
        while not stop.is_set() and (parent is None or parent.is_alive()) and (trial := ledger.claim(call)):
            try:
                ledger.record(trial, _fit(sweep, base, trial))
                gpu_has_worked = True
            except Exception as error:
                fault, line = gpu_fault(error), _one_line(error)
                # A trial is to blame for a second GPU that breaks under it, if that one ran other trials well.
                if not fault or (fault == BROKEN and trial.given_back and gpu_has_worked):
                    write_text(trial.folder / "error.txt", traceback.format_exc())
                    ledger.record(trial, None, line)
                else:
                    ledger.give_back(trial, line)
                if fault:
                    gpu = environment.get("CUDA_VISIBLE_DEVICES", "0")
                    warn(f"GPU {gpu} {fault} in trial {trial.number}, so its worker retires ({line:.200}).")
                    wandb.finish(1)
                    raise SystemExit(RETIRED) from None
            wandb.finish()  # or the next trial would join a run that a logger of the user's left open
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        wandb.teardown()


def trial_config(sweep: Sweep, base: dict[str, Any], values: dict[str, Any], folder: Path) -> RunConfig:
    """A trial's values win over the sweep's own settings. A trial that was stopped goes on from its checkpoint."""
    names = {key: sweep.file.get(key) for key in ("project", "entity")}
    names["group"] = sweep.file.get("name") or folder.absolute().parent.name
    imposed: dict[str, Any] = {
        "wandb": {key: str(value) for key, value in names.items() if value},
        "trainer": {"devices": 1, "num_nodes": 1, "enable_progress_bar": False},
    }
    if (last := folder / LAST_CHECKPOINT).is_file():
        imposed["ckpt_path"] = str(last)
    return RunConfig(base, values, imposed)


def _one_line(error: Exception) -> str:
    return " ".join(str(users_error(error) or repr(error)).split())


def _fit(sweep: Sweep, base: dict[str, Any], trial: Trial) -> dict[str, float]:
    outcome = run("fit", trial_config(sweep, base, trial.values, trial.folder), trial.folder)
    assert outcome is not None
    if sweep.metric not in outcome.metrics:
        raise InputError(f"The fit gave no value for {sweep.metric}; choose a metric that its metrics.json has.")
    if (score := outcome.metrics[sweep.metric]) is None or math.isnan(score):
        raise InputError(f"The recall overflowed, so {sweep.metric} is NaN; its metrics.json has the other metrics.")
    return outcome.metrics
