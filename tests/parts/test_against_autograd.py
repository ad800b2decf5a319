"""Inference and learning, against autograd of each network's energy, written out here in full."""

import copy
import math
import random

import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.parts.own_parts import Curved, Laplace, MeanAndSpread, Quartic
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.layers.step import step

VALUES, UNITS, STEPS, RATE, LR = 4, 6, 3, 0.05, 0.02
PRECISION = torch.tensor([0.5, 1.0, 2.0, 4.0], dtype=torch.float64)
MATRIX = (torch.eye(UNITS) + 0.25).double()
ACTIVATIONS = {"linear": lambda z: z, "tanh": torch.tanh, "relu": torch.relu}
# By name: what the network is given, each value's energy, and the mean.
LIKELIHOODS = {
    "gaussian": ("gaussian", lambda x, o: (x - o) ** 2 / 2, lambda o: o),
    "precision": (
        tpc.parts.Gaussian(PRECISION.tolist()),
        lambda x, o: -torch.distributions.Normal(o, PRECISION**-0.5).log_prob(x),
        lambda o: o,
    ),
    "bernoulli": ("bernoulli", lambda x, o: -x * o.sigmoid().log() - (1 - x) * (-o).sigmoid().log(), torch.sigmoid),
    "categorical": ("categorical", lambda x, o: -x * o.softmax(-1).log(), lambda o: o.softmax(-1)),
    "poisson": ("poisson", lambda x, o: o.exp() - x * o + torch.lgamma(x + 1), torch.exp),
    "laplace": (Laplace(2.0), lambda x, o: (x - o).abs() / 2, lambda o: o),
    "spread": (
        MeanAndSpread(),
        lambda x, o: (x - o[:, ::2]) ** 2 / (2 * (2 * o[:, 1::2]).exp()) + o[:, 1::2],
        lambda o: o[:, ::2],
    ),
}
# By name: what the network is given, the energy, and the proximal step of one that is not smooth.
PRIORS = {
    None: (None, lambda z: 0 * z, lambda z, rate: z),
    "nonnegative": ("nonnegative", lambda z: 0 * z, lambda z, rate: z.clamp_min(0)),
    "sparse": (
        tpc.parts.Sparse(0.4),
        lambda z: 0.4 * z.abs(),
        lambda z, r: z.sign() * (z.abs() - 0.4 * r).clamp_min(0),
    ),
    "quartic": (Quartic(), lambda z: 0.3 * z**4, lambda z, rate: z),
}
CHOICES = {
    "likelihood": list(LIKELIHOODS), "prior": list(PRIORS), "activation": list(ACTIVATIONS),
    "recurrence": ["dense", "precision", "rectified", "cell"], "decoder": ["linear", "affine", "module"],
    "first_state": ["zeros", "inferred"], "depth": [1, 0, 2], "controls": [0, 2], "feedback": [False, True],
    "gaps": [False, True],
}  # fmt: skip
USUAL = {name: values[0] for name, values in CHOICES.items()} | {"activation": "tanh"}


def network(case):
    likelihood, hidden = LIKELIHOODS[case["likelihood"]][0], [UNITS, 3][: case["depth"]]
    options = {"likelihood": likelihood, "controls": case["controls"], "activation": case["activation"]}
    if not hidden:
        options |= {"decoder": "affine" if case["decoder"] != "linear" else "linear", "init": "uniform"}
        return tpc.TPC((VALUES,), **options).double()
    recurrences = {
        "precision": tpc.parts.Dense(MATRIX),
        "cell": nn.GRUCell(case["controls"] + VALUES * case["feedback"], UNITS),
    }
    decoder = Curved(UNITS, VALUES * getattr(likelihood, "outputs", 1))
    return tpc.TPC(
        (VALUES,), hidden, inference_steps=STEPS, inference_rate=RATE, first_state=case["first_state"], **options,
        feedback=case["feedback"], recurrence=recurrences.get(case["recurrence"], case["recurrence"]),
        decoder=decoder if case["decoder"] == "module" else case["decoder"], prior=PRIORS[case["prior"]][0],
    ).double()  # fmt: skip


def weights_of(memory):
    """Each matrix as a tensor, or each module, with the static network's after the others."""
    held = [*memory.matrices, *memory.first_matrices]
    return [
        one.dense().clone().requires_grad_() if isinstance(one, tpc.Synapses) else copy.deepcopy(one.module)
        for one in held
    ]


def tensors(weights):
    return [each for one in weights for each in (one.parameters() if isinstance(one, nn.Module) else [one])]


class WrittenOut:
    """The same network, with only its energy written down. Autograd does the rest."""

    def __init__(self, case, memory):
        self.case, self.weights, self.f = case, weights_of(memory), ACTIVATIONS[case["activation"]]
        self.feedback = getattr(memory.layers[0], "feedback", None)
        _, self.loss, self.mean = LIKELIHOODS[case["likelihood"]]
        _, self.penalty, self.proximal = PRIORS[case["prior"]]

    def output(self, decoder, source):
        if isinstance(decoder, nn.Module):
            return decoder(source)
        return source @ decoder[:, : source.shape[1]].T + decoder[:, source.shape[1] :].sum(1)

    def temporal(self, weights, past, last, control):
        kind, predictions = self.case["recurrence"], []
        for layer, (matrix, z) in enumerate(zip(weights[::2], past, strict=True)):
            if isinstance(matrix, nn.Module):
                predictions.append(matrix(torch.cat([control, last[:, : VALUES * self.case["feedback"]]], 1), z))
                continue
            drive = (z if kind == "rectified" else self.f(z)) @ matrix[:, : z.shape[1]].T
            if layer == 0:
                drive = drive + control @ matrix[:, UNITS:].T + (self.feedback(last) if self.feedback else 0)
            predictions.append(drive.relu() if kind == "rectified" else drive)
        return predictions

    def energy(self, weights, temporal, hidden, frame, known, static, with_prior=True):
        total = (self.loss(frame, self.output(weights[1], self.f(hidden[0]))) * known).sum()
        for layer, z in enumerate(hidden):
            error = z - temporal[layer] - (self.f(hidden[1]) @ weights[3].T if layer + 1 < len(hidden) else 0)
            weighted = error @ MATRIX if self.case["recurrence"] == "precision" and not (layer or static) else error
            total = total + (error * weighted).sum() / 2 + with_prior * self.penalty(z).sum()
        return total

    def settle(self, weights, temporal, frame, known, static):
        hidden = [self.proximal(temporal[-1], 0)]
        if len(temporal) == 2:
            hidden.insert(0, self.proximal(temporal[0] + self.f(hidden[0]) @ weights[3].T, 0))
        frame = frame.where(known, self.mean(self.output(weights[1], self.f(hidden[0]))).detach())
        for _ in range(STEPS):
            hidden = [z.detach().requires_grad_() for z in hidden]
            smooth = self.energy(weights, temporal, hidden, frame, known, static, self.case["prior"] == "quartic")
            slopes = torch.autograd.grad(smooth, hidden)
            hidden = [self.proximal(z - RATE * slope, RATE) for z, slope in zip(hidden, slopes, strict=True)]
        return [z.detach() for z in hidden], frame

    def run(self, frames, known, controls, lr):
        """The activities and the energy at each frame that is learned."""
        depth, rows = self.case["depth"], len(frames)
        past, last, record = [torch.zeros(rows, width).double() for width in [UNITS, 3][:depth]], 0 * frames[:, 0], []
        for time, (frame, seen, control) in enumerate(
            zip(*(one.unbind(1) for one in (frames, known, controls)), strict=True)
        ):
            if depth:
                static = time == 0 and self.case["first_state"] == "inferred"
                weights = self.weights[2 * depth :] if static else self.weights[: 2 * depth]
                temporal = (
                    [mean.T.expand(rows, -1) for mean in weights[::2]]
                    if static
                    else self.temporal(weights, past, last, control)
                )
                past, last = self.settle(weights, temporal, frame, seen, static)
                energy = self.energy(weights, temporal, past, last, seen, static)
            elif time:
                weights, output = self.weights, self.output(self.weights[0], torch.cat([self.f(last), control], 1))
                last = frame.where(seen, self.mean(output).detach())
                energy = (self.loss(last, output) * seen).sum()
            else:
                last = frame.where(seen, 0)
                continue
            for one, slope in zip(
                tensors(weights), torch.autograd.grad(energy, tensors(weights), materialize_grads=True), strict=True
            ):
                one.data -= lr * slope / rows
            record.append((past, 2 * energy.detach() / rows))
        return record


def check(case):
    memory, frames = network(case), torch.rand(2, 4, VALUES, dtype=torch.float64).mul(3).softmax(-1)
    controls = torch.randn(2, 4, case["controls"], dtype=torch.float64)
    known = torch.rand(frames.shape) > 0.3 * case["gaps"]
    known[..., 0] = True
    given = {"controls": controls if case["controls"] else None, "gaps": case["gaps"]}
    sequences = frames.where(known, torch.nan)
    tpc.memorize(memory, sequences, 0, "hebbian", **given)  # a bias takes its start
    watched = WrittenOut(case, memory).run(frames, known, controls, 0)
    trace = tpc.trace(memory, sequences, **given)
    activities = [torch.stack(layer, 1) for layer in zip(*(hidden for hidden, _ in watched), strict=True)]
    torch.testing.assert_close(trace.activities, activities, atol=1e-9, rtol=0)
    energies = trace.energy.sum(-1).mean(0)[-len(watched) :]
    torch.testing.assert_close(energies, torch.stack([energy for _, energy in watched]), atol=1e-9, rtol=0)
    written = WrittenOut(case, memory)
    energy = torch.stack([energy for _, energy in written.run(frames, known, controls, LR)]).mean()
    for fast in (True, False):
        own = copy.deepcopy(memory)
        curve = tpc.memorize(own, sequences, 1, "hebbian", LR, **given, fast=fast)
        torch.testing.assert_close(tensors(weights_of(own)), tensors(written.weights), atol=1e-9, rtol=0)
        assert curve[0] == pytest.approx(float(energy), abs=1e-9)


@pytest.mark.parametrize(("name", "value"), [(name, value) for name, values in CHOICES.items() for value in values[1:]])
def test_each_part_alone(name, value):
    check(USUAL | {name: value})


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_random_combinations(seed):
    draw = random.Random(seed)
    check({name: draw.choice(values) for name, values in CHOICES.items()})


def test_no_gradient_crosses_from_one_part_or_time_step_to_the_next():
    """Each module's output is all that a backward pass starts from, and its inputs have no history to go on to."""
    case = USUAL | {"recurrence": "cell", "decoder": "module", "feedback": True, "likelihood": "laplace"}
    memory, calls = network(case), []
    for one in memory.matrices:
        one.module.register_forward_hook(lambda module, _, output: calls.append((module, output)))
    tpc.memorize(memory, torch.rand(2, 4, VALUES), 1, "adam")
    recorded = [(module, output) for module, output in calls if output.requires_grad]
    assert {type(module) for module, _ in recorded} == {nn.GRUCell, Curved}
    for module, output in recorded:
        nodes, leaves, tanhs = [output.grad_fn], set(), set()
        while nodes:
            node = nodes.pop()
            nodes += [parent for parent, _ in node.next_functions if parent]
            leaves |= {node.variable} if hasattr(node, "variable") else set()
            tanhs |= {node} if "Tanh" in node.name() else set()
        assert {leaf for leaf in leaves if isinstance(leaf, nn.Parameter)} == set(module.parameters())
        assert len(tanhs) == 1  # a call of either has one, and an earlier call or f would add more
    assert all(one.grad is None for one in memory.parameters())


def test_the_pure_step_is_the_memorys_and_changes_nothing():
    memory = network(USUAL | {"likelihood": "bernoulli", "first_state": "inferred", "feedback": True})
    frames, before = torch.rand(2, 3, VALUES, dtype=torch.float64), copy.deepcopy(memory.state_dict())
    known, past = torch.rand(frames.shape) > 0.3, memory.initial_state(torch.zeros(2, UNITS).double())
    trace = tpc.trace(memory, frames.where(known, torch.nan), gaps=True)
    for time in range(3):
        past = step(memory.network, past, Chunk(frames[:, time], shown=known[:, time])).state
        torch.testing.assert_close(past.activities[0], trace.activities[0][:, time], atol=1e-12, rtol=0)
    torch.testing.assert_close(memory.state_dict(), before, atol=0, rtol=0)


def test_a_precision_steps_down_the_natural_gradient_of_the_error_before_inference():
    likelihood = tpc.parts.Gaussian("learned", rate=0.1)
    memory = tpc.TPC((VALUES,), [UNITS], "tanh", 20, 0.1, "zeros", likelihood=likelihood).double()
    frames = torch.randn(2, VALUES, dtype=torch.float64)
    before, variance = tpc.trace(memory, frames).predictions[0, 0], torch.ones(VALUES).double().requires_grad_()
    energy = (((frames[1] - before) ** 2 / variance + (math.tau * variance).log()) / 2).sum()
    wanted = variance - 0.1 * 2 * variance**2 * torch.autograd.grad(energy, variance)[0]
    tpc.memorize(memory, frames, 1, "hebbian", warmup=1)
    torch.testing.assert_close(1 / memory.parts.likelihood.precision, wanted, atol=1e-9, rtol=0)
    assert likelihood.precision is None  # another network may start from it too


def test_adam_on_a_module_is_torchs():
    case = USUAL | {"decoder": "module"}
    memory, frames = network(case), torch.rand(1, 3, VALUES, dtype=torch.float64)
    twin = copy.deepcopy(memory.matrices[1].module)
    optimizer, sources = torch.optim.Adam(twin.parameters(), 0.01), []
    stream = tpc.Stream(memory, {"readout": "adam", "recurrent": None}, 0.01)
    sources = [stream.step(frame).activities[0].tanh()[None] for frame in frames[0]]
    for source, frame in zip(sources, frames[0], strict=True):
        optimizer.zero_grad()
        ((frame - twin(source)).square().sum() / 2).backward()
        optimizer.step()
    torch.testing.assert_close(tensors([memory.matrices[1].module]), tensors([twin]), atol=1e-9, rtol=0)
