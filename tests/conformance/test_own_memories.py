"""Memories from outside the package, against their own definitions."""

import pytest
import torch

import tpc_lightning as tpc
from tests.conformance import own_memories as own
from tests.runs import last_checkpoint, metrics


def test_an_own_learner_goes_through_every_epoch():
    memory, ramp = own.Drift((3,)).double(), torch.arange(4.0)[:, None].expand(4, 3)
    curve = tpc.memorize(memory, ramp, 5, lr=0.5)
    assert memory.drift.tolist() == [1 - 0.5**5] * 3
    assert list(curve) == [3 * 0.25**epoch for epoch in range(5)]


def test_own_signals_are_learned_by_the_rule():
    sequence, memory = torch.rand(3, 20, dtype=torch.float64)[[0, 1, 2, 1, 0]], own.TwoFrames((20,)).double()
    expected = torch.zeros(20, 40, dtype=torch.float64)
    padded = torch.cat([torch.zeros_like(sequence[:1]), sequence])
    for time in [1, 2, 3, 4] * 300:
        activity = torch.cat([padded[time], padded[time - 1]])
        expected += torch.outer(sequence[time] - expected @ activity, activity) / activity.square().sum()
    tpc.memorize(memory, sequence, 300, lr=1.0)
    torch.testing.assert_close(memory.synapses.dense(), expected, atol=1e-10, rtol=0)
    assert tpc.recall(memory, sequence).mse < 1e-10


@pytest.mark.slow
def test_an_own_memory_learns_and_resumes_on_the_command_line(command):
    memory = "--model.memory=tests.conformance.own_memories.TwoFrames"
    command("fit", "--config=quickstart", memory, "--data.length=4", "--trainer.max_epochs=2")
    early = metrics()["val/mse_offline"]
    command("fit", "--ckpt_path", last_checkpoint(), memory, "--trainer.max_epochs=40")
    assert metrics()["val/mse_offline"] < 1e-6 < early
    assert tpc.load(last_checkpoint(), memory_class=own.TwoFrames).learning_counters.epochs == 40


@pytest.mark.parametrize("fast", [True, False])
def test_an_overridden_observe_serves_learning_recall_and_trace(fast):
    sequence = torch.rand(1, 4, 6, dtype=torch.float64)
    halving, plain = (kind((6,), [5], "tanh", 9, 0.1, "zeros", seed=1).double() for kind in (own.Halving, tpc.TPC))
    halved = tpc.trace(plain, sequence / 2).activities
    torch.testing.assert_close(tpc.trace(halving, sequence).activities, halved)
    torch.testing.assert_close(tpc.trace(halving, sequence, by_step=True).activities, halved)
    torch.testing.assert_close(tpc.recall(halving, sequence, "online").states, halved)

    sensory, activity = plain.dense_weights()[1], halved[0][0].tanh()
    tpc.memorize(halving, sequence, 1, "hebbian", 0.1, updates="sequence", fast=fast)
    expected = sensory + 0.1 * (sequence[0] - activity @ sensory.T).T @ activity / 4
    torch.testing.assert_close(halving.dense_weights()[1], expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("rule", "epochs"), [("exact", 1), ("normalized", 200)])
def test_a_single_layer_learns_from_what_an_overridden_observe_keeps(rule, epochs):
    sequences, memory = [torch.randn(length, 30) for length in (3, 5)], own.Halving((30,))
    tpc.memorize(memory, sequences, epochs, rule, 1.0)
    assert tpc.recall(memory, sequences).mse < 1e-10


class Rounding(tpc.TPC):
    def predict(self, state):
        prediction = super().predict(state)
        return prediction._replace(frame=prediction.frame.round())


@pytest.mark.filterwarnings("error::tpc_lightning.TPCWarning")
@pytest.mark.parametrize("hidden", [(), (12,)])
def test_an_overridden_predict_changes_what_is_expected_and_not_what_is_learned(hidden):
    sequence = torch.eye(6, dtype=torch.float64)
    rounding, plain = (
        kind((6,), hidden, "tanh", 9 if hidden else 100, seed=1).double() for kind in (Rounding, tpc.TPC)
    )
    for memory in (rounding, plain):
        tpc.memorize(memory, sequence, 20, fast=False)
    torch.testing.assert_close(rounding.dense_weights(), plain.dense_weights(), atol=0, rtol=0)
    assert torch.equal(tpc.trace(rounding, sequence).predictions, tpc.trace(plain, sequence).predictions.round())


def test_an_update_once_a_sequence_needs_no_signal_from_the_last_frame():
    class Early(own.TwoFrames):
        def step_to(self, state, frame, first=False):
            step = super().step_to(state, frame, first)
            return step._replace(signals=[]) if frame[0, 2] else step

    memory = Early((3,))
    tpc.memorize(memory, torch.eye(3), 1, "hebbian", 1.0, updates="sequence")
    assert memory.synapses.dense().nonzero().tolist() == [[1, 0]]
