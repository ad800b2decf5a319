"""What a backend is given, and what it gives back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.batches import Batch, Inputs
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Memory, Signal
from tpc_lightning.memory.ranks import Ranks
from tpc_lightning.memory.rule_choice import for_matrix
from tpc_lightning.memory.rules import Adam, Rule, RuleState, rule_name
from tpc_lightning.memory.weights.synapses import Synapses


@dataclass(frozen=True)
class Lesson:
    """Passes over one batch, which is in the memory's units and has its longest sequences first.

    `network` is the memory's, if its equations give the memory's steps on this batch. A single layer's may hold
    only the rows that predict these `outputs`. `learned` has the parts that learn, by their names.
    The weights change after `each_frame`, after each `window` of frames, or else at the end of a pass.
    With `retunes`, an automatic rate of inference is fitted anew after each frame at which it was too high.
    """

    memory: Memory
    network: Network | None
    learned: dict[str, Any]
    batch: Batch
    passes: int
    rule: Rule
    lr: float
    each_frame: bool
    ranks: Ranks
    outputs: slice = field(default_factory=lambda: slice(None))
    credit: str = "step"
    window: int | None = None
    retunes: bool = False

    @property
    def matrices(self) -> list[Synapses]:
        return [part for part in self.learned.values() if isinstance(part, Synapses)]

    @property
    def rule_owner(self) -> str:
        """The name under which the rule's state is kept."""
        return rule_name(self.rule) or f"own {type(self.rule).__name__}"

    def for_matrix(self, name: str) -> "Lesson | None":
        """With the rule and the rate of the matrix of this name, or None if that is frozen."""
        if (own := for_matrix(self.rule, self.lr, name)) is None:
            return None
        return self if own[0] is self.rule else replace(self, rule=own[0], lr=own[1])

    def first_noise(self, number: int) -> Tensor:
        """The draws, on the CPU, for this rank's first states in one of these passes."""
        counters, shape = self.memory.learning_counters, (*self.batch.frames.shape[:-2], self.memory.state_width)
        random = generator(counters.seed, "first state", counters.passes + number)
        return self.ranks.share(torch.rand(shape, generator=random, dtype=torch.float32).mul_(2).sub_(1))

    def update_sizes(self) -> list[int]:
        """How many of a single layer's transitions share each update."""
        first, running = self.batch.first_successor, self.batch.running
        if self.window:
            starts = range(first - first % self.window, len(running), self.window)
            return [sum(running[max(start, first) : start + self.window]) for start in starts]
        return running[first:] if self.each_frame else [self.batch.transitions]

    def first_state(self) -> Any:
        return self.memory.initial_state(self.first_noise(0).to(self.batch.frames))

    def frames(self) -> Iterator[Inputs]:
        """At each time, this rank's share of the frames."""
        for time, rows in enumerate(self.batch.running):
            parts: Any = (one if one is None else self.ranks.share(one[..., :rows, :]) for one in self.batch.at(time))
            yield Inputs(*parts)

    def rule_state(self, matrix: Synapses) -> RuleState:
        state = matrix.rule_state(self.rule_owner, self.rule.state_dtype)
        if not state:
            matrix.check_copies_fit(4 if isinstance(self.rule, Adam) else 1)
        return state

    def gathered(self, shares: Sequence[Signal], rows: Sequence[int]) -> Signal:
        """Several frames' signals as one, with the rows of every rank. `rows` says how many each frame has."""
        if self.ranks.world > 1:
            outputs = shares[0].error.shape[-1]
            whole = (self.ranks.gather(torch.cat(share, -1), total) for share, total in zip(shares, rows, strict=True))
            shares = [Signal(both[..., :outputs], both[..., outputs:]) for both in whole]
        return joined(shares)


def joined(signals: Sequence[Signal]) -> Signal:
    if len(signals) == 1:
        return signals[0]
    return Signal(*(torch.cat(parts, -2) for parts in zip(*signals, strict=True)))


class Energies(NamedTuple):
    """Sums of squared errors, over this rank's part of the work.

    Attributes:
        sums: (passes, frames, layers + 1). The last is the error on the frame before inference.
            Without hidden layers, a pass may come as one frame.
        rows: How many frames, of all ranks' sequences, were learned in a pass.
        path: How the work was done.
    """

    sums: Tensor
    rows: int
    path: str

    @classmethod
    def of_single_layer(cls, by_pass: Tensor, rows: int, path: str) -> "Energies":
        return cls(by_pass[:, None, None].expand(-1, 1, 2).contiguous(), rows, path)
