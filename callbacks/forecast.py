"""How well a memory forecasts the held-out parts of a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.errors import warn
from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.baselines.simple import autoregression, with_intercept
from tpc_lightning.baselines.spike_counts import CountModels, Rates, bits_per_spike
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.clipping import clipping_cautions
from tpc_lightning.core.forecasting import copies, filled, forecasts, lead_in_start, normalized_errors, varies
from tpc_lightning.core.learner import learning_mode
from tpc_lightning.core.memory import Memory
from tpc_lightning.layers.likelihoods import Poisson
from tpc_lightning.plots.sheets import column_labels
from tpc_lightning.plots.writing import Drawing, write_image
from tpc_lightning.reading.timeline import Timeline
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .pictures import log_picture

#: For each prefix of the metrics, the name of the files and that of the recording's part.
PARTS = {"heldout": ("forecast-heldout", "validation"), "forecast": ("forecast", "held-out")}
#: Each method's part in its metrics' names, and its label.
METHODS = {"": "forecast", "copy_": "copying the last frame", "linear_": "linear autoregression"}
#: The same for the models of spike counts.
COUNT_MODELS = {"": "forecast", "_mean": "the mean rate", "_linear": "linear Poisson model", "_gru": "GRU"}
_FRAMES_DRAWN, _HORIZONS_DRAWN = 300, 4


@dataclass
class _Scored:
    """A part's errors by method and horizon, and the start, truth and forecasts of its first recording."""

    start: int
    truth: Tensor
    is_normalized: bool
    timeline: Timeline | None
    errors: dict[str, list[float]] = field(default_factory=dict)
    forecasts: Tensor = field(default_factory=lambda: torch.zeros(0))
    bits: dict[str, float] = field(default_factory=dict)


class Forecast(RunCallback):
    """Scores a recording's forecasts beside two baselines, and at the end writes `forecast.csv` and `forecast.png`.

    A test gives `forecast/nmse_H`, on the recording's end. A validation gives `heldout/nmse_H` if a part is held out
    for it, and else scores the end too. It does nothing unless the data module is a `SeriesDataModule`.
    Under the likelihood poisson it also gives `bits_per_spike` of the next frame, beside three models of counts.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        super().__init__(folder)
        self._scored: dict[str, _Scored] = {}
        self._count_models: tuple[Tensor, dict[str, Rates]] | None = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._scored, self._count_models = {}, None

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if hasattr(data := _data_of(trainer), "stretches") and not trainer.sanity_checking:
            self._score(data, module, data.validated_split)

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if hasattr(data := _data_of(trainer), "stretches"):
            self._score(data, module, "unseen")

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        for prefix, scored in self._scored.items():
            name, part = PARTS[prefix]
            rows = ([ahead, *errors] for ahead, errors in enumerate(zip(*scored.errors.values(), strict=True), 1))
            write_csv(self.folder(trainer) / f"{name}.csv", ["steps_ahead", "nmse", "nmse_copy", "nmse_linear"], rows)
            write_image(
                path := self.folder(trainer) / f"{name}.png", _draw(scored, part, _data_of(trainer), module.memory)
            )
            log_picture(trainer, f"{prefix}/picture", path)

    def _score(self, data: Any, module: MemoryModule, split: str) -> None:
        memory, horizon, prefix = module.memory, data.horizons[-1], "heldout" if split == "heldout" else "forecast"
        stretches, recordings = data.stretches(split), list[tuple[Batch, int]]()
        for clip, start in stretches:
            skipped = lead_in_start(start) if split == "heldout" else 0
            controls = None if clip.controls is None else clip.controls[skipped:]
            recordings.append((memory.batch_of(clip.frames[skipped:], controls, data.gaps), start - skipped))
        memory.check_data(whole for whole, _ in recordings)
        truths = [whole.sequences()[0][start:].flatten(1) for whole, start in recordings]
        check_memory(
            "The forecasts", 3 * horizon * sum(one.nbytes for one in truths), "lower data.holdout or data.horizons"
        )
        units = data.units
        if prefix not in self._scored:
            (first, start), drawn = stretches[0], truths[0][:_FRAMES_DRAWN].cpu()
            scored = self._scored[prefix] = _Scored(start, drawn, varies(truths), first.timeline)
            baselines = _baseline_forecasts(data, memory, recordings, horizon)
            scored.errors = {"": []} | {name: normalized_errors(own, truths, units) for name, own in baselines}
            for note in dict.fromkeys(note for one in recordings for note in clipping_cautions(memory, *one)):
                warn(note)
            if not scored.is_normalized:
                warn(
                    f"The {PARTS[prefix][1]} part is constant, so it has no variance to divide by; {prefix}/nmse_* are "
                    "plain mean squared errors, in the data's units."
                )
        progress = None if module.learner.ranks.rank == 0 else False
        scored, made = self._scored[prefix], [forecasts(memory, *one, horizon, progress) for one in recordings]
        scored.errors[""] = normalized_errors(made, truths, units)
        scored.forecasts = made[0].reshape(-1, *made[0].shape[-3:])[0, :_FRAMES_DRAWN].cpu()
        scores = {f"{prefix}/nmse_{name}{h}": own[h - 1] for name, own in scored.errors.items() for h in data.horizons}
        if isinstance(memory.likelihood, Poisson):
            self._score_counts(scored, data, memory, recordings, made)
            scores |= {f"{prefix}/bits_per_spike{name}": bits for name, bits in scored.bits.items()}
        module.scores.update(scores)
        module.log_dict(scores, sync_dist=True)

    def _score_counts(
        self, scored: _Scored, data: Any, memory: Memory, recordings: list[tuple[Batch, int]], made: list[Tensor]
    ) -> None:
        if self._count_models is None:
            with learning_mode():
                models = CountModels(_learned_parts(data, memory))
                self._count_models = (
                    models.mean,
                    {"_mean": models.mean_rate(), "_linear": models.linear(), "_gru": models.gru()},
                )
        mean, baselines = self._count_models
        counts = torch.cat([whole.sequences()[0][start:].flatten(1) for whole, start in recordings])
        if not counts.cpu()[:, mean > 0].nansum():
            warn("No neuron fires both in the learned and in the held-out part, so there are no bits per spike.")
            return
        scored.bits[""] = bits_per_spike(torch.cat([one[..., 0, :] for one in made], -2), counts, mean)
        for name, rates in baselines.items():
            if name not in scored.bits:
                expected = torch.cat([_rates_from(rates, _alone(whole), start) for whole, start in recordings])
                scored.bits[name] = bits_per_spike(expected, counts, mean)


def _rates_from(rates: Rates, recording: Batch, start: int) -> Tensor:
    """Return a baseline's rates from the frame `start` on."""
    skipped = lead_in_start(start)
    return rates(recording.after(skipped))[start - skipped :]


def _learned_parts(data: Any, memory: Memory) -> list[Batch]:
    return [_alone(memory.batch_of(clip.frames, clip.controls, data.gaps)) for clip in data.clips]


def _data_of(trainer: pl.Trainer) -> Any:
    return getattr(trainer, "datamodule", None)


def _baseline_forecasts(
    data: Any, memory: Memory, recordings: list[tuple[Batch, int]], horizon: int
) -> Iterator[tuple[str, list[Tensor]]]:
    """Yield each baseline's forecasts, one at a time, as each takes many times the data's memory.

    The linear model learns what the memory did.
    """
    linear = autoregression([with_intercept(filled(one, one.time)) for one in _learned_parts(data, memory)])
    yield "copy_", [copies(_alone(whole), start, horizon) for whole, start in recordings]
    yield "linear_", [forecasts(linear, with_intercept(_alone(whole)), start, horizon) for whole, start in recordings]


def _draw(scored: _Scored, part: str, data: Any, memory: Memory) -> Drawing:
    """Draw the forecast errors, and the forecasts of the channel that varies most."""
    from tpc_lightning.plots.lines import draw_forecast  # matplotlib is slow to import

    truth, columns = scored.truth, column_labels(memory.preprocessing)
    channel = int(((truth - truth.nanmean(0)) / data.units).square().nansum(0).argmax())
    ahead = {
        h: torch.cat([torch.full((h - 1,), torch.nan), scored.forecasts[:, h - 1, channel]])[: len(truth)]
        for h in data.horizons[:_HORIZONS_DRAWN]
    }
    label = columns[channel] if columns else f"column {channel}"
    curves = {METHODS[name]: values for name, values in scored.errors.items()}
    timeline = scored.timeline
    return draw_forecast(curves, scored.start, truth[:, channel], ahead, label, part, scored.is_normalized, timeline)


def _alone(batch: Batch) -> Batch:
    """Drop an ensemble's axis from a batch, keeping the first member."""
    if batch.frames.ndim == 3:
        return batch
    known, controls = None if batch.known is None else batch.known[0], batch.controls and _alone(batch.controls)
    return Batch(batch.frames[0], batch.lengths, batch.frame_shape, controls=controls, known=known)
