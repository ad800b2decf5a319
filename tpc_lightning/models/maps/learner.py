"""Stepwise expectation maximization for `MapTPC`, with credit by a short replay."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, warn_idle
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk, as_rows, cached_length, chunk_of
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks
from tpc_lightning.core.rules import Normalized
from tpc_lightning.core.states import rows_of
from tpc_lightning.core.steps import Step
from tpc_lightning.layers.emissions import Moments

from .network import MapNetwork

# While it learns, a unit below this share of the mean activity sends nothing. At ten times that, units that have fallen
# silent are never tried again, and an empty room is learned only in part.
_FAINT = 0.03
# An epoch makes progress if it lowers the least nll so far by this many nats, and by this share of it.
_LEAST_GAIN, _LEAST_SHARE = 3e-4, 2e-3
# After so many epochs without progress, it turns from searching to averaging, and then has settled.
_PATIENCE = 3
# The most searches: the first, and those from a regrown map.
_SEARCHES = 5
# An epoch that is this much worse than the best, in nats and as a share, is of other data, so the search starts anew.
_OTHER_DATA = 0.1


@dataclass
class Schedule:
    """How far learning has come. It searches with a short memory, and then averages over all the data.

    Attributes:
        frames: Those of the present epoch so far.
        nll: Their summed negative log-likelihood.
        least: The lowest mean of that in any epoch.
        stalls: The epochs without progress since the last one with some, or since the search or the averaging began.
        best: The `least` of the best search that has ended, plus the Bayesian information criterion's cost of its map.
        searches: How many have ended.
    """

    frames: int = 0
    nll: float = 0.0
    least: float = math.inf
    stalls: int = 0
    averages: bool = False
    best: float = math.inf
    searches: int = 0

    def add(self, frames: int, nll: float, epoch: int) -> None:
        """Count an update's frames, and judge the progress if they complete an `epoch` of frames."""
        self.frames, self.nll = self.frames + frames, self.nll + nll
        if self.frames < epoch:
            return
        mean, self.frames, self.nll = self.nll / self.frames, 0, 0.0
        if mean > self.least + _OTHER_DATA * max(1, abs(self.least)):
            self.least, self.averages, self.best, self.searches = math.inf, False, math.inf, 0
        self.stalls = 0 if self.least - mean > max(_LEAST_GAIN, _LEAST_SHARE * abs(mean)) else self.stalls + 1
        self.least = min(self.least, mean)


class Sums:
    """What the frames since the last update add up to."""

    def __init__(self, network: MapNetwork) -> None:
        emissions = network.emissions
        self.pairs, self.nll = torch.zeros_like(network.transitions), network.transitions.new_zeros(())
        self.moments = Moments(*map(torch.zeros_like, (emissions.means, emissions.means, emissions.variances)))


class MapLearner(Learner[Any]):
    """The learner of `MapTPC`. Its energy is twice the negative log-likelihood of a frame, given the earlier ones."""

    steps_through_time = settles = True
    follows_rule = False
    unused_settings = ("rule", "weight_decay", "ridge")

    def __init__(self, memory: Any, options: LearningOptions) -> None:
        super().__init__(memory, options)
        if type(options.rule) is not Normalized:
            raise InputError("MapTPC learns by expectation maximization, and by no other rule; set rule to auto.")
        check_choice("The credit of MapTPC", options.credit, ("replay", "step"))
        for name in (name for name in ("ridge", "weight_decay") if getattr(options, name)):
            warn_idle(name, "on MapTPC, which has its prior")
        self._back = memory.replay if options.credit == "replay" else 1
        self._schedule, self._epoch = Schedule(), 0
        self._best: dict[str, Tensor] = {}
        self._waiting: list[Chunk] = []
        self._stream_state: Any = None
        self._streamed = 0

    @property
    def has_settled(self) -> bool:
        return self._schedule.averages and self._schedule.stalls >= _PATIENCE

    def state_dict(self) -> dict[str, Any]:
        return {"schedule": asdict(self._schedule), "best": self._best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._schedule, self._best = Schedule(**state["schedule"]), state["best"]

    def useful_ranks(self, batch: Batch) -> int:
        return len(batch)

    def check_learnable(self, batches: Iterable[Batch]) -> None:
        super().check_learnable(listed := list(batches))
        self._epoch = sum(self._learned(batch.lengths, self.options.warmup, range(batch.time)) for batch in listed)

    def learn(self, batch: Batch) -> Sequence[float]:
        memory, ranks, nll = self.memory, self.ranks if len(batch) > 1 else ONE_PROCESS, 0.0
        in_batch = self._learned(batch.lengths, batch.warmup, range(batch.time))
        epoch = max(self._epoch, in_batch)
        memory.network.frames = memory.network.frames.new_tensor(epoch)
        lengths = torch.tensor(batch.lengths[ranks.rank :: ranks.world], dtype=torch.long, device=memory.device)
        loop = Loop(memory, memory.initial_state(batch.frames[ranks.rank :: ranks.world]))
        for times in self._windows(batch):
            sums, length = Sums(memory.network), self._whole_replays(cached_length(batch, memory.units))
            parts = (range(at, min(at + length, times.stop)) for at in times[::length])
            chunks = (chunk_of(batch, part, batch.running[part.start], ranks) for part in parts)
            self._add(sums, loop, chunks, lengths, batch.warmup)
            if count := self._learned(batch.lengths, batch.warmup, times):
                window = epoch if self._schedule.averages else min(epoch, self._frames_remembered)
                own = self._update(sums, count, window, ranks)
                self._schedule.add(count, own, epoch)
                nll += own
        if self._schedule.stalls >= _PATIENCE and not self._schedule.averages:
            if memory.control_width and self._back > 1:
                self._end_search()
            else:
                self._schedule.averages, self._schedule.stalls = True, 0
        self.path = "replay" if self._back > 1 else "step"
        return [2 * nll / max(in_batch, 1)]

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        """Hold the frame back, and learn those that were held once there are enough for an update."""
        memory, time = self.memory, (recent.start or 0) + recent.time - 1
        self._waiting.append(chunk_of(recent, range(recent.time - 1, recent.time))._replace(first=time == 0))
        if len(self._waiting) < self._whole_replays(memory.default_updates):
            return False
        waiting, self._waiting, network = self._waiting, [], memory.network
        frames = torch.cat([_with_gaps(one) for one in waiting])
        if not network.frames:
            network.start_from(frames, generator(memory.learning_counters.seed, "first frames"))
        self._streamed, sums = self._streamed + len(waiting), Sums(network)
        network.frames = network.frames.clamp_min(self._streamed)
        for start, stop in pairwise([*(at for at, one in enumerate(waiting) if one.first or not at), len(waiting)]):
            is_new = waiting[start].first or self._stream_state is None
            loop = Loop(memory, memory.initial_state(frames[:1]) if is_new else self._stream_state)
            part, own = frames[start:stop], [one.controls for one in waiting[start:stop] if one.controls is not None]
            chunk = Chunk(part.nan_to_num(), torch.cat(own) if own else None, ~part.isnan(), range(stop - start), 1)
            self._add(sums, loop, [chunk], torch.tensor([stop - start], device=memory.device), 0)
            self._stream_state = loop.state
        self._update(sums, len(waiting), min(int(network.frames), self._frames_remembered), ONE_PROCESS)
        return True

    def _end_search(self) -> None:
        """Keep the weights of the best search so far. Then search again from a regrown map, or turn to averaging."""
        from .places import graph_of  # networkx is slow to import
        from .regrowing import regrow

        schedule, memory = self._schedule, self.memory
        frames = int(memory.network.frames)
        cost = schedule.least + len(graph_of(memory)) * memory.control_width * math.log(frames) / 2 / frames
        if cost < schedule.best:
            schedule.best = cost
            self._best = {name: one.clone() for name, one in memory.network.state_dict().items()}
        memory.network.load_state_dict(self._best)
        schedule.stalls, schedule.searches = 0, schedule.searches + 1
        random = generator(memory.learning_counters.seed, "regrow", schedule.searches)
        if not (schedule.searches < _SEARCHES and regrow(memory, random)):
            schedule.averages, self._best = True, {}
        schedule.least = math.inf

    @property
    def _frames_remembered(self) -> float:
        """The time constant, in frames, with which the weights forget."""
        return self.memory.units / self.lr if self.lr else math.inf

    def _windows(self, batch: Batch) -> Iterator[range]:
        """Yield the times between two updates."""
        start, wanted = 0, 1 if self.options.each_frame else self.options.window
        while start < batch.time:
            length = self._whole_replays(math.ceil(wanted / batch.running[start])) if wanted else batch.time
            yield range(start, start := min(start + length, batch.time))

    def _whole_replays(self, frames: int) -> int:
        return math.ceil(frames / self._back) * self._back

    def _add(self, sums: Sums, loop: Loop, chunks: Iterable[Chunk], lengths: Tensor, warmup: int) -> None:
        """Infer and replay some chunks of sequences with these lengths, and add what they teach to the sums."""
        network, plain, faint = self.memory.network, not self.options.fast, _FAINT / self.memory.units

        def infer(state: Any, chunk: Chunk) -> Any:
            return network.infer(rows_of(state, slice(chunk.sequences)), chunk, plain, faint)

        inferred: Any
        for chunk, inferred in loop.run(chunks, infer):
            times = torch.arange(chunk.times.start, chunk.times.stop, device=lengths.device)[:, None]
            is_learned = (times >= warmup) & (times < lengths[: chunk.sequences])
            goes_back = is_learned & (times % self._back > 0)
            replayed = network.replay(inferred, goes_back, is_learned, sums.pairs, plain)
            moments = network.emissions.moments(
                as_rows(replayed.mul_(is_learned[..., None])), chunk.targets, chunk.shown
            )
            sums.moments = Moments(*map(torch.add, sums.moments, moments))
            sums.nll += inferred.nll.where(is_learned, 0).sum()

    def _update(self, sums: Sums, count: int, window: float, ranks: Ranks) -> float:
        """Change the weights by the sums of all ranks, and return their negative log-likelihood."""
        pairs, nll, *moments = ranks.sum_together([sums.pairs, sums.nll, *sums.moments])
        if not nll.isfinite():
            raise InputError("The frames' likelihood is not finite; standardize them, or choose another likelihood.")
        rate = -math.expm1(-count / window) if self.lr else 0.0
        self.memory.network.learn(pairs, Moments(*moments), count, rate, self.memory.prior)
        return float(nll)

    @staticmethod
    def _learned(lengths: Sequence[int], warmup: int, times: range) -> int:
        """Count the frames at these times that are past the warm-up."""
        return sum(max(min(length, times.stop) - max(warmup, times.start), 0) for length in lengths)


def _with_gaps(chunk: Chunk) -> Tensor:
    assert chunk.targets is not None
    return chunk.targets if chunk.shown is None else chunk.targets.where(chunk.shown, torch.nan)
