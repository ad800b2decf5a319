"""`RNN`, `EchoState` and `Kalman`, each against its definition."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal

import tpc_lightning as tpc


def double(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def covariance(size):
    root = double(size, size)
    return root @ root.T / size + 0.1 * torch.eye(size)


@pytest.mark.parametrize("cell", ["rnn", "gru", "lstm"])
def test_an_rnn_learns_and_predicts_as_torchs_own_does(cell):
    memory, frames = tpc.RNN((3,), 5, cell, likelihood="bernoulli").double(), double(2, 7, 3).sigmoid()
    tpc.memorize(memory, frames, 0, "adam")
    core, readout = (
        copy.deepcopy(memory.layers[0].module).requires_grad_(),
        nn.Parameter(memory.readout.dense().clone()),
    )
    optimizer = torch.optim.Adam([*core.parameters(), readout], 0.01)

    def logits():
        states = core(nn.functional.pad(frames[:, :-1], (0, 0, 1, 0)).transpose(0, 1))[0].transpose(0, 1)
        return states @ readout[:, :-1].T + readout[:, -1]

    for _ in range(3):
        optimizer.zero_grad()
        (3 * nn.functional.binary_cross_entropy_with_logits(logits(), frames)).backward()
        optimizer.step()
    tpc.memorize(memory, frames, 3, "adam", 0.01)
    torch.testing.assert_close(tpc.trace(memory, frames).predictions, logits().sigmoid()[:, 1:], atol=1e-10, rtol=0)


def test_an_rnn_feeds_back_in_a_gap_what_it_does_in_a_trace():
    memory, frames = tpc.RNN((3,), 5).double(), double(2, 7, 3)
    frames[0, 2], frames[1, 4, 1] = torch.nan, torch.nan
    tpc.memorize(memory, frames, 0, "adam", gaps=True)
    missed = (tpc.trace(memory, frames, gaps=True).predictions - frames[:, 1:]).square().nansum() / 12
    assert tpc.memorize(memory, frames, 1, "adam", gaps=True, warmup=1)[0] == pytest.approx(float(missed), abs=1e-12)


def test_an_echo_state_network_is_a_ridge_regression_on_leaky_tanh_units():
    memory, frames = tpc.EchoState((2,), 6, leak=0.4, gain=0.7).double(), double(150, 2)
    layer, state, rows = memory.layers[0], torch.zeros(6).double(), []
    for last in torch.cat([0 * frames[:1], frames[:-1]]):
        state = 0.6 * state + 0.4 * (layer.recurrent @ state + layer.entry @ last + layer.bias).tanh()
        rows.append(torch.cat([state, last, torch.ones(1)]))
    rows, mean = torch.stack(rows)[5:], frames.mean(0)
    weights = torch.linalg.solve(rows.T @ rows + 0.3 * torch.eye(9).double(), rows.T @ (frames[5:] - mean))
    tpc.memorize(memory, frames, ridge=0.3, warmup=5)
    torch.testing.assert_close(tpc.trace(memory, frames).predictions[0, 4:], rows @ weights + mean, atol=1e-9, rtol=0)
    assert float(torch.linalg.eigvals(layer.recurrent).abs().max()) == pytest.approx(0.7)


def test_gaps_in_one_channel_do_not_spoil_an_echo_state_network():
    times = torch.arange(900.0)
    frames = torch.stack([(times / 5).sin(), (times / 7).cos()], 1) + 0.01 * torch.randn(900, 2)
    learned = frames[:700].clone()
    learned[torch.rand(700) < 0.2, 0] = torch.nan
    tpc.memorize(memory := tpc.EchoState((2,), 60), learned, gaps=True, warmup=10)
    assert tpc.trace(memory, frames[700:]).surprise[0, 60:].mean() < 2e-3
    learned[::2, 1] = torch.nan
    with pytest.warns(tpc.Caution, match="only from frames with no gap"):
        tpc.memorize(memory, learned, gaps=True)


def test_an_echo_state_network_learns_in_a_stream_and_under_another_likelihood():
    frames = torch.eye(3).repeat(30, 1)
    stream = tpc.Stream(tpc.EchoState((3,), 10), "lateral", ridge=1e-4)
    assert [stream.step(frame).surprise for frame in frames][-1] < 1e-4
    tpc.memorize(memory := tpc.EchoState((3,), 10, likelihood="categorical"), frames, 20, "adam", 0.1)
    assert torch.equal(tpc.recall(memory, frames, snap="argmax").frames, frames)


def joint(model, controls):
    """The mean and covariance of all states, and then all frames, as one Gaussian vector."""
    steps, units = len(controls), len(model.transition)
    mean, loading, means, loadings = model.first_mean, torch.eye(units, units * (steps + 1)).double(), [], []
    for time, control in enumerate(controls, 1):
        mean, loading = model.transition @ mean + model.control @ control, model.transition @ loading
        loading[:, units * time : units * (time + 1)] += torch.eye(units)
        means.append(mean)
        loadings.append(loading)
    mean, loading, seen = torch.cat(means), torch.cat(loadings), torch.block_diag(*[model.observation] * steps)
    loading, noise = torch.cat([loading, seen @ loading]), model.observation_noise
    spread = loading @ torch.block_diag(model.first_covariance, *[model.process_noise] * steps) @ loading.T
    spread[len(mean) :, len(mean) :] += torch.block_diag(*[noise.diag() if noise.ndim == 1 else noise] * steps)
    return torch.cat([mean, seen @ mean + model.bias.repeat(steps)]), spread


def log_likelihood(model, frames, controls):
    mean, spread = joint(model, controls)
    places = len(mean) - frames.numel() + (~frames.isnan()).flatten().nonzero()[:, 0]
    return MultivariateNormal(mean[places], spread[places][:, places]).log_prob(frames[~frames.isnan()])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("noise", ["full", 0.5])
def test_the_kalman_filter_equals_conditioning_the_joint_gaussian(gaps, noise):
    memory = tpc.Kalman(
        (4,), transition=0.5 * double(3, 3), control=double(3, 2).numpy(), observation=double(4, 3).tolist(),
        process_noise=covariance(3), observation_noise=covariance(4) if noise == "full" else noise,
        first_mean=double(3), first_covariance=covariance(3),
    )  # fmt: skip
    frames, controls = double(2, 8, 4), double(2, 8, 2)
    if gaps:
        frames[0, 3], frames[0, 5, :2], frames[1, 0, 1] = torch.nan, torch.nan, torch.nan
    traced = tpc.trace(tpc.load(tpc.save(memory, "kalman.ckpt")), frames, controls=controls, gaps=gaps)
    for row in range(2):
        (mean, spread), expected = joint(memory.model, controls[row]), []
        for time in range(8):
            values = frames[row, : time + 1].flatten()
            places = 24 + (~values.isnan()).nonzero()[:, 0]
            pull = torch.linalg.solve(spread[places][:, places], values[places - 24] - mean[places])
            expected.append(mean + spread[:, places] @ pull)
        states = torch.stack([one[:24].view(8, 3)[time] for time, one in enumerate(expected)])
        ahead = torch.stack([one[24:].view(8, 4)[time + 1] for time, one in enumerate(expected[:-1])])
        torch.testing.assert_close(traced.activities[0][row], states, atol=1e-10, rtol=0)
        torch.testing.assert_close(traced.predictions[row], ahead, atol=1e-10, rtol=0)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("given", [{}, {"transition": [[0.5, 0.2], [0.0, 0.3]], "observation_noise": 2.0}])
def test_each_epoch_raises_the_likelihood_along_its_gradient(gaps, given):
    memory, controls = tpc.Kalman((3,), 2, controls=1, **given), [double(length, 1) for length in (70, 9, 9)]
    sequences = [double(len(one), 3).cumsum(0) / 3 + one for one in controls]
    if gaps:
        sequences[0][4], sequences[1][2, 0] = torch.nan, torch.nan

    def score(model):
        return sum(log_likelihood(model, *pair) for pair in zip(sequences, controls, strict=True))

    scores = []
    for _ in range(4):
        before = memory.model._make(one.clone().requires_grad_() for one in memory.model)
        scores.append(score(before))
        tpc.memorize(memory, sequences, 1, controls=controls, gaps=gaps)
    assert scores == sorted(scores)
    # By Fisher's identity, the smoother's moments give the likelihood's own gradient.
    by_transition, by_observation = torch.autograd.grad(scores[-1], [before.transition, before.observation])
    dynamics, rows = (
        torch.cat([before.transition, before.control], 1),
        torch.cat([before.observation, before.bias[:, None]], 1),
    )
    from_moments = torch.linalg.solve(before.process_noise, memory.moment_zv - dynamics @ memory.moment_vv)
    torch.testing.assert_close(from_moments[:, :2], by_transition, atol=1e-7, rtol=0)
    from_moments = (memory.moment_xw - (rows[:, None] @ memory.moment_ww)[:, 0]) / before.observation_noise[:, None]
    torch.testing.assert_close(from_moments[:, :2], by_observation, atol=1e-7, rtol=0)
    assert (memory.model.transition.tolist() == given.get("transition")) == bool(given)


def test_kalman_draws_frames_with_the_models_spread():
    given = {"transition": 0.5 * double(2, 2), "observation": double(2, 2), "process_noise": covariance(2)}
    memory = tpc.Kalman((2,), **given, observation_noise=covariance(2), first_covariance=0)
    cue = torch.full((4000, 1, 2), torch.nan)
    drawn = tpc.recall(memory, cue, steps=2, sample=True, gaps=True).frames[:, 1:].flatten(1)
    expected = joint(memory.model, torch.zeros(3, 0).double())[1][-4:, -4:]
    assert (drawn.T.cov() - expected).abs().max() < 0.1 * expected.max()


def test_bad_settings_are_refused_with_the_fix():
    for attempt, message in [
        (lambda: tpc.memorize(tpc.RNN((3,), 4), torch.rand(4, 3), 1, "normalized"), "set rule to adam"),
        (lambda: tpc.RNN((3,), 4, "transformer"), "rnn, gru, lstm"),
        (lambda: tpc.EchoState((3,), feedback=False), "set feedback to true, or give controls"),
        (lambda: tpc.Kalman((3,), [4, 4]), "give one number"),
        (
            lambda: tpc.Kalman((3,), transition=torch.eye(2), observation=torch.eye(3)),
            r"observation is \(3, 3\).*\(3, 2\)",
        ),
        (lambda: tpc.Kalman((2,), observation_noise=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: tpc.Kalman((2,), transition=[[1, 2], [2]]), "list of rows of one length"),
        (lambda: tpc.Stream(tpc.Kalman((2,)), "adam"), "whole sequences"),
    ]:
        with pytest.raises(tpc.InputError, match=message):
            attempt()
