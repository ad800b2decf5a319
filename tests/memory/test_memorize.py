import copy
import pickle
import signal
import threading

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.training.diagnosis import obstacles


class OwnHebbian(tpc.Rule):
    def update(self, error, activity, weights, *, lr, state):
        return lr * torch.einsum("bo,bi->oi", error, activity) / len(error)


class OwnTanh(tpc.Activation):
    def __call__(self, value):
        return value.tanh()

    def derivative(self, value):
        return value.cosh() ** -2


@pytest.mark.parametrize("hidden", [(), (5,)])
def test_own_rule_and_activation_give_the_built_in_weights(hidden):
    sequences = torch.rand(2, 4, 7)
    built_in, own = (tpc.TPC((7,), hidden, f, 10, seed=1).double() for f in ("tanh", OwnTanh()))
    tpc.memorize(built_in, sequences, 8, "hebbian", 0.1)
    assert tpc.memorize(own, sequences, 8, OwnHebbian(), 0.1).path == "per-frame"
    torch.testing.assert_close(own.dense_weights(), built_in.dense_weights(), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("hidden", "rule"), [((), "normalized"), ((), "adam"), ((5,), "adam")])
def test_a_later_call_goes_on_even_after_save_and_load(hidden, rule, tmp_path):
    sequences, whole = torch.rand(3, 4, 7), tpc.TPC((7,), hidden, "tanh", 5).double()
    parts, options = copy.deepcopy(whole), {"rule": rule, "lr": 0.02, "batch_size": 2, "shuffle": True}
    tpc.memorize(whole, sequences, 5, **options)
    tpc.memorize(parts, sequences, 2, **options)
    parts = tpc.load(tpc.save(parts, tmp_path / "half.ckpt"))
    tpc.memorize(parts, sequences, 3, **options, fast=False)
    torch.testing.assert_close(parts.dense_weights(), whole.dense_weights(), atol=1e-12, rtol=0)
    assert parts.epochs == whole.epochs == 5


def test_padding_is_not_learned():
    memory = tpc.TPC((3,)).double()
    one, two, three = torch.eye(3)
    tpc.memorize(memory, [torch.stack([one, two]), torch.stack([three, two, one])], 1, "hebbian", 1.0)
    assert memory.dense_weights()[0].tolist() == [[0, 1, 0], [0.5, 0, 0.5], [0, 0, 0]]


def test_the_curve_the_callback_and_the_bar(capsys):
    sequence, seen = torch.eye(3)[:2], []
    watched = tpc.memorize(
        tpc.TPC((3,)), sequence, 3, "hebbian", 0.5, callback=lambda *args: seen.append(args), progress=True
    )
    folded = tpc.memorize(tpc.TPC((3,)), sequence, 3, "hebbian", 0.5)
    assert seen == [(0, 1), (1, 0.25), (2, 0.0625)]
    assert list(watched) == list(folded) == list(pickle.loads(pickle.dumps(folded))) == [1, 0.25, 0.0625]
    assert "memorizing" in capsys.readouterr().err


def test_learning_works_in_inference_mode_and_on_numpy_arrays():
    sequence, memory = np.random.default_rng(0).random((4, 20))[::-1], tpc.TPC((20,))
    with torch.inference_mode():
        tpc.memorize(memory, sequence, 2)
    tpc.memorize(memory, sequence, 2000)
    assert tpc.recall(memory, sequence).mse < 1e-10


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("hidden", [(), (4,)])
def test_divergence_names_the_rate(hidden, fast):
    with pytest.raises(tpc.DivergenceError, match=r"lr \(now 9\)"):
        tpc.memorize(tpc.TPC((30,), hidden, "linear", 5), torch.rand(5, 30), 200, "hebbian", 9.0, fast=fast)


def test_inference_that_raises_the_energy_names_its_rate():
    with pytest.warns(tpc.TPCWarning, match=r"inference_rate \(now 1.9\)"):
        tpc.memorize(tpc.TPC((30,), [4], inference_steps=1, inference_rate=1.9), torch.rand(3, 30), 1, "adam")


@pytest.mark.parametrize(
    ("sequences", "message"),
    [
        (torch.rand(4, 5), r"\(time, 6\) or \(batch, time, 6\), but got \(4, 5\)"),
        (torch.ones(4, 6, dtype=torch.uint8), "floating-point frames, but got torch.uint8"),
        (torch.full((2, 6), torch.nan), "finite values, but got 12"),
        (torch.rand(1, 6), "at least 2 frames"),
        ([], "empty"),
        ("walk.mp4", "got a str"),
    ],
)
def test_bad_sequences(sequences, message):
    with pytest.raises(tpc.InputError, match=message):
        tpc.memorize(tpc.TPC((6,)), sequences)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tpc.TPC((6,), [4], init="zeros"), "cannot learn from zeros"),
        (lambda: tpc.TPC((6,), [10**6]), "would need .* GB"),
        (lambda: tpc.TPC((6,), activation="swish"), "choose one of linear, tanh"),
        (lambda: tpc.TPC.from_weights([torch.rand(3, 4)]), r"\[\(3, 3\)\].*\[\(3, 4\)\]"),
        (lambda: tpc.memorize(tpc.TPC((10**6,)), torch.rand(2, 10**6), rule="adam"), "would need .* GB"),
        (lambda: tpc.memorize(tpc.TPC((6,), [4]), torch.rand(3, 6), rule="exact"), "single layer"),
        (lambda: tpc.memorize(tpc.TPC((6,)), torch.rand(3, 6), lr=float("inf")), "finite number"),
        (lambda: tpc.recall(tpc.TPC((6,)), torch.rand(3, 6), mask=2), "at most 1"),
        (lambda: tpc.recall(tpc.TPC((6,)), torch.rand(3, 6), steps=10**12), "would need .* GB"),
    ],
)
def test_bad_settings(attempt, message):
    with pytest.raises(tpc.InputError, match=message):
        attempt()


def test_a_rule_that_returns_the_wrong_shape():
    class Flat(tpc.Rule):
        def update(self, error, activity, weights, *, lr, state):
            return error[0]

    with pytest.raises(tpc.InputError, match=r"Flat.update to return a change of shape \(6, 6\), but got \(6,\)"):
        tpc.memorize(tpc.TPC((6,)), torch.rand(3, 6), rule=Flat())


def test_obstacles_name_the_frames_and_the_way_out():
    def found(memory, sequence):
        return obstacles(memory, memory.as_batch(sequence))

    frames = torch.rand(12, 9)
    [clash] = found(tpc.TPC((9,)), frames[[0, 1, 2, 1, 0]])
    [crowding] = found(tpc.TPC((9,)), frames)
    assert clash.startswith("Frame 1 equals frame 3") and "--config series" in clash
    assert "11 transitions" in crowding and "at most 9" in crowding
    assert not found(tpc.TPC((9,)), frames[[0, 1, 0, 1, 0]])
    assert not found(tpc.TPC((9,), [4]), frames[[0, 1, 2, 1, 0]])


@pytest.mark.parametrize("fast", [True, False])
def test_ctrl_c_leaves_counters_that_match_the_weights(fast):
    sequence, memory = torch.rand(3, 8, dtype=torch.float64), tpc.TPC((8,), [5], "tanh", 3).double()
    again = copy.deepcopy(memory)
    tpc.memorize(memory, sequence, 1, "adam", fast=fast)
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        tpc.memorize(memory, sequence, 10**9, "adam", fast=fast, progress=False)
    assert memory.epochs == memory.passes > 1
    if fast:  # a compiled call is finished first
        tpc.memorize(again, sequence, memory.epochs, "adam")
        torch.testing.assert_close(memory.dense_weights(), again.dense_weights(), atol=0, rtol=0)


def test_the_plain_path_stops_at_the_pass_that_diverges():
    memory = tpc.TPC((12,))
    with pytest.raises(tpc.DivergenceError):
        tpc.memorize(memory, torch.rand(5, 12), 500, "normalized", 2.1, fast=False)
    assert memory.epochs == memory.passes < 100
