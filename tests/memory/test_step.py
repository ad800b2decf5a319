"""The one step: chunks equal their frames, everything goes through it, and a layer costs what its weights cost."""

import copy
from unittest import mock

import pytest
import torch

import tpc_lightning as tpc
from tests.backends.cases import RATES, random_sequences
from tpc_lightning.core.chunks import chunk_of
from tpc_lightning.core.cues import first_state_noise
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.steps import EVERYTHING
from tpc_lightning.layers import network_memory

LEAKY = {"hidden": [6, 4], "activation": "tanh", "inference_steps": 3, "inference_rate": 0.1, "feedback": True}
CHUNKED = {
    "single": lambda: tpc.TPC((3,), init="uniform", context=3, controls=2, decoder="affine", likelihood="poisson"),
    "leaky": lambda: tpc.TPC((3,), **LEAKY, recurrence="leaky", controls=2, prior="sparse"),
    "diagonal": lambda: tpc.TPC((3,), **LEAKY, recurrence="diagonal", controls=2, likelihood="bernoulli", members=2),
    "lstm": lambda: tpc.RNN((3,), [5, 4], "lstm", controls=2),
}


@pytest.mark.parametrize("name", CHUNKED)
def test_a_chunk_equals_its_frames_and_a_loop_carries_the_state_into_the_next_batch(name):
    memory = CHUNKED[name]().double()
    batch = memory.batch_of(torch.rand(2, 9, 3), torch.randn(2, 9, 2))
    start = memory.initial_state(first_state_noise(memory, 0, range(2)))
    by_frame, in_chunks = Loop(memory, start), Loop(memory, start)
    steps = [by_frame.show(chunk_of(batch, range(time, time + 1))) for time in range(9)][5:]
    list(in_chunks.replay(batch, range(5), EVERYTHING))
    later = memory.batch_of(batch.frames[..., 5:, :], batch.controls.frames[..., 5:, :])
    [(chunk, whole)] = in_chunks.replay(later, range(4), EVERYTHING)
    kept = [[one.expected, *one.errors, *one.activities, *one.layer_energies] for one in (whole, *steps)]
    for got, *wanted in zip(*kept, strict=True):
        axis = -1 if got.ndim < whole.expected.ndim else -2
        torch.testing.assert_close(got, torch.cat(wanted, axis), atol=1e-12, rtol=0)
    assert (len(chunk.times), in_chunks.time) == (4, 9)


@pytest.mark.parametrize("work", [tpc.trace, tpc.recall, lambda *given: tpc.memorize(*given, 1, fast=False)])
def test_the_plain_loop_takes_the_one_step_at_each_frame(work):
    memory = tpc.TPC((3,), [5], "tanh", 2)
    with memory.in_plain_torch(), mock.patch.object(network_memory, "step", wraps=network_memory.step) as step:
        work(memory, torch.rand(7, 3))
    assert [call.args[2].times for call in step.call_args_list] == [range(time, time + 1) for time in range(7)]


def test_forty_thousand_diagonal_units_learn_and_recall_in_the_room_of_their_weights():
    memory, frames = tpc.TPC((2,), [40_000], "tanh", 1, 1e-3, recurrence="diagonal", feedback=True), torch.rand(9, 2)
    assert tpc.memorize(memory, frames, 1, "adam", credit="traces", updates=4).path == "stretches"
    assert tpc.recall(memory, frames).frames.isfinite().all() and memory.numbers_stored <= 5 * 40_000 + 4


@pytest.mark.parametrize(
    ("options", "lengths", "path"),
    [
        ({"init": "uniform"}, [5], "rows"),
        ({"init": "uniform"}, [5, 3], "rows"),
        ({"hidden": [9], "inference_steps": 3}, [5, 3], "per-frame+span"),
        ({"hidden": [3], "inference_steps": 3, "members": 70}, [4], "per-frame+lanes"),
        ({"hidden": [9], "inference_steps": 3, "decoder": "affine"}, [5], "per-frame+steps"),
        ({"hidden": [9], "inference_steps": 3, "prior": "sparse"}, [5], "per-frame+fused"),
    ],
)
def test_weight_decay_keeps_each_fast_path(options, lengths, path):
    memory, sequences = tpc.TPC((6,), activation="tanh", **options).double(), random_sequences(lengths, 6)
    plain, undecayed = copy.deepcopy(memory), copy.deepcopy(memory)
    assert tpc.memorize(memory, sequences, 2, "adam", RATES["adam"], weight_decay=3).path == path
    tpc.memorize(plain, sequences, 2, "adam", RATES["adam"], weight_decay=3, fast=False)
    tpc.memorize(undecayed, sequences, 2, "adam", RATES["adam"])
    torch.testing.assert_close(memory.dense_weights(), plain.dense_weights(), atol=1e-9, rtol=0)
    assert memory.dense_weights()[0].norm() < 0.999 * undecayed.dense_weights()[0].norm()
