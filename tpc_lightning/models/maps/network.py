"""The weights of a `MapTPC`, with inference and replay over a chunk of frames, and their update."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.chunks import Chunk, by_time
from tpc_lightning.kernels.cpu import backend as cpu
from tpc_lightning.layers.competition import STAY, plain_filter, plain_replay, prediction
from tpc_lightning.layers.emissions import Emissions, Moments

# Each move from each unit counts as made this many more times, to anywhere, so that a lost network finds its way back.
_JUMPS = 0.28
# With no moves and no symbols, a unit starts as a state that lasts with this probability.
_LASTING = 0.9


class MapState(NamedTuple):
    """The activities, which sum to 1, and the control of the next step. No move leads into a sequence's first frame."""

    activity: Tensor
    control: Tensor | None = None
    is_first: bool = False


class Inferred(NamedTuple):
    """The result of inference over a chunk. Tensors are (time, sequences, units), or lack the last axis.

    Attributes:
        before: The activities before the chunk, (sequences, units).
        moves: The number of the move into each frame.
        errors: Each activity over its prediction.
        nll: Each frame's negative log-likelihood given the earlier ones, which is the energy's minimum.
        faint: The activity up to which a unit sent nothing.
    """

    before: Tensor
    moves: Tensor
    predicted: Tensor
    activities: Tensor
    errors: Tensor
    nll: Tensor
    faint: float

    @property
    def state(self) -> MapState:
        return MapState(self.activities[-1])


class MapNetwork(nn.Module):
    """A layer of competing units, and the frames that they stand for.

    Attributes:
        transitions: (moves, from, to), the probability of each unit after another. With no controls there is one move.
        departures: (moves, from), the share of recent frames that each row of those rests on.
        frames: How many frames the data has, against which the priors are weighed. It is 0 before any data.
    """

    transitions: Tensor
    departures: Tensor
    frames: Tensor

    def __init__(self, likelihood: str, units: int, values: int, controls: int, random: torch.Generator) -> None:
        super().__init__()
        self.takes_controls, self.emissions = bool(controls), Emissions(likelihood, units, values)
        if controls or likelihood == "categorical":
            counts = 1 - torch.rand(max(controls, 1), units, units, generator=random, dtype=torch.float32)
        else:
            counts = (_LASTING * torch.eye(units) + (1 - _LASTING) / units)[None]
        self.register_buffer("transitions", counts / counts.sum(-1, keepdim=True))
        self.register_buffer("departures", torch.full(counts.shape[:2], 1 / (len(counts) * units)))
        self.register_buffer("frames", torch.tensor(0))

    @property
    def occupancy(self) -> Tensor:
        """Each unit's share of the time."""
        shares = self.emissions.shares.amax(1)
        return shares / shares.sum()

    @property
    def tries(self) -> Tensor:
        """How often each move was made from each unit, in as many frames as the data has."""
        return (self.departures * self.frames - _JUMPS).clamp_min(0)

    def start_from(self, frames: Tensor, random: torch.Generator) -> None:
        self.emissions.start_from(frames, random)
        self.frames = self.frames.new_tensor(len(frames))

    def ahead(self, state: MapState) -> Tensor:
        """Return the activities that a state predicts."""
        return prediction(self.transitions, state.activity, self._moves(state, Chunk(None))[0])

    def ahead_without_jumps(self, state: MapState) -> Tensor:
        """Return the same prediction, not rescaled, less the jumps that no data showed. An untried move keeps them."""
        ahead, [moves] = self.ahead(state), self._moves(state, Chunk(None))
        jumps = _JUMPS / (self.frames * self.departures[moves] * ahead.shape[-1]) * (moves != STAY)[:, None]
        learned = (ahead - 2 * (state.activity * jumps).sum(-1, keepdim=True)).clamp_min(0)
        return learned.where(learned.sum(-1, keepdim=True) > 0, ahead)

    def infer(self, state: MapState, chunk: Chunk, plain: bool, faint: float | None = None) -> Inferred:
        """Infer a chunk's activities. By default, only units whose activity is lost in rounding are `faint`."""
        assert chunk.targets is not None
        limits, time = torch.finfo(self.transitions.dtype), len(chunk.times)
        logs, shared = self.emissions.log_likelihoods(chunk.targets, chunk.shown)
        highest, faint = logs.amax(-1, keepdim=True), limits.eps / 100 if faint is None else faint
        # The floor keeps products out of the subnormal numbers, and is far below any prediction.
        likelihoods = by_time(logs.sub_(highest).clamp_min_(math.log(limits.tiny) / 2).exp_(), time)
        moves, infer = self._moves(state, chunk), plain_filter if plain else cpu.competition(logs)[0]
        predicted, activities, evidence = infer(self.transitions, state.activity, moves, likelihoods, faint)
        nll = -evidence.log() - (highest[:, 0] + shared).view_as(evidence)
        return Inferred(state.activity, moves, predicted, activities, likelihoods.div_(evidence[..., None]), nll, faint)

    def replay(
        self, inferred: Inferred, goes_back: Tensor, is_learned: Tensor | None, pairs: Tensor | None, plain: bool
    ) -> Tensor:
        """Return the activities given the later frames, and add what is learned to any `pairs`, as `plain_replay`."""
        replay = plain_replay if plain else cpu.competition(self.transitions)[1]
        return replay(
            self.transitions, inferred.before, inferred.moves, inferred.activities, inferred.errors, goes_back,
            torch.zeros_like(goes_back) if is_learned is None else is_learned,
            torch.zeros_like(self.transitions) if pairs is None else pairs, inferred.faint,
        )  # fmt: skip

    def learn(self, pairs: Tensor, moments: Moments, count: int, rate: float, prior: float) -> None:
        """Move the weights by `rate` towards the sums of `count` frames. It uses up `pairs`."""
        frames, units = int(self.frames), pairs.shape[-1]
        counts = pairs.mul_(self.transitions).add_(_JUMPS * count / frames / units).mul_(rate / count)
        counts.addcmul_(self.transitions, self.departures[..., None], value=1 - rate)
        self.departures = counts.sum(-1)
        self.transitions = counts.div_(self.departures[..., None])
        self.emissions.learn(Moments(*(one / count for one in moments)), rate, prior / frames)

    def redeal(self, members: Tensor, nodes: Tensor, links: Tensor) -> None:
        """Merge the units by `members`, (units, nodes), and make each unit a copy of its one of `nodes`.

        A node's steps to another are shared among that one's copies in proportion to `links`, (moves, from, to).
        """
        is_copy = torch.nn.functional.one_hot(nodes).to(members)
        between, copies = members.T @ (self.transitions * self.departures[..., None]) @ members, is_copy.sum(0)[nodes]
        counts = between[:, nodes][:, :, nodes] * links / (links @ is_copy)[..., nodes] / copies[:, None]
        counts += _JUMPS / int(self.frames) / len(nodes)
        self.departures = counts.sum(-1)
        self.transitions = (counts / self.departures[..., None]).contiguous()
        self.emissions.redeal((members / is_copy.sum(0)).T[nodes])

    def _moves(self, state: MapState, chunk: Chunk) -> Tensor:
        controls, shape = state.control if chunk.controls is None else chunk.controls, (len(chunk.times), len(state[0]))
        if not self.takes_controls:
            moves = torch.zeros(shape, dtype=torch.long, device=state.activity.device)
        elif controls is None:
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        else:
            moves = controls.argmax(-1).view(shape)
        moves[: int(state.is_first)] = STAY
        return moves
