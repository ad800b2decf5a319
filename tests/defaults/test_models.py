"""What the memories give in Python when nothing is set."""

import math
import warnings

import pytest
import torch

import tpc_lightning as tpc
from tests.runs import quiet_trainer
from tpc_lightning.core import memorizing
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.forecasting import forecasts
from tpc_lightning.core.steps import Keep
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.models.differences import Differences


@pytest.fixture(autouse=True)
def _no_warning_excuses_a_result():
    with warnings.catch_warnings(action="error", category=tpc.TPCWarning):
        yield


def slow_clip(frames=20, pixels=300):
    """As in a video, each frame is nearly the one before."""
    return 0.5 + 0.01 * torch.randn(frames, pixels).cumsum(0) * 0.8 ** torch.arange(frames).flip(0)[:, None]


def test_a_single_layer_goes_on_until_it_recalls_a_clip_and_given_epochs_stay_as_they_are():
    clip, free, told = slow_clip().double(), tpc.TPC((300,)).double(), tpc.TPC((300,)).double()
    seen = []
    curve = tpc.memorize(free, clip, callback=lambda epoch, energy: seen.append(energy))
    assert len(tpc.memorize(told, clip, 100)) == told.passes == 100
    assert tpc.recall(free, clip).mse < 1e-10 < 1e-5 < tpc.recall(told, clip).mse
    assert list(curve) == seen and 100 < len(curve) < 115 and curve[-1] < 1e-8


def test_a_single_layer_that_recalls_after_100_epochs_stops_there():
    assert len(tpc.memorize(memory := tpc.TPC((200,)), torch.randn(5, 200))) == memory.passes == 100


def test_a_single_layer_says_when_no_learning_can_help():
    with pytest.warns(tpc.Caution, match="however long it learns.*SparseTPC"):
        tpc.memorize(tpc.TPC((3,)), torch.randn(60, 3))


@pytest.mark.parametrize("options", [{"rule": "adam"}, {"batch_size": 1, "lr": 0.02}])
@pytest.mark.slow
def test_so_does_a_single_layer_whose_passes_do_not_fold(options):
    frames, free, told = torch.randn(2, 3, 60).double(), tpc.TPC((60,)).double(), tpc.TPC((60,)).double()
    tpc.memorize(free, frames, **options)
    tpc.memorize(told, frames, 100, **options)
    assert tpc.recall(free, frames).mse < 1e-4 < 1e-3 < tpc.recall(told, frames).mse


@pytest.mark.parametrize(
    "make",
    [
        lambda: 290 + 5 * torch.randn(10, 60),
        lambda: 255 * torch.rand(8, 100),
        lambda: 1e-4 * torch.randn(8, 100),
        lambda: 0.5 + 0.02 * torch.randn(8, 300),
        lambda: torch.rand(6, 3072),
        lambda: torch.rand(2, 4, 3072),
    ],
    ids=["kelvins", "bytes", "faint", "a still scene", "colour", "a batch in colour"],
)
def test_a_hidden_layer_learns_data_of_any_size(make):
    frames = make()
    tpc.memorize(memory := tpc.TPC(frames.shape[-1:], [64], "tanh"), frames)
    error = tpc.recall(memory, frames).mse
    assert error < 0.2 * frames.var() and tpc.recall(tpc.load(tpc.save(memory, "a.ckpt")), frames).mse == error


@pytest.mark.parametrize("rule", ["normalized", "adam"])
def test_the_default_inference_rate_is_the_papers_until_it_is_unstable_however_epochs_are_grouped(rule):
    frames, lr = torch.rand(4, 3000).double(), 0.05 if rule == "adam" else None
    together, apart, papers = (tpc.TPC((3000,), [16], "tanh", 20, rate, seed=0).double() for rate in (None, None, 0.01))
    tpc.memorize(together, frames, 30, rule, lr)
    tpc.memorize(apart, frames, 30, rule, lr, callback=lambda *_: None)
    assert together.inference_rate == apart.inference_rate < 0.01 and together.passes == 30
    torch.testing.assert_close(together.dense_weights(), apart.dense_weights(), atol=0, rtol=0)
    with pytest.warns(tpc.TPCWarning, match="Inference raised the energy"):
        tpc.memorize(papers, frames, 30, rule, lr)
    small = [tpc.TPC((9,), [16], "tanh", 20, rate, seed=0).double() for rate in (None, 0.01)]
    for memory in small:
        tpc.memorize(memory, frames[:, :9], 5, rule)
    torch.testing.assert_close(*(memory.dense_weights() for memory in small), atol=0, rtol=0)


def test_a_stream_and_given_weights_get_a_stable_rate_too():
    weights, frames = [torch.eye(4).double() / 2, 30 * torch.eye(4).double()], torch.rand(5, 4).double()
    memory = tpc.TPC.from_weights(weights, first_state="zeros")
    torch.testing.assert_close(tpc.trace(memory, frames).settled[0], frames, atol=0.01, rtol=0)
    stream = tpc.Stream(memory := tpc.TPC((4,), [4], first_state="zeros").double(), "normalized")
    memory.matrices[1].whole().copy_(weights[1])
    assert all(stream.step(frame).activities[0].abs().max() < 1 for frame in frames)


@pytest.mark.parametrize("sample", [False, True])
def test_offline_recall_of_counts_stays_bounded(sample):
    counts = torch.poisson(3 * torch.rand(60, 5) + 1).double()
    memory = tpc.TPC((5,), likelihood="poisson").double()
    tpc.memorize(memory, counts, 3)
    memory.matrices[0].whole().add_(0.3)  # so that each frame excites the next
    recalled = tpc.recall(tpc.load(tpc.save(memory, "a.ckpt")), counts, steps=200, sample=sample).frames
    assert recalled.max() <= counts.max()
    assert not tpc.load(tpc.save(tpc.TPC((5,), likelihood="poisson", clip=False), "b.ckpt")).arguments()["clip"]


def test_offline_recall_of_a_learned_kalman_filter_stays_bounded():
    digits = MNISTDataModule(None, length=12, seed=0).stored[0, :, :, ::2, ::2]
    tpc.memorize(memory := tpc.Kalman((1, 14, 14), 24, seed=0), digits, 5)
    memory.transition = 1.2 * memory.transition
    recalled = tpc.recall(memory, digits, steps=5000).frames
    assert recalled.min() >= -0.5 and recalled.max() <= 1.5


@pytest.mark.parametrize("make", [tpc.RNN, lambda shape: tpc.EchoState(shape, 64, likelihood="bernoulli")])
def test_a_memory_that_needs_a_gradient_learns_by_its_own_rule(make):
    frames = torch.eye(4).repeat(2, 1)
    tpc.memorize(memory := make((4,)), frames)
    assert tpc.recall(memory, frames, "online").mse < 0.3 * frames.var()
    assert (tpc.MemoryModule(memory).learner.lr, tpc.MemoryModule(memory, lr=0.1).learner.lr) == (0.003, 0.1)


@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (lambda: tpc.TPC((8,), [16], "tanh", init="orthogonal"), "lateral"),
        (lambda: tpc.TPC((8,)), "exact"),
        (lambda: tpc.EchoState((8,), 16), "auto"),
        (lambda: tpc.SparseTPC((8,)), "auto"),
        (lambda: tpc.PAM((8,), 4), "auto"),
        (lambda: tpc.Hopfield((8,)), "auto"),
    ],
)
def test_no_epochs_set_the_units_and_learn_nothing(make, rule):
    memory, frames = make(), torch.eye(8)[:5] + torch.eye(8)[3:]
    assert len(tpc.memorize(memory, frames, 0, rule)) == 0 and memory.blank
    assert bool(len(memory.offset)) == (rule == "lateral")


def test_the_likeliest_symbol_counts_as_right_however_unsure_it_is():
    chances = torch.tensor([[0.25, 0.45, 0.3], [0.3, 0.25, 0.45], [0.45, 0.3, 0.25]])
    memory = tpc.TPC.from_weights([chances.log().T], likelihood="categorical")
    module, frames = tpc.MemoryModule(memory), torch.eye(3)[[0, 1, 2, 0, 2]]
    quiet_trainer().validate(module, [frames[None]], verbose=False)
    assert module.scores["val/accuracy_online"] == 0.75


def test_equal_cues_get_draws_of_their_own():
    memory = tpc.TPC.from_weights([torch.tensor([[-30.0], [0], [0]]).expand(3, 3)], likelihood="categorical")
    memory.preprocessing = {"alphabet": "\nab", "frames": 30}
    lines = tpc.recall_text(memory, ["a"] * 4, sample=True, seed=3)
    assert len(set(lines)) == 4 and lines[0] == tpc.recall_text(memory, "a", sample=True, seed=3)


def trend(frames=60):
    time = torch.arange(frames, dtype=torch.float64)
    return torch.stack([time + (0.7 * time).sin(), (0.4 * time).sin()], 1)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_memory_of_differences_is_its_inner_memory_on_the_changes(gaps):
    frames, alone = trend(), tpc.EchoState((2,), 20, seed=0).double()
    if gaps:
        frames[20, 0] = frames[30, 1] = math.nan
    changes = torch.stack([frames[:, 0].diff(prepend=frames[:1, 0]), frames[:, 1]], 1)
    memory = tpc.MemoryModule(tpc.EchoState((2,), 20, seed=0).double(), differences=[0]).memory
    tpc.memorize(memory, frames, ridge=0.1, gaps=True)
    changes[0, 0] = changes[1:, 0].nanmean()
    alone.standardize(memory.inner.offset, memory.inner.scale)
    tpc.memorize(alone, changes, ridge=0.1, gaps=True)
    expected = tpc.trace(alone, changes, gaps=True).predictions[0]
    expected[:, 0] += frames[:-1, 0]
    for one in memory, tpc.load(tpc.save(memory, "a.ckpt")):
        got = tpc.trace(one, frames, gaps=True).predictions[0]
        torch.testing.assert_close(got.where(~expected.isnan(), math.nan), expected, equal_nan=True)
    ahead = tpc.recall(alone, changes, cue_frames=60, steps=5, gaps=True).frames[60:]
    ahead[:, 0] = frames[-1, 0] + ahead[:, 0].cumsum(0)
    torch.testing.assert_close(tpc.recall(memory, frames, cue_frames=60, steps=5, gaps=True).frames[60:], ahead)
    torch.testing.assert_close(forecasts(memory, memory.batch_of(frames, gaps=True), 50, 1)[:, 0], got[49:])


def test_a_stream_learns_differences_as_an_epoch_does():
    networks = (tpc.TPC((2,), [8], "tanh", 3, 0.05, "zeros", feedback=True, seed=0).double() for _ in range(2))
    streamed, whole = (tpc.MemoryModule(network, differences=[0]).memory for network in networks)
    tpc.memorize(whole, trend(), 1)
    tpc.memorize(streamed, trend(), 0)
    stream = tpc.Stream(streamed, "normalized")
    for frame in trend():
        stream.step(frame)
    torch.testing.assert_close(streamed.inner.dense_weights(), whole.inner.dense_weights())


def test_sparse_tensors_are_taken_and_what_cannot_be_stored_is_refused_first():
    frames = torch.eye(5)
    tpc.memorize(memory := tpc.TPC((5,)), frames.to_sparse())
    assert tpc.recall(memory, frames.to_sparse_csr()).mse < 1e-12
    with pytest.raises(tpc.InputError, match=r"seed is 9223372036854775808.*below 2\*\*63"):
        tpc.TPC((5,), seed=2**63)
    with pytest.raises(tpc.InputError, match=r"1\.0e\+20 in size.*rescale"):
        tpc.memorize(tpc.TPC((5,)), 1e20 * frames)
    tpc.memorize(memory := tpc.TPC((5,), [16], "tanh"), 1e20 * frames, 2)
    assert tpc.recall(memory, 1e20 * frames).frames.isfinite().all()


def test_cudnn_multiplies_in_full_precision_and_gets_long_sequences_in_pieces(monkeypatch):
    memory, frames, seen = tpc.RNN((2,), 3, "lstm", seed=0), torch.rand(12, 2), []
    state, cudnn = memory.initial_state(torch.zeros(1, 0)), torch.backends.cudnn
    whole = memory.step(state, Chunk(frames, times=range(12), sequences=1))[:2]
    monkeypatch.setattr("tpc_lightning.baselines.rnn._MOST_FRAMES", 5)
    torch.testing.assert_close(memory.step(state, Chunk(frames, times=range(12), sequences=1))[:2], whole)
    memory.layers[0].module.register_forward_pre_hook(
        lambda _, given: seen.append((len(given[0]), cudnn.rnn.fp32_precision, cudnn.conv.fp32_precision))
    )
    tpc.memorize(memory, frames, 1)
    assert seen == [(length, "ieee", "ieee") for length in (5, 5, 2)]
    assert cudnn.allow_tf32 and cudnn.rnn.fp32_precision == "tf32"


def test_a_kalman_filter_follows_a_trend_that_it_is_shown():
    ramp = torch.arange(600.0)[:, None] * torch.tensor([0.1, -0.05])
    tpc.memorize(memory := tpc.Kalman((2,), 4, seed=0), ramp[:200] + 0.01 * torch.randn(200, 2), 20)
    recalled = tpc.recall(memory, ramp, cue_frames=590).frames
    torch.testing.assert_close(recalled[590].float(), ramp[590], rtol=0.03, atol=0)


@pytest.mark.parametrize(("mean", "deviation"), [(3, 0.3), (0.5, 0.06), (0, 0.04), (0, 0.1), (0.5, 0.15)])
def test_a_hidden_layer_holds_tables_whose_values_are_faint_or_vary_little(mean, deviation):
    frames = mean + deviation * torch.randn(10, 20, generator=torch.Generator().manual_seed(0))
    tpc.memorize(memory := tpc.TPC((20,), [64], "tanh", seed=0), frames)
    assert tpc.recall(memory, frames).mse < 0.15 * deviation**2


def test_inference_on_differences_is_traced_step_by_step():
    inner, frames = tpc.TPC((2,), [6], "tanh", 5, seed=0), torch.randn(9, 2).cumsum(0)
    tpc.memorize(memory := Differences(inner, [0]), frames, 1)
    state = memory.initial_state(torch.zeros(1, memory.state_width))
    points = memory.step(state, Chunk(frames[:1]), Keep(trajectory=True)).trajectory
    assert len(points) == 5 and points[-1].errors[0].square().sum() < points[0].errors[0].square().sum()


def test_slow_passes_that_end_before_recall_works_say_so(monkeypatch):
    monkeypatch.setattr(memorizing, "_MOST_WORK", 0)
    with pytest.warns(tpc.TPCWarning, match="ended after 100 epochs, before offline recall worked"):
        tpc.memorize(tpc.TPC((30,)), 1 + 0.001 * torch.randn(2, 5, 30), batch_size=1)


@pytest.mark.parametrize(("rate", "rule"), [(0.001, "auto"), (None, "hebbian"), (None, "adam")])
def test_a_users_rule_or_rate_applies_to_ordinary_frames_as_they_are(rate, rule):
    tpc.memorize(memory := tpc.TPC((300,), [8], "tanh", 5, rate), torch.rand(6, 300), 1, rule)
    assert not len(memory.offset)
