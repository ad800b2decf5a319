"""MapTPC's inference and learning against sums over all paths, and Kalman's smoother against a joint Gaussian."""

import copy
import math
from itertools import product

import pytest
import torch
from torch import distributions

import tpc_lightning as tpc
from tpc_lightning.models.maps import learner, network

LIKELIHOODS = ["categorical", "bernoulli", "poisson", "gaussian"]
UNITS, VALUES, TIME = 3, 4, 5


def frames_for(likelihood, *shape):
    if likelihood == "categorical":
        return torch.eye(VALUES).double()[torch.randint(VALUES, shape)]
    values = torch.rand(*shape, VALUES).double()
    return {"bernoulli": values.round(), "poisson": (4 * values).floor(), "gaussian": 50 + 3 * values}[likelihood]


def moves_for(*shape):
    return torch.eye(2).double()[torch.randint(2, shape)]


def taught(likelihood, **settings):
    memory = tpc.MapTPC((VALUES,), UNITS, controls=2, likelihood=likelihood, seed=1, **settings).double()
    tpc.memorize(memory, frames_for(likelihood, 40), 2, controls=moves_for(40))
    return memory


def log_likelihoods(memory, frames):
    """(time, units), by torch's distributions."""
    emissions, values = memory.network.emissions, frames.nan_to_num()[:, None]
    means = emissions.means
    each = {
        "categorical": lambda: values * means.log(),
        "bernoulli": lambda: distributions.Bernoulli(means).log_prob(values),
        "poisson": lambda: distributions.Poisson(means).log_prob(values),
        "gaussian": lambda: distributions.Normal(means, emissions.variances.sqrt()).log_prob(values),
    }[emissions.likelihood]()
    return each.where(~frames.isnan()[:, None], 0).sum(-1)


def all_paths(memory, frames, moves):
    """Every path from the state before the first frame on, and its joint probability with the frames."""
    paths, logs = torch.tensor(list(product(range(UNITS), repeat=len(frames) + 1))), log_likelihoods(memory, frames)
    chances = memory.network.occupancy[paths[:, 0]]
    for time, move in enumerate(moves):
        weights = memory.network.transitions[move.argmax()] if time else torch.eye(UNITS).double()
        chances = chances * weights[paths[:, time], paths[:, time + 1]] * logs[time, paths[:, time + 1]].exp()
    return paths, chances


def marginals(paths, chances):
    return torch.einsum("p,ptu->tu", chances / chances.sum(), torch.eye(UNITS).double()[paths[:, 1:]])


def assert_close(got, wanted):
    torch.testing.assert_close(got, wanted, atol=1e-10, rtol=0)


@pytest.mark.parametrize("plain", [False, True], ids=["kernel", "plain"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_inference_equals_a_sum_over_all_paths(likelihood, plain):
    memory, lengths = taught(likelihood), (TIME, TIME - 2)
    frames, moves = ([make(length) for length in lengths] for make in (lambda n: frames_for(likelihood, n), moves_for))
    frames[0][2] = frames[1][1, :2] = torch.nan
    moves[1][0] = 0
    with memory.in_plain_torch(plain):
        forwards, both = (tpc.trace(memory, frames, controls=moves, gaps=True, smooth=one) for one in (False, True))
    for row, length in enumerate(lengths):
        sums = [all_paths(memory, frames[row][:end], moves[row][:end]) for end in range(1, length + 1)]
        filtered, smoothed = torch.stack([marginals(*one)[-1] for one in sums]), marginals(*sums[-1])
        for traced, wanted in (forwards, filtered), (both, smoothed):
            assert_close(traced.activities[0][row, :length], wanted)
            assert_close(traced.settled[row, :length], wanted @ memory.network.emissions.means)
        assert_close(forwards.energy[row, :length].sum() / 2, -sums[-1][1].sum().log())
    assert both.activities[0][1, lengths[1] :].isnan().all() and both.settled[1, lengths[1] :].isnan().all()


@pytest.mark.parametrize("fast", [True, False], ids=["kernel", "plain"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_an_update_is_a_step_of_expectation_maximization(likelihood, fast, monkeypatch):
    monkeypatch.setattr(learner, "_FAINT", 0)
    before = taught(likelihood, prior=0.5)
    memory, frames, moves = copy.deepcopy(before), frames_for(likelihood, TIME), moves_for(TIME)
    frames[3, : VALUES if likelihood == "categorical" else 2] = torch.nan
    curve = tpc.memorize(memory, frames, 1, lr=1, controls=moves, gaps=True, fast=fast)
    paths, chances = all_paths(before, frames, moves)
    assert curve[0] == pytest.approx(-2 * math.log(chances.sum()) / TIME, abs=1e-10)

    rate, counts = 1 - math.exp(-TIME / UNITS), torch.ones(2, UNITS, UNITS).double() * network._JUMPS / UNITS
    for time, move in enumerate(moves.argmax(1)[1:], 1):
        counts[move].index_put_((paths[:, time], paths[:, time + 1]), chances / chances.sum(), accumulate=True)
    counts = (before.network.transitions * before.network.departures[..., None]).lerp(counts / TIME, rate)
    assert_close(memory.network.transitions, counts / counts.sum(-1, keepdim=True))

    old, states, known = before.network.emissions, marginals(paths, chances), (~frames.isnan()).double()

    def averaged(earlier, values, of_prior):
        new = (states.T @ values.nan_to_num() + 0.5 * of_prior) / TIME
        return (old.shares * earlier).lerp(new, rate) / old.shares.lerp((states.T @ known + 0.5) / TIME, rate)

    assert_close(memory.network.emissions.means, means := averaged(old.means, frames, old.mean))
    if likelihood == "gaussian":
        squares = averaged(old.variances + old.means**2, frames**2, old.variance + old.mean**2)
        assert_close(memory.network.emissions.variances, squares - means**2)


def test_the_kernels_skip_the_same_faint_units_as_plain_torch():
    frames, moves = [frames_for("categorical", n) for n in (90, 41, 7)], [moves_for(n) for n in (90, 41, 7)]
    memories = [tpc.MapTPC((VALUES,), 12, controls=2, likelihood="categorical", replay=4, seed=1) for _ in range(2)]
    for memory, fast in zip(memories, (True, False), strict=True):
        tpc.memorize(memory.double(), frames, 3, controls=moves, warmup=2, fast=fast)
    assert_close(*(memory.state_dict() for memory in memories))


def test_padding_teaches_nothing():
    """Sequences in one update add up, whatever their lengths."""
    frames, changes = [frames_for("poisson", n) for n in (9, 3)], []
    first = tpc.MapTPC((VALUES,), UNITS, likelihood="poisson", seed=1).double()
    tpc.memorize(first, frames, 0)
    for given in frames, [frames[0], torch.cat([frames[1], torch.full((6, VALUES), torch.nan)])]:
        tpc.memorize(memory := copy.deepcopy(first), given, 1, gaps=True)
        emissions, rate = memory.network.emissions, 1 - math.exp(-1)
        sums = (
            emissions.shares * emissions.means
            - (1 - rate) * first.network.emissions.means * first.network.emissions.shares
        )
        changes.append(sums * memory.network.frames)
    assert_close(*changes)


def test_a_stream_learns_what_an_epoch_does():
    frames, moves = frames_for("categorical", 96), moves_for(96)
    memory = tpc.MapTPC((VALUES,), 8, controls=2, likelihood="categorical", seed=1).double()
    tpc.memorize(memory, frames, 0, controls=moves)
    stream = tpc.Stream(streamed := copy.deepcopy(memory), "auto")
    for frame, move in zip(frames, moves, strict=True):
        stream.step(frame, move)
    tpc.memorize(memory, frames, 1, controls=moves)
    assert_close(streamed.network.state_dict(), memory.network.state_dict())


def test_a_new_network_learns_short_episodes_in_a_stream():
    episode = torch.eye(VALUES)[[0, 1, 2, 1, 3]]
    stream = tpc.Stream(tpc.MapTPC((VALUES,), 10, likelihood="categorical", seed=1), "auto")
    for _ in range(150):
        stream.reset()
        expected = [stream.step(frame).expected for frame in episode]
    assert (torch.stack(expected[1:]) - episode[1:]).abs().max() < 0.05


@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson", "gaussian"])
def test_it_finds_the_states_of_a_hidden_markov_model(likelihood):
    states = (torch.rand(3000) < 0.03).cumsum(0) % 2
    means = torch.tensor([[0.1, 0.9, 0.2, 0.7], [0.8, 0.2, 0.2, 0.1]]) * (1 if likelihood == "bernoulli" else 5)
    draw = {"bernoulli": torch.bernoulli, "poisson": torch.poisson, "gaussian": lambda x: x + torch.randn_like(x)}
    frames, memory = draw[likelihood](means[states]), tpc.MapTPC((VALUES,), 2, likelihood=likelihood, seed=1)
    assert len(tpc.memorize(memory, frames)) < 30
    assert (tpc.trace(memory, frames, smooth=True).settled[0] - means[states]).abs().mean() < 0.04 * means.max()
    drawn = tpc.recall(memory, frames[:5], steps=1000, cue_frames=5, sample=True).frames
    assert drawn.var(0) == pytest.approx(frames.var(0), rel=0.35)


def test_kalmans_smoothed_states_are_the_joint_gaussians_means():
    transition, observation, control = 0.6 * torch.randn(2, 2).double(), torch.randn(3, 2).double(), torch.randn(2, 1)
    memory = tpc.Kalman(
        (3,), transition=transition, observation=observation, control=control, process_noise=0.5, observation_noise=0.3
    )
    frames, controls = ([torch.randn(length, width).double() for length in (5, 3)] for width in (3, 1))
    frames[0][1] = frames[1][2, 0] = torch.nan
    traced = tpc.trace(memory, frames, controls=controls, gaps=True, smooth=True)
    for row, (own, driving) in enumerate(zip(frames, controls, strict=True)):
        time = len(own)
        powers = [[transition.matrix_power(t + 1 - s) * (s <= t + 1) for s in range(time + 1)] for t in range(time)]
        mixing = torch.cat([torch.cat(blocks, 1) for blocks in powers])  # from the first state and each step's input
        mean = mixing @ torch.cat([torch.zeros(2), (driving @ control.double().T).flatten()])
        covariance = mixing * torch.tensor([1.0] * 2 + [0.5] * 2 * time) @ mixing.T
        known = ~own.isnan().flatten()
        seen = torch.block_diag(*[observation] * time)[known]
        gain = covariance @ seen.T @ (seen @ covariance @ seen.T + 0.3 * torch.eye(len(seen)).double()).inverse()
        wanted = (mean + gain @ (own.flatten()[known] - seen @ mean)).view(time, 2)
        assert_close(traced.activities[0][row, :time], wanted)
        assert_close(traced.settled[row, :time], wanted @ observation.T)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tpc.trace(tpc.TPC((4,)), torch.rand(3, 4), smooth=True), "MapTPC or Kalman"),
        (lambda: tpc.memorize(tpc.TPC((4,)), torch.rand(3, 4), credit="replay"), "is for MapTPC"),
        (lambda: tpc.memorize(tpc.MapTPC((4,), 3), torch.rand(3, 4), credit="traces"), "replay"),
        (lambda: tpc.memorize(tpc.MapTPC((4,), 3), torch.rand(3, 4), rule="adam"), "set rule to auto"),
        (lambda: tpc.memorize(tpc.MapTPC((4,), 3, controls=2), torch.eye(4)[:3], controls=torch.rand(3, 2)), "one-hot"),
        (lambda: tpc.trace(tpc.MapTPC((4,), 3, controls=2), torch.eye(4)[:3], controls=torch.zeros(3, 2)), "frame 1"),
        (lambda: tpc.MapTPC((4,), [3, 3]), "one layer"),
        (lambda: tpc.MapTPC((4,), likelihood=tpc.parts.Gaussian(2.0)), "categorical"),
        (lambda: tpc.MapTPC((4,)).graph(), "learned nothing"),
        (lambda: tpc.plan(tpc.TPC((4,)), torch.ones(4), torch.ones(4)), "no map"),
        (lambda: tpc.plan(tpc.MapTPC((4,), 4), torch.ones(4), torch.ones(4)), "no moves"),
        (lambda: tpc.plan(taught("poisson"), torch.zeros(3), torch.ones(3)), "cannot tell where start is"),
        (lambda: tpc.memorize(tpc.MapTPC((4,), 3), torch.rand(3, 4)), "choose another likelihood"),
        (lambda: tpc.plan(taught("poisson"), torch.ones(2, 3), torch.ones(3)), "at one frame"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_fix(call, words):
    with pytest.raises(tpc.InputError, match=words):
        call()
