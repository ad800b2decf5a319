"""What likelihoods give a user: means, draws, scores, precisions and refusals."""

import numpy as np
import pytest
import torch
from torch import distributions

import tpc_lightning as tpc
from tests.parts.own_parts import Laplace
from tests.runs import last_checkpoint, metrics


def test_channels_learn_the_precisions_of_their_noise():
    controls, noise = torch.randn(400, 3), torch.tensor([0.1, 0.1, 1.0, 1.0])
    frames = controls @ torch.randn(3, 4) + noise * torch.randn(400, 4)
    memory = tpc.TPC((4,), controls=3, likelihood=tpc.parts.Gaussian("learned"))
    tpc.memorize(memory, frames, 12, lr=0.05, controls=controls)
    torch.testing.assert_close(memory.parts.likelihood.precision, noise**-2, rtol=0.2, atol=0)


@pytest.mark.slow
def test_stored_chorales_get_as_much_probability_as_they_have_notes(shared):
    rolls = tpc.read_sequence(shared / "data" / "recordings" / "JSB_Chorales.mat", key="traindata")[:5]
    memory = tpc.TPC(
        (88,), [256], "tanh", 5, 0.1, "zeros", "orthogonal", feedback=True, likelihood="bernoulli", decoder="affine"
    )
    tpc.memorize(memory, rolls, 40)
    played, expected = (
        torch.cat([one[1:] for one in each]) for each in (rolls, tpc.recall(memory, rolls, "online").frames)
    )
    assert float(expected.sum()) == pytest.approx(float(played.sum()), rel=0.1)
    assert (expected - played).square().mean() < played.var(0).mean() / 2


@pytest.mark.parametrize("hidden", [(), (5,)])
@pytest.mark.parametrize("likelihood", ["gaussian", "bernoulli", "categorical", "poisson", Laplace()], ids=str)
def test_a_bias_starts_where_the_mean_is_the_datas(likelihood, hidden):
    frames, memory = torch.randn(3, 6, 4).softmax(-1), tpc.TPC((4,), hidden, decoder="affine", likelihood=likelihood)
    tpc.memorize(memory, frames, 0)
    expected = memory.decode(memory.parts.likelihood.mean(memory.dense_weights()[-1][:, -1]))
    torch.testing.assert_close(expected, frames.mean((0, 1)))


@pytest.mark.parametrize(
    ("likelihood", "variance"),
    [
        ("bernoulli", lambda mean: mean * (1 - mean)),
        ("categorical", lambda mean: mean * (1 - mean)),
        ("poisson", lambda mean: mean),
        (tpc.parts.Gaussian([4.0, 1.0, 0.25]), lambda mean: torch.tensor([0.25, 1.0, 4.0])),
    ],
)
def test_draws_have_the_mean_and_the_variance_of_their_likelihood(likelihood, variance):
    memory = tpc.TPC.from_weights([torch.tensor([[0.5, 0, 0], [-1, 0, 0], [1, 0, 0]])], likelihood=likelihood)
    frames = torch.eye(3)[0].expand(1500, 3)
    mean = tpc.recall(memory, frames[:2]).frames[1]
    drawn = tpc.recall(memory, frames, "online", sample=True).frames[1:]
    assert ((drawn.mean(0) - mean).abs() < 4 * (variance(mean) / len(drawn)).sqrt()).all()
    torch.testing.assert_close(drawn.var(0), variance(mean), rtol=0.25, atol=0)


@pytest.mark.parametrize("hidden", [(), (7,)])
def test_a_draw_is_fed_back_and_follows_its_seed_alone(hidden):
    memory, cues = tpc.TPC((9,), hidden, init="uniform", likelihood="bernoulli"), torch.rand(2, 1, 9).round()
    drawn = tpc.recall(memory, cues, steps=6, sample=True, seed=3).frames
    assert set(drawn.unique().tolist()) == {0, 1}
    assert torch.equal(tpc.recall(memory, cues[0], steps=6, sample=True, seed=3).frames, drawn[0])
    assert not torch.equal(tpc.recall(memory, cues, steps=6, sample=True, seed=4).frames, drawn)
    assert torch.equal(tpc.recall(memory, drawn, "online", sample=True, seed=3).frames, drawn)
    stream = tpc.Stream(memory, seed=3)
    stream.step(cues[0, 0])
    assert torch.equal(stream.forecast(6, sample=True, seed=3), drawn[0, 1:])


@pytest.mark.parametrize(
    ("likelihood", "value", "words"),
    [
        ("bernoulli", 2, r"from 0 to 1, but sequence 1 has 2 in frame 3 at \[1, 0\]"),
        ("poisson", -1, r"from 0 up, but sequence 1 has -1 in frame 3 at \[1, 0\]"),
        ("categorical", -1, r"sequence 1 has -1 in frame 3 at \[1, 0\]"),
        ("categorical", 0.5, r"sequence 1 has 0.25 in frame 3 .* sums to 1.25"),
    ],
)
def test_data_outside_the_support_is_refused_by_its_place(likelihood, value, words):
    memory, sequences = tpc.TPC((2, 2), likelihood=likelihood), [torch.full((n, 2, 2), 0.25) for n in (2, 5)]
    sequences[0][1, 0, 0] = torch.nan
    tpc.memorize(memory, sequences, 1, gaps=True)
    assert tpc.recall(memory, sequences, noise=1.0, gaps=True).frames[1].isfinite().all()
    sequences[1][3, 1, 0] = value
    for use in (tpc.memorize, tpc.trace):
        with pytest.raises(tpc.InputError, match=words):
            use(memory, sequences, gaps=True)


def test_normalized_stays_stable_on_large_counts_and_high_precisions():
    counts = torch.poisson(40 * torch.rand(5, 30))
    for likelihood in ("poisson", tpc.parts.Gaussian(400.0)):
        memory = tpc.TPC((30,), likelihood=likelihood)
        tpc.memorize(memory, counts, 300)
        assert tpc.recall(memory, counts, "online").mse < 0.05


@pytest.mark.parametrize("likelihood", ["poisson", "precision"])
def test_nll_is_torchs_own_in_the_datas_units_and_skips_gaps(command, likelihood):
    counts = torch.poisson(3 * torch.rand(12, 3)).double()
    counts[4], counts[7, 1] = torch.nan, torch.nan
    np.savetxt("counts.csv", counts, delimiter=",", header="a,b,c", comments="")
    given = "{class_path: Gaussian, init_args: {precision: 4}}" if likelihood == "precision" else likelihood
    printed = command(
        "fit", "--config=files", "--data.path=counts.csv", "--data.gaps=true", "--model.rule=adam", "--model.lr=0.01",
        f"--model.memory.likelihood={given}", "--trainer.max_epochs=3", "--model.cue_frames=2",
    )  # fmt: skip
    memory = tpc.load(last_checkpoint())
    assert bool(len(memory.scale)) == (likelihood == "precision")  # only a Gaussian sees standardized frames
    mean, truth = tpc.trace(memory, counts, gaps=True).predictions[0, 1:], counts[2:]
    law = distributions.Poisson(mean) if likelihood == "poisson" else distributions.Normal(mean, memory.scale / 2)
    wanted = -(law.log_prob(truth.nan_to_num()) * ~truth.isnan()).sum() / 9
    assert metrics()["val/nll"] == pytest.approx(float(wanted), rel=1e-5)
    assert f"{wanted:.3g} nats a frame" in printed.out


def test_a_subclass_with_another_energy_inherits_no_closed_form():
    class Doubling:
        def energy(self, frame, output):
            return 2 * super().energy(frame, output)

    class Doubled(Doubling, tpc.parts.Gaussian):
        def __init__(self):
            pass

    frames, memories = torch.rand(4, 3), [tpc.TPC((3,), likelihood=one) for one in (Doubled(), "gaussian")]
    for memory, lr in zip(memories, (0.1, 0.2), strict=True):
        tpc.memorize(memory, frames, 2, "hebbian", lr)
    torch.testing.assert_close(*(memory.dense_weights() for memory in memories))
    with pytest.raises(tpc.InputError, match="cannot draw"):
        tpc.recall(memories[0], frames, sample=True)


def test_the_prior_nonnegative_holds_from_the_cue_on():
    memory, frames = tpc.TPC((4,), [9, 3], first_state="cue", prior="nonnegative"), torch.randn(5, 4)
    tpc.memorize(memory, frames, 1)
    assert [float(layer.min()) for layer in tpc.recall(memory, frames).states] == [0, 0]
