"""The rule lateral, against least squares in closed form."""

import copy

import pytest
import torch

import tpc_lightning as tpc


def ridge_solution(inputs, targets, ridge, weights=None):
    weighted = inputs if weights is None else inputs * weights[:, None]
    return torch.linalg.solve(weighted.T @ inputs + ridge * torch.eye(inputs.shape[1]), weighted.T @ targets).T


def pairs(sequences):
    return torch.cat([one[:-1] for one in sequences]), torch.cat([one[1:] for one in sequences])


def sequences_of(width, *lengths):
    return [torch.randn(length, width, dtype=torch.float64) for length in lengths]


def assert_close(got, expected, tolerance=1e-9):
    torch.testing.assert_close(got, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("ridge", [1e-4, 2.0])
@pytest.mark.parametrize("width", [5, 60, 900], ids=["whole", "from a basis to whole", "in a basis"])
def test_sequences_in_turn_equal_exact_on_all_of_them(width, ridge, fast):
    sequences, memory, exact = sequences_of(width, 7, 12, 3, 20), tpc.TPC((width,)).double(), tpc.TPC((width,)).double()
    for sequence in sequences:
        curve = tpc.memorize(memory, sequence, rule="lateral", ridge=ridge, fast=fast)
        memory = tpc.load(tpc.save(memory, "memory.ckpt"))
    tpc.memorize(exact, sequences, rule="exact", ridge=ridge)
    assert (len(curve), curve.path) == (1, "blocks" if fast else "per-frame")
    assert_close(memory.dense_weights(), exact.dense_weights())
    assert_close(memory.dense_weights()[0], ridge_solution(*pairs(sequences), ridge))


@pytest.mark.parametrize("updates", ["frame", "sequence"])
@pytest.mark.parametrize(
    "settings", [{}, {"context": 2, "decoder": "affine", "activation": "tanh"}, {"members": 2, "init": "uniform"}]
)
@pytest.mark.parametrize("lengths", [(130, 40, 9), (3,) * 100], ids=["long", "many"])
def test_blocks_give_the_weights_and_the_energy_of_the_plain_loop(settings, updates, lengths):
    sequences, fast = sequences_of(4, *lengths), tpc.TPC((4,), **settings).double()
    plain = copy.deepcopy(fast)
    curves = [tpc.memorize(one, sequences, 1, "lateral", updates=updates, fast=one is fast) for one in (fast, plain)]
    assert [curve.path for curve in curves] == ["blocks", "per-frame"]
    assert_close(fast.dense_weights(), plain.dense_weights())
    assert curves[0][0] == pytest.approx(curves[1][0], rel=1e-7)


def test_a_later_call_counts_as_another_showing():
    once, twice = sequences_of(3, 9, 9)
    memory = tpc.TPC((3,)).double()
    for sequence in once, twice, twice:
        tpc.memorize(memory, sequence, 50, "lateral", ridge=0.1)
    assert_close(memory.dense_weights()[0], ridge_solution(*pairs([once, twice, twice]), 0.1))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_ridge_of_zero_is_tiny_at_any_scale_and_after_silent_frames(scale):
    frames, memory = scale * torch.rand(12, 50), tpc.TPC((50,))
    tpc.memorize(memory, torch.zeros(3, 50), rule="lateral")
    tpc.memorize(memory, frames, rule="lateral")
    assert tpc.recall(memory, frames).mse < 1e-11 * scale**2


def test_a_readout_of_a_hidden_layer_is_the_ridge_regression_on_its_activity():
    [frames] = sequences_of(2, 40)
    frames -= frames.mean(0)
    memory = tpc.TPC((2,), [9], "tanh", 0, first_state="zeros", init="orthogonal", feedback=True).double()
    recurrent = memory.dense_weights()[0]
    assert len(tpc.memorize(memory, frames, rule={"readout": "lateral", "recurrent": None}, ridge=0.01, warmup=3)) == 1
    activity, targets = tpc.trace(memory, frames).activities[0][0].tanh(), (frames - memory.offset) / memory.scale
    assert_close(memory.dense_weights(), [recurrent, ridge_solution(activity[3:], targets[3:], 0.01)])


def test_beside_a_rule_with_a_rate_it_takes_every_epoch():
    memory = tpc.TPC((2,), [5], "tanh", 2)
    assert len(tpc.memorize(memory, torch.rand(4, 2), 3, {"readout": "lateral"}, ridge=1.0)) == 3


def test_a_stream_that_forgets_fits_the_recent_frames_by_their_age():
    [frames], memory = sequences_of(3, 400), tpc.TPC((3,)).double()
    stream, twin = tpc.Stream(memory, "lateral", ridge=1e-3, forgetting=0.9), copy.deepcopy(memory)
    for frame in frames:
        stream.step(frame)
    ages = torch.arange(398, -1, -1, dtype=torch.float64)
    assert_close(memory.dense_weights()[0], ridge_solution(*pairs([frames]), 0, 0.9**ages))
    tpc.memorize(twin, frames, rule="lateral", ridge=1e-3, forgetting=0.9)
    assert_close(twin.dense_weights(), memory.dense_weights())


def test_forgetting_goes_on_while_a_direction_stays_silent():
    """Left alone, the lateral weights would overflow along the second value."""
    frames, memory = torch.zeros(1500, 2), tpc.TPC((2,))
    frames[:1400, 0], frames[1400:, 0] = 1, (-1) ** torch.arange(100)
    tpc.memorize(memory, frames, rule="lateral", forgetting=0.3)
    assert_close(memory.dense_weights()[0], torch.tensor([[-1.0, 0], [0, 0]]), 1e-6)


@pytest.mark.parametrize(("fast", "count"), [(True, 100_000), (False, 2_000)])
def test_a_float32_network_stays_sound_over_many_frames_of_dependent_values(fast, count):
    """Only three of the eight directions are ever met, and one of them is a thousand times weaker."""
    sources = torch.randn(count + 1, 3, dtype=torch.float64)
    mixing = torch.linalg.qr(torch.randn(8, 3, dtype=torch.float64)).Q.T * torch.tensor([[1], [0.1], [0.001]])
    frames, memory = ((sources[1:] + 0.8 * sources[:-1]) @ mixing).float(), tpc.TPC((8,))
    tpc.memorize(memory, frames, rule="lateral", fast=fast)
    inputs, targets = pairs([frames.double()])
    best = inputs @ mixing.T @ torch.linalg.lstsq(inputs @ mixing.T, targets).solution
    got = inputs @ memory.dense_weights()[0].double().T
    assert memory.dtype == torch.float32
    assert (got - best).square().mean() < 1e-6 * (targets - best).square().mean()


def test_another_rule_drops_the_lateral_weights():
    first, second = sequences_of(20, 4, 4)
    memory = tpc.TPC((20,)).double()
    tpc.memorize(memory, first, rule="lateral")
    tpc.memorize(memory, second, 50)
    tpc.memorize(memory, first, rule="lateral")
    assert tpc.recall(memory, first).mse < 1e-15


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("rules", [("exact", "lateral"), ("lateral", "exact")])
def test_lateral_and_exact_each_keep_what_the_other_has_learned(rules, fast):
    sequences, memory = torch.rand(2, 10, 64, dtype=torch.float64), tpc.TPC((64,)).double()
    for sequence, rule in zip(sequences, rules, strict=True):
        tpc.memorize(memory, sequence, rule=rule, fast=fast)
    assert tpc.recall(memory, sequences).mse < 1e-12


def test_settings_that_cannot_act_are_named():
    memory, frames = tpc.TPC((3,)), torch.rand(5, 3)
    with pytest.warns(tpc.TPCWarning, match="lr has no effect under the rule lateral"):
        tpc.memorize(memory, frames, rule="lateral", lr=0.1, ridge=0.5)
    with pytest.warns(tpc.TPCWarning, match="began with a ridge of 0.5, which stays"):
        tpc.memorize(memory, frames, rule="lateral", ridge=2)
    with pytest.raises(tpc.InputError, match="forgetting belongs to the rule lateral"):
        tpc.Stream(memory, "adam", forgetting=0.9)
    with pytest.raises(tpc.InputError, match="leave ridge out"):
        tpc.Stream(memory, ridge=1)
