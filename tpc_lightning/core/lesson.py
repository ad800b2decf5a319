"""A lesson: passes over one batch under one rule, and the energies that they leave."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator

from .batches import Batch
from .carry import Carry
from .chunks import Chunk, chunk_of, with_scored
from .loop import Loop
from .memory import Memory
from .ranks import ONE_PROCESS, Ranks
from .rule_choice import for_matrix
from .rules import Adam, Rule, RuleState, rule_name
from .weights.learned import Traces
from .weights.synapses import Synapses


@dataclass(frozen=True)
class Lesson:
    """A request for passes over one batch, which is in the memory's units and has its longest sequences first.

    Attributes:
        learned: The parts that learn, by their names.
        each_frame: Whether the weights change after each frame. Otherwise they change after each `window` of frames,
            or else at the end of a pass.
        outputs: The values of a frame that the memory predicts, if it has only some rows of a single layer.
        retunes: Whether an automatic rate of inference is fitted anew after each frame at which it was too high.
        carry: The state and the traces that the batch before has left, if this one goes on from it.
        rollout_after: The frame from which the memory is fed its own predictions, if any.
    """

    memory: Memory
    learned: dict[str, Any]
    batch: Batch
    passes: int
    rule: Rule
    lr: float
    each_frame: bool
    ranks: Ranks = ONE_PROCESS
    outputs: slice = field(default_factory=lambda: slice(None))
    credit: str = "step"
    window: int | None = None
    retunes: bool = False
    carry: Carry = field(default_factory=Carry)
    rollout_after: int | None = None

    def for_matrix(self, name: str) -> "Lesson | None":
        """Return the lesson with the rule and the rate of the matrix of this name, or None if that is frozen."""
        if (own := for_matrix(self.rule, self.lr, name)) is None:
            return None
        return self if own[0] is self.rule else replace(self, rule=own[0], lr=own[1])

    def first_noise(self, number: int) -> Tensor:
        """Draw, on the CPU, the random numbers for this rank's first states in one of these passes."""
        counters, shape = (
            self.memory.learning_counters,
            (*self.batch.frames.shape[:-3], self.batch.whole_size, self.memory.state_width),
        )
        random = generator(counters.seed, "first state", counters.passes + number)
        return self.ranks.share(torch.rand(shape, generator=random, dtype=torch.float32).mul_(2).sub_(1))

    def first_state(self) -> Any:
        return self.memory.initial_state(self.first_noise(0).to(self.batch.frames))

    def start(self) -> tuple[Loop, dict[str, Traces]]:
        """Return the loop and the traces with which a pass starts."""
        loop, traces = (
            Loop(self.memory, self.first_state()),
            self.memory.new_traces() if self.credit == "traces" else {},
        )
        if self.batch.piece:
            self.carry.resume(self.batch, self.ranks, loop, traces, next(self.chunks(1)))
        return loop, traces

    def chunks(self, length: int, first_alone: bool = False) -> Iterator[Chunk]:
        """Cut this rank's share of a pass into chunks, none of which goes past a change of the weights."""
        batch, start = self.batch, 0
        window, cutting = self.window or batch.time, ONE_PROCESS if batch.is_share else self.ranks
        while start < batch.time:
            stop = min(start + (1 if first_alone and not start else length), (start // window + 1) * window, batch.time)
            chunk = chunk_of(batch, times := range(start, stop), batch.running[start], cutting)
            if self.outputs != slice(None):
                assert chunk.targets is not None
                chunk = chunk._replace(targets=chunk.targets[..., self.outputs], inputs=chunk.targets)
            if len(times) > 1:
                places = cutting.share(torch.arange(batch.running[start])[:, None]).mT
                chunk = with_scored(
                    chunk, places < torch.tensor(self.learned_rows(times))[:, None], batch.frames.device
                )
            yield chunk
            start = stop

    def learned_rows(self, times: range) -> list[int]:
        """Count the frames, of all ranks, that are learned at each of these times."""
        batch = self.batch
        running = [batch.whole_size] * batch.time if batch.is_share else batch.running
        return [running[time] * (time >= batch.warmup and batch.observed[time]) for time in times]

    def changes_weights_after(self, chunk: Chunk) -> bool:
        stop = chunk.times.stop
        return self.each_frame or stop == self.batch.time or bool(self.window and stop % self.window == 0)

    def update_sizes(self) -> list[int]:
        """Count the transitions of a single layer that share each update."""
        first, running = self.batch.first_successor, self.batch.running
        if self.window:
            starts = range(first - first % self.window, len(running), self.window)
            return [sum(running[max(start, first) : start + self.window]) for start in starts]
        return running[first:] if self.each_frame else [self.batch.transitions]

    @property
    def rule_owner(self) -> str:
        """The name under which the rule's state is kept."""
        return rule_name(self.rule) or f"own {type(self.rule).__name__}"

    def rule_state(self, matrix: Synapses) -> RuleState:
        """Return what the rule keeps for a matrix, such as Adam's moments."""
        state = matrix.rule_state(self.rule_owner, self.rule.state_dtype)
        if not state:
            matrix.check_copies_fit(4 if isinstance(self.rule, Adam) else 1)
        return state


class Energies(NamedTuple):
    """The summed energies of some passes, over this rank's part of the work.

    Attributes:
        sums: (passes, chunks, layers + 1). The last is the whole energy before inference.
        rows: How many frames, of all ranks' sequences, were learned in a pass.
        path: How the work was done.
        is_whole: Whether the sums are already those of all ranks.
    """

    sums: Tensor
    rows: int
    path: str
    is_whole: bool = False

    def of_all(self, ranks: Ranks) -> "Energies":
        """Return the energies of all ranks, on the CPU."""
        return self._replace(sums=(self.sums if self.is_whole else ranks.sum(self.sums)).cpu(), is_whole=True)

    @classmethod
    def of_single_layer(cls, by_pass: Tensor, rows: int, path: str) -> "Energies":
        """Make a single layer's energies from one sum for each pass, as it has no inference."""
        return cls(by_pass[:, None, None].expand(-1, 1, 2).contiguous(), rows, path)
