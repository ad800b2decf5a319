"""Finding out what a checkpoint has learned if it holds no history, by drawing the data of its config again."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from tpc_lightning.base.errors import InputError, TPCWarning
from tpc_lightning.results import checkpoints


def data_learned_in(run: dict[str, Any], present: Any, kinds: dict[str, type]) -> tuple[list[Any], bool]:
    """The data modules of a run and of those that it started from, and whether they are all, and unchanged.

    `kinds` are the classes that may be made.
    """
    found, opened, is_unchanged = [], set(), True
    with suppress(InputError, TypeError):  # files, or a class, that are no longer there
        while run:
            found.append(data := _drawn_again(run, present, kinds))
            is_unchanged &= run["fingerprint"] in (None, data.fingerprint)
            if not (start := run["init_from"]) or start in opened:
                return found, is_unchanged
            opened.add(start)
            run = checkpoints.history_in(checkpoints.read(start)).get("unlisted_run", {})
    return found, False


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
        data.fingerprint  # noqa: B018  (it reads the data)
    return data
