"""Running a sweep through W&B's service: register it, and start an agent for each worker."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import wandb

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import make_folder, write_json
from tpc_lightning.callbacks.tracking import logged_in
from tpc_lightning.experiments.workers import passing_on_signals, worker_environment
from tpc_lightning.runs.config_files import dotted, read_yaml

from .ledger import Trial
from .spec import Sweep


def run_agents(sweep: Sweep, folder: Path, workers: int, extra: Sequence[str]) -> tuple[list[Trial], int]:
    """The trials whose run folders lie in `folder`, and the signal that stopped the agents or 0."""
    if not logged_in() or os.environ.get("WANDB_MODE", "online") != "online":
        raise InputError(
            "--wandb needs W&B online; run `wandb login` and unset WANDB_MODE, or leave --wandb out to sweep locally."
        )
    stored = _register(sweep, make_folder(folder).absolute(), extra)
    # An agent starts whichever `python` comes first on the path.
    shared = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
        "WANDB_RUN_GROUP": sweep.file.get("name") or folder.name,
    }
    scope = [f"--{key}={stored[key]}" for key in ("entity", "project") if stored[key]]
    command = [sys.executable, "-m", "wandb", "agent", "--forward-signals", *scope, stored["id"]]
    agents = [
        subprocess.Popen(command, env=os.environ | shared | worker_environment(index, workers))
        for index in range(workers)
    ]

    def stop_agents() -> None:
        for agent in agents:
            agent.terminate()

    with passing_on_signals(stop_agents) as signals:
        for agent in agents:
            agent.wait()
    return [
        _trial(sweep, number, path.parent) for number, path in enumerate(sorted(folder.glob("*/config.yaml")))
    ], signals[0] if signals else 0


def _register(sweep: Sweep, folder: Path, extra: Sequence[str]) -> dict[str, Any]:
    """A second call, from any machine, joins the sweep that the folder names."""
    path = folder / "wandb_sweep.json"
    if not path.exists():
        scope = {key: sweep.file.get(key) or os.environ.get(f"WANDB_{key.upper()}") for key in ("entity", "project")}
        scope["project"] = scope["project"] or "tpc_lightning"
        command = [*sweep.file["command"], *extra, f"--trainer.default_root_dir={folder}", "--trainer.devices=1"]
        command += ["--config", "${args_json}"]  # again, so that a trial's values win over the added arguments
        try:
            write_json(
                path,
                {
                    "id": wandb.sweep(sweep.file | {"command": command}, scope["entity"], scope["project"]),
                    **scope,
                },
            )
        except wandb.errors.Error as error:
            raise InputError(f"W&B did not register the sweep: {error}; leave --wandb out to sweep locally.") from error
    stored: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    return stored


def _trial(sweep: Sweep, number: int, folder: Path) -> Trial:
    config = {key.replace(".init_args", ""): value for key, value in dotted(read_yaml(folder / "config.yaml")).items()}
    names = {parameter.name: parameter.name.replace(".init_args", "") for parameter in sweep.parameters}
    values = {name: config.get(key, config.get(f"{key}.class_path")) for name, key in names.items()}
    if not (folder / "metrics.json").is_file():
        return Trial(number, values, folder, "failed", "It left no metrics; its W&B run has the log.")
    return Trial(
        number,
        values,
        folder,
        "finished",
        metrics=json.loads((folder / "metrics.json").read_text(encoding="utf-8")),
    )
