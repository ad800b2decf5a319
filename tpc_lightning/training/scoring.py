"""Recalling batches online and offline, a share on each rank, and summing their metrics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.cues import last_observed
from tpc_lightning.memory.linalg import precise
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.ranks import Ranks
from tpc_lightning.memory.recalling import MODES, RecallOptions, recall_batch

from .metrics import RecallMetrics, Scale

_LONG_NUMBERS = 2**18


class Recalled(TypedDict):
    """This rank's share of a batch: each sequence's place in its loader's data, and its (time, *frame) tensors."""

    loader: int
    cue_frames: int
    ids: list[int]
    truth: list[Tensor]
    online: list[Tensor]
    offline: list[Tensor]


def nothing_recalled(loader: int, cue_frames: int = 1) -> Recalled:
    return {"loader": loader, "cue_frames": cue_frames, "ids": [], "truth": [], "online": [], "offline": []}


def _held(sequence: Tensor) -> Tensor:
    """With each gap holding the last value before it."""
    rows = sequence.flatten(1)
    return last_observed(rows.nan_to_num(), ~rows.isnan()).view_as(sequence)


class Scorer:
    """For one round of validation, test or prediction, over any number of loaders."""

    def __init__(self, memory: Memory, options: RecallOptions, ranks: Ranks) -> None:
        self.memory, self.options, self.ranks = memory, options, ranks
        self._seen: dict[int, int] = {}
        self._metrics: dict[int, dict[str, RecallMetrics]] = {}

    def has_seen(self, loader: int) -> bool:
        return loader in self._seen

    def recall(self, batch: Batch, loader: int, steps: int | None = None) -> Recalled:
        first = self._seen.get(loader, 0)
        self._seen[loader] = first + len(batch)
        rows = range(self.ranks.rank, len(batch), self.ranks.world)
        recalled: Any = nothing_recalled(loader, self.options.cue_frames)
        if rows:
            share = batch if len(rows) == len(batch) else batch.select(rows)
            ids = [first + row for row in rows]
            recalled.update(ids=ids * (self.memory.members or 1), truth=share.sequences())
            for mode in MODES:
                options = replace(self.options, mode=mode, steps=steps)
                recalled[mode] = recall_batch(self.memory, share, options, ids)[0].sequences()
        return recalled

    def score(self, batch: Batch, loader: int) -> Recalled:
        if loader not in self._metrics:
            device = precise(self.memory.offset).device
            self._metrics[loader] = {name: RecallMetrics(ssim=name != "copy").to(device) for name in (*MODES, "copy")}
        recalled = self.recall(batch, loader)
        scale, nothing = Scale.of(batch), batch.frames.new_zeros(0, *batch.frame_shape)
        # Short sequences are scored together, which is faster; long ones one by one, which needs no copy.
        long = batch.time * self.memory.pixels > _LONG_NUMBERS and bool(recalled["truth"])

        def parts(sequences: list[Tensor]) -> list[Tensor]:
            return sequences if long else [torch.cat([nothing, *sequences])]

        cue = self.options.cue_frames
        truth = parts([one[cue:] for one in recalled["truth"]])
        guesses = {
            "online": [one[cue:] for one in recalled["online"]],
            "offline": [one[cue:] for one in recalled["offline"]],
            "copy": [(one if batch.known is None else _held(one))[cue - 1 : -1] for one in recalled["truth"]],
        }
        for name, metrics in self._metrics[loader].items():
            for guess, wanted in zip(parts(guesses[name]), truth, strict=True):
                metrics.update(guess, wanted, scale)
        return recalled

    def scores(self, stage: str, loaders: Any) -> dict[str, float]:
        """By their logged names, which Lightning's suffix tells apart if there are several `loaders`."""
        several = isinstance(loaders, list | tuple | Mapping) and len(loaders) > 1
        return {
            f"{stage}/{name}_{mode}" + (f"/dataloader_idx_{loader}" if several else ""): float(value)
            for loader, by_mode in self._metrics.items()
            for mode, metrics in by_mode.items()
            for name, value in metrics.compute().items()
        }
