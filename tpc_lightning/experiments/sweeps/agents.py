"""Running a sweep through W&B's service: register it, and start an agent for each worker."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import wandb

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.files import make_folder, write_json
from tpc_lightning.callbacks.wandb_session import logged_in
from tpc_lightning.experiments.workers import StopFile, passing_on_signals, worker_environment
from tpc_lightning.results.run_files import read_metrics, read_record
from tpc_lightning.runs.failures import ERROR_FILE
from tpc_lightning.training.metric_names import needs_offline_recall

from .spec import Sweep
from .trials import Trial, stored_config, values_in

# In a sweep with no end, an agent gives up once this many of its trials, and most of them, have failed.
_MOST_FAILURES = 20


def check_online() -> None:
    if not logged_in() or os.environ.get("WANDB_MODE", "online") != "online":
        raise InputError(
            "--wandb needs W&B online; run `wandb login` and unset WANDB_MODE, or leave --wandb out to sweep locally."
        )


def run_agents(
    sweep: Sweep, folder: Path, workers: int, extra: Sequence[str], predicts: bool
) -> tuple[list[Trial], int]:
    """Run W&B's agents. Returns the trials whose run folders lie in `folder`, and the signal that stopped them or 0.

    `predicts` is that setting of the trials' config.
    """
    stored, stop = _register(sweep, make_folder(folder).absolute(), extra, predicts), StopFile(folder)
    # An agent starts whichever `python` comes first on the path.
    shared = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
        "WANDB_RUN_GROUP": sweep.file.get("name") or folder.name,
        "WANDB_AGENT_DISABLE_FLAPPING": "true",
        "WANDB_AGENT_MAX_INITIAL_FAILURES": str(sweep.total + 1 if sweep.total else _MOST_FAILURES),
    }
    # An agent that shared this process's W&B service could not close the run of a trial that was killed.
    shared = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"} | shared
    scope = [f"--{key}={stored[key]}" for key in ("entity", "project") if stored[key]]
    command = [sys.executable, "-m", "wandb", "agent", "--forward-signals", *scope, stored["id"]]
    # Through a pipe of ours, or a closed one of the user's would end the agent.
    piped: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    agents = [
        subprocess.Popen(command, env=shared | stop.variable | worker_environment(index, workers), **piped)
        for index in range(workers)
    ]
    relays = [threading.Thread(target=_relay, args=(agent.stdout,), daemon=True) for agent in agents]

    def stop_agents() -> None:
        stop.send()  # on Windows, an agent dies without a word to its trial
        for agent in agents:
            agent.terminate()

    with passing_on_signals(stop_agents) as signals:
        for relay in relays:
            relay.start()
        for agent, relay in zip(agents, relays, strict=True):
            while relay.is_alive():  # until the agent's trial has ended too
                relay.join(0.2)
            agent.wait()
    stop.withdraw()
    folders = sorted({path.parent for name in ("config.yaml", ERROR_FILE) for path in folder.glob(f"*/{name}")})
    return [_trial(sweep, number, one) for number, one in enumerate(folders)], signals[0] if signals else 0


def _relay(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, end="", file=sys.stderr, flush=True)


def _register(sweep: Sweep, folder: Path, extra: Sequence[str], predicts: bool) -> dict[str, Any]:
    """Register the sweep with W&B. A second call, from any machine, joins the sweep that the folder names."""
    path, asked = folder / "wandb_sweep.json", json.loads(json.dumps(sweep.file | {"arguments": list(extra)}))
    if (stored := read_record(path, "id")) is None:
        scope = {key: sweep.file.get(key) or os.environ.get(f"WANDB_{key.upper()}") for key in ("entity", "project")}
        scope["project"] = scope["project"] or "tpc_lightning"
        command = [*sweep.file["command"], *extra, f"--trainer.default_root_dir={folder}", "--trainer.devices=1"]
        command += ["--model.predicts=false"] * (predicts and needs_offline_recall(sweep.metric))
        command += ["--config", "${args_json}"]  # again, so that a trial's values win over the added arguments
        try:
            stored = {"id": wandb.sweep(sweep.file | {"command": command}, scope["entity"], scope["project"]), **scope}
        except wandb.errors.Error as error:
            raise InputError(f"W&B did not register the sweep: {error}; leave --wandb out to sweep locally.") from error
        write_json(path, stored := stored | {"registered": asked})
    registered = stored.get("registered", asked)
    if changed := [key for key in registered | asked if registered.get(key) != asked.get(key)]:
        raise InputError(
            f"W&B cannot change a sweep that has started, and that of {folder} differs in its {changed[0]}, "
            f"{registered.get(changed[0])}; repeat that, or choose another --out."
        )
    return stored


def _trial(sweep: Sweep, number: int, folder: Path) -> Trial:
    values = dict.fromkeys(p.name for p in sweep.parameters) | values_in(stored_config(folder) or {}, sweep)
    if metrics := read_metrics(folder):
        return Trial(number, values, folder, "finished", metrics=metrics)
    if (log := folder / ERROR_FILE).is_file():
        return Trial(number, values, folder, "failed", log.read_text("utf-8", "replace").partition("\n")[0])
    return Trial(number, values, folder, "killed")
