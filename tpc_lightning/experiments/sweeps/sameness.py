"""Checks that the trials in one folder stay comparable. A grid may gain values, and any sweep a higher run_cap."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import write_json
from tpc_lightning.callbacks.checkpointing import LAST_CHECKPOINT
from tpc_lightning.results.run_files import read_record

from .parameters import identity
from .spec import Sweep
from .trials import Trial, differences, stored_settings

FORMAT_VERSION = 2


@contextmanager
def checking_same_sweep(folder: Path, sweep: Sweep) -> Iterator[None]:
    """Refuse a sweep that differs from the one that the folder records.

    The sweep is put on record only once the block, which opens its trials, has found nothing amiss.
    """
    path = folder / "sweep.json"
    parameters = {p.name: None if sweep.method == "grid" else [p.distribution, p.settings] for p in sweep.parameters}
    own = {
        "method": sweep.method,
        "metric": [sweep.metric, sweep.goal],
        "command": sweep.arguments,
        "parameters": parameters,
    }
    stored = read_record(path, "format_version") or {"format_version": 0, **own}
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer release; upgrade tpc_lightning.")
    for key, value in own.items():
        if stored.get(key) != value:
            raise InputError(
                f"{folder} holds a sweep with another {key}, {stored.get(key)}; repeat that, or choose another --out."
            )
    yield
    if stored["format_version"] != FORMAT_VERSION:
        write_json(path, {"format_version": FORMAT_VERSION, **own})


def check_same_parameters(folder: Path, sweep: Sweep, tried: Iterable[dict[str, Any]]) -> None:
    """Refuse a sweep over other parameters than its trials had. Their own values tell, even if `sweep.json` is lost."""
    for values in tried:
        if set(values) != {parameter.name for parameter in sweep.parameters}:
            raise InputError(f"{folder} holds a sweep over {', '.join(values)}; repeat that, or choose another --out.")


def check_same_base(
    folder: Path,
    trials: list[Trial],
    example: list[dict[str, Any]] | None,
    config_for: Callable[[dict[str, Any]], dict[str, Any]],
) -> None:
    """Refuse a sweep whose config files now give other settings than its trials have had."""
    # One trial speaks for all that read the same files.
    witnesses = {identity({"config": example[0].get("config")}): example} if example else {}
    for trial in trials:
        files = identity({"config": trial.values.get("config")})
        counts = trial.status == "finished" or (trial.status != "failed" and (trial.folder / LAST_CHECKPOINT).exists())
        if files not in witnesses and counts and (config := stored_settings(trial.folder)):
            witnesses[files] = [trial.values, config]
    for values, config in witnesses.values():
        if changed := differences(config, config_for(values)):
            raise InputError(
                f"{folder} holds trials with other settings: {', '.join(changed)}; "
                "put the config back as it was, or choose another --out."
            )
