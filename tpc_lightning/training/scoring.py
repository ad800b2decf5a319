"""Recalling batches online and offline, a share on each rank, and summing their metrics."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, TypedDict

import torch
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk, chunk_of
from tpc_lightning.core.cues import last_observed
from tpc_lightning.core.linalg import precise
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.recalling import MODES, RecallOptions, Watch, recall_batch
from tpc_lightning.core.steps import Step
from tpc_lightning.layers.likelihoods import Bernoulli, Categorical, Poisson

from .metric_names import BASELINES
from .metrics import FrameLoss, RecallMetrics, Scale
from .running_scores import RunningScores

_LONG_NUMBERS = 2**18
#: How many frames of the stored sequences a validation scores, if the task is to predict.
SAMPLED_FRAMES = 4096


class Recalled(TypedDict):
    """This rank's recalls of one batch: each sequence's index in its loader's data, and its (time, *frame) tensors.

    `offline` is empty if no offline recall was made.
    """

    loader: int
    held_out: bool
    cue_frames: int
    ids: list[int]
    truth: list[Tensor]
    online: list[Tensor]
    offline: list[Tensor]


def nothing_recalled(loader: int, cue_frames: int = 1, held_out: bool = False) -> Recalled:
    return Recalled(loader=loader, held_out=held_out, cue_frames=cue_frames, ids=[], truth=[], online=[], offline=[])


def recalls_in(recalled: Recalled) -> dict[str, list[Tensor]]:
    """Return the recalls that were made, by their modes."""
    return {"online": recalled["online"]} | ({"offline": recalled["offline"]} if recalled["offline"] else {})


def which_are_held_out(loaders: Any) -> list[bool]:
    """Tell for each of a validation's or a test's loaders whether it has a data module's validation set."""
    listed = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    several = isinstance(listed, list | tuple)
    return [getattr(loader, "held_out", False) is True for loader in (listed if several else [loaders])]


class Scorer:
    """Recalls and scores the batches of one validation, test or prediction, over any number of loaders.

    Args:
        memory: The memory to score.
        options: How it recalls.
        ranks: The processes that share each batch.
        held_out: For each loader, whether it has a validation set.
        mean: The learned frames' mean, if it is known.
        modes: The kinds of recall to make.
        samples: Whether only the first frames of a loader are scored, unless it has a validation set.
    """

    def __init__(
        self, memory: Memory, options: RecallOptions, ranks: Ranks, held_out: Sequence[bool], mean: Tensor | None,
        modes: Sequence[str] = MODES, samples: bool = False,
    ) -> None:  # fmt: skip
        self.memory, self.options, self.ranks, self._held_out = memory, options, ranks, held_out
        self._modes, self._samples, self._sampled = modes, samples, Counter[int]()
        self._mean = None if mean is None else mean.to(memory.dtype).to(memory.device).view(memory.frame_shape)
        self._seen: dict[int, int] = {}
        self._metrics: dict[int, dict[str, RecallMetrics]] = {}
        self._losses: dict[int, FrameLoss] = {}
        self._losses_of_mean: dict[int, FrameLoss] = {}
        self._running: dict[int, RunningScores] = {}

    def has_seen(self, loader: int) -> bool:
        return loader in self._seen

    def holds_out(self, loader: int) -> bool:
        return loader < len(self._held_out) and self._held_out[loader]

    def recall(self, batch: Batch, loader: int, steps: int | None = None) -> Recalled:
        first = self._seen.get(loader, 0)
        self._seen[loader] = first + batch.whole_size
        rows = range(self.ranks.rank, batch.whole_size, self.ranks.world)
        recalled: Any = nothing_recalled(loader, self.options.cue_frames, self.holds_out(loader))
        if rows:
            share = batch if len(rows) == len(batch) else batch.select(rows)
            ids = [first + row for row in rows]
            recalled.update(ids=ids * (self.memory.members or 1), truth=share.sequences())
            for mode in self._modes:
                options = replace(self.options, mode=mode, steps=steps)
                watch = self._nll_scorer(share, loader) if mode == "online" and loader in self._losses else None
                progress = None if self.ranks.rank == 0 else False
                made, _ = recall_batch(self.memory, share, options, ids, None, progress, watch, keeps_activities=False)
                recalled[mode] = made.sequences()
        return recalled

    def score(self, batch: Batch, loader: int) -> Recalled:
        likelihood = self.memory.likelihood
        if batch.piece:
            if loader not in self._running:
                self._running[loader], self._seen[loader] = RunningScores(self.memory, self.ranks, self.options.seed), 0
            self._running[loader].add(batch)
            return nothing_recalled(loader)
        if self._samples and not self.holds_out(loader):
            if (left := SAMPLED_FRAMES - self._sampled[loader]) <= 0:
                return nothing_recalled(loader, self.options.cue_frames)
            batch = _sample_of(batch, left, SAMPLED_FRAMES + self.options.cue_frames)
            self._sampled[loader] += sum(batch.lengths)
        if loader not in self._metrics:
            device = precise(self.memory.offset).device
            idle = {"mean": self._mean is None, "hold": "offline" not in self._modes}
            names = [name for name in (*self._modes, *BASELINES) if not idle.get(name)]
            self._metrics[loader] = {name: RecallMetrics(ssim=name in MODES).to(device) for name in names}
            self._losses |= {loader: FrameLoss().to(device)} if likelihood and not likelihood.is_papers else {}
            if self._mean is not None and isinstance(likelihood, Bernoulli | Categorical | Poisson):
                self._losses_of_mean[loader] = FrameLoss().to(device)
        self.memory.check_data([batch])
        recalled = self.recall(batch, loader)
        scale, nothing = (
            Scale.of(batch, one_hot=isinstance(likelihood, Categorical)),
            batch.frames.new_zeros(0, *batch.frame_shape),
        )
        # Short sequences are scored together, which is faster; long ones one by one, which needs no copy.
        long = batch.time * self.memory.pixels > _LONG_NUMBERS and bool(recalled["truth"])

        def parts(sequences: list[Tensor]) -> list[Tensor]:
            return sequences if long else [torch.cat([nothing, *sequences])]

        cue = self.options.cue_frames
        truth = parts([one[cue:] for one in recalled["truth"]])
        shown = [one if batch.known is None else self._held(one) for one in recalled["truth"]]
        guesses = {
            "online": [one[cue:] for one in recalled["online"]],
            "offline": [one[cue:] for one in recalled["offline"]],
            "copy": [one[cue - 1 : -1] for one in shown],
            "hold": [one[:cue][-1].expand_as(one[cue:]) for one in shown],
            "mean": [] if self._mean is None else [self._mean.expand_as(one[cue:]) for one in shown],
        }
        for name, metrics in self._metrics[loader].items():
            for guess, wanted in zip(parts(guesses[name]), truth, strict=True):
                metrics.update(guess, wanted, scale)
        return recalled

    def scores(self, stage: str) -> dict[str, float]:
        """Return the metrics by their logged names. Lightning's suffix tells apart all loaders but a validation set."""

        def named(loader: int, metric: str) -> str:
            if self.holds_out(loader) and stage == "val":
                return f"heldout/{metric}"
            several = len(self._held_out) - sum(self._held_out) * (stage == "val") > 1
            return f"{stage}/{metric}" + f"/dataloader_idx_{loader}" * several

        scores = {
            named(loader, f"{name}_{guess}"): float(value)
            for loader, by_guess in self._metrics.items()
            for guess, metrics in by_guess.items()
            for name, value in metrics.compute().items()
        } | {named(loader, "nll"): float(loss.compute()) for loader, loss in self._losses.items()}
        scores |= {named(loader, "nll_mean"): float(loss.compute()) for loader, loss in self._losses_of_mean.items()}
        for loader in self._losses if isinstance(self.memory.likelihood, Categorical) else ():
            scores[named(loader, "bits")] = scores[named(loader, "nll")] / math.log(2)
        for loader, running in self._running.items():
            scores |= {named(loader, name): value for name, value in running.compute().items()}
        for loader in self._metrics if self.memory.control_width else ():  # a task, whose frames are its answers
            if (wrong := scores.get(named(loader, "bit_error_offline"))) is not None:
                scores[named(loader, "bit_accuracy")] = 1 - wrong
        return scores

    def _nll_scorer(self, truth: Batch, loader: int) -> Watch:
        """Make a hook that adds up each true frame's negative log-likelihood, in the data's units."""
        memory, encoded, cue = self.memory, self.memory.encode(truth), self.options.cue_frames
        loss, of_mean = self._losses[loader], self._losses_of_mean.get(loader)

        def watch(chunk: Chunk, step: Step) -> None:
            if chunk.times.stop <= cue:
                return
            frames, shown = chunk_of(encoded, chunk.times)._replace(scored=chunk.scored).scored_targets()
            is_after_cue = torch.arange(chunk.times.start, chunk.times.stop, device=frames.device) >= cue
            counts = (truth.real[:, chunk.times.start : chunk.times.stop] & is_after_cue).T.reshape(-1, 1)
            known = chunk.pick(counts).expand_as(frames) & (True if shown is None else shown)
            scaling = (known * memory.scale.log()).sum(-1) if len(memory.scale) else 0
            loss.update(memory.likelihood.nll(frames, step.output, known) + scaling, known.any(-1))
            if of_mean is not None and self._mean is not None:
                output = memory.likelihood.output_for(self._mean.view(1, -1)).expand_as(frames)
                of_mean.update(memory.likelihood.nll(frames, output, known), known.any(-1))

        return watch

    def _held(self, sequence: Tensor) -> Tensor:
        """Fill each gap with the last value before it. Before a value is first seen, the learned mean stands in."""
        rows = sequence.flatten(1)
        if (known := ~rows.isnan()).all():
            return sequence
        held, was_seen = last_observed(rows.nan_to_num(), known), known.cumsum(0) > 0
        return held.where(was_seen, 0 if self._mean is None else self._mean.flatten()).view_as(sequence)


def _sample_of(batch: Batch, frames: int, longest: int) -> Batch:
    """Return a batch's first sequences that hold this many frames, each cut to the `longest`."""
    count = bisect_left(list(accumulate(batch.lengths)), frames) + 1
    return batch.select(range(min(count, len(batch)))).opening(longest) if sum(batch.lengths) > frames else batch
