"""Opening and closing a W&B run: with no prompt, with no endless wait, and never at the cost of the work."""

import os
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import wandb
from wandb.sdk.lib import wbauth

from tpc_lightning.base.errors import InputError, in_one_line, machine_fault, warn
from tpc_lightning.base.files import make_folder

# The longest waits for the server, unless W&B's own variable, such as WANDB_FINISH_TIMEOUT, sets another.
_SECONDS = {"init_timeout": 30.0, "finish_timeout": 20.0}
_advised: set[str] = set()


@dataclass
class WandbSettings:
    """Where a run goes in W&B. What is null comes from W&B's own variables, such as WANDB_PROJECT.

    Args:
        project: By default tpc_lightning.
        entity: A user or a team.
        name: By default the name of the run's folder.
        group: For runs that belong together.
        tags: Labels to filter by.
    """

    project: str | None = None
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: list[str] | None = None

    def falling_back_on(self, others: Mapping[str, Any]) -> "WandbSettings":
        return replace(self, **{key: others[key] for key, own in asdict(self).items() if not own and others.get(key)})


def logged_in() -> bool:
    """Tell whether W&B's client finds credentials. It asks no server."""
    return _missing_login() is None


def tracking_mode() -> Any:
    """Return W&B's mode.

    WANDB_MODE, or `wandb offline`, wins. Otherwise a run is sent live only for a user who is logged in.
    """
    return _mode_and_reason()[0]


def announce_mode() -> None:
    """Print W&B's mode and the reason for it, for a command that opens its runs later."""
    mode, reason = _mode_and_reason()
    print(f"W&B is {mode}{reason}.", file=sys.stderr)


def open_run(
    folder: Path, settings: WandbSettings, config: Mapping[str, Any], run_id: str | None = None, announce: bool = False
) -> wandb.Run:
    defaults = {"project": "tpc_lightning", "name": folder.name}
    options = asdict(settings.falling_back_on({key: os.environ.get(f"WANDB_{key.upper()}") for key in defaults}))
    options |= {key: default for key, default in defaults.items() if not options[key]}
    waits: dict[str, Any] = {key: limit for key, limit in _SECONDS.items() if f"WANDB_{key.upper()}" not in os.environ}

    def start(mode: Any) -> wandb.Run:
        return wandb.init(
            dir=make_folder(folder).absolute(), config=dict(config), id=run_id, mode=mode, **options,
            resume="allow" if run_id else None,
            settings=wandb.Settings(silent=True, console="off", finish_timeout_raises=True, **waits),
        )  # fmt: skip

    mode, reason = _mode_and_reason()
    if mode == "online" and (missing := _missing_login()):
        raise InputError(f"WANDB_MODE is online, but {missing}, or unset WANDB_MODE.")
    try:
        try:
            run = start(mode)
        except (wandb.errors.CommError, TimeoutError) as error:
            run, mode, announce = start("offline"), "offline", False
            cause = in_one_line(error).partition(" Consider ")[0]  # the rest is advice for callers of wandb.init
            warn(f"W&B is offline, because it did not take the run ({cause:.160}); {_to_sync(run)}")
    except (wandb.errors.UsageError, ValueError) as error:
        if machine_fault(error):
            raise
        raise InputError(f"W&B refuses its settings: {in_one_line(error)}") from error
    if announce:
        print(f"W&B is {mode}" + (f": {run.url}" if mode == "online" else f"{reason}."), file=sys.stderr)
    return run


def close_run(run: wandb.Run, exit_code: int = 0) -> None:
    with despite_faults(run):
        run.finish(exit_code)


@contextmanager
def despite_faults(run: wandb.Run) -> Iterator[None]:
    """Turn a W&B failure in this block into a warning, since what W&B gets is only a copy of the run's folder."""
    advice = _to_sync(run)
    try:
        yield
    except Exception as error:  # the client and its service fail in many ways
        if advice not in _advised and not machine_fault(error):  # the next file of our own reports such a fault
            _advised.add(advice)
            warn(f"W&B may not have got all of this run ({in_one_line(error):.100}); {advice}")


def _to_sync(run: wandb.Run) -> str:
    return f"to upload it later: wandb sync {shlex.quote(str(Path(run.dir).parent))}"


def _mode_and_reason() -> tuple[Any, str]:
    if chosen := os.environ.get("WANDB_MODE"):
        return chosen, ", as WANDB_MODE says"
    if (chosen := wandb.setup().settings.mode) != "online":
        return chosen, ", as its settings say; `wandb online` changes that"
    missing = _missing_login()
    return ("offline", f", because {missing} to watch runs live") if missing else ("online", "")


def _missing_login() -> str | None:
    # `wandb.login` would answer too, but it rewrites the user's settings file.
    host = wandb.setup().settings.base_url
    try:
        found = wbauth.authenticate_session(host=host, source="tpc_lightning", prompt=False, update_session=False)
    except wandb.errors.AuthenticationError as error:
        return f"your credentials are not valid ({in_one_line(error).rstrip('.')}); run `wandb login --relogin`"
    return None if found else "you are not logged in; run `wandb login`"
