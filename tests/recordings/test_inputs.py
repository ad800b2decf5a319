"""Controls, context, feedback, warm-up and gaps, against autograd and closed forms."""

import math
from pathlib import Path

import pytest
import torch

import tpc_lightning as tpc

STEPS, RATE, PIXELS, CONTROLS = 4, 0.05, 3, 2


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_gaps(sequences):
    sequences = sequences.clone()
    sequences[0, 2, 1] = sequences[1, 3] = sequences[:, 4] = sequences[1, 0, 0] = torch.nan
    return sequences


def network(hidden=(), **options):
    return tpc.TPC((PIXELS,), hidden, "tanh", STEPS, RATE, "zeros", "uniform", seed=3, **options).double()


def by_autograd(memory, sequences, controls, rule, lr, warmup, updates):
    """One sequence's energy at a time, differentiated by torch, and two epochs of torch's own optimizers."""
    weights, state = [weight.requires_grad_() for weight in memory.dense_weights()], memory.state_dict()
    optimizer = (torch.optim.Adam if rule == "adam" else torch.optim.SGD)(weights, lr)
    batch, length = sequences.shape[:2]

    def step(past, last, frame, control):
        """The energy, the activity before each matrix, and the new past and last frame."""
        known, before = ~frame.isnan(), torch.cat([past.tanh(), control])
        prior = weights[0] @ before
        if not memory.hidden:
            filled = frame.where(known, prior.detach())
            return (filled - prior).square().sum() / 2, [before], torch.cat([filled, past])[: len(past)], None
        if memory.feedback:
            prior = prior + state["layers.0.feedback.weight"] @ last + state["layers.0.feedback.bias"][0]

        def energy(z):
            return ((z - prior).square().sum() + (frame.nan_to_num() - weights[1] @ z.tanh())[known].square().sum()) / 2

        z = prior.detach()
        filled = frame.where(known, (weights[1] @ z.tanh()).detach())
        for _ in range(STEPS):
            z = (z - RATE * torch.autograd.grad(energy(z.requires_grad_()), z, retain_graph=True)[0]).detach()
        return energy(z), [before, z.tanh()], z, filled

    for _ in range(2):
        width = memory.hidden[0] if memory.hidden else PIXELS * memory.context
        states, waiting = [(sequences.new_zeros(width), sequences.new_zeros(PIXELS))] * batch, 0
        for time in range(length):
            learns = time >= warmup and not sequences[:, time].isnan().all()
            for row in range(batch):
                if not memory.hidden and time == 0:
                    states[row] = (torch.cat([sequences[row, 0].nan_to_num(), states[row][0]])[:width], None)
                    learns = False
                    continue
                energy, activities, *states[row] = step(*states[row], sequences[row, time], controls[row, time])
                for weight, slope, a in zip(weights, torch.autograd.grad(energy, weights), activities, strict=True):
                    share = slope / ((a.square().sum() if rule == "normalized" else 1) or 1) / batch * learns
                    weight.grad = share if weight.grad is None else weight.grad + share
            waiting += learns
            if waiting and (updates == "frame" or time == length - 1):
                for weight in weights:
                    weight.grad /= waiting
                optimizer.step()
                optimizer.zero_grad()
                waiting = 0
    return [weight.detach() for weight in weights]


KINDS = {
    "plain": {},
    "context": {"context": 3},
    "controls": {"controls": CONTROLS, "context": 2},
    "hidden": {"hidden": [5]},
    "hidden, controls": {"hidden": [5], "controls": CONTROLS},
    "feedback": {"hidden": [5], "feedback": True},
    "feedback, controls": {"hidden": [5], "feedback": True, "controls": CONTROLS},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", ["hebbian", "normalized", "adam"])
@pytest.mark.parametrize(
    ("gaps", "warmup", "updates"),
    [(False, 0, "frame"), (False, 2, "frame"), (False, 3, "sequence"), (True, 0, "frame")],
)
def test_updates_match_autograd(kind, rule, gaps, warmup, updates):
    sequences = with_gaps(draw(2, 7, PIXELS)) if gaps else draw(2, 7, PIXELS)
    controls = draw(2, 7, KINDS[kind].get("controls", 0), seed=1)
    expected = by_autograd(network(**KINDS[kind]), sequences, controls, rule, 0.05, warmup, updates)
    for fast in (True, False):
        memory, given = network(**KINDS[kind]), controls if controls.numel() else None
        tpc.memorize(
            memory, sequences, 2, rule, 0.05, controls=given, gaps=gaps, warmup=warmup, updates=updates, fast=fast
        )
        torch.testing.assert_close(memory.dense_weights(), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"context": 2, "controls": CONTROLS, "members": 2},
        {"hidden": [6, 4], "feedback": True},
        {"hidden": [6], "feedback": True, "members": 40},
        {"hidden": [40], "feedback": True, "first_state": "cue", "init": "orthogonal"},
        {"hidden": [6], "init": "orthogonal", "first_state": "cue"},
    ],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_fast_paths_agree_on_unequal_lengths(options, gaps):
    lengths, whole = (5, 7, 2), with_gaps(draw(3, 7, PIXELS)) if gaps else draw(3, 7, PIXELS)
    sequences = [one[:length] for one, length in zip(whole, lengths, strict=True)]
    controls = [draw(length, CONTROLS, seed=length) for length in lengths] if "controls" in options else None
    results = []
    for fast in (True, False):
        memory = tpc.TPC((PIXELS,), activation="tanh", inference_steps=5, seed=1, **options).double()
        curve = tpc.memorize(memory, sequences, 3, batch_size=2, controls=controls, gaps=gaps, warmup=3, fast=fast)
        results.append([memory.dense_weights(), curve.energy])
    torch.testing.assert_close(*results, atol=1e-9, rtol=0)


def linear_system(length, seed):
    a, b = 0.8 * torch.linalg.qr(draw(PIXELS, PIXELS, seed=7)).Q, draw(PIXELS, CONTROLS, seed=8)
    controls, states = draw(length, CONTROLS, seed=seed), [draw(PIXELS, seed=seed)]
    for control in controls[1:]:
        states.append(a @ states[-1] + b @ control)
    return torch.stack(states), controls, torch.cat([a, b], 1)


@pytest.mark.parametrize("rule", ["normalized", "exact"])
def test_a_linear_system_is_learned_and_follows_unseen_controls(rule):
    (states, controls, both), (new, new_controls, _) = linear_system(60, 1), linear_system(40, 2)
    memory = tpc.TPC((PIXELS,), controls=CONTROLS).double()
    tpc.memorize(memory, states, 50, rule, controls=controls)
    torch.testing.assert_close(memory.dense_weights()[0], both, atol=1e-9, rtol=0)
    result = tpc.recall(tpc.load(tpc.save(memory, "a.ckpt")), new[:1], steps=39, controls=new_controls)
    torch.testing.assert_close(result.frames, new, atol=1e-8, rtol=0)


def rotation(length):
    angles = 0.3 * torch.arange(length, dtype=torch.float64)
    return torch.stack([angles.cos(), angles.sin()], 1)


@pytest.mark.parametrize("rule", ["normalized", "exact"])
def test_a_rotation_is_learned_through_gaps_and_coasts_through_them(rule):
    truth, memory = rotation(40), tpc.TPC((2,)).double()
    seen = truth.clone()
    seen[10:13] = seen[20, 0] = torch.nan
    tpc.memorize(memory, seen, 30, rule, gaps=True)
    result = tpc.recall(memory, seen, "online", gaps=True)
    torch.testing.assert_close(result.frames, truth, atol=1e-8, rtol=0)
    assert result.mse < 1e-16
    traced = tpc.trace(memory, seen, gaps=True)
    torch.testing.assert_close([traced.predictions[0], traced.settled[0]], [truth[1:], truth], atol=1e-8, rtol=0)
    assert traced.surprise[0].isnan().nonzero().flatten().tolist() == [9, 10, 11]
    seen[20] = truth[20]
    torch.testing.assert_close(tpc.recall(memory, seen, "online", known=~seen.isnan()).frames, truth, atol=1e-8, rtol=0)
    torch.testing.assert_close(tpc.recall(memory, seen, cue_frames=12, gaps=True).frames, truth, atol=1e-8, rtol=0)


def test_a_memory_that_stores_takes_the_stretches_between_gaps():
    frames, memory, expected = draw(9, PIXELS), *(tpc.Hopfield((PIXELS,), context=2).double() for _ in range(2))
    tpc.memorize(expected, [frames[:3], frames[6:]])
    frames[3, 0] = frames[5] = torch.nan
    tpc.memorize(memory, frames, gaps=True)
    torch.testing.assert_close(memory.state_dict(), expected.state_dict())


def test_a_context_tells_equal_frames_apart_and_a_prefix_picks_the_sequence():
    a, b, c, d = torch.eye(4)
    sequences, memory = torch.stack([torch.stack([a, b, b, c]), torch.stack([a, c, b, d])]), tpc.TPC((4,), context=2)
    tpc.memorize(memory, sequences, 200, warmup=2)
    result = tpc.recall(memory, sequences, cue_frames=2, snap="binary")
    assert torch.equal(result.frames, sequences) and len(result.mse_by_position) == 2
    assert tpc.recall(memory, sequences[:, :2], cue_frames=2, steps=2, snap="binary").frames.equal(sequences)
    wrong = sequences.clone()
    wrong[:, 3] = 0
    assert tpc.recall(memory, wrong, cue_frames=2, snap="binary").mse == 1 / 8
    assert tpc.recall(memory, sequences[:, :2], cue_frames=2, steps=5).mse is None
    with pytest.warns(tpc.TPCWarning, match="set snap to binary"):
        tpc.recall(memory, sequences, snap="sign")


def test_the_rate_decays_by_epoch():
    frames, decayed, by_hand = draw(6, PIXELS), network([4]), network([4])
    tpc.memorize(decayed, frames, 3, lr=0.4, lr_decay=0.5)
    for lr in (0.4, 0.2, 0.1):
        tpc.memorize(by_hand, frames, 1, lr=lr)
    torch.testing.assert_close(decayed.dense_weights(), by_hand.dense_weights(), atol=1e-12, rtol=0)


def test_clipping_holds_offline_frames_within_the_learned_range():
    memory = tpc.TPC((1,), clip=True)
    tpc.memorize(memory, torch.tensor([[1.0], [2], [4]]), rule="exact")
    recalled = tpc.recall(tpc.load(tpc.save(memory, "a.ckpt")), torch.ones(1, 1), steps=4).frames
    assert recalled.flatten().tolist() == pytest.approx([1, 2, 4, 4, 4])


FRAMES, GAPPED = torch.ones(5, PIXELS), torch.tensor([[1.0] * PIXELS, [math.nan] * PIXELS])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tpc.memorize(network(), GAPPED), "set gaps=True"),
        (lambda: tpc.memorize(network(), GAPPED, gaps=True), "Every frame that could be learned is a gap"),
        (lambda: tpc.memorize(tpc.Hopfield((3,)), FRAMES / torch.arange(3) * 0, gaps=True), "touches a gap"),
        (lambda: tpc.trace(network(), FRAMES / 0, gaps=True), "infinite"),
        (lambda: tpc.recall(network(), GAPPED, known=torch.ones(2, PIXELS)), "although known is True"),
        (lambda: tpc.memorize(network(), FRAMES, warmup=5), "lower warmup"),
        (lambda: tpc.recall(network(), FRAMES, cue_frames=6), "lower cue_frames"),
        (lambda: tpc.memorize(network(), FRAMES, controls=FRAMES), "takes no controls"),
        (lambda: tpc.recall(network(controls=2), FRAMES), "give them as controls"),
        (lambda: tpc.trace(network(controls=2), FRAMES, controls=FRAMES), "takes 2 a frame"),
        (lambda: tpc.memorize(network(controls=3), FRAMES, controls=FRAMES[1:]), "a row for each frame"),
        (lambda: tpc.memorize(network(controls=3), FRAMES[:2], controls=GAPPED, gaps=True), "only frames may have"),
        (lambda: tpc.recall(network(controls=3), FRAMES[:1], steps=5, controls=FRAMES), "give more controls"),
        (lambda: network([4], context=2), "use feedback"),
        (lambda: network(feedback=True), "use context"),
        (lambda: tpc.MemoryModule(network(context=2), init_from=tpc.save(network(), "a.ckpt")), "context 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tpc.InputError, match=message):
        call()


def test_a_stored_network_with_feedback_and_controls_goes_on():
    times = torch.arange(8.0).double()
    frames, learning = torch.stack([times.sin(), times.cos()], 1), {"controls": times[:, None] / 8, "warmup": 2}
    stored = tpc.load(Path(__file__).parents[1] / "formats" / "v2" / "driven.ckpt")
    fresh = tpc.TPC(**stored.arguments(), seed=0).double()
    tpc.memorize(stored, frames, 2, **learning)
    tpc.memorize(fresh, frames, 5, **learning)
    torch.testing.assert_close(stored.state_dict(), fresh.state_dict(), atol=1e-6, rtol=0)
