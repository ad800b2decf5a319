"""The replay network, which starts from an orthogonal W_H and from its cue."""

import copy
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tpc_lightning as tpc
from tests.backends.cases import assert_learns_as_the_reference, random_sequences
from tpc_lightning.datamodules import MNISTDataModule


def network(pixels, hidden, rate="auto", **options):
    return tpc.TPC((pixels,), hidden, "tanh", 5, rate, "cue", "orthogonal", **options)


@pytest.fixture(scope="module")
def clips():
    """Of unequal length. One goes there and back, and two share a frame."""
    digits = MNISTDataModule(None, length=14, seed=0).stored[0]
    return [digits[[0, 1, 2, 3, 2, 1, 0]], digits[4:9], digits[[9, 10, 6, 11, 12, 13]]]


@pytest.fixture(scope="module")
def memory(clips):
    return tpc.two_layer(clips, seed=1)


def test_the_start():
    memory = network(300, [40], seed=3)
    recurrent, readout = memory.dense_weights()
    torch.testing.assert_close(recurrent @ recurrent.T, 1.05**2 * torch.eye(40))
    assert not readout.any()


def test_each_cue_plays_its_own_clip_also_when_noisy_or_incomplete(memory, clips):
    assert memory.hidden == (64,)
    assert memory.epochs < 1000
    assert tpc.recall(memory, clips).mse < 1e-7
    assert tpc.recall(memory, clips, noise=0.1).mse < 1e-4
    assert tpc.recall(memory, clips, mask=0.33, complete=True).mse < 1e-7
    assert tpc.recall(memory, clips, mask=0.33).mse < 1e-2


def test_noise_stays_in_the_units_of_the_pixels(memory, clips):
    cue = tpc.recall(memory, clips[0], noise=0.1).frames[0]
    assert float((cue - clips[0][0]).std()) == pytest.approx(0.1, rel=0.1)


def test_trace_finds_the_frame_that_is_out_of_place(memory, clips):
    odd = clips[1].clone()
    odd[3] = clips[0][0]
    [surprise] = tpc.trace(memory, odd).surprise
    assert surprise[:2].max() < 1e-7 < 1e-2 < surprise[2]


def test_the_units_make_no_difference_and_travel_in_the_checkpoint(memory, clips):
    bright = [255 * clip + 40 for clip in clips]
    loaded = tpc.load(tpc.save(tpc.two_layer(bright, seed=1), "bright.ckpt"))
    for got, expected in zip(tpc.recall(loaded, bright).frames, tpc.recall(memory, clips).frames, strict=True):
        torch.testing.assert_close((got - 40) / 255, expected, atol=1e-3, rtol=0)


def test_a_second_lesson_adds_sequences_and_keeps_the_first_cues_states(clips):
    memory = tpc.two_layer(clips[:2], seed=1)
    before = tpc.recall(memory, clips[:2], steps=1).states[0]
    tpc.memorize(memory, clips[2], 300)
    assert tpc.recall(memory, clips[2]).mse < 1e-7
    for old, new in zip(before, tpc.recall(memory, clips[:2], steps=1).states[0], strict=True):
        torch.testing.assert_close(new[0], old[0])
    tpc.memorize(memory, clips, 1000, batch_size=1, patience=2)
    assert tpc.recall(memory, clips).mse < 1e-7


def test_a_still_clip():
    still = torch.rand(1, 30).expand(6, -1)
    assert tpc.recall(tpc.two_layer(still), still).mse < 1e-12


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("rule", "basis"), [("hebbian", "basis+"), ("normalized", "basis+"), ("adam", "")])
@given(
    lengths=st.lists(st.integers(3, 5), min_size=1, max_size=3),
    hidden=st.sampled_from([[33], [50], [35, 6]]),
    batch_size=st.sampled_from([1, None]),
)
def test_the_output_basis_and_the_kernels_give_the_reference(dtype, rule, basis, lengths, hidden, batch_size):
    torch.manual_seed(sum(lengths))
    if rule == "adam":  # its first step is by the sign of rounding, where an error is zero
        dtype = torch.float64
    memory, sequences = network(201, hidden, 0.1).to(dtype), random_sequences(lengths, 201)
    plain = copy.deepcopy(memory).double()
    options = {"rule": rule, "lr": 1e-3 if rule == "adam" else 0.3, "batch_size": batch_size}
    assert tpc.memorize(memory, sequences, 3, **options).path == f"{basis}per-frame+span"
    tpc.memorize(plain, sequences, 3, **options, fast=False)
    tolerance = 1e-9 if dtype == torch.float64 else 1e-5
    torch.testing.assert_close(memory.dense_weights(), plain.dense_weights(), atol=tolerance, rtol=0, check_dtype=False)


def test_an_ensemble_of_them():
    memory = network(9, [6], members=20).double()
    assert_learns_as_the_reference(memory, random_sequences([4, 3], 9), "normalized", "per-frame+lanes")


def test_the_automatic_rate_stays_stable_where_a_fixed_one_does_not():
    frames, options = 2 * torch.rand(8, 400), {"activation": "tanh", "inference_steps": 20, "seed": 0}
    with pytest.warns(tpc.TPCWarning, match="lower inference_rate"):
        tpc.memorize(tpc.TPC((400,), [40], inference_rate=0.2, **options), frames, 30, "adam", 0.01)
    with warnings.catch_warnings(action="error"):
        curve = tpc.memorize(tpc.TPC((400,), [40], inference_rate="auto", **options), frames, 30, "adam", 0.01)
    assert curve[-1] < curve[0] / 2


@pytest.mark.parametrize(
    ("scale", "width", "message"),
    [(255, 16, "only near 1"), (1e-3, 16, "only near 1"), (1, 4, r"set hidden to \[16\]")],
)
def test_settings_under_which_a_hidden_layer_cannot_learn_are_named_with_the_fix(scale, width, message):
    with pytest.warns(tpc.TPCWarning, match=message):
        tpc.memorize(tpc.TPC((20,), [width], "tanh", scale_frames=False), scale * torch.rand(8, 20), 0)


def test_patience_keeps_the_weights_of_the_best_check():
    frames, errors = torch.rand(12, 30), []
    memory = network(30, [12], seed=0)

    def note(epoch, energy):
        errors.append(tpc.recall(memory, frames).mse)

    curve = tpc.memorize(memory, frames, 500, lr=1.7, patience=3, check_every=1, callback=note)
    assert len(curve) < 500
    assert tpc.recall(memory, frames).mse == min(errors) < errors[-1]


@pytest.mark.parametrize("options", [{"init": "orthogonal"}, {"first_state": "cue"}])
def test_a_single_layer_refuses_these_starts(options):
    with pytest.raises(tpc.InputError, match="are for hidden layers"):
        tpc.TPC((4,), **options)


def test_a_missing_pixel_is_black_as_for_any_other_memory(memory, clips):
    cues = [tpc.recall(one, clips, mask=0.33).frames[0][0] for one in (memory, tpc.TPC(memory.frame_shape))]
    torch.testing.assert_close(*cues)


def test_more_sequences_than_a_frame_has_values_are_refused_for_a_memory_that_holds_them():
    tables = list(torch.randn(8, 10, 2))
    with pytest.raises(tpc.InputError, match=r"too few values.*SparseTPC"):
        tpc.two_layer(tables)
    tpc.memorize(sparse := tpc.SparseTPC((2,)), tables)
    assert tpc.recall(sparse, tables).mse < 1e-10
    assert tpc.two_layer([tables[0], tables[1], tables[0]], epochs=0).blank  # one that comes twice is no rival


def test_the_short_call_takes_a_list_of_widths_and_refuses_nonsense(clips):
    assert tpc.two_layer(clips[0].double().numpy(), hidden=[40], epochs=1).dense_weights()[0].dtype == torch.float64
    for sequences, options in [(clips, {"hidden": 0}), (clips, {"frame_axes": -1}), ([clips[0], None], {})]:
        with pytest.raises(tpc.InputError):
            tpc.two_layer(sequences, **options)
