"""Finding out whether anything in a run monitors offline recall, which a prediction task otherwise skips."""

import lightning.pytorch as pl
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .internals import callbacks_of
from .metric_names import USUAL_METRIC, needs_offline_recall


def asks_for_offline_recall(trainer: pl.Trainer) -> bool:
    """Tell whether a callback or a scheduler monitors an offline metric. A callback of the user's own might."""
    callbacks = callbacks_of(trainer)
    if any(not type(one).__module__.startswith(("tpc_lightning.", "lightning.")) for one in callbacks):
        return True
    names = [getattr(one, "watched", None) or getattr(one, "monitor", None) for one in callbacks]
    best = next(filter(None, (getattr(one, "watched", None) for one in callbacks)), USUAL_METRIC)
    schedulers = (config.scheduler for config in trainer.lr_scheduler_configs)
    names += [getattr(one, "monitor", None) or best for one in schedulers if isinstance(one, ReduceLROnPlateau)]
    return any(needs_offline_recall(name) for name in names if isinstance(name, str))
