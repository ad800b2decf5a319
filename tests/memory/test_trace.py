import numpy as np
import torch

import tpc_lightning as tpc


def test_a_single_layers_surprise_is_its_prediction_error():
    weight, sequence = torch.rand(6, 6), torch.rand(4, 2, 3)
    trace = tpc.trace(tpc.TPC.from_weights([weight], frame_shape=(2, 3)), sequence)
    expected = (sequence[:-1].flatten(1) @ weight.T).view(1, 3, 2, 3)
    torch.testing.assert_close(trace.predictions, expected)
    torch.testing.assert_close(trace.surprise, (expected - sequence[1:]).square().mean((2, 3)))
    torch.testing.assert_close(trace.energy[:, 1:, 0], 6 * trace.surprise)


def test_hidden_layers_by_step(tmp_path):
    memory, sequences = tpc.TPC((6,), [5], "tanh", 20).double(), torch.rand(2, 4, 6, dtype=torch.float64)
    recurrent, sensory = weights = memory.dense_weights()
    trace, online = tpc.trace(memory, sequences, by_step=True), tpc.recall(memory, sequences, "online")
    [z] = trace.activities
    torch.testing.assert_close(trace.predictions, online.frames[:, 1:])
    torch.testing.assert_close(z, online.states[0])
    torch.testing.assert_close(trace.settled, z.tanh() @ sensory.T)
    torch.testing.assert_close(trace.errors[1][:, 1:], z[:, 1:] - z[:, :-1].tanh() @ recurrent.T)
    torch.testing.assert_close(trace.energy, tpc.trace(memory, sequences).energy)
    assert trace.step_energy.shape == (2, 4, 21, 2)
    assert (trace.step_energy.sum(-1).diff() < 0).all()
    torch.testing.assert_close(memory.dense_weights(), weights, atol=0, rtol=0)
    with np.load(trace.save(tmp_path / "trace.npz")) as saved:
        assert np.array_equal(saved["step_errors_1"], trace.step_errors[1])


def test_padding_is_nan_and_any_memory_can_be_traced():
    sequences, memory = [torch.eye(4), torch.eye(4)[:2]], tpc.Hopfield((4,), separation="max")
    tpc.memorize(memory, sequences)
    assert tpc.trace(memory, sequences).surprise.nan_to_num(-1).tolist() == [[0, 0, 0], [0, -1, -1]]


def test_one_frame_gives_its_inferred_state():
    memory, sequence = tpc.TPC((6,), [5], "tanh"), torch.rand(3, 6)
    alone, whole = tpc.trace(memory, sequence[:1]), tpc.trace(memory, sequence)
    torch.testing.assert_close(alone.activities[0], whole.activities[0][:, :1])
    assert (alone.predictions.shape, alone.surprise.shape) == ((1, 0, 6), (1, 0))
    assert tpc.trace(tpc.TPC((6,)), sequence[:1], by_step=True).energy.tolist() == [[[0]]]


def test_autograd_follows_inference_by_hand():
    memory = tpc.TPC((6,), [5], "tanh", 4).double()
    state = memory.initial_state(torch.rand(1, 5, dtype=torch.float64))
    frame = torch.rand(1, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda frame: memory.predict(memory.observe(state, frame)).frame, frame)
