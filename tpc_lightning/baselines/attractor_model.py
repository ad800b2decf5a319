"""The predictive attractor model (Mounir and Sarkar, NeurIPS 2024), written from its equations."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.steps import Prediction, Step

# The least drive, for each active input, that predicts a cell and that keeps a column on.
_PREDICTED, _SUPPORTED = 0.8, 0.1
_FIRST_DEVIATION, _INCREMENT = 0.1, 0.1
# Enough increments to take a weight from one bound to the other.
_MOST_INCREMENTS = 21
# Settling can cycle, since the weights between columns are not symmetric.
_MOST_SETTLING_STEPS = 20
_TRIES = 100


class PAM(Memory):
    """A baseline for sparse frames of 0 and 1, which learns at one showing and can hold several futures.

    Each value of a frame is a column of cells, and a state has one cell on in each column that is on. The state
    predicts the cells of all the frames that have followed it. Weights between the columns then settle on one of those.

    Two things are ours, and both make it stronger. Rival futures inhibit each other in both directions. And where an
    observed frame settles on nothing, the predicted columns are tried, so that even an unrelated frame is replaced.

    Attributes:
        transitions: A, from each cell to each cell.
        attractors: B, from each column to each column.
        sizes: How many of the frames that it learned to predict had each number of values on.
    """

    standardizes = False
    shaping_arguments = ("cells",)
    transitions: Tensor
    attractors: Tensor
    sizes: Tensor

    def __init__(self, frame_shape: Sequence[int], cells: int = 8, *, seed: int | None = None) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            cells: The cells in a column. More of them tell more occurrences of a frame apart.
            seed: Of the first weights, and of the cells that a new frame gets. By default it is drawn from torch's
                generator.

        Raises:
            InputError: If a setting is out of range, or the weights would not fit in memory.
        """
        super().__init__(frame_shape)
        self.cells = check_count("cells", cells)
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        width, random = self.pixels * self.cells, generator(self.learning_counters.seed, "weights")
        check_memory(f"A PAM of {width:,} cells", 4 * (width**2 + self.pixels**2), "lower cells or the resolution")
        for name, size in ("transitions", width), ("attractors", self.pixels):
            self.register_buffer(name, torch.randn(size, size, generator=random).mul_(_FIRST_DEVIATION).clamp_(-1, 1))
        self.register_buffer("sizes", torch.zeros(self.pixels + 1, dtype=torch.long))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"cells": self.cells}

    def make_learner(self, options: LearningOptions) -> Learner:
        return AttractorLearner(self, options)

    def check_data(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            if len(others := batch.frames[(batch.frames != 0) & (batch.frames != 1)]):
                raise InputError(
                    f"PAM takes frames of 0 and 1, but these have other values, such as {float(others[0]):.3g}; "
                    "threshold them, or use another memory, such as SparseTPC."
                )

    def initial_state(self, noise: Tensor) -> None:
        """Return None. After the first frame, a state is (batch, columns · cells), with 1 for each cell that is on."""
        return None

    def observe(self, state: Tensor | None, frame: Tensor) -> Tensor:
        """Return the state after a frame, by settling on a predicted frame, from the shown one if it can.

        Only if none is predicted is the shown frame taken as it is.
        """
        shown = frame >= 0.5
        if state is None:
            return self._state(shown, frame.new_zeros(*frame.shape, self.cells))
        drives, predicted = self._expectation(state)
        settled = self._settle(shown[:, None], predicted)
        if not self._has_learned_size(settled).all():
            # Drives lie within ± the number of columns, so those that were shown are tried first.
            priority = drives.amax(-1) + 2 * self.pixels * shown
            settled = torch.cat([settled, self._settle_from_columns(predicted, priority)], 1)
        return self._state(self._first_of_learned_size(settled, shown), drives)

    def predict(self, state: Tensor) -> Prediction:
        """Predict the next frame: of several futures, the one with the most driven cell."""
        drives, predicted = self._expectation(state)
        return self._prediction(self._settle_from_columns(predicted, drives.amax(-1)), drives)

    def draw(self, state: Tensor, generators: Sequence[torch.Generator]) -> Prediction:
        """Sample the next frame: the future on which a random one of the predicted columns settles."""
        drives, predicted = self._expectation(state)
        lots = torch.stack([torch.rand(self.pixels, generator=one, dtype=torch.float32) for one in generators])
        return self._prediction(self._settle_from_columns(predicted, lots.to(self.device)), drives)

    def step_to(self, state: Tensor | None, frame: Tensor, first: bool = False) -> Step:
        """Step to a frame. The error is the frame less the one that the columns settled on."""
        step = super().step_to(state, frame, first)
        return step._replace(errors=[frame - step.state.unflatten(-1, (self.pixels, self.cells)).sum(-1)])

    def activities(self, state: Tensor | None) -> list[Tensor]:
        return [] if state is None else [state]

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return (self.pixels * self.cells,)

    def learn_transition(self, state: Tensor, frame: Tensor) -> Tensor:
        """Learn that a frame follows a state, each a batch of one. Returns the state that the frame gets."""
        on, (drives, _) = frame > 0, self._expectation(state)
        random = generator(self.learning_counters.seed, "cells", int(self.sizes.sum()))
        lots = torch.rand(drives.shape, generator=random, dtype=torch.float32).to(drives)
        following = self._state(on, lots + (drives >= _PREDICTED * state.sum()))
        self._link(state[0], following[0])
        self._make_attractor(on, self._expectation(state)[1] | on)
        self.sizes[int(on.sum())] += 1
        return following

    def _link(self, before: Tensor, after: Tensor) -> None:
        """Raise the weights from one state's cells to another's, by the fewest increments that predict them all."""
        synapses = before.nonzero(), after.nonzero().mT
        increments = _INCREMENT * torch.arange(1, _MOST_INCREMENTS + 1).to(before)
        raised = (self.transitions[synapses] + increments[:, None, None]).clamp_(max=1)
        too_few = (raised.sum(1) < _PREDICTED * before.sum()).any(-1)
        self.transitions[synapses] = raised[too_few.sum()]

    def _make_attractor(self, on: Tensor, predicted: Tensor) -> None:
        """Join a frame's columns, and part them from the other predicted ones, until each settles on the frame."""
        columns, rivals = on[0].nonzero(), (predicted & ~on)[0].nonzero()
        change = _INCREMENT * (2 * on.to(self.dtype) - 1) * predicted
        alone = columns[None] == torch.arange(self.pixels, device=self.device)
        for _ in range(_MOST_INCREMENTS):
            self.attractors[columns[:, 0]] = (self.attractors[columns[:, 0]] + change).clamp_(-1, 1)
            # Without inhibition the other way too, a new future takes over the columns of the older ones.
            self.attractors[rivals, columns.mT] = (self.attractors[rivals, columns.mT] - _INCREMENT).clamp_(min=-1)
            if (self._settle(alone, predicted) == on).all():
                break

    def _expectation(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's drive, (batch, columns, cells), and which columns have a predicted cell."""
        used = state.any(0).nonzero()[:, 0]
        drives = (state[:, used] @ self.transitions[used]).unflatten(-1, (self.pixels, self.cells))
        return drives, drives.amax(-1) >= _PREDICTED * state.sum(-1, keepdim=True).clamp_min(1)

    def _settle(self, columns: Tensor, predicted: Tensor) -> Tensor:
        """Settle each of (batch, tries, columns), by keeping the predicted columns that the active ones support."""
        for _ in range(_MOST_SETTLING_STEPS):
            before, on = columns, columns.to(self.dtype)
            supported = on @ self.attractors >= _SUPPORTED * on.sum(-1, keepdim=True).clamp_min(1)
            if torch.equal(columns := supported & predicted[:, None], before):
                break
        return columns

    def _settle_from_columns(self, predicted: Tensor, priority: Tensor) -> Tensor:
        """Settle from each predicted column alone, from the highest priority down. Returns (batch, tries, columns)."""
        tries = int(predicted.sum(-1).max().clamp(1, _TRIES))
        order = priority.where(predicted, -torch.inf).argsort(dim=-1, descending=True, stable=True)[:, :tries]
        alone = order[..., None] == torch.arange(self.pixels, device=self.device)
        return self._settle(alone & predicted[:, None], predicted)

    def _has_learned_size(self, columns: Tensor) -> Tensor:
        return self.sizes[columns.sum(-1)] > 0

    def _first_of_learned_size(self, settled: Tensor, otherwise: Tensor) -> Tensor:
        fits = self._has_learned_size(settled)
        first = settled.take_along_dim(fits.int().argmax(-1)[:, None, None], 1)[:, 0]
        return first.where(fits.any(-1, keepdim=True), otherwise)

    def _prediction(self, settled: Tensor, drives: Tensor) -> Prediction:
        columns = self._first_of_learned_size(settled, settled[:, 0])
        return Prediction(columns.to(self.dtype), self._state(columns, drives))

    def _state(self, columns: Tensor, drives: Tensor) -> Tensor:
        """Return the state with the most driven cell of each of these columns on, or the first if none is driven."""
        winners = drives.argmax(-1, keepdim=True) == torch.arange(self.cells, device=self.device)
        return (winners & columns[..., None]).flatten(-2).to(self.dtype)


class AttractorLearner(Learner[PAM]):
    """The learner of `PAM`, which takes one sequence after another, each at one showing. A gap splits one in two."""

    one_shot = True
    unused_settings = ("rule", "lr", "credit", "updates", "weight_decay")

    def __init__(self, memory: PAM, options: LearningOptions) -> None:
        super().__init__(memory, options)
        self._follows_whole_frame = False

    def settings_in_use(self) -> tuple[set[str], str]:
        return set(), "on PAM, which learns at one showing by a rule of its own"

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path, memory = "attractors", self.memory
        _check_none_is_empty(batch.frames[batch.complete.to(memory.device)])
        for segment in batch.segments():
            for frames, length in zip(segment.frames, segment.lengths, strict=True):
                state = memory.observe(None, frames[:1])
                for time in range(1, length):
                    take = memory.observe if time < segment.warmup else memory.learn_transition
                    state = take(state, frames[time, None])
        return []

    def show_in_stream(self, loop: Loop, chunk: Chunk) -> Step:
        memory, (frame, shown) = self.memory, chunk.scored_targets()
        continues, self._follows_whole_frame = loop.time and self._follows_whole_frame, False
        if shown is not None:
            return loop.show(chunk)
        _check_none_is_empty(frame)
        expected = memory.predict(loop.state).frame if loop.time else frame
        loop.move_to(memory.learn_transition(loop.state, frame) if continues else memory.observe(None, frame))
        self._follows_whole_frame = True
        return Step(loop.state, expected, [torch.zeros_like(frame)])

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        return bool(recent.transitions and recent.complete[0, -2:].all())


def _check_none_is_empty(frames: Tensor) -> None:
    if empty := int((~frames.any(-1)).sum()):
        raise InputError(
            f"PAM cannot go on from a frame with no value on, and {empty:,} of these have none; drop them, or give "
            "them a value of their own."
        )
