"""Who runs which trial: an Optuna study in a journal file, which workers on any machine share.

A worker holds a lock on its trial's folder. The system frees it when the worker dies, however that
happens, so a running trial whose lock is free was killed, and may be taken over.
"""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from optuna.storages.journal import BaseJournalBackend, JournalFileBackend, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import make_folder, write_json

from .spec import Sweep, identity

# A trial that dies this often in one call is probably what kills its workers.
_ATTEMPTS = 2


@dataclass(frozen=True)
class Trial:
    number: int
    values: dict[str, Any]
    folder: Path
    status: str = "running"  # or finished, failed or killed
    error: str = ""
    metrics: dict[str, float] | None = None
    given_back: bool = False


class Ledger:
    def __init__(self, folder: Path, sweep: Sweep) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.folder, self.sweep = make_folder(folder), sweep
        self._turn = FileLock(folder / ".sweep.lock")
        self._held: dict[int, FileLock] = {}
        # Optuna's own lock is a file, which a killed worker would leave behind.
        lock: Any = FileLock(folder / ".journal.lock")
        sampler = (
            optuna.samplers.TPESampler(constant_liar=True)
            if sweep.method == "bayes"
            else optuna.samplers.RandomSampler()
        )
        with self._turn:
            self._check_same_sweep()
            backend: BaseJournalBackend = JournalFileBackend(str(folder / "journal.log"), lock)
            self.study = optuna.create_study(
                storage=JournalStorage(backend),
                sampler=sampler,
                study_name="sweep",
                direction="minimize" if sweep.goal == "minimize" else "maximize",
                load_if_exists=True,
            )

    def claim(self, call: str) -> Trial | None:
        """A killed trial, or else a new one, or else one that was given back; or None if this call has no more."""
        with self._turn:
            known = self._frozen()
            fresh = [frozen for frozen in known if "fault" not in frozen.user_attrs]
            if resumed := self._resume(fresh, call):
                return resumed
            values = None
            if self.sweep.method == "grid":
                taken = {identity(frozen.user_attrs["values"]) for frozen in known}
                values = next((point for point in self.sweep.grid() if identity(point) not in taken), None)
            if (self.sweep.method == "grid" and values is None) or len(known) >= (self.sweep.run_cap or len(known) + 1):
                return self._resume(known, call)  # last, in case they are what breaks the GPUs
            trial = self.study.ask()
            values = values or {parameter.name: parameter.draw(trial) for parameter in self.sweep.parameters}
            self._hold(trial.number)
            trial.set_user_attr("calls", [call])
            trial.set_user_attr("values", values)
            return Trial(trial.number, values, self._folder(trial.number))

    def record(self, trial: Trial, metrics: dict[str, float] | None, error: str = "") -> None:
        with self._turn:
            live = self._live(self.study.get_trials(deepcopy=False)[trial.number])
            live.set_user_attr("outcome", {"metrics": metrics, "error": error})
            if metrics is None:
                self.study.tell(live, state=TrialState.FAIL)
            else:
                self.study.tell(live, metrics[self.sweep.metric])
            self._held.pop(trial.number).release()

    def give_back(self, trial: Trial, error: str) -> None:
        """Leave a trial to another worker. This does not count as one of its attempts."""
        with self._turn:
            frozen = self.study.get_trials(deepcopy=False)[trial.number]
            self._live(frozen).set_user_attr("calls", frozen.user_attrs["calls"][:-1])
            self._live(frozen).set_user_attr("fault", error)
            self._held.pop(trial.number).release()

    def trials(self) -> list[Trial]:
        with self._turn:
            return [self._describe(frozen) for frozen in self._frozen()]

    def _resume(self, trials: list[FrozenTrial], call: str) -> Trial | None:
        for frozen in trials:
            attempts = Counter(frozen.user_attrs["calls"])[call]
            if frozen.state == TrialState.RUNNING and attempts < _ATTEMPTS and self._hold(frozen.number):
                self._live(frozen).set_user_attr("calls", [*frozen.user_attrs["calls"], call])
                return self._describe(frozen)
        return None

    def _frozen(self) -> list[FrozenTrial]:
        # One with no values lost its worker before it began.
        return [frozen for frozen in self.study.get_trials(deepcopy=False) if "values" in frozen.user_attrs]

    def _live(self, frozen: FrozenTrial) -> optuna.Trial:
        return optuna.Trial(self.study, frozen._trial_id)

    def _describe(self, frozen: FrozenTrial) -> Trial:
        status = {TrialState.COMPLETE: "finished", TrialState.FAIL: "failed"}.get(frozen.state, "running")
        if status == "running" and frozen.number not in self._held and self._hold(frozen.number):
            self._held.pop(frozen.number).release()
            status = "killed"
        fault = frozen.user_attrs.get("fault")
        unfinished = {"error": fault, "given_back": True} if fault else {}
        outcome = frozen.user_attrs["outcome"] if frozen.state.is_finished() else unfinished
        return Trial(frozen.number, frozen.user_attrs["values"], self._folder(frozen.number), status, **outcome)

    def _hold(self, number: int) -> bool:
        lock = FileLock(make_folder(self._folder(number)) / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return False
        self._held[number] = lock
        return True

    def _folder(self, number: int) -> Path:
        return self.folder / f"trial-{number:04d}"

    def _check_same_sweep(self) -> None:
        """A folder's trials must stay comparable. A grid may gain values, and any sweep a higher run_cap."""
        sweep, path = self.sweep, self.folder / "sweep.json"
        parameters = {
            p.name: None if sweep.method == "grid" else [p.distribution, p.settings] for p in sweep.parameters
        }
        own = {
            "method": sweep.method,
            "metric": [sweep.metric, sweep.goal],
            "command": sweep.arguments,
            "parameters": parameters,
        }
        if not path.exists():
            return write_json(path, {"format_version": 1, **own})
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format_version"] > 1:
            raise InputError(f"{self.folder} was written by a newer release; upgrade tpc_lightning.")
        for key, value in own.items():
            if stored[key] != value:
                raise InputError(
                    f"{self.folder} holds a sweep with another {key}, {stored[key]}; "
                    "repeat that, or choose another --out."
                )
