"""The Numba kernels, against the reference backend."""

import copy
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import tpc_lightning as tpc
from tests.backends.cases import (
    assert_infers_as_the_reference,
    assert_learns_as_the_reference,
    kernel_calls,
    random_sequences,
    stiffened,
)
from tests.runs import REPOSITORY
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.states import map_tensors
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.kernels.cpu import backend, compiling, ensemble_calls, threads
from tpc_lightning.layers.network import State
from tpc_lightning.layers.step import step

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
RULES = pytest.mark.parametrize("rule", ["hebbian", "normalized", "adam"])
SEEDS, LENGTHS = st.integers(0, 999), st.lists(st.integers(2, 5), min_size=1, max_size=7)
UPDATES, ACTIVATIONS = st.sampled_from(["frame", "sequence"]), st.sampled_from(["linear", "tanh"])


@contextmanager
def using_threads(count):
    """However small the work is."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with mock.patch.object(threads, "_WORTH_A_THREAD", 1):
            yield
    finally:
        torch.set_num_threads(before)


class OwnTanh(tpc.Activation):
    def __call__(self, value):
        return value.tanh()

    def derivative(self, value):
        return value.cosh() ** -2


@DTYPES
@RULES
@given(
    seed=SEEDS,
    lengths=LENGTHS,
    pixels=st.sampled_from([1, 7, 16, 33, 131]),
    members=st.sampled_from([None, 3]),
    updates=UPDATES,
    count=st.sampled_from([1, 2]),
)
@example(seed=0, lengths=[6], pixels=67, members=None, updates="frame", count=2)
@pytest.mark.slow
def test_a_single_layer_row_by_row(dtype, rule, seed, lengths, pixels, members, updates, count):
    torch.manual_seed(seed)
    memory = tpc.TPC((pixels,), activation=OwnTanh(), init="uniform", members=members).to(dtype)
    with using_threads(count):
        assert_learns_as_the_reference(memory, random_sequences(lengths, pixels), rule, "rows", updates=updates)


@DTYPES
@RULES
@given(
    seed=SEEDS,
    lengths=LENGTHS,
    hidden=st.sampled_from([[5], [17], [33], [71], [35, 9], [6, 40, 5]]),
    activation=ACTIVATIONS,
    members=st.sampled_from([None, 2]),
    updates=UPDATES,
    count=st.sampled_from([1, 2]),
)
@example(seed=0, lengths=[4], hidden=[131], activation="tanh", members=None, updates="frame", count=1)
@example(seed=0, lengths=[3, 2] * 27, hidden=[45], activation="tanh", members=None, updates="frame", count=2)
@example(seed=0, lengths=[3], hidden=[1], activation="tanh", members=None, updates="frame", count=1)
@pytest.mark.slow
def test_hidden_layers(dtype, rule, seed, lengths, hidden, activation, members, updates, count):
    torch.manual_seed(seed)
    rate = 0.2 if len(hidden) == 3 else 0.05  # or the top layer changes by less than float32 can hold
    memory = tpc.TPC((75,), hidden, activation, 12, rate, members=members).to(dtype)
    with using_threads(count), mock.patch.object(ensemble_calls, "pays", lambda *_: False):
        sequences = random_sequences(lengths, 75)
        assert_learns_as_the_reference(memory, sequences, rule, "per-frame+span", updates=updates)


@DTYPES
@RULES
@given(
    seed=SEEDS,
    lengths=LENGTHS,
    width=st.sampled_from([4, 5, 7]),
    activation=ACTIVATIONS,
    members=st.sampled_from([30, 64, 70]),
    count=st.sampled_from([1, 2]),
)
@pytest.mark.slow
def test_an_ensemble_in_vector_lanes(dtype, rule, seed, lengths, width, activation, members, count):
    torch.manual_seed(seed)
    memory = tpc.TPC((7,), [width], activation, 8, 0.05, members=members).to(dtype)
    with using_threads(count):
        assert_learns_as_the_reference(memory, random_sequences(lengths, 7), rule, "per-frame+lanes")


@DTYPES
@pytest.mark.parametrize("stiffness", [0.02, 0.5, 1.5])
@given(
    seed=SEEDS,
    hidden=st.sampled_from([[13], [97], [300], [70, 41]]),
    activation=ACTIVATIONS,
    rows=st.sampled_from([1, 2, 5, 31]),
    count=st.sampled_from([1, 2]),
)
def test_one_frames_inference_with_stiff_weights(dtype, stiffness, seed, hidden, activation, rows, count):
    torch.manual_seed(seed)
    with using_threads(count):
        memory = stiffened(tpc.TPC((203,), hidden, activation), stiffness / len(hidden)).to(dtype)
        assert_infers_as_the_reference(memory, rows)


@pytest.mark.parametrize("rule", ["normalized", "adam"])
def test_a_trained_network_goes_on_as_the_reference_does(rule):
    sequences, memory = random_sequences([6], 150), tpc.TPC((150,), [100], "tanh", first_state="zeros")
    tpc.memorize(memory, sequences, 60, rule, {"adam": 1e-3}.get(rule, 0.1))
    assert_infers_as_the_reference(memory, 3)
    assert_learns_as_the_reference(memory, sequences, rule, "per-frame+span")


def test_these_checks_fail_with_the_kernels_switched_off(monkeypatch):
    monkeypatch.setattr(backend, "_NUMBA_COMPILES", False)
    memory = tpc.TPC((9,), [5], "tanh", 3)
    with pytest.raises(AssertionError):
        assert_infers_as_the_reference(memory, 2)
    with pytest.raises(AssertionError):
        assert_learns_as_the_reference(memory, random_sequences([3], 9), "adam", "per-frame+span")


@pytest.mark.slow
def test_inference_in_a_network_that_adam_has_made_stiff():
    digits, memory = MNISTDataModule(None, length=16, seed=0).stored, tpc.TPC((1, 28, 28), [480], "tanh")
    tpc.memorize(memory, digits, 200, "adam", 1e-3)
    plain = copy.deepcopy(memory).double()
    state = memory.initial_state(2 * torch.rand(8, 480) - 1)
    for frame in digits.flatten(2).expand(8, -1, -1).unbind(1):
        [expected] = step(plain.network, map_tensors(torch.Tensor.double, state), Chunk(frame.double())).activities
        state = memory.observe(state, frame)
        assert ((state.activities[0] - expected).norm(dim=-1) / expected.norm(dim=-1)).max() < 2e-5


def test_very_large_frames_learn_through_the_gram_matrix():
    memory = tpc.TPC((33_000,), [32], "tanh", 20, 0.001).double()
    assert_learns_as_the_reference(memory, [torch.rand(3, 33_000) / 30], "normalized", "per-frame+gram+fused", 1)


def test_many_tiny_terms_of_one_update_are_not_lost():
    memory, sequences = tpc.TPC((100,), [64], "tanh"), torch.rand(200, 10, 100)
    start, plain = memory.dense_weights(), copy.deepcopy(memory).double()
    tpc.memorize(memory, sequences, 2, "hebbian", updates="sequence")
    tpc.memorize(plain, sequences, 2, "hebbian", updates="sequence", fast=False)
    for before, got, wanted in zip(start, memory.dense_weights(), plain.dense_weights(), strict=True):
        assert (got - wanted).norm() < 1e-3 * (wanted - before).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_tanh_from_the_tiny_to_the_saturated(dtype):
    """With W_H = I and no W_F, a second frame's activity is tanh of the first one's."""
    values = torch.logspace(-20, 3, 400, dtype=dtype) * torch.tensor([[1], [-1]])
    weights = [torch.eye(400, dtype=dtype), torch.zeros(2, 400, dtype=dtype)]
    memory = tpc.TPC.from_weights(weights, "tanh", inference_steps=1)
    with kernel_calls() as calls:
        [got] = memory.observe(State([values], [values]), values[:, :2]).activities
    assert calls
    torch.testing.assert_close(got.double(), values.double().tanh(), atol=0, rtol=4 * torch.finfo(dtype).eps)


KINDS = {"rows": ((), None, 1), "blocks": ((), None, 9), "span": ((40,), None, 9), "lanes": ((3,), 70, 2)}


@pytest.mark.parametrize("kind", KINDS)
def test_neither_threads_nor_the_grouping_of_epochs_change_a_bit(kind):
    hidden, members, batch = KINDS[kind]
    sequences, results = torch.rand(batch, 4, 50), []
    for count, groups in [(1, [6]), (2, [6]), (3, [1, 2, 3])]:
        memory = tpc.TPC((50,), hidden, "tanh", 5, members=members, seed=1)
        with using_threads(count):
            for epochs in groups:
                tpc.memorize(memory, sequences, epochs, "adam", 1e-3)
        results.append(memory.dense_weights())
    torch.testing.assert_close(results[1:], results[:1] * 2, atol=0, rtol=0)


@DTYPES
@pytest.mark.parametrize("kind", KINDS)
def test_divergence_is_seen(dtype, kind):
    hidden, members, batch = KINDS[kind]
    memory = tpc.TPC((50,), hidden, "tanh" if hidden else OwnTanh(), 5, members=members).to(dtype)
    broken = copy.deepcopy(memory)
    with pytest.raises(tpc.DivergenceError, match=r"lr \(now 90\)"):
        tpc.memorize(memory, torch.rand(batch, 4, 50), 500, "hebbian", 90)
    broken.matrices[0].whole()[..., 1, 1] = torch.nan
    with pytest.raises(tpc.DivergenceError, match="reached nan"):
        tpc.memorize(broken, torch.rand(batch, 4, 50), 1, "adam")
    assert (torch.tensor(1e-38) / 10).item() > 0  # the kernel has put back the mode in which subnormals exist


def test_tensors_that_do_not_fit_never_reach_a_kernel():
    memory = tpc.TPC((6,), [5], "tanh")
    state = memory.initial_state(torch.rand(2, 5))
    for frame in (torch.rand(2, 7), torch.rand(3, 6), torch.rand(2, 6).double()):
        with pytest.raises(RuntimeError):
            memory.observe(state, frame)
    frame = torch.rand(6, 2).T
    torch.testing.assert_close(memory.observe(state, frame), memory.observe(state, frame.contiguous()), atol=0, rtol=0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda memory: memory.layers.double(),
        lambda memory: setattr(memory.layers[0], "readout", tpc.Synapses(torch.rand(6, 4))),
        lambda memory: setattr(memory.layers[0], "readout", tpc.Synapses(torch.rand(5, 6))),
        lambda memory: memory.matrices[1].states["adam"].update(mean=torch.zeros(2, 2)),
    ],
)
def test_weights_that_do_not_fit_never_reach_a_kernel(damage):
    memory, sequence = tpc.TPC((6,), [5], "tanh"), torch.rand(3, 6)
    tpc.memorize(memory, sequence, 1, "adam")
    damage(memory)
    with pytest.raises(RuntimeError):
        tpc.memorize(memory, sequence, 1, "adam")


def test_a_kernel_compiles_once_says_so_and_survives_its_cache(monkeypatch, capsys):
    def first_call(cache):
        """As in a new process. Returns what was printed."""
        monkeypatch.setattr(compiling.numba.config, "CACHE_DIR", str(Path(cache).absolute()))
        values = np.ones(3)
        compiling.Kernel(double, "a test")(values)
        assert values.tolist() == [2, 2, 2]
        return capsys.readouterr().err

    Path("a file").touch()
    assert "Set NUMBA_CACHE_DIR to a writable folder" in first_call("a file/cache")
    assert ["Compiling the kernel for a test in float64" in first_call("cache") for _ in range(2)] == [True, False]
    next(Path("cache").rglob("*.nbc")).write_bytes(b"")
    with pytest.warns(tpc.TPCWarning, match="is damaged"):
        assert "Compiling" in first_call("cache")
    assert "Compiling" not in first_call("cache")
    assert not list((REPOSITORY / "tpc_lightning").rglob("*.nbi"))


def double(values):
    for at in range(len(values)):
        values[at] *= 2
