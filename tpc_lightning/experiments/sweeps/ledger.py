"""Who runs which trial: an Optuna study in a journal file, which workers on any machine share.

A worker holds a lock on its trial's folder. The system frees it when the worker dies, however that
happens, so a running trial whose lock is free was killed, and may be taken over.
"""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from optuna.trial import FrozenTrial, TrialState, create_trial

from tpc_lightning.base.files import make_folder
from tpc_lightning.results.run_files import read_metrics

from .journal import LOCK_SECONDS, open_journal
from .parameters import identity
from .sameness import check_same_parameters, checking_same_sweep
from .spec import Sweep
from .trials import Trial, stored_config, stored_settings, values_in

# A trial that dies this often in one call is probably what kills its workers.
_ATTEMPTS = 2


class Ledger:
    """The shared record of a sweep's trials, from which workers claim them.

    A trial's number names its folder. Of the study's entries with one number, the last counts.
    """

    def __init__(self, folder: Path, sweep: Sweep) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.folder, self.sweep = make_folder(folder), sweep
        self._turn = FileLock(folder / ".sweep.lock", LOCK_SECONDS)
        self._held: dict[int, FileLock] = {}
        sampler = (
            optuna.samplers.TPESampler(constant_liar=True)
            if sweep.method == "bayes"
            else optuna.samplers.RandomSampler()
        )
        with self._turn, checking_same_sweep(folder, sweep):
            self.study = optuna.create_study(
                storage=open_journal(folder / "journal.log"),
                sampler=sampler,
                study_name="sweep",
                direction="minimize" if sweep.goal == "minimize" else "maximize",
                load_if_exists=True,
            )
            check_same_parameters(folder, sweep, (entry.user_attrs["values"] for entry in self._entries().values()))
            self._enter_unlisted_folders()

    def claim(self, call: str) -> Trial | None:
        """Claim a killed trial, or else a new one, or else one that was given back. None if this call has no more."""
        with self._turn:
            known = self._entries()
            fresh = {number: entry for number, entry in known.items() if "fault" not in entry.user_attrs}
            if resumed := self._resume(fresh, call):
                return resumed
            values = None
            if self.sweep.method == "grid":
                taken = {identity(entry.user_attrs["values"]) for entry in known.values()}
                values = next((point for point in self.sweep.grid() if identity(point) not in taken), None)
            if (self.sweep.method == "grid" and values is None) or len(known) >= (self.sweep.run_cap or len(known) + 1):
                return self._resume(known, call)  # last, in case they are what breaks the GPUs
            trial, number = self.study.ask(), max(known, default=-1) + 1
            values = values or {parameter.name: parameter.draw(trial) for parameter in self.sweep.parameters}
            while any(self._folder(number).glob("[!.]*")) or not self._hold(number):
                number += 1
            for name, value in {"number": number, "calls": [call], "values": values}.items():
                trial.set_user_attr(name, value)
            return Trial(number, values, self._folder(number))

    def record(self, trial: Trial, metrics: dict[str, float] | None, error: str = "") -> None:
        with self._turn:
            live = self._live(self._entries()[trial.number])
            live.set_user_attr("outcome", {"metrics": metrics, "error": error})
            if metrics is None:
                self.study.tell(live, state=TrialState.FAIL)
            else:
                self.study.tell(live, metrics[self.sweep.metric])
                if self.example is None and (config := stored_settings(trial.folder)):
                    self.study.set_user_attr("example", [trial.values, config])
            self._held.pop(trial.number).release()

    @property
    def example(self) -> list[dict[str, Any]] | None:
        """The values and the config of one finished trial, which outlast its folder."""
        with self._turn:
            return self.study.user_attrs.get("example")

    def give_back(self, trial: Trial, error: str, attempted: bool = False) -> None:
        """Leave a trial to another worker. Unless `attempted`, this does not count as one of its attempts."""
        with self._turn:
            entry = self._entries()[trial.number]
            if not attempted:
                self._live(entry).set_user_attr("calls", entry.user_attrs["calls"][:-1])
            self._live(entry).set_user_attr("fault", error)
            self._held.pop(trial.number).release()

    def retry_failed(self) -> None:
        with self._turn:
            for number, entry in self._entries().items():
                if entry.state == TrialState.FAIL:
                    attributes = {"number": number, "calls": [], "values": entry.user_attrs["values"]}
                    drawn: dict[str, Any] = {"params": entry.params, "distributions": entry.distributions}
                    self.study.add_trial(create_trial(state=TrialState.RUNNING, user_attrs=attributes, **drawn))

    def trials(self) -> list[Trial]:
        with self._turn:
            return [self._describe(number, entry) for number, entry in self._entries().items()]

    def _enter_unlisted_folders(self) -> None:
        """Add the trials that the journal has lost, from what their folders say."""
        known = self._entries()
        for folder in sorted(self.folder.glob("trial-*")):
            digits = folder.name.removeprefix("trial-")
            if not digits.isdecimal() or int(digits) in known or folder != self._folder(int(digits)):
                continue
            if len(values := values_in(stored_config(folder) or {}, self.sweep)) < len(self.sweep.parameters):
                continue
            attributes, metrics = {"number": int(digits), "calls": [], "values": values}, read_metrics(folder)
            if (score := (metrics or {}).get(self.sweep.metric)) is None or math.isnan(score):
                self.study.add_trial(create_trial(state=TrialState.RUNNING, user_attrs=attributes))
            else:
                attributes["outcome"] = {"metrics": metrics, "error": ""}
                self.study.add_trial(create_trial(value=score, user_attrs=attributes))

    def _resume(self, entries: dict[int, FrozenTrial], call: str) -> Trial | None:
        for number, entry in entries.items():
            attempts = Counter(entry.user_attrs["calls"])[call]
            if entry.state == TrialState.RUNNING and attempts < _ATTEMPTS and self._hold(number):
                self._live(entry).set_user_attr("calls", [*entry.user_attrs["calls"], call])
                return self._describe(number, entry)
        return None

    def _entries(self) -> dict[int, FrozenTrial]:
        # One with no values lost its worker before it began.
        begun = (entry for entry in self.study.get_trials(deepcopy=False) if "values" in entry.user_attrs)
        return dict(sorted({entry.user_attrs.get("number", entry.number): entry for entry in begun}.items()))

    def _live(self, entry: FrozenTrial) -> optuna.Trial:
        return optuna.Trial(self.study, entry._trial_id)

    def _describe(self, number: int, entry: FrozenTrial) -> Trial:
        status = {TrialState.COMPLETE: "finished", TrialState.FAIL: "failed"}.get(entry.state, "running")
        if status == "running" and number not in self._held and self._hold(number):
            self._held.pop(number).release()
            status = "killed"
        fault = entry.user_attrs.get("fault")
        unfinished = {"error": fault, "given_back": True} if fault else {}
        outcome = entry.user_attrs["outcome"] if entry.state.is_finished() else unfinished
        return Trial(number, entry.user_attrs["values"], self._folder(number), status, **outcome)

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
