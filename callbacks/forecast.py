"""How well a memory forecasts the held-out end of a recording."""

from typing import Any, NamedTuple

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.media.sheets import column_labels
from tpc_lightning.media.writing import write_image
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.forecasting import copies, filled, forecasts, normalized_errors
from tpc_lightning.memory.models.baselines import autoregression, with_intercept
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .tracking import log_picture

FORECAST_PICTURE = "forecast.png"
#: Each method's part in its metrics' names, and its label.
METHODS = {"": "forecast", "copy_": "copying the last frame", "linear_": "linear autoregression"}
_FRAMES_DRAWN, _HORIZONS_DRAWN = 300, 4


class _Recording(NamedTuple):
    whole: Batch
    start: int  # of its held-out end


class Forecast(RunCallback):
    """At each validation, `forecast/nmse_H` beside two baselines; at the end, `forecast.csv` and `forecast.png`.

    It does nothing unless the data module holds out the end of its recordings, as `SeriesDataModule` does.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        super().__init__(folder)
        self._errors: dict[str, list[float]] = {}
        self._first = torch.zeros(0)

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._errors = {}

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        data: Any = getattr(trainer, "datamodule", None)
        if trainer.sanity_checking or not hasattr(data, "holdout"):
            return
        memory, horizon = module.memory, data.horizons[-1]
        recordings = [
            _Recording(memory.batch_of(whole.frames, whole.controls, data.gaps), len(stored))
            for whole, stored in zip(data.recordings, data.stored, strict=True)
        ]
        truths = [whole.sequences()[0][start:].flatten(1) for whole, start in recordings]
        check_memory(
            "The forecasts", 3 * horizon * sum(one.nbytes for one in truths), "lower data.holdout or data.horizons"
        )
        units = _units(data, memory)

        def errors(made: list[Tensor]) -> list[float]:
            return normalized_errors(made, truths, units)

        made = [forecasts(memory, *one, horizon) for one in recordings]
        self._errors[""], self._first = errors(made), made[0].reshape(-1, *made[0].shape[-3:])[0].cpu()
        if "linear_" not in self._errors:
            plain = [_Recording(with_intercept(_alone(whole)), start) for whole, start in recordings]
            linear = autoregression([with_intercept(filled(_alone(whole), start)) for whole, start in recordings])
            self._errors["copy_"] = errors([copies(*one, horizon) for one in plain])
            self._errors["linear_"] = errors([forecasts(linear, *one, horizon) for one in plain])
        scores = {
            f"forecast/nmse_{name}{h}": values[h - 1] for name, values in self._errors.items() for h in data.horizons
        }
        module.scores.update(scores)
        module.log_dict(scores, sync_dist=True)

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        if not self._errors:
            return
        from tpc_lightning.media.plots import draw_forecast  # matplotlib is slow to import

        data: Any = getattr(trainer, "datamodule", None)
        rows = ([ahead, *errors] for ahead, errors in enumerate(zip(*self._errors.values(), strict=True), 1))
        write_csv(self.folder(trainer) / "forecast.csv", ["steps_ahead", "nmse", "nmse_copy", "nmse_linear"], rows)
        start, columns = len(data.stored[0]), column_labels(module.memory.preprocessing)
        truth = data.recordings[0].frames[start : start + _FRAMES_DRAWN].flatten(1)
        channel = int(((truth - truth.nanmean(0)) / _units(data, module.memory)).square().nansum(0).argmax())
        ahead = {
            h: torch.cat([torch.full((h - 1,), torch.nan), self._first[:, h - 1, channel]])[: len(truth)]
            for h in data.horizons[:_HORIZONS_DRAWN]
        }
        label = columns[channel] if columns else f"column {channel}"
        curves = {METHODS[name]: values for name, values in self._errors.items()}
        write_image(
            path := self.folder(trainer) / FORECAST_PICTURE,
            draw_forecast(curves, start, truth[:, channel], ahead, label),
        )
        log_picture(trainer, "forecast/picture", path)


def _units(data: Any, memory: Memory) -> Tensor:
    """Each channel's deviation in the part that is learned."""
    deviation = statistics[1].flatten() if (statistics := data.statistics) else torch.ones(memory.pixels)
    return deviation.where(deviation > 0, 1)


def _alone(batch: Batch) -> Batch:
    """Without an ensemble's axis."""
    if batch.frames.ndim == 3:
        return batch
    known, controls = None if batch.known is None else batch.known[0], batch.controls and _alone(batch.controls)
    return Batch(batch.frames[0], batch.lengths, batch.frame_shape, controls=controls, known=known)
