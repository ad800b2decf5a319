"""Choosing a ridge, a weight decay or a rate for a recording, by trial fits within the part that is learned."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.errors import DivergenceError, warn, without_cautions
from tpc_lightning.baselines.simple import autoregression, with_intercept
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.forecasting import filled, forecasts, normalized_errors
from tpc_lightning.core.intake import as_batch, with_controls
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.rule_choice import each_rule
from tpc_lightning.core.rules import Adam, Normalized
from tpc_lightning.datamodules import SeriesDataModule
from tpc_lightning.training.data_settings import take_data_settings
from tpc_lightning.training.module import MemoryModule

# The first of each suits a long, clean signal, and later ones fit less of the noise.
_CANDIDATES = {
    "ridge": (1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4),
    "weight_decay": (0.0, 0.3, 1.0, 3.0, 10.0, 30.0),
    "lr": (0.25, 0.05, 0.01, 0.002),
}
# The trials take this many of the last learned frames, and are scored on the last share of those.
_FRAMES, _SCORED = 2000, 0.25
# The first candidate stays if its error is below this share of the linear model's. Otherwise the last one wins that is
# about as good as the best, and the search ends at one that is far worse.
_CLEAN, _AS_GOOD, _FAR_WORSE = 0.5, 1.03, 1.5


def chosen_penalty(
    names: Sequence[str], data: SeriesDataModule, make_module: Callable[..., MemoryModule], epochs: int | None,
    anneals: bool,
) -> dict[str, float]:  # fmt: skip
    """Return the value that forecasts best one step ahead, for whichever of these settings acts on the module.

    Args:
        names: Some of ridge, weight_decay and lr.
        data: The recordings.
        make_module: Makes a blank module with the given settings.
        epochs: Of a fit.
        anneals: Whether a scheduler lowers the rate in a fit. The trials then do so along a cosine.
    """
    module = make_module()
    if (name := next((name for name in names if _acts(name, module)), None)) is None:
        return {}
    trials = _Trials(data, module, epochs if epochs and epochs > 0 else 100, anneals)
    best, *others = _CANDIDATES[name]
    if not (trials.parts and module.memory.standardizes):  # the squared error would misjudge another likelihood
        return {name: best}
    with logged_progress(f"choosing {name}", len(others) + 1) as advance, without_cautions():
        errors = {best: trials.error_of(make_module(**{name: best}))}
        for value in others if errors[best] > _CLEAN * trials.linear_error() else ():
            advance(1)
            errors[value] = trials.error_of(make_module(**{name: value}))
            if errors[value] > _FAR_WORSE * min(errors.values()):
                break
    *_, best = (value for value, error in errors.items() if error <= _AS_GOOD * min(errors.values()))
    if best != _CANDIDATES[name][0]:
        warn(f"model.{name} is {best:g}, which forecast best within the learned part.")
    return {name: best}


def _acts(name: str, module: MemoryModule) -> bool:
    learner, rule = module.learner, module.learner.options.rule
    if name == "ridge":
        return learner.one_shot and "ridge" in learner.settings_in_use()[0] and not learner.memory.sizes_itself
    if learner.one_shot or name in learner.unused_settings or rule is None:
        return False
    return type(rule) is Normalized if name == "lr" else any(isinstance(one, Adam) for one in each_rule(rule))


class _Trials:
    """Trial fits that learn the start of each recording's training part, and are scored on its end.

    Attributes:
        parts: For each recording that is long enough, its frames, its controls, and the first frame that is scored.
    """

    def __init__(self, data: SeriesDataModule, module: MemoryModule, epochs: int, anneals: bool) -> None:
        self._data, self._epochs, self._anneals = data, epochs, anneals
        shortest = 2 * (module.learner.options.warmup + 4)
        clips = [clip for clip in data.clips if len(clip.frames) >= shortest]
        each = max(_FRAMES // max(len(clips), 1), 10 * shortest)
        self.parts = [
            (clip.frames[-each:], None if clip.controls is None else clip.controls[-each:])
            for clip in clips[: max(1, _FRAMES // each)]
        ]

    def error_of(self, module: MemoryModule) -> float:
        memory, learner = module.memory, module.learner
        take_data_settings(memory, self._data, None)
        wholes = [memory.batch_of(*part, self._data.gaps) for part in self.parts]
        starts = [memory.batch_of(*_start_of(*part), self._data.gaps) for part in self.parts]
        memory.fit_scaling(starts, learner.options.rule)
        rate = learner.lr
        try:
            for epoch in range(1 if learner.one_shot else self._epochs):
                learner.start_epoch(epoch)
                if self._anneals and not learner.one_shot:
                    learner.lr = rate * (1 + math.cos(math.pi * epoch / self._epochs)) / 2
                for batch in starts:
                    learner.step(batch)
        except DivergenceError:
            return math.inf
        return self._error(memory, wholes)

    def linear_error(self) -> float:
        """Return the error of the linear autoregression, which a fit reports as its baseline."""
        like = self.parts[0][0].double()
        wholes = [
            with_controls(
                as_batch(frames, tuple(frames.shape[1:]), None, like, True),
                controls,
                0 if controls is None else controls.shape[1],
                False,
            )
            for frames, controls in self.parts
        ]
        linear = autoregression([with_intercept(filled(whole, _scored_from(whole.time))) for whole in wholes])
        return self._error(linear, list(map(with_intercept, wholes)))

    def _error(self, memory: Memory, wholes: list[Batch]) -> float:
        made = [forecasts(memory, whole, _scored_from(whole.time), 1) for whole in wholes]
        truths = [frames[_scored_from(len(frames)) :].flatten(1) for frames, _ in self.parts]
        [error] = normalized_errors(made, truths, self._data.units)
        return error if math.isfinite(error) else math.inf


def _scored_from(frames: int) -> int:
    return round((1 - _SCORED) * frames)


def _start_of(frames: Tensor, controls: Tensor | None) -> tuple[Tensor, Tensor | None]:
    end = _scored_from(len(frames))
    return frames[:end], None if controls is None else controls[:end]
