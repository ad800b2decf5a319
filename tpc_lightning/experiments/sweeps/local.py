"""Running a sweep with no server: check it, start workers, replace those that die, and report."""

import os
import secrets
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import optuna

from tpc_lightning.base.console import progress_bar
from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.experiments.workers import StopFile, passing_on_signals, worker_environment
from tpc_lightning.runs.config_files import PINNED_VARIABLE
from tpc_lightning.runs.monitoring import logs_own_metrics
from tpc_lightning.training.metric_names import USUAL_METRIC, check_logged, is_test_metric

from .faults import NO_SPACE, RETIRED
from .ledger import Ledger
from .sameness import check_same_base
from .spec import Sweep
from .trials import Trial
from .worker import trial_config, work

_REPLACEMENTS = 3


def check_settings(sweep: Sweep, base: dict[str, Any]) -> None:
    """Refuse a key that `fit` does not know. One bad value spoils only its own trials, so try a few points."""
    _check_one_device(sweep, base)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, errors = optuna.create_study(sampler=optuna.samplers.RandomSampler(0)), []
    for _ in range(12):
        trial = study.ask()
        values = {parameter.name: parameter.draw(trial) for parameter in sweep.parameters}
        try:
            record = trial_config(sweep, base, values, Path("check", "trial")).record()
        except InputError as error:
            errors.append(error)
        else:
            _check_metric(sweep.metric, record)
            return
    raise errors[0]


def _check_one_device(sweep: Sweep, base: dict[str, Any]) -> None:
    """Refuse a sweep over devices or nodes, and warn if the base config sets them: a trial always has one device."""
    way = "each trial runs on one device; use --workers for several at once, or fit for one run on several"
    for name in "devices", "num_nodes":
        for parameter in sweep.parameters:
            values = parameter.settings.get("values") or [parameter.settings.get("value")]
            if parameter.name == "trainer":
                values = [value.get(name, 1) for value in values if isinstance(value, dict)]
            if parameter.name in ("trainer", f"trainer.{name}") and any(str(value) != "1" for value in values):
                raise InputError(f"The sweep sets trainer.{name}, but {way}.")
        if str(given := base.get("trainer", {}).get(name, 1)) not in ("1", "auto"):
            warn(f"trainer.{name} is {given}, but {way}.")


def _check_metric(name: str, record: dict[str, Any]) -> None:
    if not logs_own_metrics(record):
        check_logged(name)
    if name.startswith("test/") and not record["test_after_fit"]:
        raise InputError(f"A fit logs {name} only with --test_after_fit true; choose a metric of heldout/ or val/.")
    monitored = record["monitor"] or (USUAL_METRIC if record["checkpoint"]["best"] else None)
    if name.startswith("best/") and name != f"best/{monitored}" and not (name == "best/epoch" and monitored):
        raise InputError(f"A fit logs {name} only with --monitor {name.removeprefix('best/')}; add that.")
    if is_test_metric(name):
        warn(f"{name} is a test metric, so the best trial's value of it is too good; choose by one of heldout/.")


def settings_of(sweep: Sweep, base: dict[str, Any], folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """Return the whole config that a trial with these values would have now."""
    return trial_config(sweep, base, values, folder / "trial").record()


def run_locally(
    sweep: Sweep, base: dict[str, Any], folder: Path, workers: int, context: Any, retry_failed: bool = False
) -> tuple[list[Trial], int]:
    """Run a sweep on local workers until they end, and return the trials and the signal that stopped them, or 0."""
    ledger, call, stop, total = Ledger(folder, sweep), secrets.token_hex(8), StopFile(folder), sweep.total
    check_same_base(folder, ledger.trials(), ledger.example, partial(settings_of, sweep, base, folder))
    if retry_failed:
        ledger.retry_failed()
    spare, retired, given_back, no_space = _REPLACEMENTS * workers, list[int](), False, False

    def start(index: int) -> Any:
        pinned = {PINNED_VARIABLE: os.environ.get(PINNED_VARIABLE, "")}  # the fork server may be older than this sweep
        variables = worker_environment(index, workers) | stop.variable | pinned
        process = context.Process(target=work, args=(sweep, base, folder, call, variables))
        process.start()
        return process

    def stop_workers() -> None:
        if not stop.send():
            for process in list(processes.values()):
                process.terminate()

    processes = {index: start(index) for index in range(min(workers, total or workers))}
    try:
        with passing_on_signals(stop_workers) as signals, progress_bar() as bar:
            task = bar.add_task("trials", total=total, note="")
            while processes:
                wait([process.sentinel for process in processes.values()], timeout=1)
                for index, process in list(processes.items()):
                    if process.exitcode is not None:
                        del processes[index]
                        if process.exitcode == RETIRED:
                            retired, given_back = [*retired, index], True
                        elif process.exitcode == NO_SPACE:
                            no_space = True
                        elif process.exitcode and spare and not signals:
                            spare -= 1
                            processes[index] = start(index)
                if given_back and not processes and spare and not signals:
                    # The others may have ended first. If all have retired, a new process may find its GPU sound.
                    index, spare, given_back = min(range(workers), key=retired.count), spare - 1, False
                    processes[index] = start(index)
                statuses = [trial.status for trial in ledger.trials()]
                failed = statuses.count("failed")
                bar.update(
                    task,
                    completed=statuses.count("finished") + failed,
                    note=f"{failed} failed" if failed else "",
                )
    finally:
        if processes:
            stop_workers()
        for process in processes.values():
            process.join()
        stop.withdraw()
    if no_space:
        raise InputError(f"The disk of {folder} is full; free some space, and the same command goes on with the sweep.")
    return ledger.trials(), signals[0] if signals else 0
