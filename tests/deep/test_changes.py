"""A deep network's changes, predictions and activities are those of the written-out energy, whatever the chunks."""

import copy

import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.deep import oracle
from tpc_lightning.kernels.scans import scan
from tpc_lightning.layers import products
from tpc_lightning.layers.depthwise import Depthwise
from tpc_lightning.layers.scan import plain_scan


class Forgetful(tpc.GatedLayer):
    """A layer with three drives, whose `keep` may be negative."""

    def __init__(self, width):
        super().__init__(width, drives=3)
        self.out = nn.Linear(width, width)

    def gates(self, forget, admit, candidate):
        return forget.tanh(), admit.sigmoid() * candidate.tanh()

    def predict(self, above, normed, state):
        return above + self.out(state)


def made(likelihood="gaussian", own=False, **settings):
    torch.manual_seed(0)
    layers = [Forgetful(5), tpc.parts.GatedBlock(5), Forgetful(5)] if own else None
    return tpc.DeepTPC((3,), 5, 3, 2, likelihood=likelihood, layers=layers, clip=False, seed=0, **settings).double()


def data(likelihood, lengths=(9, 7, 4), gaps=False):
    random = torch.Generator().manual_seed(1)
    frames = [torch.rand(length, 3, generator=random, dtype=torch.float64) for length in lengths]
    frames = [one / one.sum(-1, keepdim=True) if likelihood == "categorical" else one for one in frames]
    if gaps:
        frames[0][3], frames[1][2, 1] = torch.nan, torch.nan
    return frames


def check_change(network, frames, monkeypatch, length, credit="traces", controls=None, warmup=0, **settings):
    monkeypatch.setattr(tpc.DeepTPC, "_chunk_length", lambda *_: length)
    given = {"controls": controls, "gaps": True, "warmup": warmup}
    tpc.memorize(network, frames, 0, **given)
    start, units = copy.deepcopy(network), network.encode(network.batch_of(frames, controls, gaps=True))
    each = zip(units.sequences(), units.controls.sequences() if controls else [None] * len(frames), strict=True)
    sums = [oracle.run(copy.deepcopy(start), one, credit, own, warmup)[0] for one, own in each]
    tpc.memorize(network, frames, 1, "hebbian", 1.0, updates="sequence", credit=credit, **given, **settings)
    rows = sum(len(one) - warmup for one in frames)
    for (name, before), after in zip(start.named_parameters(), network.parameters(), strict=True):
        wanted = -sum(one[name] for one in sums) / rows
        assert wanted.abs().max() > 1e-6, name
        torch.testing.assert_close(after - before, wanted, rtol=0, atol=1e-11, msg=lambda text, n=name: f"{n}: {text}")


@pytest.mark.parametrize("length", [1, 2, 4, 100])
@pytest.mark.parametrize(("credit", "steps"), [("traces", 1), ("traces", 3), ("step", 1), ("step", 2), ("bptt", 1)])
def test_changes_for_any_length_of_chunk(credit, steps, length, monkeypatch):
    check_change(made(inference_steps=steps), data("gaussian"), monkeypatch, length, credit)


@pytest.mark.parametrize("likelihood", ["gaussian", "bernoulli", "categorical", "poisson"])
@pytest.mark.parametrize("credit", ["traces", "bptt"])
def test_changes_with_gaps_controls_and_a_warm_up(likelihood, credit, monkeypatch):
    frames = data(likelihood, gaps=True)
    controls = [torch.linspace(-1, 1, 2 * len(one)).view(-1, 2).double() for one in frames]
    check_change(made(likelihood, controls=2, inference_steps=2), frames, monkeypatch, 3, credit, controls, warmup=2)


@pytest.mark.parametrize(("steps", "fast"), [(1, True), (3, True), (1, False)])
def test_layers_of_your_own_have_traces(steps, fast, monkeypatch):
    check_change(made(own=True, inference_steps=steps), data("gaussian"), monkeypatch, 4, fast=fast)


def test_changes_where_the_rate_must_be_halved(monkeypatch):
    check_change(made(inference_steps=4, inference_rate=3.0), data("gaussian"), monkeypatch, 4)


@pytest.mark.parametrize("rate", [0.1, 3.0])
def test_trace_recall_and_stream_follow_the_oracle(rate):
    network, [frames] = made("bernoulli", inference_steps=3, inference_rate=rate), data("bernoulli", [9])
    frames[4, 1] = torch.nan
    _, predictions, activities = oracle.run(copy.deepcopy(network), frames)
    traced, stream = tpc.trace(network, frames, gaps=True), tpc.Stream(network)
    streamed = [stream.step(frame) for frame in frames]
    for level, wanted in enumerate(activities):
        torch.testing.assert_close(traced.activities[level][0], wanted, rtol=0, atol=1e-11)
        torch.testing.assert_close(torch.stack([one.activities[level] for one in streamed]), wanted, rtol=0, atol=1e-11)
    for got in tpc.recall(network, frames, "online", gaps=True).frames, torch.stack([one.expected for one in streamed]):
        torch.testing.assert_close(got[1:], predictions[1:], rtol=0, atol=1e-11)
    frames[3:] = torch.nan
    ahead = tpc.recall(network, frames[:3], steps=6, cue_frames=3).frames
    torch.testing.assert_close(ahead[3:], oracle.run(copy.deepcopy(network), frames)[1][3:], rtol=0, atol=1e-11)


def test_a_stream_learns_what_an_epoch_does():
    network, [frames] = made("bernoulli", inference_steps=2), data("bernoulli", [8])
    tpc.memorize(network, frames, 0)
    stream = tpc.Stream(twin := copy.deepcopy(network), "adam", skip_outliers=False)
    for frame in frames:
        stream.step(frame)
    tpc.memorize(network, frames, 1, updates="frame")
    torch.testing.assert_close(list(twin.parameters()), list(network.parameters()), rtol=0, atol=1e-10)


def test_inference_is_sound_in_float32_at_twelve_layers():
    frames = torch.eye(6)[torch.randint(6, (2, 12), generator=torch.Generator().manual_seed(0))]
    network = tpc.DeepTPC((6,), 16, 12, likelihood="categorical", inference_steps=150, seed=0)
    energy = tpc.trace(network, frames, by_step=True).step_energy.sum(-1)
    assert (energy.diff(dim=-1) < 1e-4).all()
    assert (energy[..., -10] - energy[..., -1] < 0.02 * (energy[..., 0] - energy[..., -1])).all()
    network.inference_steps = 30  # later, a rounding can decide at which step a frame halves its rate
    single, double = tpc.trace(network, frames), tpc.trace(copy.deepcopy(network).double(), frames.double())
    for got, wanted in zip(single.errors[1:], double.errors[1:], strict=True):
        assert wanted.norm() > 0.1
        assert (got - wanted).norm() < 1e-4 * wanted.norm()


@pytest.mark.parametrize("reverse", [False, True])
def test_the_scan_and_its_gradient(reverse):
    torch.manual_seed(0)
    given = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in [(5, 2, 19), (2, 19), (5, 2, 19)]]
    weights, results = torch.randn(5, 2, 19, dtype=torch.float64), [one(*given, reverse) for one in (scan, plain_scan)]
    torch.testing.assert_close(
        *([one, *torch.autograd.grad(one, given, weights)] for one in results), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("rectifies", [False, True])
@pytest.mark.parametrize("rows", [(256,), (257,), (3, 10, 10)])
@pytest.mark.parametrize("outputs", [180, 200])
def test_large_products_and_their_gradients_are_those_of_torch(outputs, rows, rectifies):
    torch.manual_seed(0)
    *given, grad = (
        torch.randn(shape, requires_grad=True) for shape in [(*rows, 190), (outputs, 190), (outputs,), (*rows, outputs)]
    )
    wanted = nn.functional.linear(*given)
    results = products.linear(*given, rectifies), wanted.relu() if rectifies else wanted
    assert "RecordedLinear" in results[0].grad_fn.name()
    torch.testing.assert_close(*([one, *torch.autograd.grad(one, given, grad)] for one in results), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("side", "has_bias"), [(5, True), (5, False), (7, True)])
@pytest.mark.parametrize("grid", [(1, 1), (1, 7), (9, 8)])
def test_a_wide_depthwise_convolution_and_its_gradients_are_those_of_torch(grid, side, has_bias):
    torch.manual_seed(0)
    layer, (planes, grad) = Depthwise(18, side), torch.randn(2, 3, *grid, 18).permute(0, 1, 4, 2, 3)
    layer.bias = layer.bias if has_bias else None
    given = [planes.requires_grad_(), *layer.parameters()]
    results = layer(planes), nn.Conv2d.forward(layer, planes)
    assert ("RecordedDepthwise" in results[0].grad_fn.name()) == (grid != (1, 1))
    torch.testing.assert_close(*([one, *torch.autograd.grad(one, given, grad)] for one in results), atol=1e-4, rtol=0)


def test_layers_of_your_own_are_saved_and_must_be_supplied():
    network, frames = made(own=True), data("gaussian")
    tpc.memorize(network, frames, 2)
    with pytest.raises(tpc.InputError, match="Forgetful"):
        tpc.load(tpc.save(network, "own.ckpt"))
    loaded = tpc.load("own.ckpt", layers=[Forgetful(5), tpc.parts.GatedBlock(5), Forgetful(5)])
    assert tpc.recall(loaded, frames).mse == tpc.recall(network, frames).mse


@pytest.mark.parametrize(
    ("gates", "cause"),
    [
        (tpc.GatedLayer.gates, "the usual gates take 2"),
        (lambda self, a, b, c: (0.9, c), "two tensors"),
        (lambda self, a, b, c: (a.sigmoid(), c * self.out.bias), "uses a parameter"),
        (lambda self, a, b, c: (a.sigmoid(), c.softmax(-1)), "mixes units"),
    ],
)
def test_gates_that_traces_cannot_follow_are_refused(gates, cause):
    with pytest.raises(tpc.InputError, match=cause):
        tpc.DeepTPC((3,), layers=[type("Own", (Forgetful,), {"gates": gates})(5)])
