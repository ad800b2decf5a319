"""The recall error at each position in a sequence."""

import math
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.files import AnyPath, write_csv
from tpc_lightning.core.recalling import MODES
from tpc_lightning.plots.writing import write_image
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled, recalls_in
from tpc_lightning.training.strategy import gather_objects

from .base import SetCallback
from .pictures import log_picture
from .tracking import active_run
from .wandb_session import despite_faults

_MOST_POINTS = 1000
_BASELINES = {"copy": "copying", "hold": "holding the cue", "mean": "the learned mean"}


class RecallError(SetCallback):
    """Writes the MSE by position to `mse_by_position.csv` at each validation, and plots it at the end, also in W&B.

    With several loaders, it is the mean over the sequences of all.
    """

    def __init__(self, folder: AnyPath | None = None, *, split: str | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            split: heldout for the validation set, or test for a test that ends a fit. The files' names then end in it.
        """
        super().__init__(folder, split)
        self._sums: list[Tensor] = []
        self._errors: dict[str, Tensor] = {}
        self._baselines: dict[str, float] = {}

    def on_set_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        self._sums = [] if first else self._sums
        for truth, *recalls in zip(recalled["truth"], *recalls_in(recalled).values(), strict=True):
            cue = recalled["cue_frames"]
            gaps = truth[cue:].flatten(1).isnan()
            known = gaps.shape[1] - gaps.sum(1)
            squares = [(frames[cue:] - truth[cue:]).flatten(1).square_().masked_fill_(gaps, 0) for frames in recalls]
            errors = [one.sum(1) / known.clamp_min(1) for one in squares]
            self._sums.append(torch.stack([*errors, (known > 0).to(errors[0])], 1).cpu().double())

    def on_set_end(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        shares, self._sums = [one for share in gather_objects(trainer, _total(self._sums)) for one in share], []
        if trainer.is_global_zero and any(map(len, shares)):
            *sums, count = _total(shares)[0].T
            self._errors = {mode: total / count for mode, total in zip(MODES, sums, strict=False)}
            self._baselines = {name: module.score(f"{self.prefix}/mse_{name}") for name in _BASELINES}
            columns = (map(float, errors.numpy()) for errors in self._errors.values())
            rows = zip(range(1, len(count) + 1), *columns, strict=True)
            write_csv(
                self.folder(trainer) / f"{self.named('mse_by_position', '-')}.csv", ["position", *self._errors], rows
            )

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        if not self._errors:
            return
        from tpc_lightning.plots.lines import Panel, draw_panels, rounding_floor  # matplotlib is slow to import

        errors, self._errors = self._errors, {}
        path = self.folder(trainer) / f"{self.named('mse_by_position', '-')}.png"
        floor = rounding_floor(self._baselines["copy"], module.memory.dtype)
        lines = {mode: _points(y, _outline(y)) for mode, y in errors.items()}
        positions = lines["online"][0]
        known = {name: error for name, error in self._baselines.items() if not math.isnan(error)}
        lines |= {
            f"{_BASELINES[name]}, on average": (positions, [error] * len(positions)) for name, error in known.items()
        }
        write_image(path, draw_panels([Panel(lines, "position after the cue", "MSE", floor)]))
        log_picture(trainer, f"recall/{(group := self.named('mse_by_position', '_'))}", path)
        if run := active_run(trainer):
            curves = _thinned(errors)
            with despite_faults(run):
                run.summary.update({f"{group}/{name}": values for name, values in curves.items()})


def _thinned(errors: dict[str, Tensor]) -> dict[str, list[Any]]:
    """Thin long curves to each chunk's position with the largest online error, so that no spike is lost."""
    kept = _peaks(errors["online"].nan_to_num(0))
    return {"position": (kept + 1).tolist()} | {mode: values[kept].tolist() for mode, values in errors.items()}


def _outline(errors: Tensor) -> Tensor:
    """Return the positions of each chunk's largest and smallest error, which fill the same pixels as all would."""
    return torch.cat([_peaks(sign * errors.nan_to_num(-sign * math.inf)) for sign in (1, -1)]).unique()


def _peaks(values: Tensor) -> Tensor:
    stretches = torch.arange(len(values)).tensor_split(min(len(values), _MOST_POINTS))
    return torch.stack([stretch[values[stretch].argmax()] for stretch in stretches])


def _points(errors: Tensor, places: Tensor) -> tuple[list[int], list[float]]:
    return (places + 1).tolist(), errors[places].tolist()


def _total(sums: list[Tensor]) -> list[Tensor]:
    """Add (positions, columns) tensors of any lengths. An empty list stays empty."""
    return [torch.nn.utils.rnn.pad_sequence(sums).sum(1)] if len(sums) > 1 else sums
