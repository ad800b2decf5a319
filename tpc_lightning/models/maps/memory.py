"""`MapTPC`: its settings, its first weights, and its step over a chunk of frames."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk, as_rows, cached_length, chunk_of
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.memory import Memory, Smoothed
from tpc_lightning.core.rules import Rule
from tpc_lightning.core.steps import EVERYTHING, PREDICTIONS, Keep, Prediction, Step, Stepper
from tpc_lightning.layers.emissions import LIKELIHOODS
from tpc_lightning.layers.likelihoods import Likelihood

from .learner import MapLearner
from .network import MapNetwork, MapState

if TYPE_CHECKING:
    from networkx import MultiDiGraph

UNITS, _UNITS_A_PLACE = 280, 4
# A symbol that a unit never showed must stay very unlikely, or no place could be told for sure.
_PRIORS = {"categorical": 0.004}
# The frames between two updates, for each unit.
_UPDATE = 4


class MapTPC(Memory):
    """A network whose hidden units compete, and so learn a map of places from views that look alike.

    It is a hidden Markov model in the form of tPC. The activities sum to 1, and inference is exact. A one-hot control
    chooses the recurrent weights, and each unit learns the frames that it stands for. Learning is stepwise expectation
    maximization, whose credit `replay` runs backwards over the last few frames.

    Of the settings of learning, `lr` is the share of a unit's weights that an average visit to it replaces, and
    `updates` counts the frames of all a batch's sequences together. What later data does not repeat is forgotten, so
    give it all the walks in one call.
    """

    default_lr, default_credit, default_epochs = 0.1, "replay", 200
    shaping_arguments = ("hidden", "controls", "likelihood")

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: int | Sequence[int] | Literal["auto"] = UNITS,
        *,
        controls: int = 0,
        likelihood: Likelihood | str = "categorical",
        prior: float | Literal["auto"] | None = None,
        replay: int = 16,
        seed: int | None = None,
    ) -> None:
        """Make a network with random weights. Its first lesson gives each unit a frame to start from.

        Args:
            frame_shape: The shape of one frame.
            hidden: The number of units. A room needs at least four for each place. In a config, auto goes by the data.
            controls: The number of moves, of which each control picks one. In a config, the data sets it.
            likelihood: Of a frame, given a unit: categorical, bernoulli, poisson or gaussian.
            prior: How many mean frames each unit counts besides those that it has seen. By default 0.004 under
                categorical, and else 1. In a config on a recording, auto chooses it within the learned part.
            replay: The most frames that a replay goes back.
            seed: Of the first weights. By default it is drawn from torch's generator.

        Raises:
            InputError: If a setting is out of range.
        """
        super().__init__(frame_shape)
        self.likelihood = Likelihood.chosen(likelihood)
        name = check_choice("The likelihood of MapTPC", self.likelihood.as_argument(), LIKELIHOODS)
        if isinstance(hidden, list | tuple) and len(hidden) != 1:
            raise InputError(f"MapTPC has one layer, but hidden is {list(hidden)}; give one number, such as {UNITS}.")
        self.units = check_count("hidden", hidden[0] if isinstance(hidden, list | tuple) else hidden)
        self.control_width, self.standardizes = check_count("controls", controls, 0), self.likelihood.standardizes
        self.prior = _PRIORS.get(name, 1.0) if prior is None else check_number("prior", prior)
        self.replay, self.default_updates = check_count("replay", replay), _UPDATE * self.units
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        size = 4 * self.units * (4 * max(controls, 1) * self.units + 8 * self.pixels)
        check_memory(f"A map of {self.units:,} units", size, "lower hidden")
        random = generator(self.learning_counters.seed, "weights")
        self.network = MapNetwork(name, self.units, self.pixels, controls, random)

    def graph(self) -> "MultiDiGraph":
        """Return the places that it has learned, as a networkx graph with the moves as edges.

        Units that show the same frames after any moves are one place, and those that learning left unused are none.
        Rooms that were walked apart are joined where they overlap, if that is far beyond chance.

        Returns:
            A graph whose nodes are numbered from 0. Each has its `units`, its mean `frame` and its `share` of the time.
            Each edge has its `move`, which is also its key, and the `probability` that the move leads there.

        Raises:
            InputError: If the network has learned nothing yet.
        """
        from .places import whole_graph  # networkx is slow to import

        return whole_graph(self)

    def arguments(self) -> dict[str, Any]:
        own = {"hidden": [self.units], "controls": self.control_width, "likelihood": self.likelihood.as_argument()}
        return super().arguments() | own | {"prior": self.prior, "replay": self.replay}

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return (self.units,)

    @property
    def inferred_layers(self) -> int:
        return 1

    @property
    def numbers_stored(self) -> int:
        network, emissions = self.network, self.network.emissions
        return sum(map(Tensor.numel, [network.transitions, emissions.means, emissions.variances])) + self.units

    def activities(self, state: MapState) -> list[Tensor]:
        return [state.activity]

    def initial_state(self, noise: Tensor) -> MapState:
        return MapState(self.network.occupancy.expand(len(noise), -1), is_first=True)

    def with_control(self, state: MapState, control: Tensor) -> MapState:
        return state._replace(control=control)

    def observe(self, state: MapState, frame: Tensor) -> MapState:
        return self.step(state, Chunk(frame), PREDICTIONS).state

    def predict(self, state: MapState) -> Prediction:
        ahead = self.network.ahead(state)
        return Prediction(ahead @ self.network.emissions.means, MapState(ahead))

    def draw(self, state: MapState, generators: Sequence[torch.Generator]) -> Prediction:
        ahead, frames = self.network.ahead_without_jumps(state), []
        drawn = torch.zeros_like(ahead)
        for row, (chances, random) in enumerate(zip(ahead.cpu(), generators, strict=True)):
            drawn[row, unit := int(torch.multinomial(chances, 1, generator=random))] = 1
            frames.append(self.network.emissions.draw(unit, random))
        return Prediction(torch.stack(frames).to(ahead), MapState(drawn))

    def step_to(self, state: MapState, frame: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame))

    def step_over_gaps(self, state: MapState, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame, shown=known))

    def step(self, state: MapState, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        if chunk.targets is None:
            return super().step(state, chunk, keep)
        inferred, means = self.network.infer(state, chunk, self._plain_torch), self.network.emissions.means
        every, predicted = as_rows(inferred.activities), chunk.pick(as_rows(inferred.predicted))
        expected, activities = predicted @ means, chunk.pick(every)
        step = Step(
            MapState(chunk.last(every)), expected, [], output=self.likelihood.output_for(expected),
            activities=[activities], states=MapState(every),
        )  # fmt: skip
        if not keep.errors:
            return step
        (frames, known), settled = chunk.scored_targets(), activities @ means
        divergence = (torch.xlogy(activities, activities) - torch.xlogy(activities, predicted)).sum(-1)
        return step._replace(
            errors=[frames - settled if known is None else (frames - settled).where(known, 0), activities - predicted],
            energies=[2 * (chunk.pick(inferred.nll.reshape(-1, 1))[:, 0] - divergence), 2 * divergence],
            settled=settled,
        )

    def stepper(self, state: MapState, batch: Batch, times: range, keep: Keep) -> Stepper:
        return Stepper(
            partial(self.step, keep=keep), cached_length(batch, self.units) if times.start < batch.time else 1
        )

    def smoothed(self, batch: Batch) -> Smoothed:
        check_memory("Smoothing", 6 * self.units * batch.frames[..., 0].nbytes, "trace fewer frames", self.device)
        network, whole = self.network, chunk_of(batch, range(batch.time))
        inferred = network.infer(self.initial_state(batch.frames), whole, self._plain_torch)
        activities = network.replay(inferred, batch.real.T, None, None, self._plain_torch).transpose(0, 1)
        return Smoothed(activities @ network.emissions.means, [activities])

    def make_learner(self, options: LearningOptions) -> Learner:
        return MapLearner(self, options)

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        """Give each unit a frame of the data to start from."""
        if self.blank and not self.network.frames:
            frames = torch.cat([one.flatten(1) for batch in batches for one in self.encode(batch).sequences()])
            self.network.start_from(frames, generator(self.learning_counters.seed, "first frames"))

    def encode(self, batch: Batch) -> Batch:
        if batch.controls is not None:
            _check_moves(batch.controls, batch.start or 0)
        return super().encode(batch)


def units_for(places: int) -> int:
    """Return how many units suit a room of this many places."""
    return max(UNITS, _UNITS_A_PLACE * places)


def _check_moves(controls: Batch, start: int) -> None:
    values = controls.frames
    chosen = (values == 1).sum(-1)
    may_be_none = torch.arange(start, start + controls.time, device=values.device) == 0
    is_one_hot = ((values == 0) | (values == 1)).all(-1) & ((chosen == 1) | ((chosen == 0) & may_be_none))
    if (wrong := ~is_one_hot & controls.real).any():
        sequence, time = wrong.nonzero()[0].tolist()
        raise InputError(
            f"MapTPC takes one-hot controls, which choose a move, but frame {start + time} of sequence {sequence} has "
            f"{[round(one, 3) for one in values[sequence, time, :8].tolist()]}; give a 1 for the move into each frame, "
            "and 0 for the others. Only a sequence's first frame may have none."
        )
