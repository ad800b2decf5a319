"""The updates, against autograd of the energy and torch's own optimizers."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tpc_lightning as tpc

STEPS, RATE = 6, 0.05


def energy(weights, f, frame, previous, hidden):
    """Half the squared errors, summed over the batch."""
    if not hidden:
        return (frame - f(previous[0]) @ weights[0].T).square().sum() / 2
    total = (frame - f(hidden[0]) @ weights[1].T).square().sum()
    for at, z in enumerate(hidden):
        above = f(hidden[at + 1]) @ weights[2 * at + 3].T if at + 1 < len(hidden) else 0
        total = total + (z - f(previous[at]) @ weights[2 * at].T - above).square().sum()
    return total / 2


def infer(weights, f, frame, previous):
    hidden = []
    for at in reversed(range(len(previous))):
        hidden.insert(0, f(previous[at]) @ weights[2 * at].T + (f(hidden[0]) @ weights[2 * at + 3].T if hidden else 0))
    for _ in range(STEPS):
        hidden = [z.detach().requires_grad_() for z in hidden]
        slopes = torch.autograd.grad(energy(weights, f, frame, previous, hidden), hidden)
        hidden = [z - RATE * slope for z, slope in zip(hidden, slopes, strict=True)]
    return [z.detach() for z in hidden]


def learn(start, widths, f, sequences, rule, lr, epochs, updates, cued=None):
    weights = [weight.clone().requires_grad_() for weight in start]
    optimizer = (torch.optim.Adam if rule == "adam" else torch.optim.SGD)(weights, lr)
    for _ in range(epochs):
        previous = [sequences.new_zeros(len(sequences), width) for width in widths] or [sequences[:, 0]]
        previous, frames = cued or previous, sequences.unbind(1)[0 if widths and not cued else 1 :]
        for time, frame in enumerate(frames):
            hidden = infer(weights, f, frame, previous) if widths else []
            presynaptic = [z for pair in zip(previous, hidden, strict=True) for z in pair] if widths else previous
            for row in range(len(frame)):
                one = energy(weights, f, frame[[row]], [z[[row]] for z in previous], [z[[row]] for z in hidden])
                for weight, slope, z in zip(weights, torch.autograd.grad(one, weights), presynaptic, strict=True):
                    norm = f(z[row]).square().sum() if rule == "normalized" else 1
                    share = slope / (norm or 1) / len(frame) / (len(frames) if updates == "sequence" else 1)
                    weight.grad = share if weight.grad is None else weight.grad + share
            if updates == "frame" or time == len(frames) - 1:
                optimizer.step()
                optimizer.zero_grad()
            previous = hidden or [frame]
    return [weight.detach() for weight in weights]


@pytest.mark.parametrize("widths", [(), (5,), (4, 3), (3, 4, 2)])
@pytest.mark.parametrize("rule", ["hebbian", "normalized", "adam"])
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 3), st.integers(2, 4), st.integers(2, 9)),
    activation=st.sampled_from(["linear", "tanh"]),
    updates=st.sampled_from(["frame", "sequence"]),
    fast=st.booleans(),
)
def test_learning_descends_the_energy(widths, rule, seed, shape, activation, updates, fast):
    sequences = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    memory = tpc.TPC(shape[2:], widths, activation, STEPS, RATE, "zeros", "uniform", seed=seed).double()
    f = torch.tanh if activation == "tanh" else lambda z: z
    expected = learn(memory.dense_weights(), widths, f, sequences, rule, 0.02, 2, updates)
    tpc.memorize(memory, sequences, 2, rule, 0.02, updates=updates, fast=fast)
    torch.testing.assert_close(memory.dense_weights(), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("rule", ["hebbian", "normalized"])
@pytest.mark.parametrize("fast", [True, False])
def test_so_does_learning_from_a_cue_in_centred_and_scaled_frames(rule, fast):
    sequences = 5 + 3 * torch.rand(2, 4, 90, dtype=torch.float64)
    memory = tpc.TPC((90,), [20], "tanh", STEPS, RATE, "cue", "orthogonal").double()
    start = memory.dense_weights()
    assert tpc.memorize(memory, sequences, 3, rule, 0.3, fast=fast).path.startswith("basis") == fast
    centred = sequences - sequences.mean((0, 1))
    scaled = centred / centred.square().sum(-1).mean().sqrt()
    cued = [tpc.recall(memory, sequences).states[0][:, 0]]
    expected = learn(start, [20], torch.tanh, scaled, rule, 0.3, 3, "frame", cued)
    assert (expected[0] - start[0]).abs().max() > 1e-4
    torch.testing.assert_close(memory.dense_weights(), expected, atol=1e-9, rtol=0)
