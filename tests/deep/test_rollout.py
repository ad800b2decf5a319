"""Learning from a memory's own predictions."""

import copy

import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.steps import PREDICTIONS

FED_BACK = {"feedback": True, "first_state": "zeros", "scale_frames": False}
CASES = {
    "single": (lambda: tpc.TPC((3,), context=2, init="uniform"), "step"),
    "dense": (lambda: tpc.TPC((3,), [5], "tanh", 0, **FED_BACK), "bptt"),
    "leaky": (lambda: tpc.TPC((3,), [5], "tanh", 1, recurrence="leaky", **FED_BACK), "bptt"),
    "gru": (lambda: tpc.RNN((3,), 5), "bptt"),
    "deep": (lambda: tpc.DeepTPC((3,), 5, likelihood="bernoulli"), "bptt"),
}
FRAMES = torch.rand(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_frames_of_an_offline_recall_are_given_inputs(name, gap):
    make, credit = CASES[name]
    memory, frames = make().double(), FRAMES.clone()
    frames[1, 0] = frames[5, 1] = torch.nan if gap else 0.5
    tpc.memorize(memory, frames, 0, "hebbian", gaps=True)
    start, fed = copy.deepcopy(memory), tpc.recall(memory, frames, cue_frames=3, gaps=True).frames
    weights = [
        one.requires_grad_() for part in start.learned_parts().values() for one in part.learned_parameters().values()
    ]
    state, loss, first = start.initial_state(frames.new_zeros(1, start.state_width)), 0, int(name == "single")
    for time, frame in enumerate(frames):
        step = start.step(state, Chunk(fed[time, None], sequences=1), PREDICTIONS._replace(inference=False))
        state = step.state
        loss += (
            start.likelihood.nll(frame.nan_to_num()[None], step.output, ~frame.isnan()[None]) if time >= first else 0
        )
    tpc.memorize(memory, frames, 1, "hebbian", 1.0, updates="sequence", credit=credit, gaps=True, rollout_after=3)
    after = [one for part in memory.learned_parts().values() for one in part.learned_parameters().values()]
    changes = [old - new for old, new in zip(weights, after, strict=True)]
    torch.testing.assert_close(
        changes, [one / (8 - first) for one in torch.autograd.grad(loss, weights)], atol=1e-12, rtol=0
    )


@pytest.mark.parametrize("updates", [4, "sequence"])
def test_chunks_learn_what_single_frames_do_and_each_update_starts_from_the_truth(updates):
    def learned(frames, **settings):
        memory = tpc.TPC((3,), [5], "tanh", 2, recurrence="leaky", seed=0, **FED_BACK).double()
        tpc.memorize(memory, frames, 1, "adam", 0.01, credit="traces", updates=updates, **settings)
        return list(memory.parameters())

    torch.testing.assert_close(learned(FRAMES, rollout_after=2), learned(FRAMES, rollout_after=2, fast=False))
    # Frame 6 is the first of its window's that is rolled out, and frame 5 is still an input.
    hidden = FRAMES.clone()
    hidden[5] = torch.nan
    with_gap, whole = (learned(one, rollout_after=2, gaps=True, warmup=6) for one in (hidden, FRAMES))
    assert all(map(torch.allclose, with_gap, whole)) == (updates == "sequence")


@pytest.mark.parametrize(
    ("memory", "settings", "cause"),
    [
        (tpc.TPC((3,), [4]), {}, "cannot learn from its own"),
        (tpc.TPC((3,)), {"rule": "exact"}, "cannot learn from its own"),
        (tpc.Hopfield((3,)), {}, "cannot learn from its own"),
        (tpc.RNN((3,)), {"updates": 3}, "would never act"),
        (tpc.RNN((3,)), {"rollout_after": 7}, "No sequence is long enough"),
    ],
)
def test_a_rollout_that_could_not_act_is_refused(memory, settings, cause):
    with pytest.raises(tpc.InputError, match=cause):
        tpc.memorize(memory, FRAMES, 1, **{"rollout_after": 3} | settings)
