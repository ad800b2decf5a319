"""Finding the `best.ckpt` that a resumed run relies on."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.files import freeze
from tpc_lightning.results import checkpoints
from tpc_lightning.training.progress import Best


def has_best_file(path: Path, best: Best, trainer: pl.Trainer) -> bool:
    """Tell whether a resumed run has its `best.ckpt` at `path`. In the run's own folder, a lost one is an error."""
    resumed = Path(trainer.ckpt_path or "")
    if best.score is None or trainer.strategy.broadcast(trainer.is_global_zero and _finds(path, resumed, best)):
        return True
    if trainer.strategy.broadcast(resumed.resolve().parent == path.resolve().parent):
        raise InputError(
            f"{path} is {'damaged' if path.exists() else 'missing'}, but held the weights of epoch {best.epoch}; "
            "put it back, or add --checkpoint.restart_best true to choose among the epochs that are left."
        )
    if trainer.is_global_zero:
        warn(f"There is no best.ckpt beside {resumed}, so this run chooses the best among its own epochs.")
    return False


def _finds(path: Path, resumed: Path, best: Best) -> bool:
    """Tell whether `best.ckpt` is intact, or could be copied from the resumed checkpoint or the file beside that."""
    if _contents_of(path):
        return True
    for source in (one for one in (resumed, resumed.parent / path.name) if _holds_best(one, best)):
        freeze(source, path)
        return True
    return False


def _contents_of(path: Path) -> dict[str, Any] | None:
    """Read a checkpoint, or return None if it is missing or damaged."""
    try:
        return checkpoints.read(path)
    except InputError:
        return None


def _holds_best(path: Path, best: Best) -> bool:
    """Tell whether a checkpoint has the very weights that set this score."""
    contents = _contents_of(path)
    own = contents and Best.from_checkpoint(contents)
    is_unchanged = contents and own and own.checks_since == 0 and own.checked_step in (-1, contents["global_step"])
    return bool(is_unchanged and own and (own.score, own.epoch) == (best.score, best.epoch))
