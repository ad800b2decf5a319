"""A single layer that skips the inputs that are always zero learns as one that does not."""

import copy
from unittest import mock

import pytest
import torch

import tpc_lightning as tpc
from tests.backends.cases import assert_learns_as_the_reference
from tpc_lightning.memory.backends.cpu import single_layer_calls

PIXELS = 70


def with_silent(places, sequences=1):
    frames = torch.rand(sequences, 50, PIXELS, dtype=torch.float64)
    frames[..., places] = 0
    return frames


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("members", "sequences"), [(None, 1), (None, 3), (2, 1)])
def test_they_are_skipped_and_the_weights_are_the_references(dtype, members, sequences):
    torch.manual_seed(0)
    memory = tpc.TPC((PIXELS,), init="uniform", members=members).to(dtype)
    frames = with_silent(torch.randperm(PIXELS)[:41], sequences)
    with mock.patch.object(single_layer_calls, "learn_rows", wraps=single_layer_calls.learn_rows) as kernel:
        assert_learns_as_the_reference(memory, frames, "adam", "rows")
    assert {call.args[0].shape[1] for call in kernel.call_args_list} == {32}  # 29 inputs, and padding


def test_an_input_that_falls_silent_goes_on_moving_and_one_that_wakes_starts_to():
    torch.manual_seed(0)
    fast = tpc.TPC((PIXELS,), init="uniform").double()
    plain = copy.deepcopy(fast)
    for places in (slice(None), slice(0, 60), slice(0, 65), slice(10, 70), slice(None)):
        frames = with_silent(places)
        tpc.memorize(fast, frames, 2, "adam", 1e-3)
        tpc.memorize(plain, frames, 2, "adam", 1e-3, fast=False)
        torch.testing.assert_close(fast.dense_weights(), plain.dense_weights(), atol=1e-9, rtol=0)


def test_the_grouping_of_epochs_does_not_change_a_bit():
    torch.manual_seed(0)
    frames, results = with_silent(slice(0, None, 2)).float(), []
    for groups in ([6], [1, 2, 3]):
        memory = tpc.TPC((PIXELS,), init="uniform", seed=1)
        for epochs in groups:
            tpc.memorize(memory, frames, epochs, "adam", 1e-3)
        results.append(memory.dense_weights())
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_skipping_does_not_set_in_as_old_moments_fade():
    """That would happen between two calls of the kernel, and so the rounding would depend on their timing."""
    torch.manual_seed(0)
    memory, frames = tpc.TPC((PIXELS,)).double(), with_silent(slice(0, 60))
    tpc.memorize(memory, frames + 1e-160, 1, "adam")
    tpc.memorize(memory, frames, 100, "adam")
    with mock.patch.object(single_layer_calls, "learn_rows", wraps=single_layer_calls.learn_rows) as kernel:
        tpc.memorize(memory, frames, 1, "adam")
    assert {call.args[0].shape[1] for call in kernel.call_args_list} == {PIXELS}
