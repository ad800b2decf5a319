"""Finding out what a checkpoint has learned if it holds no history, by drawing the data of its config again."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, TPCWarning, in_one_line, warn
from tpc_lightning.results import checkpoints


def data_learned_in(run: dict[str, Any], present: Any, kinds: dict[str, type]) -> Iterator[Any]:
    """The data modules of a run, and of the runs that it started from. `kinds` are the classes that may be made."""
    opened = set()
    while run:
        try:
            yield _drawn_again(run, present, kinds)
            if not (start := run["init_from"]) or start in opened:
                return
            opened.add(start)
            run = checkpoints.history_in(checkpoints.read(start)).get("unlisted_run", {})
        except (InputError, TypeError) as error:
            warn(
                "The checkpoint does not list what it has learned, and not all of that can be read again, so held-out "
                f"data may overlap it. {in_one_line(error)}"
            )
            return


def _drawn_again(run: dict[str, Any], present: Any, kinds: dict[str, type]) -> Any:
    if run["fingerprint"] == present.fingerprint:
        return present
    if (kind := kinds.get(name := run["data"]["class_path"].rpartition(".")[2])) is None:
        raise InputError(f"It needs the class {name}, and a checkpoint never imports code.")
    settings = dict(run["data"].get("init_args", {}))
    if "seed" in settings and settings["seed"] is None:
        settings["seed"] = run["seed"]
    if "download" in settings:
        settings["download"] = False
    for key in ("root", "path"):  # data that has been moved is looked for where the present run reads its own
        places = settings.get(key) or []
        if not all(Path(place).exists() for place in ([places] if isinstance(places, str) else places)):
            settings[key] = getattr(present, key, places)
    with warnings.catch_warnings(action="ignore", category=TPCWarning):  # its own run has given these notes
        data = kind(**settings)
        fingerprint = data.fingerprint
    if run["fingerprint"] not in (None, fingerprint):
        warn("The checkpoint's data has changed since its fit, so held-out data may overlap what it has learned.")
    return data
