"""`SparseTPC` as a `Memory`: its settings, its state, and its learner."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, warn
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.rules import Lateral, Normalized
from tpc_lightning.core.steps import Prediction, Step

from . import inference, storing
from .codes import SIGNATURE, Code, Shown
from .tracking import CrowdedTracking, Places, Tracking
from .weights import CodeWeights

_ACTIVE = 12
# A state keeps this many of the places where the network may be.
_PLACES = 64
# What a ridge of 0 stands for, for each active unit.
_TINY_RIDGE = 1e-8


class Whereabouts(NamedTuple):
    """The state of a `SparseTPC`: the codes that may be the present one, the likeliest first. It is on the CPU.

    Attributes:
        units: (batch, places · active).
        scores: (batch, places), each one's log-likelihood, or minus infinity if there are fewer.
    """

    units: Tensor
    scores: Tensor


class SparseTPC(Memory):
    """A tPC network that learns a sequence at one showing, keeps all the earlier ones, and starts from any frame.

    Each frame gets a code of a few active hidden units. Lateral weights L learn to cancel each stored code, and the
    other weights change along what is left, which leaves the older frames alone. The energy is the paper's with one
    more term, ‖x - W_F z‖² + ‖z - W_H ẑ‖² + κ zᵀ L z for z ≥ 0, so stored codes are attractors.

    With `hidden="auto"` it keeps at least 512 more units than there are frames, and at least 1.25 times as many, and
    grows by a quarter or more at a time. Given a cue of several frames, it follows up to 64 places at once, until the
    cue has ruled the others out. A frame that also starts a sequence is taken as that start until then.

    Attributes:
        weights: Its matrices, which are all that it keeps of the frames.
    """

    sizes_itself = True
    shaping_arguments = ("active", "columns")

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: int | Literal["auto"] = "auto",
        active: int | None = None,
        columns: bool = False,
        *,
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The number of hidden units. auto adds units as it fills.
            active: How many units a code has. By default 12, and with columns as many as a frame has values on.
            columns: For sparse frames of 0 and 1: each value has units of its own, and a recall turns on as many
                values as the frames had.
            seed: Of the codes. By default it is drawn from torch's generator.

        Raises:
            InputError: If a setting is out of range.
        """
        super().__init__(frame_shape)
        self.columns, self.standardizes = bool(columns), not columns
        self.active = None if active is None else check_count("active", active, 1 if columns else 2)
        least = self.pixels if columns else 2 * (self.active or _ACTIVE)
        self.hidden = hidden if hidden == "auto" else check_count("hidden", hidden, least)
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.weights = CodeWeights(self.pixels, 1 if columns else 1 + SIGNATURE)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"hidden": self.hidden, "active": self.active, "columns": self.columns}

    def make_learner(self, options: LearningOptions) -> Learner:
        return SparseLearner(self, options)

    def initial_state(self, noise: Tensor) -> None:
        return None

    def observe(self, state: Whereabouts | None, frame: Tensor, known: Tensor | None = None) -> Whereabouts:
        return self._state(self._tracking.seeing(state and self._places(state), frame, known))

    def predict(self, state: Whereabouts) -> Prediction:
        tracking = self._tracking
        return self._prediction([tracking.likeliest(places) for places in tracking.ahead(self._places(state))])

    def draw(self, state: Whereabouts, generators: Sequence[torch.Generator]) -> Prediction:
        tracking, drawn = self._tracking, []
        for places, random in zip(tracking.ahead(self._places(state)), generators, strict=True):
            chances = torch.tensor(list(tracking.weighed(places).values()), dtype=torch.float64).softmax(0)
            drawn.append({list(places)[int(torch.multinomial(chances, 1, generator=random))]: 0.0})
        return self._prediction(drawn)

    def step_to(self, state: Whereabouts | None, frame: Tensor, first: bool = False) -> Step:
        return self.step_between(state, self.observe(state, frame), frame)

    def step_over_gaps(self, state: Whereabouts | None, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        step = self.step_between(state, self.observe(state, frame, known), frame)
        return step._replace(errors=[step.errors[0].where(known, 0), step.errors[1]])

    def step_between(self, before: Whereabouts | None, after: Whereabouts, frame: Tensor) -> Step:
        """Return the `Step` to a frame, given the states before and after it."""
        weights, [activity] = self.weights, self.activities(after)
        missed = frame - self._frames(self._best(after))
        if before is None:
            return Step(after, frame, [missed, torch.zeros_like(activity)])
        hidden_error = activity - weights.times(self._best(before), weights.recurrent)
        return Step(after, self.predict(before).frame, [missed, hidden_error])

    def activities(self, state: Whereabouts | None) -> list[Tensor]:
        return [] if state is None else [self.weights.activity(self._best(state))]

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return (self.weights.width,) if self.weights.width else ()

    @property
    def numbers_stored(self) -> int:
        """How many numbers recall needs. With a large ridge, only learning uses the lateral weights."""
        return super().numbers_stored - (0 if self.weights.is_sharp else self.weights.lateral.numel())

    def frame_span(self) -> Tensor:
        return self.weights.derived(inference.from_frames).frame_span()

    def shown(self, frame: Tensor) -> Shown:
        return Shown.of(frame, self.learning_counters.seed, self.columns)

    def state_at(self, code: Code) -> Whereabouts:
        return self._state([{code: 0.0}])

    @property
    def _tracking(self) -> Tracking:
        if self.weights.spare == self.weights.width:
            raise InputError("This SparseTPC is empty; memorize sequences before you recall.")
        if self.dtype.itemsize < 4:
            raise InputError(f"{self.dtype} is too coarse for a SparseTPC; use float32 or float64.")
        return (Tracking if self.weights.is_sharp else CrowdedTracking)(self.weights, self.shown)

    def _prediction(self, batch: list[Places]) -> Prediction:
        state = self._state(batch)
        return Prediction(self._frames(self._best(state)), state)

    def _frames(self, codes: list[Code]) -> Tensor:
        frames = self.weights.times(codes, self.weights.readout)
        if not self.columns:
            return frames
        return torch.zeros_like(frames).scatter_(-1, frames.topk(self.weights.active).indices, 1)

    def _state(self, batch: list[Places]) -> Whereabouts:
        units = torch.zeros(len(batch), _PLACES, self.weights.active, dtype=torch.long)
        scores, tracking = torch.full((len(batch), _PLACES), -torch.inf, dtype=torch.float64), self._tracking
        for row, places in enumerate(batch):
            weighed = tracking.weighed(places)
            codes = sorted(places, key=lambda code: (-weighed[code], code))[:_PLACES]
            units[row, : len(codes)] = torch.tensor(codes)
            scores[row, : len(codes)] = torch.tensor([places[code] for code in codes], dtype=torch.float64)
        return Whereabouts(units.flatten(1), scores)

    def _places(self, state: Whereabouts) -> list[Places]:
        counts = state.scores.isfinite().sum(-1).tolist()
        rows = zip(state.units.unflatten(1, (_PLACES, -1)), state.scores, counts, strict=True)
        return [
            dict(zip(map(tuple, units[:count].tolist()), scores[:count].tolist(), strict=True))
            for units, scores, count in rows
        ]

    def _best(self, state: Whereabouts) -> list[Code]:
        return list(map(tuple, state.units[:, : self.weights.active].tolist()))


class SparseLearner(Learner[SparseTPC]):
    """A learner that stores each batch at one showing. In a stream, it follows the codes that it has just learned."""

    one_shot = True

    def __init__(self, memory: SparseTPC, options: LearningOptions) -> None:
        super().__init__(memory, options)
        self._last_in_stream: Code | None = None

    def settings_in_use(self) -> tuple[set[str], str]:
        is_its_own = isinstance(self.options.rule, Lateral | Normalized)
        return {"ridge", *["rule"] * is_its_own}, "on SparseTPC, which learns at one showing by the rule lateral"

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path = "sparse"
        if batch.known is not None and (
            partial := int((batch.known.any(-1).cpu() & ~batch.complete & batch.real.cpu()).sum())
        ):
            warn(
                f"SparseTPC stores only whole frames, so it leaves out the {partial:,} with some values missing, and "
                "splits the sequences there; fill those values in to keep them."
            )
        sequences = [one.flatten(1) for segment in batch.segments() for one in segment.sequences()]
        if not sequences:
            return [0.0, 0.0]
        return (self._store(sequences).energies / sum(map(len, sequences))).tolist()

    def show_in_stream(self, loop: Loop, chunk: Chunk) -> Step:
        memory, (frame, shown) = self.memory, chunk.scored_targets()
        expected = frame * torch.nan if loop.state is None else memory.predict(loop.state).frame
        if shown is not None:  # a gap ends the sequence that is being stored
            self._last_in_stream = None
            return loop.show(chunk) if memory.weights.width else Step(None, expected, [])
        self._last_in_stream = self._store([frame], self._last_in_stream if loop.time else None).last
        loop.move_to(memory.state_at(self._last_in_stream))
        return memory.step_between(None, loop.state, frame)._replace(expected=expected)

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        return self._last_in_stream is not None

    def check_energy(self, batch: Batch, energy: float, suspects: str = "") -> None:
        """Accept any energy, as there is no rate that could be too high."""

    def _store(self, sequences: list[Tensor], after: Code | None = None) -> storing.Stored:
        memory, weights, ridge = self.memory, self.memory.weights, self.options.ridge
        active = self._values_on(sequences) if memory.columns else memory.active or _ACTIVE
        if memory.blank and not after:
            weights.active, weights.ridge = active, max(ridge, _TINY_RIDGE * active)
        elif ridge > _TINY_RIDGE * active and ridge != weights.ridge:
            warn(f"This SparseTPC began with a ridge of {weights.ridge:g}, which stays; for {ridge:g}, make a new one.")
        return storing.store(
            weights, sequences, memory.shown, None if memory.hidden == "auto" else memory.hidden, after
        )

    def _values_on(self, sequences: list[Tensor]) -> int:
        frames, memory = torch.cat(sequences), self.memory
        counts = sorted(set(frames.sum(-1).round().long().tolist()))
        if not ((frames == 0) | (frames == 1)).all():
            raise InputError("columns is for frames of 0 and 1, but these have other values; leave columns off.")
        wanted = memory.active if memory.blank else memory.weights.active
        if counts != [wanted or counts[-1] or 1]:
            found = counts[0] if len(counts) == 1 else f"from {counts[0]} to {counts[-1]}"
            raise InputError(
                f"With columns, every frame must have {wanted or 'the same number of'} values on, but these have "
                f"{found}; leave columns off."
            )
        return counts[0]
