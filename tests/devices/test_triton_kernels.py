"""The Triton kernels against the reference: on a GPU if there is one, and otherwise in Triton's interpreter."""

import copy
import json
from pathlib import Path
from unittest import mock

import pytest
import torch

import tpc_lightning as tpc
from tests.backends.cases import (
    assert_infers_as_the_reference,
    assert_learns_as_the_reference,
    random_sequences,
    stiffened,
)
from tests.runs import assert_same_weights, last_checkpoint, only_run, python
from tpc_lightning.kernels.triton import proof
from tpc_lightning.layers.scan import plain_scan

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
ON_A_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


class Half(tpc.Activation):
    """Passes do not fold under an activation of the user's."""

    def __call__(self, value):
        return value / 2

    def derivative(self, value):
        return torch.full_like(value, 0.5)


@DTYPES
@pytest.mark.parametrize(
    ("rule", "pixels", "lengths", "members", "updates"),
    [
        pytest.param("adam", 37, [4], None, "frame", marks=pytest.mark.slow),
        ("adam", 5, [4, 2, 3], 2, "frame"),
        pytest.param("hebbian", 17, [3, 3], None, "sequence", marks=pytest.mark.slow),
        ("normalized", 9, [4], None, "frame"),
    ],
)
def test_a_single_layer(gpu, dtype, rule, pixels, lengths, members, updates):
    with gpu():
        memory = tpc.TPC((pixels,), activation=Half(), init="uniform", members=members).to("cuda", dtype)
        assert_learns_as_the_reference(memory, random_sequences(lengths, pixels), rule, "rows+triton", updates=updates)


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize(
    ("rule", "width", "activation", "lengths", "members", "updates"),
    [
        ("adam", 7, "tanh", [3, 2], None, "frame"),
        ("hebbian", 3, "linear", [2], 2, "frame"),
        ("normalized", 18, "tanh", [3, 2], None, "sequence"),
        ("normalized", 129, "tanh", [2], None, "frame"),
    ],
)
def test_a_hidden_layer(gpu, dtype, rule, width, activation, lengths, members, updates):
    with gpu():
        memory = tpc.TPC((19,), [width], activation, 3, 0.1, members=members).to("cuda", dtype)
        path = "per-frame+span+triton" if width > proof.NARROW else "per-frame+gram+triton"
        assert_learns_as_the_reference(memory, random_sequences(lengths, 19), rule, path, updates=updates)


@pytest.mark.slow
@pytest.mark.parametrize(("hidden", "path"), [([], "rows+triton"), ([5], "per-frame+gram+triton")])
def test_weight_decay(gpu, hidden, path):
    with gpu():
        memory = tpc.TPC((6,), hidden, "tanh", 2 if hidden else 100, init="uniform").to("cuda", torch.float64)
        assert_learns_as_the_reference(memory, random_sequences([3], 6), "adam", path, 1, weight_decay=3)


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("width", [20, 150])
def test_stiff_inference_that_overfills_a_span(gpu, dtype, width, monkeypatch):
    monkeypatch.setattr(proof, "verdicts", {})
    memory = stiffened(tpc.TPC((200,), [width], "tanh", 40), 1.5)
    with gpu():
        assert_infers_as_the_reference(memory.to("cuda", dtype), 1)
    assert list(proof.verdicts.values()) == [True]


@DTYPES
def test_tanh_from_the_tiny_to_the_saturated(gpu, dtype):
    """With W_H = 0, W_F = I and one step of rate 1, z is the frame. W_F then learns from tanh z alone."""
    values = torch.logspace(-6, 2, 32, dtype=dtype) * torch.tensor([1, -1]).repeat(16)
    weights = [torch.zeros(32, 32, dtype=dtype), torch.eye(32, dtype=dtype)]
    memory = tpc.TPC.from_weights(weights, "tanh", "zeros", inference_steps=1, inference_rate=1.0)
    plain, frames = copy.deepcopy(memory).double(), torch.stack([values, values])
    with gpu():
        assert "triton" in tpc.memorize(memory.to("cuda"), frames, 1, "hebbian", 1e-3, updates="sequence").path
        learned = memory.dense_weights()[0].cpu()
    tpc.memorize(plain, frames, 1, "hebbian", 1e-3, updates="sequence", fast=False)
    torch.testing.assert_close(learned.double(), plain.dense_weights()[0], atol=0, rtol=20 * torch.finfo(dtype).eps)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("hidden", [(), (5,)])
@pytest.mark.slow
def test_divergence_is_seen(gpu, hidden):
    with gpu(), pytest.raises(tpc.DivergenceError):
        memory = tpc.TPC((6,), hidden, "linear" if hidden else Half(), 2).to("cuda")
        tpc.memorize(memory, torch.rand(5, 6), 20, "hebbian", 1e4)


@ON_A_GPU
@DTYPES
@pytest.mark.parametrize(
    ("pixels", "hidden", "lengths", "rule"),
    [
        (784, (), [9], "adam"),
        (3072, (), [4, 3], "adam"),
        (784, (100,), [5, 4], "adam"),
        (784, (480,), [6], "normalized"),
        (1024, (630,), [4] * 40, "hebbian"),
        (300, (2047,), [3, 2], "normalized"),
    ],
)
def test_real_sizes(dtype, pixels, hidden, lengths, rule):
    memory = tpc.TPC((pixels,), hidden, "tanh").to("cuda", dtype)
    path = f"per-frame+{'span' if hidden[0] > proof.NARROW else 'gram'}+triton" if hidden else "rows+triton"
    assert_learns_as_the_reference(memory, [one / 4 for one in random_sequences(lengths, pixels)], rule, path, 1)
    if hidden:
        assert_infers_as_the_reference(stiffened(memory, 1.0), 3)


@pytest.mark.parametrize("hidden", [(), (6,)])
def test_a_frame_takes_few_launches_and_a_pass_waits_once(pretended, hidden):
    counts = {}
    with pretended("cuda") as device:
        tpc.memorize(tpc.TPC((8,), hidden, "tanh", 2).to("cuda"), torch.rand(2, 2, 8), 1, "adam")  # proves the kernel
        for frames, steps in [(3, 2), (7, 9)]:
            memory = tpc.TPC((8,), hidden, "tanh", steps).to("cuda")
            learner = tpc.MemoryModule(memory, "adam").learner
            batch = memory.as_batch([torch.rand(frames, 8), torch.rand(2, 8)])
            memory.fit_scaling([batch], None)
            device.launches.clear()
            device.waits.clear()
            learner.step(batch)
            counts[frames] = +device.launches
            assert device.waits.total() == 1, +device.waits
    more = counts[7] - counts[3]
    assert more.total() == (4 * 9 if hidden else 0), more
    assert counts[7]["settle" if hidden else "learn_rows"] == (7 if hidden else 1)
    assert counts[3].total() <= 3 * 20


def off_by_a_percent(launch):
    def wrong(kernel, programs, *args, **settings):
        launch(kernel, programs, *args, **settings)
        args[0].mul_(1.01)

    return wrong


def without_a_compiler(launch):
    return mock.Mock(side_effect=RuntimeError("Failed to find C compiler."))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hidden", "spoil", "reason"),
    [
        ("[]", off_by_a_percent, "differs from the plain loop"),
        ("[4]", off_by_a_percent, "differs from the plain loop"),
        ("[4]", without_a_compiler, "Failed to find C compiler"),
    ],
)
def test_torch_takes_over_from_a_kernel_that_fails_its_proof(gpu, command, monkeypatch, hidden, spoil, reason):
    from tpc_lightning.kernels.triton import launching

    monkeypatch.setattr(proof, "verdicts", {})
    fit = ("fit", "--config=moving_bar_two_layer", f"--model.memory.hidden={hidden}", "--model.memory.init=uniform")
    fit += ("--model.memory.first_state=zeros", "--model.rule=adam", "--model.lr=0.01", "--trainer.max_epochs=2")
    with gpu(), mock.patch.object(launching, "launch", spoil(launching.launch)):
        printed = command(*fit, "--trainer.precision=64")
    assert reason in printed.err
    assert printed.err.count("Plain torch takes over") == 1
    assert json.loads((only_run() / "run.json").read_text())["path"].endswith("fused")
    command(*fit, "--trainer.precision=64", "--trainer.accelerator=cpu", "--trainer.default_root_dir=cpu")
    assert_same_weights(last_checkpoint(), last_checkpoint("cpu"))


def test_torch_takes_over_where_a_size_does_not_compile_and_where_there_is_no_triton(gpu, monkeypatch):
    from tpc_lightning.kernels.triton import backend, single_layer_calls

    monkeypatch.setattr(proof, "verdicts", {})
    with gpu():
        memory, sequences = tpc.TPC((6,), init="uniform").to("cuda", torch.float64), random_sequences([3], 6)
        assert tpc.memorize(copy.deepcopy(memory), sequences, 1, "adam").path == "rows+triton"
        with mock.patch.object(backend, "_has_triton", lambda: False):
            assert_learns_as_the_reference(copy.deepcopy(memory), sequences, "adam", "per-frame+fused")
        monkeypatch.setattr(single_layer_calls, "layout", lambda *_: {"ROWS": 3, "PART": 16, "PARTS": 2})
        with pytest.warns(tpc.TPCWarning, match="power of 2"):
            assert_learns_as_the_reference(memory, sequences, "adam", "per-frame+fused")


@pytest.mark.slow
def test_they_compile_for_real_gpus_at_the_papers_sizes_and_stay_in_registers(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    usage = json.loads(python(Path(__file__).with_name("compile_kernels.py"), cold=True).splitlines()[-1])
    assert {key.split()[0] for key in usage} == {"sm_80", "sm_90"}
    assert {key: used["STACK"] for key, used in usage.items() if used["STACK"] > 64} == {}


@DTYPES
@pytest.mark.parametrize("reverse", [False, True])
def test_the_gated_scan(gpu, dtype, reverse):
    from tpc_lightning.kernels.triton.gated_scan import gated_scan

    given = [torch.rand(shape, dtype=dtype) for shape in [(5, 3, 50), (3, 50), (5, 3, 50)]]
    with gpu():
        got = gated_scan(*(one.to("cuda") for one in given), reverse).cpu()
    torch.testing.assert_close(got, plain_scan(*given, reverse))


def test_a_deep_network_learns_what_it_does_on_the_cpu(gpu):
    here, frames = tpc.DeepTPC((3,), 4, inference_steps=2).double(), torch.rand(2, 6, 3, dtype=torch.float64)
    with gpu():
        tpc.memorize(there := copy.deepcopy(here).to("cuda"), frames, 1, updates=3)
        learned = [one.cpu() for one in there.parameters()]
    tpc.memorize(here, frames, 1, updates=3)
    torch.testing.assert_close(learned, list(here.parameters()), atol=1e-9, rtol=0)
