"""`Stream`, which runs a memory on one frame at a time."""

import warnings
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.memory_limit import check_memory

from .batches import Batch
from .chunks import Chunk, chunk_of
from .cues import first_state_noise, mean_over_known
from .learner import Learner, learning_mode
from .learner_choice import learner_of
from .loop import Loop
from .memory import Memory, check_is_memory
from .outliers import OutlierGuard, Verdict
from .recalling import Observers, RecallOptions, fill_in
from .rule_choice import RateChoice, RuleChoice
from .states import map_tensors
from .steps import Step
from .weights.snapshot import Snapshot


class StreamStep(NamedTuple):
    """The result of a stream's step to one frame. For an ensemble, each tensor has a first axis of members.

    Attributes:
        expected: What had been predicted for this frame, in its shape and units. NaN for the first frame.
        surprise: That prediction's mean squared error over the observed values. NaN if there are none.
        activities: Each hidden layer's activity after the frame.
    """

    expected: Tensor
    surprise: Tensor
    activities: list[Tensor]


class FastStream(Protocol):
    """The interface of a kernel that takes a stream's ordinary frames."""

    @property
    def state(self) -> Any:
        """The memory's state after the frames so far."""

    def step(self, frame: Any, control: Any) -> StreamStep | None:
        """Act as `Stream.step`. It returns None, with nothing changed, for a frame that needs the memory's own step."""


class Stream:
    """A stream that shows a memory one frame after another, and keeps nothing of them but its state.

    While it only watches, it gives what `trace` gives. With a rule, it learns what one epoch of `memorize` does,
    except that it cannot centre and scale the frames for a new network, as it has not seen them.

    The range by which it tells an outlier is one for all values, in the units that the memory learns in. It starts from
    what a standardized or clipping memory knows, and otherwise from the stream's first frames. Before the sixth, a
    value must be a hundred times as large as any before it. Five far frames in a row are a jump, which the stream
    follows. A usual fill value beyond the range is a gap however long it lasts.

    A stream notices when its memory gets other weights, units or settings between two frames. While a `SparseTPC`
    learns, it takes each frame as the next of the present sequence, and does not search for it among the others.

    Attributes:
        time: The frames since the start or the last `reset`.
    """

    def __init__(
        self,
        memory: Memory,
        rule: RuleChoice | None = None,
        lr: RateChoice = None,
        *,
        seed: int = 0,
        ridge: float = 0.0,
        forgetting: float = 1.0,
        credit: str = "auto",
        skip_outliers: bool = True,
    ) -> None:
        """
        Args:
            memory: Any memory. With a rule, it learns in place.
            rule: normalized, hebbian, adam, lateral, exact, or your own Rule. A memory that stores takes any of them
                as leave to store. With None, the stream only watches. A dict is as in `memorize`.
            lr: The learning rate. By default the rule's.
            seed: Of a random first state while it only watches.
            ridge: As in `memorize`.
            forgetting: Under lateral, the factor at each frame on how much all earlier ones count. With 0.99, the
                weights fit about the last hundred frames.
            credit: auto, step or traces, as in `memorize`. The traces start anew at each `reset`.
            skip_outliers: While it learns, take a fill value, and a frame that is far outside all that was seen, as
                unobserved. With False, it learns every frame.
        """
        check_is_memory(memory)
        given = {
            "lr": lr is not None,
            "ridge": ridge,
            "forgetting": forgetting != 1,
            "credit": credit not in ("auto", "step"),
        }
        for name, is_set in given.items():
            if rule is None and is_set:
                raise InputError(f"A stream with no rule only watches; give a rule, or leave {name} out.")
        self.memory, self._seed = memory, check_count("seed", seed, 0)
        self._learner: Learner[Memory] | None = None
        if rule is not None:
            with warnings.catch_warnings():  # any rule is leave to learn, even where it has no say
                warnings.filterwarnings("ignore", "rule has no effect")
                self._learner = learner_of(memory, rule=rule, lr=lr, ridge=ridge, forgetting=forgetting, credit=credit)
            if not self._learner.learns_in_streams:
                subject = "credit bptt" if credit == "bptt" else f"This {type(memory).__name__}"
                raise InputError(
                    f"{subject} learns from whole sequences, which a stream does not keep; "
                    "use memorize, or a TPC with credit traces."
                )
        self._guard = OutlierGuard(memory.known_values()) if skip_outliers and self._learner else None
        self._start: Snapshot | None = None
        self.reset()

    def reset(self) -> None:
        """Start a new sequence. What has been learned stays."""
        self.time, self._has_learned = 0, False
        self._loop: Loop | None = None
        self._fast: FastStream | None = None
        self._recent: deque[Chunk] = deque(maxlen=self.memory.frames_in_context + 1)

    def step(self, frame: Any, control: Any = None) -> StreamStep:
        """Take in the next frame.

        Args:
            frame: A tensor or an array of the memory's `frame_shape`. NaN, or None for all of it, is unobserved.
            control: The values that drive the step into this frame, if the memory takes controls.

        Returns:
            What the memory had expected, and how much the frame surprised it.

        Raises:
            InputError: If the frame or the control has the wrong shape.
        """
        if self._fast and (result := self._fast.step(frame, control)):
            self.time += 1
            return result
        return self._own_step(frame, control)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to copy or pickle, without the fast path, which holds this memory's tensor addresses.

        A copy finds its own fast path.
        """
        self._leave_fast_path()
        return vars(self)

    @learning_mode()
    def _own_step(self, frame: Any, control: Any) -> StreamStep:
        """Take a step by the memory's own methods. A fast path may then take the next ones."""
        self._leave_fast_path()
        memory, given = self.memory, self._as_batch(frame, control)
        memory.check_data([replace(given, start=self.time)] if self._learner else [])
        encoded = memory.encode(given)
        if self._guard and (fills := self._guard.fill_values_in(encoded, given.frames, self.time)).any():
            values = given.sequences()[0][0].masked_fill(fills.reshape(-1, *memory.frame_shape)[0], torch.nan)
            encoded = memory.encode(self._as_batch(values, control))
        verdict = self._guard and self._judge(self._guard, encoded, given, control)
        if verdict is Verdict.SKIP:
            encoded = memory.encode(self._as_batch(None, control))
        shown = map_tensors(Tensor.clone, chunk_of(encoded, range(1)))  # a camera may reuse its buffer
        if self._learner:
            memory.admit(replace(encoded, start=self.time))
        if self.time == 0:
            noise = self._learner.first_noise(encoded) if self._learner else None
            self._noise = first_state_noise(memory, self._seed, [0]) if noise is None else noise
        step = None
        if loop := self._current_loop():
            step = self._learner.show_in_stream(loop, shown) if self._learner else loop.show(shown)
        self._recent.append(shown)
        self.time += 1
        learner = None if verdict is Verdict.JUMP else self._learner
        if learner and learner.learn_in_stream(window := self._window(), step) and not self._has_learned:
            self._has_learned = True
            memory.learning_counters.passes += 1
            memory.learning_counters.epochs += 1
        if step and step.has_overshot:
            memory.tune_inference()
        if loop and not self._learner:
            self._fast = memory.fast_stream(loop.state)
        elif loop and learner and self._has_learned and (lesson := learner.stream_lesson(window)):
            self._fast = memory.fast_stream(loop.state, lesson, self._guard.ordinary if self._guard else None)
        if self._fast:  # it keeps no frames, so these would not stay the latest
            self._recent.clear()
        return self._result(given, step)

    @learning_mode()
    def forecast(
        self, steps: int, controls: Any = None, *, snap: str | None = None, sample: bool = False, seed: int = 0
    ) -> Tensor:
        """Forecast the next frames, (steps, *frame), from the memory's own predictions. The stream does not move.

        Args:
            steps: How many.
            controls: (steps, controls), if the memory takes them.
            snap: As in `recall`.
            sample: Draw each frame from the likelihood, in place of taking its mean.
            seed: Of those draws.
        """
        memory, options = (
            self.memory,
            RecallOptions(steps=check_count("steps", steps), snap=snap, sample=sample, seed=seed),
        )
        if not self.time or (loop := self._current_loop()) is None:
            raise InputError("This stream has nothing to forecast from yet; give it frames with step first.")
        size = 3 * steps * (memory.members or 1) * memory.pixels * memory.offset.element_size()
        check_memory("The forecast", size, "lower steps", memory.device)
        unseen = memory.offset.new_zeros(steps, *memory.frame_shape)
        ahead = memory.encode(memory.batch_of(unseen, self._rows(controls, steps, (memory.control_width,), "controls")))
        twin = Loop(memory, self._fast.state if self._fast else loop.state, self.time)
        fill_in(
            twin, ahead.opening(0), frames := torch.empty_like(ahead.frames), options, [0], Observers(progress=None)
        )
        return frames.squeeze(-3).unflatten(-1, memory.frame_shape)

    def _judge(self, guard: OutlierGuard, encoded: Batch, given: Batch, control: Any) -> Verdict:
        """Return the guard's verdict on a frame, and undo the first frame if that proves to be an outlier.

        Only the second frame can tell, so until then a snapshot of the memory is kept.
        """
        if not guard.frames:
            self._start = Snapshot([self.memory])
        verdict = guard.judge(encoded, given.frames, self.time)
        if verdict is Verdict.START_ANEW and self._start:
            self._start.restore()
            time = self.time
            self.reset()
            for _ in range(time):
                self._own_step(None, control)
            self._leave_fast_path()
        self._start = self._start if guard.frames < 2 else None
        return verdict

    def _leave_fast_path(self) -> None:
        if self._fast and self._loop:
            self._loop.state, self._loop.time, self._fast = self._fast.state, self.time, None

    def _current_loop(self) -> Loop | None:
        """Return the loop, made on first use, or None while a memory that stores is empty and can predict nothing."""
        if self._loop is None and not (self._learner and not self._learner.follows_rule and self.memory.blank):
            self._loop = Loop(self.memory, self.memory.initial_state(self._noise))
            for shown in self._recent:
                self._loop.show(shown)
        return self._loop

    def _as_batch(self, frame: Any, control: Any) -> Batch:
        memory = self.memory
        frame = memory.offset.new_full(memory.frame_shape, torch.nan) if frame is None else frame
        frames = self._rows(frame, None, memory.frame_shape, "a frame")
        return memory.batch_of(frames, self._rows(control, None, (memory.control_width,), "a control"), gaps=True)

    def _rows(self, values: Any, count: int | None, shape: tuple[int, ...], name: str) -> Any:
        """Check values, and shape them as a sequence: of one row if `count` is None. A single value needs no axis."""
        if values is None or 0 in shape:
            return values
        if not isinstance(values, Tensor):
            try:
                values = torch.tensor(np.array(values, dtype=values.dtype if getattr(values, "ndim", 0) else float))
            except (TypeError, ValueError):
                raise InputError(
                    f"Expected {name} as a tensor or an array, but got a {type(values).__name__}."
                ) from None
        wanted, members = shape if count is None else (count, *shape), self.memory.members
        if members and values.shape == (members, *wanted):
            return values.reshape(members, 1, -1, *shape)
        if values.shape != wanted and (shape != (1,) or values.shape != wanted[:-1]):
            raise InputError(f"Expected {name} of shape {wanted}, but got {tuple(values.shape)}.")
        return values.reshape(-1, *shape)

    def _window(self) -> Batch:
        frames, controls, known, *_ = zip(*self._recent, strict=True)
        count, shape = len(frames), self.memory.frame_shape
        window = Batch(torch.stack(frames, -2), (count,), shape, warmup=count - 1, start=self.time - count)
        if controls[0] is not None:
            window = replace(window, controls=Batch(torch.stack(controls, -2), (count,), (self.memory.control_width,)))
        if any(one is not None for one in known):
            whole = torch.ones_like(frames[0], dtype=torch.bool)
            window = replace(window, known=torch.stack([whole if one is None else one for one in known], -2))
        return window

    def _result(self, given: Batch, step: Step | None) -> StreamStep:
        memory, frame = self.memory, given.frames[..., 0, :]
        known = None if given.known is None else given.known[..., 0, :]
        expected = memory.decode(step.expected) if step and self.time > 1 else torch.full_like(frame, torch.nan)
        surprise = mean_over_known((expected - frame).square_(), known)
        return StreamStep(
            expected.squeeze(-2).unflatten(-1, memory.frame_shape).clone(),
            surprise.squeeze(-1),
            [layer.squeeze(-2).clone() for layer in (memory.activities(step.state) if step else [])],
        )
