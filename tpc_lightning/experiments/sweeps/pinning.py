"""A sweep's copies of the shipped configs from when it began, so that a later release cannot change its trials."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from tpc_lightning.base.files import make_folder, write_text
from tpc_lightning.results.migrations import as_shipped_for_format_2
from tpc_lightning.runs.config_files import PINNED_FOLDER, PINNED_VARIABLE, SHIPPED, read_yaml

# A sweep that has no copies gets them from `migrations`. They go in another folder, since their settings do not give
# way to the user's.
_EARLIER_FOLDER = ".earlier-configs"
_SIGNS = ("journal.log", "sweep.json", "wandb_sweep.json", "trial-????/")


def has_sweep(folder: Path) -> bool:
    return any(any(folder.glob(sign)) for sign in _SIGNS)


@contextmanager
def with_own_configs(folder: Path) -> Iterator[None]:
    """Resolve shipped names to the sweep's copies, if it has them, in this block and the processes that it starts."""
    if has_sweep(folder) and not any((folder / name).is_dir() for name in (PINNED_FOLDER, _EARLIER_FOLDER)):
        _write_earlier_configs(folder / _EARLIER_FOLDER)
    own = _EARLIER_FOLDER if (folder / _EARLIER_FOLDER).is_dir() else PINNED_FOLDER
    os.environ[PINNED_VARIABLE] = str(folder.absolute() / own)
    try:
        yield
    finally:
        del os.environ[PINNED_VARIABLE]


def pin_configs(folder: Path) -> None:
    """Copy the shipped configs into a new sweep's folder."""
    if not has_sweep(folder):
        for file in SHIPPED.glob("*.yaml"):
            write_text(make_folder(folder / PINNED_FOLDER) / file.name, file.read_text("utf-8"))


def _write_earlier_configs(target: Path) -> None:
    for file in [*SHIPPED.glob("*.yaml"), SHIPPED / "sweeps" / "contest.yaml"]:
        name = file.relative_to(SHIPPED)
        config = as_shipped_for_format_2(name.with_suffix("").as_posix(), read_yaml(file))
        write_text(target / name, yaml.safe_dump(config, sort_keys=False))
