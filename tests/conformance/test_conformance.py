"""What holds for every memory, ours or a user's."""

import copy

import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.conformance import own_memories as own
from tests.parts.own_parts import Curved, MeanAndSpread
from tests.runs import quiet_trainer
from tpc_lightning.baselines.simple import CopyLast
from tpc_lightning.core.states import map_tensors
from tpc_lightning.datamodules.batches import Batches

SHAPE, EPOCHS = (3, 4), 3


def network(hidden=(), activation="tanh", **options):
    return tpc.TPC(SHAPE, hidden, activation, 6, 0.05, **{"first_state": "zeros", "seed": 1} | options)


CASES = {
    "folded": (network, {"rule": "normalized"}),
    "adam": (network, {"rule": "adam", "lr": 0.01}),
    "exact": (lambda: network(activation="linear"), {"rule": "exact"}),
    "hidden": (lambda: network([7]), {"rule": "normalized", "lr": 0.2}),
    "plain hidden": (lambda: network([7]), {"rule": "hebbian", "lr": 0.05, "fast": False}),
    "deep": (lambda: network([7, 5]), {"rule": "adam", "lr": 0.01, "updates": "sequence"}),
    "from the cue": (lambda: network([40], first_state="cue", init="orthogonal"), {"lr": 0.5}),
    "ensemble": (lambda: network([4], members=2), {"rule": "hebbian", "lr": 0.05}),
    "context": (lambda: network(context=3), {"rule": "normalized"}),
    "controls": (lambda: network(controls=2, context=2), {"rule": "adam", "lr": 0.01}),
    "feedback": (lambda: network([7], feedback=True), {"rule": "normalized", "lr": 0.2}),
    "driven": (lambda: network([7, 5], feedback=True, controls=2), {"rule": "hebbian", "lr": 0.05}),
    "bernoulli": (lambda: network(likelihood="bernoulli", decoder="affine"), {}),
    "parts": (
        lambda: network([7, 5], "relu", recurrence="rectified", prior="sparse", likelihood="poisson", controls=2),
        {"rule": {"recurrent": "hebbian", "recurrent.1": None}},
    ),
    "ensemble of parts": (
        lambda: network([4], first_state="inferred", likelihood=tpc.parts.Gaussian("learned", 0.1), members=2),
        {},
    ),
    "learned covariance": (lambda: network([7], recurrence=tpc.parts.Dense("learned", rate=0.1)), {"lr": 0.2}),
    "modules": (
        lambda: network(
            [7], recurrence=nn.GRUCell(12, 7), decoder=Curved(7, 24), likelihood=MeanAndSpread(), feedback=True
        ),
        {"rule": "adam", "lr": 0.01},
    ),
    "lateral": (network, {"rule": "lateral", "ridge": 0.1}),
    "lateral hidden": (lambda: network([7]), {"rule": "lateral", "ridge": 1.0, "forgetting": 0.9}),
    "leaky": (
        lambda: network([7], recurrence="leaky", feedback=True),
        {"rule": "adam", "lr": 0.01, "credit": "traces"},
    ),
    "diagonal": (
        lambda: network([6, 4], recurrence="diagonal", controls=2, members=2),
        {"rule": "adam", "lr": 0.01, "credit": "traces", "updates": 2, "weight_decay": 0.1},
    ),
    "bptt": (lambda: network([7], recurrence="leaky", feedback=True), {"rule": "adam", "lr": 0.01, "credit": "bptt"}),
    "gated": (lambda: tpc.DeepTPC(SHAPE, 6, 2, 2, controls=2, inference_steps=2, seed=1), {}),
    "gated bptt": (lambda: tpc.DeepTPC(SHAPE, 4, 1, 1, likelihood="bernoulli", seed=1), {"credit": "bptt"}),
    "patches": (lambda: tpc.DeepTPC(SHAPE, 4, 2, 2, patch=2, predicts_change=True, controls=2), {"rollout_after": 2}),
    "lstm": (lambda: tpc.RNN(SHAPE, [5, 4], "lstm", controls=2, likelihood="bernoulli"), {"rule": "adam", "lr": 0.01}),
    "echo state": (lambda: tpc.EchoState(SHAPE, 9, leak=0.5), {"ridge": 0.1}),
    "kalman": (lambda: tpc.Kalman(SHAPE, 3, controls=2), {}),
    "map": (lambda: tpc.MapTPC(SHAPE, 5, controls=2, likelihood="gaussian", replay=2, seed=1), {"updates": 4}),
    "map of bits": (lambda: tpc.MapTPC(SHAPE, 4, likelihood="bernoulli", seed=1), {"credit": "step"}),
    "sparse": (lambda: tpc.SparseTPC(SHAPE, 90, 6, seed=1), {}),
    "pam": (lambda: tpc.PAM(SHAPE, 4, seed=1), {}),
    "hopfield": (lambda: tpc.Hopfield(SHAPE), {}),
    "whitened context": (lambda: tpc.Hopfield(SHAPE, "cosine", whitening=0.1, context=3), {}),
    "copy": (lambda: CopyLast(SHAPE), {}),
    "own store": (lambda: own.Nearest(SHAPE), {}),
    "own integers": (lambda: own.Symbols(SHAPE), {}),
    "own signals": (lambda: own.TwoFrames(SHAPE), {"rule": "adam", "lr": 0.01}),
    "own learner": (lambda: own.Drift(SHAPE), {"lr": 0.3}),
    "own observe": (lambda: own.Halving(SHAPE, [7], "tanh", 6, 0.05, "zeros"), {"lr": 0.2}),
    "own single layer": (lambda: own.Halving(SHAPE), {"rule": "exact"}),
}


@pytest.fixture(params=CASES)
def case(request):
    make, options = CASES[request.param]
    return make().double(), options


@pytest.fixture
def sequences(case):
    frames = torch.rand(3, 5, *SHAPE, dtype=torch.float64)
    return (frames == frames.amax(-1, keepdim=True)).double() if isinstance(case[0], tpc.PAM) else frames


def assert_close(got, expected):
    torch.testing.assert_close(got, expected, atol=1e-10, rtol=0)


def controls_of(memory, sequences):
    """Each frame's controls follow from its values, so that they fit any selection of the sequences."""
    if not memory.control_width:
        return None
    each = [one.flatten(1)[:, : memory.control_width].cos() for one in sequences]
    each = [(one == one.amax(1, keepdim=True)).to(one) for one in each] if isinstance(memory, tpc.MapTPC) else each
    return each if isinstance(sequences, list) else torch.stack(each)


def with_controls(function):
    return lambda memory, sequences, *args, **options: function(
        memory, sequences, *args, **options, controls=controls_of(memory, sequences)
    )


memorize, recall, trace = map(with_controls, (tpc.memorize, tpc.recall, tpc.trace))


def own_classes(memory):
    """What a checkpoint does not hold. Modules come with their weights wiped."""
    own = {
        name: copy.deepcopy(one)
        for name, one in memory.arguments().items()
        if isinstance(one, nn.Module | MeanAndSpread)
    }
    for weight in nn.ModuleList(one for one in own.values() if isinstance(one, nn.Module)).parameters():
        nn.init.zeros_(weight)
    return own | {"memory_class": type(memory)}


def batches(memory, sequences):
    return Batches(sequences, 2, None, controls_of(memory, sequences))


def encoded(memory, sequences):
    return memory.encode(memory.batch_of(sequences, controls_of(memory, sequences)))


def driven(memory, state, batch, time):
    return memory.with_control(state, batch.controls.frames[..., time, :]) if memory.control_width else state


def first_state(memory, batch):
    return memory.initial_state(batch.frames.new_zeros(*batch.frames.shape[:-2], memory.state_width))


def behaviour(memory, sequences):
    return [recall(memory, sequences, mode, noise=0.1).frames for mode in ("online", "offline")]


def test_stepping_by_hand_online_recall_and_trace_agree(case, sequences):
    memory, options = case
    memorize(memory, sequences, EPOCHS, **options)
    batch = encoded(memory, sequences)
    state, expected, activities = first_state(memory, batch), [], []
    for time, frame in enumerate(batch.frames.unbind(-2)):
        state = driven(memory, state, batch, time)
        expected += [memory.predict(state).frame] if time else []
        state = memory.observe(state, frame)
        activities.append(memory.activities(state))
    by_hand = memory.decode(torch.stack(expected, -2)).unflatten(-1, SHAPE)
    layers = [torch.stack(layer, -2) for layer in zip(*activities, strict=True)]

    online, traced = recall(memory, sequences, "online"), trace(memory, sequences)
    assert_close(online.frames[..., 1:, :, :], by_hand)
    assert_close(traced.predictions, by_hand)
    assert_close(online.states, layers)
    assert_close(traced.activities, layers)
    assert online.mse == pytest.approx(float(traced.surprise.mean()), abs=1e-12)


def test_a_stream_expects_what_a_trace_does(case, sequences):
    memory, options = case
    memorize(memory, sequences, EPOCHS, **options)
    stream, controls = tpc.Stream(memory), controls_of(memory, sequences)
    steps = [
        stream.step(frame, None if controls is None else controls[0, time]) for time, frame in enumerate(sequences[0])
    ]
    assert_close(
        torch.stack([step.expected for step in steps[1:]], -3), trace(memory, sequences).predictions.select(-4, 0)
    )


def test_save_and_load_change_nothing_now_or_after_more_learning(case, sequences):
    memory, options = case
    memorize(memory, sequences[:2], EPOCHS, **options)
    loaded = tpc.load(tpc.save(memory, "memory.ckpt"), **own_classes(memory))
    assert repr(loaded) == repr(memory)
    torch.testing.assert_close(behaviour(loaded, sequences), behaviour(memory, sequences), atol=0, rtol=0)
    for one in (memory, loaded):
        memorize(one, sequences, EPOCHS, **options, batch_size=2, shuffle=True)
    assert_close(behaviour(loaded, sequences), behaviour(memory, sequences))


def test_fit_equals_memorize_and_scores_it(case, sequences):
    memory, options = case
    ragged, expected = [sequences[0], sequences[1, :3], sequences[2, :4]], copy.deepcopy(memory)
    curve = memorize(expected, ragged, EPOCHS, **options, batch_size=2)
    module = tpc.MemoryModule(memory, **options)
    quiet_trainer(max_epochs=EPOCHS, precision=64).fit(module, batches(memory, ragged), batches(memory, ragged))
    assert_close(behaviour(memory, sequences), behaviour(expected, sequences))
    assert module.status.get("train/energy", 0) == pytest.approx(curve[-1], abs=1e-10)
    for mode in ("online", "offline"):
        assert module.scores[f"val/mse_{mode}"] == pytest.approx(recall(expected, ragged, mode).mse, abs=1e-10)


def test_a_state_that_is_held_meets_the_weights_of_today(case, sequences):
    memory, options = case
    batch = memory.batch_of(sequences, controls_of(memory, sequences))

    def after(memory, state, time):
        return memory.observe(driven(memory, state, batch, time), batch.frames[..., time, :])

    memorize(memory, sequences[:1], EPOCHS, **options)
    held = after(memory, first_state(memory, batch), 0)
    memory.predict(driven(memory, held, batch, 1))
    memorize(memory, sequences[1:], EPOCHS, **options)
    reloaded = tpc.load(tpc.save(memory, "memory.ckpt"), **own_classes(memory))
    # A hidden state is made anew from its activities and the last frame, so that it can hold nothing else.
    fresh = after(reloaded, first_state(reloaded, batch), 0)
    if isinstance(memory, tpc.DeepTPC):  # its layers' states are apart from their activities
        fresh = map_tensors(torch.clone, held)
    elif activities := memory.activities(held):
        own = map_tensors(torch.clone, activities)
        fresh = fresh._replace(activities=own) if hasattr(held, "activities") else map_tensors(torch.clone, held)
        if getattr(held, "carried", None):  # a leaky layer's own prediction is part of its activity
            fresh = fresh._replace(carried=map_tensors(torch.clone, held.carried))
    got = memory.predict(driven(memory, after(memory, held, 1), batch, 2))
    expected = reloaded.predict(driven(reloaded, after(reloaded, fresh, 1), batch, 2))
    assert_close(got.frame, expected.frame)


@pytest.mark.slow
def test_a_module_comes_back_from_its_checkpoint(case, sequences):
    memory, options = case
    trainer = quiet_trainer(max_epochs=1, precision=64)
    trainer.fit(tpc.MemoryModule(memory, **options, noise=0.2), batches(memory, sequences))
    trainer.save_checkpoint("run.ckpt")
    module = tpc.MemoryModule.load_from_checkpoint("run.ckpt", **own_classes(memory))
    assert module.recall_options.noise == 0.2
    quiet_trainer(max_epochs=2, precision=64).fit(module, batches(memory, sequences))
    memorize(memory, sequences, 2, **options, batch_size=2)
    assert_close(behaviour(module.memory, sequences), behaviour(memory, sequences))
