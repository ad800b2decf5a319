"""The precision that `dense` learns, against the Riccati equation and a filter that is written out."""

import copy

import pytest
import torch
from scipy.linalg import solve_discrete_are
from torch import nn

import tpc_lightning as tpc
from tests.parts.test_saving import fit, state
from tests.runs import last_checkpoint
from tpc_lightning.layers.dense import Dense
from tpc_lightning.layers.likelihoods import Gaussian

A = torch.tensor([[0.9, 0.3], [-0.2, 0.8]], dtype=torch.float64)
C = torch.tensor([[1.0, 0.5], [0.0, 1.5], [-0.7, 0.2]], dtype=torch.float64)
Q = torch.tensor([[2.0, 0.6], [0.6, 0.5]], dtype=torch.float64)
FROZEN = {"recurrent": None, "readout": None}
pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.Caution")


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=torch.float64)


def observed(sequences, frames, variance=1.0):
    states = [torch.zeros(sequences, 2, dtype=torch.float64)]
    for kick in noise(frames, sequences, 2) @ torch.linalg.cholesky(Q).mT:
        states.append(states[-1] @ A.mT + kick)
    return torch.stack(states[1:], 1) @ C.mT + variance**0.5 * noise(sequences, frames, 3)


def steady(variance=1.0):
    return torch.from_numpy(solve_discrete_are(A.mT, C.mT, Q, variance * torch.eye(3)))


def tracker(recurrence, **options):
    settings = {"first_state": "zeros", "inference_steps": 200, "inference_rate": 0.1} | options
    return tpc.TPC.from_weights([A, C], recurrence=recurrence, **settings)


def test_the_inverse_of_kalmans_steady_predicted_covariance_makes_the_two_equal():
    frames, predicted = observed(2, 20), steady()
    after = (predicted.inverse() + C.mT @ C).inverse()
    kalman = tpc.Kalman((3,), transition=A, observation=C, process_noise=Q, observation_noise=1, first_covariance=after)
    gain, written_out = predicted @ C.mT @ (C @ predicted @ C.mT + torch.eye(3)).inverse(), [0 * frames[:, 0, :2]]
    for frame in frames.unbind(1):
        written_out.append(written_out[-1] @ A.mT + (frame - written_out[-1] @ (C @ A).mT) @ gain.mT)
    for memory in kalman, tracker(Dense(predicted.inverse())):
        torch.testing.assert_close(tpc.trace(memory, frames).activities[0], torch.stack(written_out[1:], 1))


@pytest.mark.parametrize("variance", [1.0, 0.5])
def test_it_learns_that_covariance_from_the_observations(variance):
    options = {} if variance == 1 else {"likelihood": Gaussian(1 / variance), "inference_steps": 20}
    memory = tracker(Dense("learned", rate=1e-4), **options | {"inference_rate": 0.15 * variance**0.5})
    tpc.memorize(memory, observed(2000, 50, variance), 1, FROZEN)
    torch.testing.assert_close(memory.parts.recurrence.precision.inverse(), steady(variance), atol=0.05, rtol=0)


def test_a_frame_moves_it_by_the_error_and_by_what_remains_unknown():
    given, trust, frames = Dense("learned", rate=0.1), torch.tensor([2.0, 0.5, 1.0]).double(), observed(2, 2)
    options = {"activation": "tanh", "decoder": "affine", "likelihood": Gaussian(trust.tolist())}
    memory = tpc.TPC.from_weights([A, torch.cat([C, C[:, :1]], 1)], first_state="zeros", recurrence=given, **options)
    frames[:, 0], frames[0, 1, 1], squares = torch.nan, torch.nan, 0  # so the state is still zero at frame 1
    for error, frame in zip(tpc.trace(memory, frames, gaps=True).activities[0][:, 1], frames[:, 1], strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda z: C @ z.tanh(), error)
        curvature = torch.eye(2) + jacobian.mT @ (trust * ~frame.isnan()).diag() @ jacobian
        squares += error.outer(error) + curvature.inverse()
    tpc.memorize(memory, frames, 1, "hebbian", 0.1, gaps=True)
    torch.testing.assert_close(memory.parts.recurrence.precision.inverse(), 0.81 * torch.eye(2) + 0.19 * squares / 2)
    assert given.precision is None  # another network may start from it too


def test_it_stops_at_the_highest_and_the_automatic_rate_follows():
    memory = tracker(Dense("learned", rate=0.5, highest=30), inference_rate="auto", inference_steps=5)
    tpc.memorize(memory, torch.zeros(60, 3), 1, FROZEN)
    torch.testing.assert_close(memory.parts.recurrence.precision, 30 * torch.eye(2).double())
    assert tpc.trace(memory, observed(1, 30)).surprise.max() < 1e3


@pytest.mark.parametrize(
    ("values", "activation", "path"),
    [
        (3, "linear", "per-frame+gram+fused"),
        (3, "tanh", "per-frame+fused"),
        (60, "linear", "basis+per-frame+gram+fused"),
    ],
)
def test_fast_paths_and_a_stream_learn_as_the_plain_loop_does(values, activation, path):
    init = "uniform" if values == 3 else "orthogonal"
    memory = tpc.TPC((values,), [12], activation, 5, 0.1, init=init, seed=0, recurrence=Dense("learned", rate=0.1))
    frames, plain, streamed = noise(5, values), copy.deepcopy(memory.double()), copy.deepcopy(memory)
    curve = tpc.memorize(memory, frames, 1, lr=0.1)
    assert (curve.path, curve.declined["span"]) == (
        path,
        "it does not know the recurrence Dense with precision and rate",
    )
    tpc.memorize(plain, frames, 1, lr=0.1, fast=False)
    list(map(tpc.Stream(streamed, "normalized", 0.1).step, frames))
    for twin in [plain, streamed] if init == "uniform" else [plain]:  # a stream cannot centre the frames
        torch.testing.assert_close(*([*one.dense_weights(), one.parts.recurrence.precision] for one in (memory, twin)))


def test_each_member_of_an_ensemble_learns_its_own():
    frames, options = observed(2, 8), {"first_state": "zeros", "recurrence": Dense("learned", rate=0.1)}
    ensemble = tpc.TPC.from_weights([torch.stack([A, A]), torch.stack([C, 2 * C])], **options)
    alone = tpc.TPC.from_weights([A, C], **options)
    for memory in ensemble, alone:
        tpc.memorize(memory, frames, 1, lr=0.1)
    torch.testing.assert_close(ensemble.parts.recurrence.precision[0], alone.parts.recurrence.precision)


@pytest.mark.slow
def test_it_goes_through_configs_checkpoints_and_resuming(command):
    parts = {"recurrence": "{class_path: Dense, init_args: {precision: learned, rate: 0.1}}"}
    fit(command, parts, "--trainer.max_epochs=2", "--trainer.default_root_dir=whole")
    fit(command, parts, "--trainer.max_epochs=1")
    command("fit", f"--ckpt_path={last_checkpoint()}", "--trainer.max_epochs=2")
    torch.testing.assert_close(state("runs"), state("whole"), atol=0, rtol=0)
    recurrence = tpc.load(last_checkpoint()).parts.recurrence
    assert recurrence.rate == 0.1 and not torch.equal(recurrence.precision, torch.eye(6))


def test_divergence_is_reported_with_its_cause():
    with pytest.raises(tpc.InputError, match=r"diverged.*lower inference_rate"):
        tpc.memorize(tracker(Dense("learned"), inference_rate=50.0), observed(2, 5), 1, FROZEN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": []}, "is for hidden layers"),
        ({"hidden": [2, 2]}, "one hidden layer"),
        ({"decoder": nn.Linear(2, 3)}, "a matrix as the decoder"),
        ({"prior": "sparse"}, "leave prior out"),
        ({"inference_steps": 0}, "raise inference_steps"),
        ({"likelihood": "poisson"}, "set likelihood to gaussian"),
        ({"likelihood": Gaussian("learned")}, "a known noise"),
    ],
)
def test_networks_that_its_rule_does_not_fit_are_refused(options, message):
    with pytest.raises(tpc.InputError, match=message):
        tpc.TPC((3,), **{"hidden": [2]} | options, recurrence=Dense("learned"))


def test_settings_that_it_cannot_use_are_refused():
    with pytest.raises(tpc.InputError, match="set it to learned, or give a matrix"):
        Dense("learnt")
    with pytest.raises(tpc.InputError, match="belong to a learned precision"):
        Dense(rate=0.1)
    with pytest.raises(tpc.InputError, match="set credit to step"):
        tpc.memorize(tracker(Dense("learned")), observed(1, 3), 1, "adam", credit="bptt")


def test_frames_with_little_noise_cannot_raise_it_beyond_what_a_fixed_rate_bears():
    memory = tracker(Dense("learned", rate=0.5), inference_rate=0.02, inference_steps=5)
    tpc.memorize(memory, torch.zeros(200, 3), 1, FROZEN)
    torch.testing.assert_close(memory.parts.recurrence.precision, 50 * torch.eye(2).double())


def test_a_precision_can_be_assigned():
    (part := Dense()).precision = 3 * torch.eye(2)
    [layer] = tpc.TPC((4,), [2], recurrence=part).layers
    assert layer.grad(torch.ones(1, 2)).tolist() == [[3, 3]] and layer.curvature() == 3
