import copy
import pickle
import warnings

import pytest
import torch

import tpc_lightning as tpc
from tests.conformance.own_memories import Nearest, TwoFrames
from tests.distributed.own_parts import Momentum
from tests.recordings.test_inputs import draw

SHAPE = (2, 2)
NETWORKS = {
    "single": lambda: tpc.TPC(SHAPE, seed=1),
    "context and controls": lambda: tpc.TPC(SHAPE, context=3, controls=2, seed=1),
    "hidden": lambda: tpc.TPC(SHAPE, [6], "tanh", 5, 0.1, seed=1),
    "deep ensemble": lambda: tpc.TPC(SHAPE, [5, 3], "tanh", 5, 0.1, members=2, seed=1),
    "cue": lambda: tpc.TPC(SHAPE, [8], "tanh", 5, "auto", "cue", "orthogonal", seed=1),
    "feedback": lambda: tpc.TPC(SHAPE, [8], "tanh", 5, 0.1, feedback=True, controls=2, clip=True, seed=1),
    "own signals": lambda: TwoFrames(SHAPE),
}
STORES = {"hopfield": lambda: tpc.Hopfield(SHAPE, context=3), "own store": lambda: Nearest(SHAPE)}


def prepared(make, gaps):
    """A memory with units of its own, and frames and controls for it."""
    memory, frames = make().double(), 50 + 9 * draw(14, *SHAPE)
    memory.standardize(frames.mean(0), frames.std(0))
    if isinstance(memory, tpc.TPC) and memory.init == "orthogonal":
        tpc.memorize(memory, frames, 0)
    if gaps:
        frames[0, 1, 1] = frames[5] = frames[9, 0] = torch.nan
    return memory, frames, draw(14, 2, seed=1) if memory.control_width else None


def feed(stream, frames, controls):
    controls = [None] * len(frames) if controls is None else controls
    return [stream.step(None if one.isnan().all() else one.numpy(), u) for one, u in zip(frames, controls, strict=True)]


@pytest.mark.parametrize("kind", NETWORKS | STORES)
@pytest.mark.parametrize("gaps", [False, True])
def test_a_watching_stream_equals_trace_and_forecasts_as_recall_does(kind, gaps):
    memory, frames, controls = prepared((NETWORKS | STORES)[kind], gaps)
    tpc.memorize(memory, frames, 2, controls=controls, gaps=gaps)
    memory = tpc.load(tpc.save(memory, "a.ckpt"), memory_class=type(memory))
    before, traced = copy.deepcopy(memory.state_dict()), tpc.trace(memory, frames, controls=controls, gaps=gaps)
    recalled = tpc.recall(memory, frames, cue_frames=10, controls=controls, gaps=gaps).frames
    stream, (early, late) = tpc.Stream(memory), (None, None) if controls is None else controls.split(10)
    for _ in range(2):
        steps = feed(stream, frames[:10], early)
        ahead = stream.forecast(4, late)
        steps += feed(stream, frames[10:], late)
        stream.reset()
    got = [
        torch.stack([step.expected for step in steps[1:]], -3),
        torch.stack([step.surprise for step in steps[1:]], -1),
        [torch.stack(layer, -2) for layer in zip(*(step.activities for step in steps), strict=True)],
        ahead,
    ]
    wanted = [
        traced.predictions.squeeze(-4),
        traced.surprise.squeeze(-2),
        [layer.squeeze(-3) for layer in traced.activities],
        recalled[..., 10:, :, :],
    ]
    torch.testing.assert_close(got, wanted, atol=1e-9, rtol=0, equal_nan=True)
    torch.testing.assert_close(memory.state_dict(), before, atol=0, rtol=0)
    assert steps[0].surprise.isnan().all()


@pytest.mark.parametrize(
    ("kind", "rule"),
    [(kind, rule) for kind in NETWORKS for rule in ("normalized", "adam", Momentum())]
    + [(kind, "exact") for kind in ("single", "context and controls", *STORES)],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_a_learning_stream_equals_an_epoch_of_memorize(kind, rule, gaps):
    memory, frames, controls = prepared((NETWORKS | STORES)[kind], gaps)
    expected, lr = copy.deepcopy(memory), None if rule == "exact" else 0.02
    stream = tpc.Stream(memory, rule, lr)
    for _ in range(2):
        tpc.memorize(expected, frames, 1, rule, lr, controls=controls, gaps=gaps)
        feed(stream, frames, controls)
        stream.reset()
    contents = [one.dense_weights() if isinstance(one, tpc.TPC) else [*one.parameters()] for one in (memory, expected)]
    torch.testing.assert_close(*contents, atol=1e-9, rtol=0)
    recalls = [tpc.recall(one, frames, "online", controls=controls, gaps=gaps).frames for one in (memory, expected)]
    torch.testing.assert_close(*recalls, atol=1e-8, rtol=0)
    assert memory.learning_counters == expected.learning_counters


@pytest.mark.parametrize("mean", [60, 60.0, torch.tensor(60.0), torch.full((2,), 60.0).numpy()])
def test_units_may_be_plain_numbers(mean):
    (memory := tpc.TPC(SHAPE)).standardize(mean, 2)
    stream = tpc.Stream(tpc.load(tpc.save(memory, "a.ckpt")))
    assert [stream.step(None) for _ in range(2)][1].expected.tolist() == [[60, 60], [60, 60]]


def test_a_stream_keeps_nothing_of_its_past_and_copies_its_frames():
    stream, sizes, buffer = tpc.Stream(tpc.TPC((1,), context=2), "normalized", 1.0), [], torch.zeros(1)
    for time in range(400):
        step = stream.step(buffer.fill_(float(torch.tensor(time * 1.0).sin())))
        sizes += [len(pickle.dumps(stream))] if time in (300, 399) else []
    assert sizes[1] == pytest.approx(sizes[0], abs=20)
    assert step.surprise < 1e-10
    assert stream.step(0.5).expected.shape == (1,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tpc.Stream(tpc.TPC(SHAPE)).step(torch.zeros(1, *SHAPE)), r"a frame of shape \(2, 2\)"),
        (lambda: tpc.Stream(tpc.TPC(SHAPE)).step("text"), "a tensor or an array"),
        (lambda: tpc.Stream(tpc.TPC(SHAPE)).forecast(3), "nothing to forecast from"),
        (lambda: tpc.Stream(tpc.TPC(SHAPE), lr=0.1), "give a rule"),
        (lambda: tpc.Stream(tpc.TPC(SHAPE, controls=2)).step(None), "takes 2 control values"),
        (lambda: feed(tpc.Stream(tpc.TPC(SHAPE), "hebbian", 50), draw(99, *SHAPE), None), "lower lr"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tpc.InputError, match=message):
        call()


def wave(frames):
    return 20 + 5 * torch.sin(0.3 * torch.arange(frames, dtype=torch.float64))[:, None] * torch.tensor([1, -0.5])


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("rule", ["normalized", "lateral"])
def test_a_fill_value_is_skipped_as_a_gap_unless_that_is_turned_off(rule, trained):
    frames, memory = wave(60), tpc.TPC((2,), [6] * trained, "tanh" if trained else "linear", init="auto").double()
    if trained:
        memory.standardize(frames.mean(0), frames.std(0))
    skipping, gapped = (tpc.Stream(copy.deepcopy(memory), rule) for _ in range(2))
    plain = tpc.Stream(memory, rule, skip_outliers=False)
    with warnings.catch_warnings(action="error", category=tpc.TPCWarning):
        for stream in skipping, gapped, plain:
            feed(stream, frames[: 1 if trained else 30], None)
        before = memory.dense_weights()[-1]
        plain.step([20, -32768])
    assert (memory.dense_weights()[-1] - before).abs().max() > 1
    for run in 1, 12:
        with pytest.warns(tpc.TPCWarning, match="the value -32768.*is skipped"):
            assert all(skipping.step([20, -32768]).surprise > 1e8 for _ in range(run))
        for _ in range(run):
            gapped.step([20, torch.nan])
        torch.testing.assert_close(*(feed(stream, frames[30:], None) for stream in (skipping, gapped)))


def circle(count):
    angle = 0.3 * torch.arange(count, dtype=torch.float64)
    return torch.stack([angle.sin(), angle.cos()], 1)


@pytest.mark.filterwarnings("ignore:.*is skipped")
@pytest.mark.parametrize("hidden", [[], [16]])
@pytest.mark.parametrize("change", ["level", "gain", "step", "first"])
def test_a_jump_that_lasts_is_followed_and_an_odd_first_frame_is_taken_back(change, hidden):
    frames = circle(300)
    if change == "first":
        frames[0, 0] = -1e6
    else:
        frames[100:] = {"level": frames[100:] + 1e4, "gain": 100 * frames[100:], "step": 500}[change]
    stream = tpc.Stream(tpc.TPC((2,), hidden, "tanh" if hidden else "linear", feedback=bool(hidden)).double(), "auto")
    surprise = torch.stack([stream.step(frame).surprise for frame in frames])
    assert surprise[-50:].mean() < {"level": 1, "gain": 100, "step": 1e-6, "first": 0.01}[change]
    assert stream.time == 300


def test_a_trend_and_a_first_spike_are_no_outliers():
    with warnings.catch_warnings(action="error", category=tpc.TPCWarning):
        feed(tpc.Stream(tpc.TPC((1,)), "normalized"), 1.05 ** torch.arange(200.0)[:, None], None)
        feed(tpc.Stream(tpc.TPC((9,)), "normalized"), torch.cat([torch.zeros(30, 9), torch.eye(9)]), None)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("rule", "lr", "init"), [("normalized", 0.5, "auto"), ("adam", 0.1, "auto"), ("normalized", 1, "orthogonal")]
)
def test_a_stream_and_an_epoch_lower_an_automatic_rate_alike(rule, lr, init, gaps):
    frames, memory = draw(25, 400), tpc.TPC((400,), [32], "tanh", 5, "auto", init=init, seed=0).double()
    tpc.memorize(memory, frames / 9, 0)
    frames[3, :gaps] = torch.nan
    stream = tpc.Stream(copy.deepcopy(memory), rule, lr)
    feed(stream, frames, None)
    assert tpc.memorize(memory, frames, 1, rule, lr, gaps=gaps).path.endswith("per-frame+fused")
    assert stream.memory.network.rate < 0.1 and memory.passes == 1
    torch.testing.assert_close(memory.dense_weights(), stream.memory.dense_weights(), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("place", [0, 2])
def test_a_fill_value_among_the_first_frames_is_named_and_hides_no_later_one(place):
    stream = tpc.Stream(tpc.TPC((2,)).double(), "normalized", 1e-9)
    frames = wave(20) / 20
    frames[place, 1] = frames[15, 0] = -32768
    with pytest.warns(tpc.TPCWarning) as notes:
        feed(stream, frames, None)
    assert len(notes) == 2 and "Frame 15" in str(notes[1].message)


@pytest.mark.filterwarnings("ignore:.*is skipped")
@pytest.mark.parametrize("case", ["near 999", "a dead channel", "among large values", "an early spike"])
def test_only_what_was_not_measured_is_skipped(case):
    frames, size = circle(400), {"near 999": 0.3, "among large values": 1000}.get(case, 1)
    shown = frames = size * frames + 999.5 * (case == "near 999")
    if case == "a dead channel":
        shown = torch.cat([frames, torch.full((400, 1), -9999)], 1)
    elif case != "near 999":
        (shown := frames.clone())[(3, 0) if size == 1 else (380, 0)] = 255 if size == 1 else -9999
    stream = tpc.Stream(tpc.TPC(shown.shape[1:], context=4).double(), "normalized")
    expected = torch.stack([stream.step(frame).expected for frame in shown])
    assert (expected[-12:, :2] - frames[-12:]).square().mean() < 0.2 * size**2
