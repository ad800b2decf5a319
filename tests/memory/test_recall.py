import pytest
import torch

import tpc_lightning as tpc


def shift(size=6):
    """A memory that moves every pixel one place on."""
    return tpc.TPC.from_weights([torch.eye(size, dtype=torch.float64).roll(1, 0)])


def test_modes_and_steps_past_the_end():
    truth = torch.rand(3, 6, dtype=torch.float64)
    offline, online = (tpc.recall(shift(), truth, mode, steps=4) for mode in ("offline", "online"))
    assert torch.equal(offline.frames, torch.stack([truth[0].roll(time) for time in range(5)]))
    assert torch.equal(online.frames, torch.stack([truth[0], *truth.roll(1, 1), truth[2].roll(2)]))
    assert offline.mse == pytest.approx(float((offline.frames[1:3] - truth[1:]).square().mean()))
    assert tpc.recall(shift(), truth[:1], steps=2).mse is None
    assert tpc.recall(shift(), truth, "online", steps=1).frames.shape == (2, 6)


@pytest.mark.parametrize("steps", [None, 6])
@pytest.mark.parametrize("mode", ["online", "offline"])
@pytest.mark.parametrize("hidden", [(), (4,)])
def test_unequal_lengths_are_recalled_and_scored_as_if_alone(hidden, mode, steps):
    memory = tpc.TPC((2, 3), hidden, first_state="zeros", init="uniform").double()
    sequences = [torch.rand(length, 2, 3, dtype=torch.float64) for length in (2, 5)]
    together, alone = (
        tpc.recall(memory, sequences, mode, steps=steps),
        [tpc.recall(memory, one, mode, steps=steps) for one in sequences],
    )
    torch.testing.assert_close(together.frames, [one.frames for one in alone])
    torch.testing.assert_close(
        together.states, [list(layer) for layer in zip(*(one.states for one in alone), strict=True)]
    )
    assert together.mse == pytest.approx((alone[0].mse + 4 * alone[1].mse) / 5)


def test_noise_and_mask_reach_every_shown_frame_and_follow_the_seed():
    memory, truth = tpc.TPC.from_weights([torch.eye(900)]), torch.ones(4, 900)
    masked = tpc.recall(memory, truth, "online", mask=1 / 3).frames
    assert (masked == 0).sum(1).tolist() == [300] * 4
    assert not torch.equal(masked[1], masked[2])
    state = torch.get_rng_state()
    noisy = [tpc.recall(memory, truth, "online", noise=0.2, seed=seed).frames for seed in (0, 0, 1)]
    assert noisy[0].std(1).tolist() == pytest.approx([0.2] * 4, rel=0.1)
    assert torch.equal(noisy[0], noisy[1])
    assert not torch.equal(noisy[0], noisy[2])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("snap", "expected"),
    [("sign", [[-1, 1], [-1, 1]]), ("argmax", [[0, 1], [0, 1]]), ("uint8", [[0, 61 / 255], [0, 37 / 255]])],
)
def test_the_snapped_frame_is_what_is_fed_back(snap, expected):
    memory = tpc.TPC.from_weights([0.6 * torch.eye(2)])
    frames = tpc.recall(memory, torch.tensor([[-0.5, 0.4]]), steps=2, snap=snap).frames
    torch.testing.assert_close(frames[1:], torch.tensor(expected).float())


@pytest.mark.parametrize("hidden", [(), (5,), (5, 4)])
def test_relaxation_arrives_where_the_jump_does(hidden):
    memory, truth = tpc.TPC((6,), hidden, "tanh", init="uniform").double(), torch.rand(3, 6)
    jumped = tpc.recall(memory, truth).frames
    assert not torch.allclose(tpc.recall(memory, truth, relax_steps=3).frames, jumped, atol=1e-4)
    torch.testing.assert_close(
        tpc.recall(memory, truth, relax_steps=900, relax_rate=0.2).frames, jumped, atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_completion_restores_a_masked_cue_of_a_nearly_still_clip(mode):
    clip = ((0.5 * torch.rand(300) + 0.02 * torch.rand(20, 300)) * 255).round() / 255
    memory = tpc.TPC((300,))
    tpc.memorize(memory, clip, rule="exact")
    assert tpc.recall(memory, clip, mode, mask=1 / 3, snap="uint8").mse > 1e-3
    assert torch.equal(tpc.recall(memory, clip, mode, mask=1 / 3, snap="uint8", complete=True).frames, clip)


def test_a_standardized_memory_recalls_in_the_datas_own_units():
    table = torch.randn(4, 5, dtype=torch.float64) * torch.tensor([1e-3, 1, 1e4, 1, 0]) + 50
    memory = tpc.TPC((5,)).double()
    memory.standardize(table.mean(0), table.std(0))
    tpc.memorize(memory, table, rule="exact")
    torch.testing.assert_close(tpc.recall(memory, table).frames, table)
    torch.testing.assert_close(tpc.trace(memory, table).predictions[0], table[1:])


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_snapping_is_in_the_users_units(mode):
    signs = torch.randn(6, 40).sign()
    memory = tpc.TPC((40,))
    memory.standardize(signs.mean(0), signs.std(0))
    tpc.memorize(memory, signs, rule="exact")
    assert torch.equal(tpc.recall(memory, signs, mode, snap="sign").frames[1:], signs[1:])
    completed = tpc.recall(memory, signs, mode, mask=0.25, complete=True, snap="sign").frames
    torch.testing.assert_close(completed, signs)
