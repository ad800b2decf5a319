"""A worker: it takes trials from the ledger and fits them, one after another, in one process."""

import math
import multiprocessing
import traceback
from multiprocessing.synchronize import Event
from pathlib import Path

import wandb

from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import write_text
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.cli.main import users_error
from tpc_lightning.experiments.workers import settle_in
from tpc_lightning.runs import run as training

from .ledger import Ledger, Trial
from .spec import Sweep


def work(sweep: Sweep, folder: Path, call: str, environment: dict[str, str], stop: Event) -> None:
    settle_in(environment)
    show_notes_plainly()
    ledger, parent = Ledger(folder, sweep), multiprocessing.parent_process()
    try:
        while not stop.is_set() and (parent is None or parent.is_alive()) and (trial := ledger.claim(call)):
            try:
                ledger.record(trial, _fit(sweep, trial))
            except Exception as error:
                write_text(trial.folder / "error.txt", traceback.format_exc())
                ledger.record(trial, None, " ".join(str(users_error(error) or repr(error)).split()))
            wandb.finish()  # or the next trial would join a run that a logger of the user's left open
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        wandb.teardown()


def trial_arguments(sweep: Sweep, values: dict[str, object], group: str) -> list[str]:
    names = {
        "project": sweep.file.get("project"),
        "entity": sweep.file.get("entity"),
        "group": sweep.file.get("name") or group,
    }
    given = [f"--wandb.{key}={value}" for key, value in names.items() if value]
    return [
        *sweep.fit_arguments(values),
        *given,
        "--trainer.devices=1",
        "--trainer.num_nodes=1",
        "--trainer.enable_progress_bar=false",
    ]


def _fit(sweep: Sweep, trial: Trial) -> dict[str, float]:
    args = trial_arguments(sweep, trial.values, trial.folder.absolute().parent.name)
    if (last := trial.folder / LAST_CHECKPOINT).is_file():
        args.append(f"--ckpt_path={last}")
    outcome = training.run("fit", args, trial.folder)
    assert outcome is not None
    if sweep.metric not in outcome.metrics:
        raise InputError(f"The fit gave no value for {sweep.metric}; choose a metric that its metrics.json has.")
    if (score := outcome.metrics[sweep.metric]) is None or math.isnan(score):
        raise InputError(f"The recall overflowed, so {sweep.metric} is NaN; its metrics.json has the other metrics.")
    return outcome.metrics
