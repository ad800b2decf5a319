"""The kernels that take whole steps, against the memory's own steps in plain torch."""

import copy
import pickle
from unittest.mock import patch

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.core.forecasting import forecasts
from tpc_lightning.kernels.cpu import backend, steps_calls

PIXELS, TIME = 5, 30
HIDDEN = {"activation": "tanh", "inference_steps": 6, "inference_rate": 0.03}
DIAGONAL = {"recurrence": "diagonal", "feedback": True, "clip": True}
NETWORKS = {
    "the paper's": HIDDEN | {"hidden": [19]},
    "series": HIDDEN | {"hidden": [33], "feedback": True, "clip": True, "first_state": "zeros", "init": "orthogonal"},
    "controls": HIDDEN | {"hidden": [7], "controls": 2, "clip": True, "activation": "linear", "init": "orthogonal"},
    "deep": HIDDEN | {"hidden": [17, 9, 4], "controls": 3, "feedback": True, "clip": True},
    "cue": HIDDEN | {"hidden": [12], "first_state": "cue", "feedback": True},
    "inferred": HIDDEN | {"hidden": [12], "first_state": "inferred"},
    "auto": HIDDEN | {"hidden": [12], "feedback": True, "inference_rate": "auto"},
    "single": {"activation": "tanh", "clip": True},
    "context": {"context": 3, "controls": 2, "clip": True},
    "affine": HIDDEN | {"hidden": [16, 5], "decoder": "affine", "feedback": True, "clip": True},
    "single affine": {"decoder": "affine", "context": 2, "controls": 1},
    "bernoulli": HIDDEN | {"hidden": [9], "decoder": "affine", "likelihood": "bernoulli", "feedback": True},
    "single bernoulli": {"likelihood": "bernoulli", "context": 2},
    "relu": HIDDEN | {"hidden": [27, 18], "activation": "relu", "feedback": True, "clip": True},
    "leaky": HIDDEN | {"hidden": [7], "recurrence": "leaky", "controls": 2},
    "leaky, inferred": HIDDEN | {"hidden": [7, 3], "recurrence": tpc.parts.Leaky(carry="inferred"), "controls": 1},
    "diagonal": HIDDEN | DIAGONAL | {"hidden": [8, 6, 4], "activation": "relu", "decoder": "affine", "controls": 2},
    "diagonal, cued": HIDDEN | DIAGONAL | {"hidden": [8], "first_state": "cue"},
    "diagonal ensemble": HIDDEN | DIAGONAL | {"hidden": [4], "members": 2},
    "ensemble": HIDDEN | {"hidden": [6], "members": 3, "feedback": True, "controls": 1, "clip": True},
}
ALONE = [name for name, own in NETWORKS.items() if not own.keys() & {"members", "recurrence"}]


@pytest.fixture(autouse=True)
def short_calls(monkeypatch):
    """Every network takes the kernel, and needs several calls of it."""
    monkeypatch.setattr(backend, "_FEWEST_STEPS", 0)
    monkeypatch.setattr(steps_calls, "_CALL_NUMBERS", 700)
    monkeypatch.setattr(steps_calls, "_CALL_COST", 3e5)


def trained(name, sequences=2, gaps=False):
    """A network that has learned a little, frames that overstep what it has learned, and the arguments for both."""
    random = torch.Generator().manual_seed(0)
    memory = tpc.TPC((PIXELS,), seed=0, **NETWORKS[name]).double()
    frames = torch.randn(sequences, TIME, PIXELS, generator=random, dtype=torch.float64)
    if memory.standardizes:
        memory.standardize(torch.arange(PIXELS) / 9, 0.5 + torch.arange(PIXELS) / 7)
    else:
        frames = frames.clamp(0, 1)
    controls = torch.randn(sequences, TIME, memory.controls, generator=random) if memory.controls else None
    if memory.controls:
        memory.standardize_controls(torch.full((memory.controls,), 0.3), torch.full((memory.controls,), 2.0))
    tpc.memorize(memory, frames, 2, "adam", 0.01, controls=controls, fast=False)
    if memory.arguments().get("clip"):
        memory.seen_range *= 0.05
    if gaps:
        frames[torch.rand(frames.shape, generator=random) < 0.2] = torch.nan
        frames[:, 7:10] = torch.nan
    return memory, frames, {"controls": controls, "gaps": gaps}


def both_ways(memory, work, is_served=True):
    """`is_served` says whether the kernel takes the steps, or is None where either it or long chunks may."""
    with patch.object(steps_calls.kernels, "take_steps", wraps=steps_calls.kernels.take_steps) as called:
        fast = work()
        calls = called.call_count
        with memory.in_plain_torch():
            plain = work()
    assert called.call_count == calls and is_served in (bool(calls), None)
    torch.testing.assert_close(fast, plain, rtol=1e-9, atol=1e-10, equal_nan=True)
    return fast


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_recall_trace_and_forecasts_equal_the_plain_steps(name, gaps):
    memory, frames, given = trained(name, gaps=gaps)

    def recalled(**options):
        result = tpc.recall(memory, frames[:, :25], steps=TIME - 12, cue_frames=12, **given, **options)
        return result.frames, result.states

    # Leaky layers that are fed no frame take even offline steps in long chunks.
    is_chunked, ever = memory.network.takes_chunks(gaps), None if memory.network.takes_chunks(True) else True
    offline, _ = both_ways(memory, recalled, ever)
    assert offline[..., 12:, :].std(-2).min() > 0 or memory.arguments().get("clip")
    both_ways(memory, lambda: recalled(mode="online", noise=0.1), ever)
    both_ways(memory, lambda: recalled(mode="online", snap="binary"), not is_chunked)
    both_ways(memory, lambda: vars(tpc.trace(memory, frames, **given)), not is_chunked)
    controls = None if given["controls"] is None else given["controls"][0]
    for start in 1, 13:
        both_ways(
            memory, lambda start=start: forecasts(memory, memory.batch_of(frames[0], controls, gaps), start, 4), ever
        )


def test_sequences_of_unequal_lengths_are_traced_to_their_own_ends():
    memory, frames, _ = trained("series")
    traced = both_ways(memory, lambda: vars(tpc.trace(memory, [frames[0, :9], frames[1]])))
    assert traced["surprise"].isnan().sum(1).tolist() == [TIME - 9, 0]


@pytest.mark.parametrize(("rule", "lr"), [("hebbian", 0.01), ("normalized", 0.03), ("adam", 0.003)])
@pytest.mark.parametrize("name", ["the paper's", "series", "controls", "deep", "auto", "affine", "bernoulli", "relu"])
@pytest.mark.slow
def test_learning_with_gaps_and_controls_equals_the_plain_loop(name, rule, lr):
    memory, frames, given = trained(name, sequences=1, gaps=True)
    plain = copy.deepcopy(memory)
    theirs = tpc.memorize(plain, frames, 3, rule, lr, warmup=4, fast=False, **given)
    ours = tpc.memorize(memory, frames, 3, rule, lr, warmup=4, **given)
    assert (ours.path, theirs.path) == ("per-frame+steps", "per-frame")
    torch.testing.assert_close(memory.dense_weights(), plain.dense_weights(), rtol=1e-9, atol=1e-10)
    torch.testing.assert_close(ours.energy, theirs.energy, rtol=1e-9, atol=0)


def streamed(stream, frames, controls, times=range(TIME)):
    return [tuple(stream.step(frames[0, at], None if controls is None else controls[0, at])) for at in times]


@pytest.mark.parametrize("rule", [None, "hebbian", "normalized", "adam"])
@pytest.mark.parametrize("name", ALONE)
@pytest.mark.slow
def test_a_stream_equals_the_plain_steps(name, rule):
    memory, frames, given = trained(name, gaps=True)
    twin, controls, results = copy.deepcopy(memory), given["controls"], []
    for own, plain in (memory, False), (twin, True):
        with own.in_plain_torch(plain):
            stream = tpc.Stream(own, rule, rule and 0.01)
            with patch.object(stream, "_own_step", wraps=stream._own_step) as in_torch:
                steps = streamed(stream, frames, controls)
            declines = plain or (rule and (name == "inferred" or "bernoulli" in name))
            assert in_torch.call_count == TIME if declines else in_torch.call_count <= 5
            results.append([steps, stream.forecast(5, None if controls is None else controls[1, :5]), own.state_dict()])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10, equal_nan=True)


CHANGES = {
    "memorize": lambda memory, frames: tpc.memorize(memory, 2 * frames[1], 1, "adam", 0.01),
    "load": lambda memory, _: memory.load_state_dict(trained("series")[0].state_dict()),
    "units": lambda memory, _: memory.standardize(1.0, 3.0),
    "steps": lambda memory, _: setattr(memory, "inference_steps", 2),
    "moved": lambda memory, _: memory.float().double(),
    "bounds": lambda memory, _: setattr(memory.seen_range, "data", memory.seen_range / 2),
    "narrow units": lambda memory, _: setattr(memory, "scale", memory.scale.float()),
    "hook": lambda memory, _: memory.layers[0].feedback.register_forward_hook(lambda *args: 0 * args[-1]),
    "lateral": lambda memory, frames: tpc.memorize(memory, frames[1], 1, "lateral", ridge=1.0),
    "in place": lambda memory, _: memory.matrices[0].whole().mul_(0.5),
}


@pytest.mark.parametrize("rule", [None, "adam"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_stream_follows_what_is_done_to_its_memory_between_two_frames(change, rule):
    results = []
    for plain in False, True:
        memory, frames, _ = trained("series")
        with memory.in_plain_torch(plain):
            stream = tpc.Stream(memory, rule)
            streamed(stream, frames, None, range(9))
            CHANGES[change](memory, frames)
            results.append([streamed(stream, frames, None, range(9, 20)), memory.state_dict()])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))])
def test_a_copy_of_a_stream_goes_on_alone_with_its_own_memory(duplicate):
    memory, frames, _ = trained("series")
    stream = tpc.Stream(memory, "adam")
    streamed(stream, frames, None, range(9))
    twin, before = duplicate(stream), memory.dense_weights()
    theirs = streamed(twin, frames, None, range(9, 20))
    torch.testing.assert_close(memory.dense_weights(), before, rtol=0, atol=0)
    torch.testing.assert_close(streamed(stream, frames, None, range(9, 20)), theirs, rtol=1e-9, atol=1e-10)


def test_one_number_standardizes_all_the_controls_of_a_stream():
    memory, frames, given = trained("controls")
    memory.standardize_controls(torch.tensor(0.5), torch.tensor(3.0))
    expected = torch.stack([step[0] for step in streamed(tpc.Stream(memory), frames, given["controls"])])
    torch.testing.assert_close(expected[1:], tpc.trace(memory, frames, **given).predictions[0], rtol=1e-9, atol=1e-10)


def test_a_running_stream_refuses_what_a_new_one_does_and_keeps_its_place():
    memory, frames, given = trained("controls")
    stream, twin = tpc.Stream(memory), tpc.Stream(memory)
    for one in stream, twin:
        streamed(one, frames, given["controls"], range(5))
    frame, control = frames[0, 5], given["controls"][0, 5]
    wrong = [
        (frame[:1], control), (frame * torch.inf, control), (frame.long(), control), ("a", control),
        (frame, None), (frame, control * torch.nan), (frame, control[:1]),
    ]  # fmt: skip
    for arguments in wrong:
        with pytest.raises(tpc.InputError):
            stream.step(*arguments)
        for one in stream, twin:  # after this step, a kernel has the next again
            one.step(frame, control).activities[0].zero_()
    torch.testing.assert_close(stream.step(frame.tolist(), np.array([1, 2])), twin.step(frame, torch.tensor([1.0, 2])))


def test_a_diverging_stream_stops_before_it_changes_the_weights():
    memory, frames, _ = trained("series")
    stream = tpc.Stream(memory, "hebbian", 50)
    with pytest.raises(tpc.DivergenceError):
        for frame in frames[0]:
            before = memory.dense_weights()
            stream.step(frame)
    torch.testing.assert_close(memory.dense_weights(), before, rtol=0, atol=0)


@pytest.mark.parametrize("method", ["predict", "observe", "step_over_gaps", "within_bounds", "activities"])
def test_a_subclass_that_changes_a_step_is_still_asked(method):
    calls = []

    def own(self, *args, **kwargs):
        calls.append(method)
        return getattr(tpc.TPC, method)(self, *args, **kwargs)

    memory = type("Own", (tpc.TPC,), {method: own})((PIXELS,), **NETWORKS["series"] | {"init": "uniform"}).double()
    tpc.recall(memory, trained("series", gaps=True)[1][0], "online", steps=2 * TIME, gaps=True)
    assert len(calls) > 20
