"""`exact`, against least squares."""

import pytest
import torch

import tpc_lightning as tpc


def least_squares(sequences, ridge=0.0):
    keys, targets = sequences[:, :-1].flatten(0, 1), sequences[:, 1:].flatten(0, 1)
    if not ridge:
        return (torch.linalg.pinv(keys) @ targets).T
    return torch.linalg.solve(keys.T @ keys + ridge * torch.eye(keys.shape[1], dtype=keys.dtype), keys.T @ targets).T


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("pixels", [6, 30, 100])
def test_one_clip_at_a_time_equals_all_at_once_through_save_and_load(pixels, ridge, tmp_path):
    clips = torch.rand(6, 5, pixels, dtype=torch.float64)
    clips[4, 1] = clips[0, 2]
    memory = tpc.TPC((pixels,)).double()
    for shown, clip in enumerate(clips, 1):
        tpc.memorize(memory, clip, rule="exact", ridge=ridge)
        memory = tpc.load(tpc.save(memory, tmp_path / "memory.ckpt"))
        torch.testing.assert_close(memory.dense_weights()[0], least_squares(clips[:shown], ridge), atol=1e-9, rtol=0)


def test_the_state_stops_growing_once_frames_outnumber_pixels():
    memory, sizes = tpc.TPC((10,)), []
    for _ in range(5):
        tpc.memorize(memory, torch.rand(8, 10), rule="exact")
        sizes.append(sum(tensor.numel() for tensor in memory.state_dict().values()))
    assert sizes[0] < sizes[1] == sizes[-1]


@pytest.mark.parametrize("fast", [True, False])
def test_what_a_local_rule_stored_is_kept(fast):
    old, new = torch.rand(2, 5, 40, dtype=torch.float64)
    memory = tpc.TPC((40,)).double()
    tpc.memorize(memory, old, 300, lr=1.0, fast=fast)
    tpc.memorize(memory, new, rule="exact")
    assert tpc.recall(memory, torch.stack([old, new])).mse < 1e-12


def test_it_finishes_what_a_local_rule_began():
    sequence, memory = torch.rand(5, 40, dtype=torch.float64), tpc.TPC((40,)).double()
    tpc.memorize(memory, sequence, 1)
    tpc.memorize(memory, sequence, rule="exact")
    assert tpc.recall(memory, sequence).mse < 1e-12


@pytest.mark.parametrize("length", [8, 40])
def test_property_1(length):
    """The converged local rule, `exact` and a whitened dot product are one memory, below and above capacity."""
    sequence = torch.randn(length, 20, dtype=torch.float64)
    local, exact = tpc.TPC((20,)).double(), tpc.TPC((20,)).double()
    whitened = tpc.Hopfield((20,), separation="polynomial", whitening=0).double()
    tpc.memorize(local, sequence, 100_000, "hebbian", 0.05, updates="sequence")
    tpc.memorize(exact, sequence, rule="exact")
    tpc.memorize(whitened, sequence)
    cues = tpc.recall(exact, sequence[:, None], noise=0.3).frames
    expected = cues[:, 0] @ least_squares(sequence[None]).T
    for memory in (local, exact, whitened):
        torch.testing.assert_close(tpc.recall(memory, cues, steps=1).frames[:, 1], expected, atol=1e-9, rtol=0)
