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

from .faults import FULL, RETIRED, gpu_fault
from .ledger import Ledger, Trial
from .spec import Sweep


def work(sweep: Sweep, base: dict[str, Any], folder: Path, call: str, environment: dict[str, str], stop: Event) -> None:
    settle_in(environment)
    show_notes_plainly()
    ledger, parent = Ledger(folder, sweep), multiprocessing.parent_process()
    try:
        while not stop.is_set() and (parent is None or parent.is_alive()) and (trial := ledger.claim(call)):
            try:
                ledger.record(trial, _fit(sweep, base, trial))
            except Exception as error:
                if fault := gpu_fault(error):
                    gpu = environment.get("CUDA_VISIBLE_DEVICES", "0")
                    warn(f"GPU {gpu} {fault}, so its worker gives trial {trial.number} back ({_one_line(error):.200}).")
                    wandb.finish(1)
                    ledger.give_back(trial, blameless=fault == FULL)
                    raise SystemExit(RETIRED) from None
                write_text(trial.folder / "error.txt", traceback.format_exc())
                ledger.record(trial, None, _one_line(error))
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
