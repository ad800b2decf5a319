"""Each fast path, against the per-frame rule."""

import copy
from unittest import mock

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tpc_lightning as tpc
from tpc_lightning.core import linalg
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.linalg import geometric_sum, subtract_gram
from tpc_lightning.kernels.cpu import backend


def random_sequences(lengths, pixels, repeats=False):
    sequences = [torch.rand(length, pixels, dtype=torch.float64) for length in lengths]
    if repeats:
        sequences[0][-2] = sequences[0][0]
        sequences[-1][0] = 0
    return sequences


def assert_same(one, other, tolerance=1e-10):
    torch.testing.assert_close(one.dense_weights(), other.dense_weights(), atol=tolerance, rtol=0)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    lengths=st.lists(st.integers(2, 7), min_size=1, max_size=4),
    pixels=st.sampled_from([1, 3, 12, 70]),
    rule=st.sampled_from(["hebbian", "normalized"]),
    activation=st.sampled_from(["linear", "tanh"]),
    init=st.sampled_from(["zeros", "uniform"]),
    updates=st.sampled_from(["frame", "sequence"]),
    epochs=st.sampled_from([1, 2, 7, 33]),
    repeats=st.booleans(),
)
@example(0, [300], 20, "normalized", "linear", "zeros", "frame", 9, False)
@example(0, [90, 70, 3], 400, "normalized", "linear", "zeros", "frame", 9, True)
@example(0, [3] * 140, 8, "hebbian", "linear", "zeros", "frame", 9, False)
@pytest.mark.slow
def test_folding_with_a_second_call_on_new_data(
    seed, lengths, pixels, rule, activation, init, updates, epochs, repeats
):
    torch.manual_seed(seed)
    fast = tpc.TPC((pixels,), activation=activation, init=init).double()
    plain = copy.deepcopy(fast)
    options = {"rule": rule, "lr": 0.7 if rule == "normalized" else 1 / pixels, "updates": updates}
    first = random_sequences(lengths, pixels, repeats)
    for sequences in (first, [*random_sequences(lengths[:2], pixels), first[0]]):
        curve = tpc.memorize(fast, sequences, epochs, **options)
        expected = tpc.memorize(plain, sequences, epochs, **options, fast=False)
        assert ("solve" in curve.path, expected.path) == (True, "per-frame")
        assert_same(fast, plain)
        torch.testing.assert_close(curve.energy, expected.energy, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("activation", ["linear", "tanh"])
@pytest.mark.parametrize("rule", ["hebbian", "normalized", "adam"])
@given(
    seed=st.integers(0, 999),
    lengths=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    width=st.sampled_from([2, 20]),
    members=st.sampled_from([None, 3]),
    steps=st.sampled_from([1, 7, 20]),
)
def test_gram_inference_and_fused_updates(activation, rule, seed, lengths, width, members, steps):
    torch.manual_seed(seed)
    fast = tpc.TPC((11,), [width], activation, steps, members=members).double()
    plain = copy.deepcopy(fast)
    for _ in range(2):
        sequences = random_sequences(lengths, 11, repeats=True)
        with mock.patch.object(backend, "_NUMBA_COMPILES", False):  # as on a device with no kernels
            assert tpc.memorize(fast, sequences, 2, rule, 0.02).path == "per-frame+gram+fused"
        tpc.memorize(plain, sequences, 2, rule, 0.02, fast=False)
        assert_same(fast, plain)


@pytest.mark.parametrize(("batch", "rule", "lr"), [(1, "hebbian", 0.005), (24, "normalized", 0.5)])
@pytest.mark.parametrize("activation", ["linear", "tanh"])
def test_float32_kernels_at_a_real_width(batch, rule, lr, activation):
    sequences, fast = torch.rand(batch, 4, 300), tpc.TPC((300,), [256], activation)
    start, plain = fast.dense_weights(), copy.deepcopy(fast).double()
    tpc.memorize(fast, sequences, 2, rule, lr)
    tpc.memorize(plain, sequences, 2, rule, lr, fast=False)
    for before, got, expected in zip(start, fast.dense_weights(), plain.dense_weights(), strict=True):
        assert (got - expected).norm() < 1e-4 * (expected - before).norm()


@pytest.mark.parametrize(
    ("hidden", "rule"),
    [
        ((), "hebbian"),
        ((), "adam"),
        ((), "exact"),
        ((6,), "hebbian"),
        ((20,), "adam"),
        ((4, 3), "normalized"),
    ],
)
def test_an_ensemble_is_its_members_trained_alone(hidden, rule):
    sequences = torch.rand(3, 2, 4, 9, dtype=torch.float64)
    ensemble = tpc.TPC((9,), hidden, "tanh", 10, first_state="zeros", members=3).double()
    start = ensemble.dense_weights()
    tpc.memorize(ensemble, sequences, 5, rule, 0.03)
    for member in range(3):
        alone = tpc.TPC.from_weights([w[member] for w in start], "tanh", "zeros", inference_steps=10)
        tpc.memorize(alone, sequences[member], 5, rule, 0.03, fast=False)
        torch.testing.assert_close(
            [w[member] for w in ensemble.dense_weights()], alone.dense_weights(), atol=1e-10, rtol=0
        )
        for mode in ("online", "offline"):
            together = tpc.recall(ensemble, sequences, mode).frames[member]
            torch.testing.assert_close(together, tpc.recall(alone, sequences[member], mode).frames, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("hidden", "rule"), [((), "normalized"), ((), "adam"), ((8,), "normalized"), ((8,), "adam")])
def test_no_cache_outlives_its_batch_or_its_weights(hidden, rule):
    memories = [tpc.TPC((60,), hidden, "tanh", 5, seed=1).double() for _ in range(2)]
    learners = [
        memory.make_learner(LearningOptions.checked(rule, 0.05, fast=fast))
        for memory, fast in zip(memories, (True, False), strict=True)
    ]
    sequences, snapshots = torch.rand(2, 4, 60, dtype=torch.float64), []
    edits = [
        lambda: snapshots.extend(copy.deepcopy(memory.state_dict()) for memory in memories),
        lambda: sequences.mul_(0.9).add_(0.1 * torch.rand_like(sequences)),
        lambda: [weight.data.mul_(0.5) for memory in memories for weight in memory.parameters()],
        lambda: sequences.copy_(sequences.flip(1)),
        lambda: [memory.load_state_dict(state) for memory, state in zip(memories, snapshots, strict=True)],
        lambda: None,
    ]
    for edit in edits:
        for learner in learners:
            learner.step(learner.memory.as_batch(sequences), 6)
        assert_same(*memories)
        edit()


def test_shuffled_batches_grow_the_basis_until_dense_weights_are_smaller():
    sequences = torch.rand(12, 4, 40, dtype=torch.float64)
    fast, plain = (tpc.TPC((40,), seed=3).double() for _ in range(2))
    for count, path in ((4, "basis+solve"), (12, "dense+solve")):
        assert tpc.memorize(fast, sequences[:count], 3, batch_size=3, shuffle=True).path == path
        tpc.memorize(plain, sequences[:count], 3, batch_size=3, shuffle=True, fast=False)
        assert_same(fast, plain)


@pytest.mark.parametrize("rule", ["normalized", "exact"])
def test_blocks_of_pixels_learn_and_recall_as_the_whole_does(monkeypatch, rule):
    sequences, known = torch.rand(2, 5, 130, dtype=torch.float64), torch.rand(2, 5, 130) > 0.1
    sequences[0, 2] = sequences[0, 1]

    def outcome(fast):
        memory = tpc.TPC((130,)).double()
        curves = [list(tpc.memorize(memory, one, 20, rule, fast=fast)) for one in sequences]
        errors = tpc.recall(memory, sequences, "online", known=known).mse_by_position
        return memory.dense_weights(), curves, errors

    expected = outcome(fast=False)
    monkeypatch.setattr(linalg, "_BLOCK_NUMBERS", 50)
    torch.testing.assert_close(outcome(fast=True), expected, atol=1e-10, rtol=0)


def test_a_float32_basis_goes_on_exactly_in_float64():
    fast = tpc.TPC((50,))
    tpc.memorize(fast, torch.rand(5, 50), 3)
    plain, sequence = (
        tpc.TPC.from_weights(fast.double().dense_weights()),
        torch.rand(5, 50, dtype=torch.float64),
    )
    tpc.memorize(fast, sequence, 10)
    tpc.memorize(plain, sequence, 10, fast=False)
    assert_same(fast, plain, 1e-12)


def test_a_nearly_still_video_takes_a_megabyte_and_comes_back():
    clip = torch.rand(3, 64, 64) + 0.003 * torch.randn(10, 3, 64, 64)
    memory = tpc.TPC(clip.shape[1:])
    assert tpc.memorize(memory, clip, 1_000_000, lr=1.0).path == "basis+solve+squaring"
    assert memory.numbers_stored * 4 < 1e6
    assert tpc.recall(memory, clip).mse < 1e-9


@pytest.mark.parametrize("terms", [0, 1, 2, 5, 16, 101])
def test_geometric_sum(terms):
    rows, matrix = torch.rand(2, 4, dtype=torch.float64), torch.rand(4, 4, dtype=torch.float64) / 4
    expected = sum((rows @ matrix.matrix_power(power) for power in range(terms)), torch.zeros_like(rows))
    torch.testing.assert_close(geometric_sum(rows, matrix, terms), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("width", [3, 256, 600])
def test_a_gram_matrix_is_subtracted_from_every_strip(width):
    draw, rows = torch.rand(width, width, dtype=torch.float64), torch.rand(5, width, dtype=torch.float64)
    subtract_gram(symmetric := draw + draw.T, rows)
    torch.testing.assert_close(symmetric, draw + draw.T - rows.T @ rows, atol=1e-12, rtol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize(
    ("hidden", "rule"), [((), "normalized"), ((), "adam"), ((), "exact"), ((8,), "hebbian"), ((8,), "adam")]
)
def test_a_gpu_gives_the_cpus_result(hidden, rule):
    sequences, on_cpu = torch.rand(2, 4, 30, dtype=torch.float64), tpc.TPC((30,), hidden, "tanh").double()
    on_gpu = copy.deepcopy(on_cpu).cuda()
    for memory in (on_cpu, on_gpu):
        tpc.memorize(memory, sequences, 5, rule, 0.01)
    recalled = tpc.recall(on_gpu, sequences, noise=0.1).frames
    assert recalled.is_cuda
    torch.testing.assert_close(recalled.cpu(), tpc.recall(on_cpu, sequences, noise=0.1).frames, atol=1e-9, rtol=0)
