"""A memory that learns how some channels change from frame to frame, and so follows a trend out of any range."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk, as_rows, by_time
from tpc_lightning.core.controlled import ControlledMemory
from tpc_lightning.core.learner import Counters, Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.rules import Rule
from tpc_lightning.core.steps import EVERYTHING, Keep, Prediction, Step, StepFunction, Stepper

# A channel trends if the means of its fifths hold more than the first share of its variance, or if more than the
# second share of its last fifth lies beyond the range of the others.
_BETWEEN_FIFTHS, _BEYOND, _FEWEST_FRAMES = 0.25, 0.1, 20
# As a share of the mean change. The changes along a straight line differ only by rounding, which is not to be blown up.
_LEAST_DEVIATION = 0.1


class Level(NamedTuple):
    """The state of `Differences`: the inner memory's, the last frame, and which of its values were observed."""

    inner: Any
    frame: Tensor | None = None
    known: Tensor | None = None


class Differences(ControlledMemory):
    """A wrapper that takes and gives frames, but shows its `inner` memory the chosen channels' first differences.

    Attributes:
        inner: The memory that learns.
        channels: The places in a flat frame of the values that it differences.
        first_change: What stands for the change at a sequence's first frame, which is the mean one.
    """

    is_differenced: Tensor
    first_change: Tensor

    def __init__(self, inner: Memory, channels: Sequence[int]) -> None:
        super().__init__(inner.frame_shape)
        self.channels = sorted({check_count("A channel in differences", channel, 0) for channel in channels})
        if self.channels[-1] >= self.pixels:
            raise InputError(f"differences has the channel {self.channels[-1]}; give numbers below {self.pixels}.")
        if not inner.standardizes:
            raise InputError("Differences may be negative, so they need the likelihood gaussian; leave them out.")
        self.inner, self.members, self.control_width = inner, inner.members, inner.control_width
        for name in ("rule", "lr", "credit", "updates", "epochs", "batch_size"):
            setattr(self, f"default_{name}", getattr(inner, f"default_{name}"))
        self._make_control_units()
        chosen = torch.isin(torch.arange(self.pixels), torch.tensor(self.channels))
        self.register_buffer("is_differenced", chosen, persistent=False)
        self.register_buffer("first_change", torch.zeros(self.pixels))
        self.to(inner.device, inner.dtype)

    @property
    def learning_counters(self) -> Counters:
        return self.inner.learning_counters

    @learning_counters.setter
    def learning_counters(self, counters: Counters) -> None:
        """Do nothing, as the inner memory keeps and loads the counters."""

    @property
    def blank(self) -> bool:
        return self.inner.blank

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.inner.hidden_widths

    @property
    def state_width(self) -> int:
        return self.inner.state_width

    def arguments(self) -> dict[str, Any]:
        return self.inner.arguments()

    def learned_parts(self) -> dict[str, Any]:
        return self.inner.learned_parts()

    def make_learner(self, options: LearningOptions) -> Learner:
        learner = self.inner.make_learner(options)
        learner.translate = self._differenced
        learner.learns_in_streams &= learner.steps_through_time  # any other would take the stream's own frames
        return learner

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        if not self.blank:
            return
        batches = list(batches)
        if not len(self.inner.offset):
            rows = torch.cat([one[1:].flatten(1) for batch in batches for one in self._differenced(batch).sequences()])
            mean = rows.nanmean(0).nan_to_num()
            deviation = (rows - mean).square().nanmean(0).sqrt().nan_to_num()
            self.inner.standardize(mean, deviation.maximum(_LEAST_DEVIATION * mean.abs()))
            self.first_change = mean * self.is_differenced
        self.inner.fit_scaling(map(self._differenced, batches), rule)

    @property
    def feeds_frames_back(self) -> bool:
        return self.inner.feeds_frames_back

    def initial_state(self, noise: Tensor) -> Level:
        return Level(self.inner.initial_state(noise))

    def with_control(self, state: Level, control: Tensor) -> Level:
        return state._replace(inner=self.inner.with_control(state.inner, control))

    def observe(self, state: Level, frame: Tensor) -> Level:
        inner = self.inner.observe(state.inner, self._change(self._before(state, frame), frame))
        return Level(inner, frame, torch.ones_like(frame, dtype=torch.bool))

    def predict(self, state: Level) -> Prediction:
        return self._level_of(state, self.inner.predict(state.inner))

    def draw(self, state: Level, generators: Sequence[torch.Generator]) -> Prediction:
        return self._level_of(state, self.inner.draw(state.inner, generators))

    def step_to(self, state: Level, frame: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame, first=first))

    def step_over_gaps(self, state: Level, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame, shown=known, first=first))

    def step(self, state: Level, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        return self._step_by(partial(self.inner.step, keep=keep), state, chunk)

    def stepper(self, state: Level, batch: Batch, times: range, keep: Keep) -> Stepper:
        if batch.known is not None and times.start < batch.time:  # each gap is filled in from the frame before it
            return Stepper(partial(self.step, keep=keep))
        inner = self.inner.stepper(state.inner, batch, times, keep)
        return Stepper(partial(self._step_by, inner.step), inner.length)

    def activities(self, state: Level) -> list[Tensor]:
        return self.inner.activities(state.inner)

    def tune_inference(self) -> None:
        self.inner.tune_inference()

    def __repr__(self) -> str:
        return f"{self.inner!r}, on the differences of the channels {self.channels}"

    def _differenced(self, batch: Batch) -> Batch:
        """Turn a batch in the user's units into the changes that the inner memory takes."""
        batch = self.encode(batch)
        frames, known = batch.frames - self.is_differenced * _one_later(batch.frames), batch.known
        frames[..., 0, :] += self.first_change
        known = None if known is None else known & (_one_later(known) | ~self.is_differenced)
        there = batch.real[..., None] if known is None else batch.real[..., None] & known
        return replace(batch, frames=frames.where(there, 0), known=known)

    def _step_by(self, inner_step: StepFunction, state: Level, chunk: Chunk) -> Step:
        """Let the inner memory take the step over a chunk's changes, and turn what it expects back into frames."""
        if (frames := chunk.targets) is None:
            assert state.frame is not None
            step = inner_step(state.inner, chunk)
            changes = by_time(self.inner.decode(step.expected), len(chunk.times))
            frames = expected = as_rows(torch.where(self.is_differenced, state.frame + changes.cumsum(0), changes))
            known = torch.ones_like(frames, dtype=torch.bool)
        else:
            known = torch.ones_like(frames, dtype=torch.bool) if chunk.shown is None else chunk.shown
            before = chunk.one_earlier(self._before(state, frames), frames)
            has_change = (
                known if state.known is None else known & (chunk.one_earlier(state.known, known) | ~self.is_differenced)
            )
            changes = self._change(before, frames).where(has_change, 0)
            step = inner_step(
                state.inner, chunk._replace(targets=changes, shown=None if has_change.all() else has_change)
            )
            expected = frames if state.frame is None else self._frame_after(before, chunk.spread(step.expected))
        frames = frames.where(known, expected)
        after = Level(step.state, chunk.last(frames), chunk.last(known))
        return step._replace(state=after, expected=expected, states=Level(step.states, frames, known))

    def _before(self, state: Level, frame: Tensor) -> Tensor:
        return frame - self.first_change if state.frame is None else state.frame

    def _change(self, before: Tensor, frame: Tensor) -> Tensor:
        """Return the change from one frame to the next, in the units that the inner memory learns in."""
        change, inner = frame - self.is_differenced * before, self.inner
        return (change - inner.offset) / inner.scale if len(inner.offset) else change

    def _frame_after(self, last: Tensor, change: Tensor) -> Tensor:
        return self.inner.decode(change) + self.is_differenced * last

    def _level_of(self, state: Level, change: Prediction) -> Prediction:
        assert state.frame is not None
        frame = self._frame_after(state.frame, self.inner.within_bounds(change.frame))
        known = torch.ones_like(frame, dtype=torch.bool)
        return Prediction(frame, None if change.state is None else Level(change.state, frame, known))


def trending_channels(recordings: Iterable[Tensor]) -> list[int]:
    """Find the channels that drift within any of these (time, *frame) recordings, which have NaN in their gaps."""
    found: set[int] = set()
    for rows in (one.flatten(1).double() for one in recordings if len(one) >= _FEWEST_FRAMES):
        fifths, mean = rows.tensor_split(5), rows.nanmean(0)
        between = (torch.stack([fifth.nanmean(0) for fifth in fifths]) - mean).square().nanmean(0)
        earlier, last = torch.cat(fifths[:-1]), fifths[-1]
        low, high = earlier.nan_to_num(torch.inf).amin(0), earlier.nan_to_num(-torch.inf).amax(0)
        beyond = ((last - last.clamp(low, high)).abs() > 0.02 * (high - low)).double().mean(0)
        drifts = (between > _BETWEEN_FIFTHS * (rows - mean).square().nanmean(0)) | (beyond > _BEYOND)
        found.update((drifts & (low < high)).nonzero().flatten().tolist())
    return sorted(found)


def _one_later(values: Tensor) -> Tensor:
    """Shift (..., time, width) by one frame. The first frame stands for the one before it."""
    return torch.cat([values[..., :1, :], values[..., :-1, :]], -2)
