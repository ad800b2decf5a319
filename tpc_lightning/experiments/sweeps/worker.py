"""A worker: it takes trials from the ledger and fits them, one after another, in one process."""

import math
import multiprocessing
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb

from tpc_lightning.base.errors import InputError, disk_is_full, in_one_line, machine_fault, warn
from tpc_lightning.base.files import make_folder, unused_name
from tpc_lightning.base.signals import is_asked_to_stop
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.experiments.workers import settle_in
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.failures import ERROR_FILE, write_error
from tpc_lightning.runs.run import run
from tpc_lightning.training.metric_names import needs_offline_recall

from .faults import BROKEN, NO_SPACE, RETIRED, gpu_fault
from .ledger import Ledger
from .spec import Sweep
from .trials import Trial, differences, note_settings, stored_settings


def work(sweep: Sweep, base: dict[str, Any], folder: Path, call: str, environment: dict[str, str]) -> None:
    settle_in(environment)
    try:
        _take_trials(Ledger(folder, sweep), base, call, environment.get("CUDA_VISIBLE_DEVICES", "0"))
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception as error:
        if disk_is_full(error):
            raise SystemExit(NO_SPACE) from None
        if not machine_fault(error):
            raise
        warn(f"A worker has stopped: {in_one_line(error)}")
        raise SystemExit(1) from None
    finally:
        with suppress(OSError, wandb.errors.Error):
            wandb.teardown()


def _take_trials(ledger: Ledger, base: dict[str, Any], call: str, gpu: str) -> None:
    parent, gpu_has_worked = multiprocessing.parent_process(), False
    while not is_asked_to_stop() and (parent is None or parent.is_alive()) and (trial := ledger.claim(call)):
        try:
            metrics = _fit(ledger.sweep, base, trial)
        except Exception as error:
            if disk_is_full(error):  # every further trial would fail too
                raise
            fault, line = gpu_fault(error), in_one_line(error)
            # A trial is to blame for a second GPU that breaks under it, if that one ran other trials well.
            if machine_fault(error) or (fault and not (fault == BROKEN and trial.given_back and gpu_has_worked)):
                ledger.give_back(trial, line, attempted=not fault)
            else:
                write_error(trial.folder, error)
                ledger.record(trial, None, line)
            if fault:
                warn(f"GPU {gpu} {fault} in trial {trial.number}, so its worker retires ({line:.200}).")
                wandb.finish(1)
                raise SystemExit(RETIRED) from None
        else:
            ledger.record(trial, metrics)
            gpu_has_worked = True
        wandb.finish()  # or the next trial would join a run that a logger of the user's left open


def trial_config(
    sweep: Sweep, base: dict[str, Any], values: dict[str, Any], folder: Path, checkpoint: Path | None = None
) -> RunConfig:
    """Make a trial's config. Its values win over the sweep's own settings, and it scores the sweep's metric."""
    names = {key: sweep.file.get(key) for key in ("project", "entity")}
    names["group"] = sweep.file.get("name") or folder.absolute().parent.name
    imposed: dict[str, Any] = {
        "wandb": {key: str(value) for key, value in names.items() if value},
        "trainer": {"devices": 1, "num_nodes": 1, "enable_progress_bar": False},
    }
    config = RunConfig(base, values, imposed := imposed | ({"ckpt_path": str(checkpoint)} if checkpoint else {}))
    if needs_offline_recall(sweep.metric) and config.config.get("model.predicts"):
        config = RunConfig(base, values, imposed | {"model.predicts": False})
    return config


def _config_in_folder(sweep: Sweep, base: dict[str, Any], trial: Trial) -> RunConfig:
    """Return a trial's config, which resumes from its checkpoint if it was stopped.

    Files that a failure or other settings left are first moved out of its folder.
    """
    config, last = trial_config(sweep, base, trial.values, trial.folder), trial.folder / LAST_CHECKPOINT
    stored, record = stored_settings(trial.folder), config.record()
    if (last.is_file() and (trial.folder / ERROR_FILE).exists()) or (stored and differences(stored, record)):
        aside = make_folder(unused_name(trial.folder, "earlier"))
        for path in list(trial.folder.glob("[!.]*")):
            path.rename(aside / path.name)
    note_settings(trial.folder, record)
    return trial_config(sweep, base, trial.values, trial.folder, last) if last.is_file() else config


def _fit(sweep: Sweep, base: dict[str, Any], trial: Trial) -> dict[str, float]:
    outcome = run("fit", _config_in_folder(sweep, base, trial), trial.folder)
    assert outcome is not None
    if sweep.metric not in outcome.metrics:
        raise InputError(f"The fit gave no value for {sweep.metric}; choose a metric that its metrics.json has.")
    if (score := outcome.metrics[sweep.metric]) is None or math.isnan(score):
        raise InputError(f"The recall overflowed, so {sweep.metric} is NaN; its metrics.json has the other metrics.")
    return outcome.metrics
