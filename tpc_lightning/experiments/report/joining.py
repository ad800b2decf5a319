"""Joining what `validate`, `test` and `predict` have measured to the fit whose checkpoint they read."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from tpc_lightning.base.errors import warn
from tpc_lightning.runs.launch import LAUNCH_KEYS
from tpc_lightning.training.metric_names import PROGRESS

from .finding import Run, is_seed

# These choose what is tested, so a fit's own metrics hold beside a test with other values of them.
_OF_THE_TEST = {"data.test_path", "data.test_sequences", "data.test_on", "data.upright"}


def joined(runs: Sequence[Run]) -> list[Run]:
    """Merge runs into one for each fit and each way it was evaluated, so that no fit counts twice among its seeds."""
    fits = [run for run in runs if not run.evaluation]
    by_fit: dict[Any, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in (run for run in runs if run.evaluation and run.metrics):
        fit = _fit_of(run, fits)
        settings = run.settings if fit is None else fit.settings | _changes(run, fit)
        by_fit[fit.folder if fit else _origin(run)][_text(settings, seeds=False)].append(
            replace(run, settings=settings)
        )
    results = []
    for fit in fits:
        variants = [part for variant in by_fit.pop(fit.folder, {}).values() for part in _by_weights(variant, fit)]
        own = [variant for variant in variants if _agree(variant[0], fit, _OF_THE_TEST)]
        results += [_merged(variant, fit) for variant in own] or [fit]
        results += [_merged(variant, None) for variant in variants if variant not in own]
    return results + [_merged(variant, None) for variants in by_fit.values() for variant in variants.values()]


def _fit_of(run: Run, fits: Sequence[Run]) -> Run | None:
    """Find the fit whose folder holds an evaluation's checkpoint.

    If that is elsewhere or not recorded, find the fit that has its settings.
    """
    home = run.evaluation and run.evaluation.fit_folder
    if not (found := [fit for fit in fits if home and fit.folder.resolve() == home.resolve()]):
        ignored = {*_OF_THE_TEST, *LAUNCH_KEYS, *(run.evaluation.changed if run.evaluation else ())}
        found = [fit for fit in fits if _agree(run, fit, ignored)]
    # One whose weights have learned on since is another run.
    epoch = (run.metrics or {}).get("epoch")
    return next((fit for fit in found if _has_weights_of(fit, epoch)), None)


def _has_weights_of(fit: Run, epoch: Any) -> bool:
    kept = fit.metrics or {}
    keeps_unnamed_best = "best/epoch" not in kept and (fit.folder / "checkpoints" / "best.ckpt").is_file()
    return bool(kept) and (epoch in (kept["epoch"], kept.get("best/epoch")) or keeps_unnamed_best)


def _changes(run: Run, fit: Run) -> dict[str, Any]:
    """Return the settings that an evaluation changed from its checkpoint's. Another seed only picks other sequences."""
    names = {*_OF_THE_TEST, *(run.evaluation.changed if run.evaluation else ())}
    return {name: value for name, value in run.settings.items() if name in names and not is_seed(name)}


def _origin(run: Run) -> str:
    """Return a key that identifies an evaluation's checkpoint, where its fit is not in the report."""
    home = run.evaluation and run.evaluation.fit_folder
    return str(home) if home else _text(run.settings, seeds=True)


def _text(settings: dict[str, Any], seeds: bool) -> str:
    return json.dumps(
        {name: value for name, value in settings.items() if seeds or not is_seed(name)}, default=str, sort_keys=True
    )


def _agree(run: Run, fit: Run, ignored: Collection[str]) -> bool:
    return all(fit.settings.get(name, value) == value for name, value in run.settings.items() if name not in ignored)


def _tested_epoch(run: Run) -> Any:
    """Return the epoch of the weights that a run has tested, or None if it has tested none."""
    metrics = run.metrics or {}
    return metrics.get("best/epoch", metrics["epoch"]) if any(name.startswith("test/") for name in metrics) else None


def _by_weights(evaluations: list[Run], fit: Run) -> list[list[Run]]:
    """Set apart the tests of a fit's last weights, where both its best and its last weights were tested."""
    last, tested = (fit.metrics or {})["epoch"], {_tested_epoch(run) for run in [fit, *evaluations]} - {None}
    apart = [run for run in evaluations if _tested_epoch(run) == last and len(tested) > 1]
    labelled = [replace(run, settings=run.settings | {"ckpt_path": "last.ckpt"}) for run in apart]
    return list(filter(None, [[run for run in evaluations if run not in apart], labelled]))


def _merged(evaluations: list[Run], fit: Run | None) -> Run:
    """Merge evaluations and their fit into one run. The fit's own values win, and then the latest evaluation's."""
    evaluations = sorted(evaluations, key=lambda run: (run.evaluation and run.evaluation.ended, run.folder.name))
    metrics, own = dict[str, Any](), (fit and fit.metrics) or {}
    for run in evaluations:
        new = {name: value for name, value in (run.metrics or {}).items() if name not in own}
        if any(metrics.get(name, value) != value for name, value in new.items() if name not in PROGRESS):
            warn(f"One fit was evaluated twice with other results, and the later counts: {run.folder}.")
        metrics |= new
        if "best/epoch" in own and (epoch := _tested_epoch(run)) is not None:
            metrics["test/epoch"] = epoch
    return replace(fit or evaluations[-1], settings=evaluations[-1].settings, metrics=own | metrics, evaluation=None)
