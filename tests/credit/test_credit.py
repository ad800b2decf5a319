"""Traces and backpropagation through time, against autograd of a network that is written out here."""

import copy
import itertools

import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.layers.leaky import LeakyWeights

VALUES, CONTROLS, STEPS, RATE, LR = 3, 2, 3, 0.1, 0.5
LENGTHS = (9, 6, 9, 2)


def network(recurrence="leaky", hidden=(6,), **options):
    options = {"feedback": True, "controls": CONTROLS, "first_state": "zeros", "seed": 1} | options
    steps = options.pop("inference_steps", STEPS)
    rate = {"inference_rate": RATE} if steps else {}
    return tpc.TPC(
        (VALUES,), hidden, "tanh", steps, **rate, recurrence=recurrence, likelihood="bernoulli", **options
    ).double()


def data(gaps=False):
    sequences = [torch.rand(length, VALUES, dtype=torch.float64) for length in LENGTHS]
    if gaps:
        sequences[0][2:4] = sequences[1][3] = sequences[2][3] = sequences[2][5, 1] = torch.nan
    return sequences, {"controls": [torch.randn(length, CONTROLS).double() for length in LENGTHS], "gaps": gaps}


def through_time(memory, sequences, controls, credit, warmup=0):
    """The summed gradient in each parameter, where each layer's recurrence is an ordinary matrix."""
    memory = copy.deepcopy(memory).requires_grad_()
    matrices = [one.dense() if isinstance(one, LeakyWeights) else one.weight for one in memory.matrices]
    for at, layer in list(enumerate(memory.matrices))[::2]:
        matrices[at] = torch.cat([matrices[at][:, : memory.hidden[at // 2]], layer.entry.weight], 1)

    def energy(temporal, hidden, frame, known):
        output = matrices[1] @ hidden[0].tanh()
        total = -(known * (frame * output.sigmoid().log() + (1 - frame) * (-output).sigmoid().log())).sum()
        above = [matrix @ z.tanh() for matrix, z in zip(matrices[3::2], hidden[1:], strict=True)] + [0]
        return total + sum(
            (z - own - top).square().sum() / 2 for z, own, top in zip(hidden, temporal, above, strict=True)
        )

    total = 0
    for frames, driving in zip(sequences, controls, strict=True):
        carried, last = [frames.new_zeros(width) for width in memory.hidden], frames.new_zeros(VALUES)
        for time, (frame, control) in enumerate(zip(frames, driving, strict=True)):
            inputs = torch.cat([control, last]) if memory.feedback else control
            carried = [one.detach() for one in carried] if credit == "step" else carried
            carried = [matrix @ torch.cat([own, inputs]) for matrix, own in zip(matrices[::2], carried, strict=True)]
            hidden = [carried[-1]]
            for own, matrix in zip(carried[-2::-1], matrices[:1:-2], strict=True):
                hidden.insert(0, own + matrix @ hidden[0].tanh())
            known, expected = ~frame.isnan(), (matrices[1] @ hidden[0].tanh()).sigmoid()
            for _ in range(STEPS * (credit != "bptt")):
                hidden = [z.detach().requires_grad_() for z in hidden]
                slopes = torch.autograd.grad(energy(carried, hidden, frame.nan_to_num(), known), hidden)
                hidden = [(z - RATE * slope).detach() for z, slope in zip(hidden, slopes, strict=True)]
            total = total + (time >= warmup) * energy(carried, hidden, frame.nan_to_num(), known)
            last = frame.where(known, expected if credit == "bptt" else expected.detach())
    return torch.autograd.grad(total, list(memory.parameters()))


def change_by(memory, *args, **options):
    before = [one.clone() for one in memory.parameters()]
    path = tpc.memorize(memory, *args, **options).path
    return [old - new for old, new in zip(before, memory.parameters(), strict=True)], path


@pytest.mark.parametrize("credit", ["step", "traces", "bptt"])
@pytest.mark.parametrize(
    ("recurrence", "hidden", "feedback", "gaps", "warmup"),
    [
        ("leaky", (6,), True, False, 0),
        ("diagonal", (6,), False, True, 2),
        ("leaky", (5, 4), True, True, 1),
        ("diagonal", (6, 4), True, False, 3),
    ],
)
def test_an_update_is_the_gradient_through_time(credit, recurrence, hidden, feedback, gaps, warmup):
    memory, (sequences, given) = network(recurrence, hidden, feedback=feedback), data(gaps)
    gradients = through_time(memory, sequences, given["controls"], credit, warmup)
    rows = sum(max(length - warmup, 0) for length in LENGTHS) - 3 * gaps  # nothing is observed at one time
    assert all(one.abs().max() > 1e-4 for one in gradients)
    for fast in True, False:
        options = {"credit": credit, "updates": "sequence", "warmup": warmup, "fast": fast}
        changes, path = change_by(copy.deepcopy(memory), sequences, 1, "hebbian", LR, **options, **given)
        assert (path == "stretches") == (fast and credit != "bptt" and not (gaps and feedback))
        torch.testing.assert_close([one * rows / LR for one in changes], list(gradients), atol=1e-11, rtol=0)


@pytest.mark.parametrize(
    "options", [{}, {"members": 2}, {"prior": "sparse", "decoder": "affine"}, {"first_state": "random"}]
)
@pytest.mark.parametrize(("recurrence", "updates"), [("leaky", 4), ("diagonal", "sequence")])
def test_stretches_equal_the_plain_loop_over_epochs(recurrence, updates, options, monkeypatch):
    monkeypatch.setattr("tpc_lightning.kernels.chunked._LEARNED_FRAMES", 3)
    memory, (sequences, given), results = network(recurrence, (6, 4), feedback=False, **options), data(True), []
    for fast in True, False:
        own, rates = copy.deepcopy(memory), {"recurrent": 0.02, "readout": 0.01, "recurrent.1.leak": 0.005}
        curve = tpc.memorize(own, sequences, 3, "adam", rates, credit="traces", updates=updates, fast=fast, **given)
        assert (curve.path == "stretches") == fast
        results.append([curve.by_layer, *own.dense_weights()])
    torch.testing.assert_close(*results, atol=1e-9, rtol=0)


@pytest.mark.parametrize("recurrence", ["leaky", tpc.parts.Diagonal("inferred")])
def test_a_stream_with_traces_learns_what_an_epoch_does(recurrence):
    memory, (sequences, given) = network(recurrence), data(True)
    stream = tpc.Stream(streamed := copy.deepcopy(memory), "adam", 0.01, credit="traces")
    for frames, controls in zip(sequences, given["controls"], strict=True):
        stream.reset()
        for frame, control in zip(frames, controls, strict=True):
            stream.step(frame, control)
    tpc.memorize(memory, sequences, 1, "adam", 0.01, credit="traces", batch_size=1, **given)
    torch.testing.assert_close(streamed.dense_weights(), memory.dense_weights(), atol=1e-12, rtol=0)


@pytest.mark.parametrize("window", [None, 1, 4])
def test_bptt_on_the_papers_network_is_that_of_a_plain_rnn_cut_at_each_update(window):
    memory = tpc.TPC((VALUES,), [5], "tanh", 0, first_state="zeros", controls=CONTROLS).double()
    frames, controls = torch.rand(2, 9, VALUES).double(), torch.randn(2, 9, CONTROLS).double()
    recurrent, readout = weights = [one.requires_grad_() for one in memory.dense_weights()]
    optimizer, state = torch.optim.AdamW(weights, 0.01, weight_decay=0.3), frames.new_zeros(2, 5)
    for times in torch.arange(9).split(window or 9):
        state, losses = state.detach(), []
        for time in times:
            state = torch.cat([state.tanh(), controls[:, time]], 1) @ recurrent.T
            losses.append((frames[:, time] - state.tanh() @ readout.T).square().sum(1) / 2)
        optimizer.zero_grad()
        torch.cat(losses).mean().backward()
        optimizer.step()
    options = {"updates": window} if window else {}
    tpc.memorize(memory, frames, 1, "adam", 0.01, credit="bptt", controls=controls, weight_decay=0.3, **options)
    torch.testing.assert_close(memory.dense_weights(), weights, atol=1e-12, rtol=0)


@pytest.mark.filterwarnings("ignore::tpc_lightning.Caution")
@pytest.mark.parametrize("first_state", ["cue", "inferred"])
@pytest.mark.parametrize("credit", ["traces", "bptt"])
def test_a_first_state_that_comes_from_the_frame_learns_under_any_credit(first_state, credit):
    likelihood, frames = tpc.parts.Gaussian("learned"), torch.rand(2, 6, VALUES)
    memory = tpc.TPC(
        (VALUES,), [8], "tanh", 3, 0.1, first_state, recurrence="leaky", feedback=True, likelihood=likelihood
    )
    tpc.memorize(memory, frames, 0)
    changes, _ = change_by(memory, frames, 2, "adam", credit=credit)
    assert all(one.any() for one in changes)
    assert (memory.parts.likelihood.precision != 1).all()


@pytest.mark.parametrize("hidden", [(), (5,)])
def test_an_update_every_few_frames_is_the_mean_over_them(hidden):
    frames = torch.rand(2, 7, VALUES).double()
    memory = tpc.TPC((VALUES,), hidden, init="uniform").double()
    for (updates, same), fast in itertools.product([(1, "frame"), (7, "sequence"), (3, 3)], [True, False]):
        got = change_by(copy.deepcopy(memory), frames, 2, updates=updates, fast=fast, warmup=1)[0]
        expected = change_by(copy.deepcopy(memory), frames, 2, updates=same, fast=False, warmup=1)[0]
        torch.testing.assert_close(got, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("kind", [tpc.parts.Leaky, tpc.parts.Diagonal])
def test_time_constants_start_spread_and_no_rate_makes_a_layer_unstable(kind):
    memory, (sequences, given) = network(kind(time_constants=[2, 50]), (20,)), data()

    def sizes():
        return torch.linalg.eigvals(memory.dense_weights()[0][:, :20]).abs()

    assert [float(-1 / one.log()) for one in sizes().aminmax()] == pytest.approx([2, 50], rel=1e-4)
    rules = {"readout": None, "recurrent": None, "recurrent.0.leak": "adam"}
    tpc.memorize(memory, sequences, 20, rules, 50.0, credit="traces", **given)
    assert 0.999 < sizes().max() < 1


@pytest.mark.parametrize("recurrence", ["leaky", "diagonal"])
def test_the_dense_weights_make_the_same_network_again(recurrence):
    memory, (sequences, given) = network(recurrence, (6, 4)), data()
    options = {"recurrence": recurrence, "feedback": True, "controls": CONTROLS, "likelihood": "bernoulli"}
    again = tpc.TPC.from_weights(weights := memory.dense_weights(), "tanh", "zeros", **options)
    assert [tuple(one.shape) for one in weights] == [(6, 11), (3, 6), (4, 9), (6, 4)]
    torch.testing.assert_close(*(tpc.recall(one, sequences, **given).frames for one in (memory, again)))
    for wrong in weights[0].roll(1, 1), 3 * weights[0]:
        with pytest.raises(tpc.InputError, match="the first 6 columns must be"):
            tpc.TPC.from_weights([wrong, *weights[1:]], **options)


def test_with_the_inferred_state_carried_it_equals_a_dense_linear_network():
    leaky = tpc.TPC((VALUES,), [4], "linear", 5, 0.1, "zeros", recurrence=tpc.parts.Diagonal("inferred")).double()
    dense = tpc.TPC.from_weights(leaky.dense_weights(), "linear", "zeros", inference_steps=5, inference_rate=0.1)
    frames = torch.rand(6, VALUES).double()
    torch.testing.assert_close(tpc.trace(leaky, frames).activities, tpc.trace(dense, frames).activities)


def test_offline_recall_on_controls_alone_carries_each_layers_own_prediction():
    memory, (sequences, given) = network("diagonal", (6, 4), feedback=False), data()
    torch.testing.assert_close(*(tpc.recall(memory, sequences, mode, **given).frames for mode in ("online", "offline")))


def test_under_normalized_the_inputs_learn_and_the_time_constants_stay():
    memory, (sequences, given) = network(), data()
    with pytest.warns(tpc.TPCWarning, match="time constants stay as they are under the rule normalized"):
        changes, _ = change_by(memory, sequences, 1, **given)
    assert [bool(one.any()) for one in changes] == [False, True, True]


def test_what_cannot_work_is_refused_with_the_fix():
    frames = torch.rand(5, VALUES)
    for make, options, message in [
        (lambda: network(feedback=False, controls=0), {}, "nothing would reach its state; set feedback"),
        (lambda: network("diagonal", (5,)), {}, "pairs its units.*even"),
        (lambda: network("dense"), {"credit": "traces", "rule": "adam"}, "leaky or diagonal"),
        (lambda: network(), {"credit": "traces"}, "rule normalized cannot use; set rule to adam"),
        (lambda: network(), {"credit": "bptt", "rule": "lateral"}, "set rule to adam"),
        (lambda: network(), {"credit": "rtrl"}, "step, traces, bptt"),
        (lambda: network(), {"updates": 0}, "at least 1"),
        (lambda: tpc.parts.Leaky(time_constants=3), {}, "the shortest and the longest"),
    ]:
        with pytest.raises(tpc.InputError, match=message):
            tpc.memorize(make(), frames, **options)
    with pytest.raises(tpc.InputError, match=r"whole sequences.*credit traces"):
        tpc.Stream(network(), "adam", credit="bptt")
    with pytest.warns(tpc.TPCWarning, match="credit has no effect on a single layer"):
        tpc.memorize(tpc.TPC((VALUES,)), frames, 1, credit="traces")
    with pytest.warns(tpc.Caution, match="set inference_steps to 2"):
        tpc.memorize(network(hidden=(3, 3), controls=0, inference_steps=1), frames, 1, "adam")
    with pytest.warns(tpc.Caution, match="set inference_steps to 0"):
        tpc.memorize(network("dense", controls=0), frames, 1, "adam", credit="bptt")


@pytest.mark.filterwarnings("ignore::tpc_lightning.Caution")
@pytest.mark.parametrize(("rule", "updates"), [("adam", 1), ("adam", 2), ("hebbian", "sequence")])
def test_the_network_for_the_first_state_learns_under_bptt_as_under_one_step(rule, updates):
    frames, learned = torch.rand(3, 6, 4).double(), []
    for credit in "step", "bptt":
        network = tpc.TPC((4,), [5], "tanh", 3, 0.1, first_state="inferred", seed=0).double()
        tpc.memorize(network, frames, 3, rule, 0.01, credit=credit, updates=updates)
        learned.append([matrix.dense() for matrix in network.first_matrices])
    torch.testing.assert_close(*learned)


def test_a_subclass_learns_by_bptt_unless_that_would_pass_over_its_own_steps():
    class Named(tpc.TPC):
        pass

    class Halving(tpc.TPC):
        def observe(self, state, frame):
            return super().observe(state, frame / 2)

    frames = torch.rand(6, 3, dtype=torch.float64)
    plain, named, halving = (kind((3,), [4], seed=0).double() for kind in (tpc.TPC, Named, Halving))
    for network in plain, named:
        tpc.memorize(network, frames, 2, "adam", credit="bptt")
    torch.testing.assert_close(named.dense_weights(), plain.dense_weights(), atol=1e-12, rtol=0)
    with pytest.raises(tpc.InputError, match="bptt"):
        tpc.memorize(halving, frames, 2, "adam", credit="bptt")
