"""A fast path never runs a part that it does not know, and says so."""

import copy
import json

import pytest
import torch

import tpc_lightning as tpc
from tests.backends.cases import kernel_calls
from tests.parts.own_parts import Laplace
from tests.runs import only_run
from tpc_lightning.core import rules
from tpc_lightning.layers import activations

KERNELS = {(): ["solve", "sharded", "rows+triton", "rows"], (6,): ["triton", "lanes", "span", "gram"]}


def subclass(base, **members):
    return type(f"My{base.__name__}", (base,), members)()


MADE_UP = [
    ("activation", subclass(tpc.Activation, __call__=lambda _, z: z.sin(), derivative=lambda _, z: z.cos())),
    ("activation", subclass(activations.Tanh)),
    ("activation", activations.ReLU()),
    ("rule", subclass(tpc.Rule, update=lambda _, error, activity, weights, lr, state: lr * error.mT @ activity.sign())),
    ("rule", subclass(rules.Hebbian)),
    ("rule", subclass(rules.Adam)),
    ("likelihood", Laplace()),
    ("likelihood", subclass(tpc.parts.Gaussian)),
    ("likelihood", tpc.parts.Bernoulli()),
    ("decoder", subclass(tpc.parts.Linear)),
]


@pytest.mark.parametrize("hidden", KERNELS)
@pytest.mark.parametrize(("kind", "part"), MADE_UP, ids=lambda one: one if isinstance(one, str) else type(one).__name__)
def test_every_kernel_that_would_compute_it_declines(kind, part, hidden):
    rule, options = (part, {}) if kind == "rule" else ("hebbian", {kind: part})
    memory, frames = tpc.TPC((5,), hidden, init="uniform", **options).double(), torch.rand(2, 3, 5)
    plain = copy.deepcopy(memory)
    with kernel_calls() as calls:
        curve = tpc.memorize(memory, frames, 2, rule, 0.01)
    only_called = kind == "activation" and not hidden  # a single layer's inputs are found beforehand, in torch
    for name in KERNELS[hidden][: 1 if only_called else None]:
        assert curve.declined[name] == f"it does not know the {kind} {type(part).__name__}"
    assert bool(calls) == (only_called or (kind == "rule" and bool(hidden)))  # inference needs no rule
    assert set(tpc.memorize(plain, frames, 2, rule, 0.01, fast=False).declined.values()) == {"fast is off"}
    torch.testing.assert_close(memory.dense_weights(), plain.dense_weights(), atol=1e-9, rtol=0)


def test_a_new_built_in_name_does_not_reach_a_kernel(monkeypatch):
    monkeypatch.setitem(activations.ACTIVATIONS, "sine", type(MADE_UP[0][1]))
    monkeypatch.setitem(rules.RULES, "signed", type(MADE_UP[3][1]))
    with kernel_calls() as calls:
        assert tpc.memorize(tpc.TPC((5,), [6], "sine"), torch.rand(3, 5), 1, "signed").path == "per-frame"
    assert not calls


@pytest.mark.parametrize(
    ("options", "path"),
    [({"recurrence": "rectified"}, "basis+per-frame+gram+fused"), ({"prior": "sparse"}, "basis+per-frame+fused")],
)
def test_the_basis_serves_parts_that_never_see_the_frame(options, path):
    memory, frames = tpc.TPC((60,), [12], "tanh", 4, 0.1, "cue", "orthogonal", **options).double(), torch.rand(5, 60)
    plain = copy.deepcopy(memory)
    curve = tpc.memorize(memory, frames, 3)
    assert (curve.path, "basis" in curve.declined) == (path, False)
    tpc.memorize(plain, frames, 3, fast=False)
    torch.testing.assert_close(memory.dense_weights(), plain.dense_weights(), atol=1e-9, rtol=0)
    torch.testing.assert_close(
        *(tpc.recall(one, frames, "online").frames for one in (memory, plain)), atol=1e-9, rtol=0
    )


@pytest.mark.slow
def test_a_run_keeps_the_reasons_and_without_fast_calls_no_kernel(command):
    fit = ["fit", "--config=moving_bar_two_layer", "--trainer.max_epochs=1"]
    command(*fit, "--model.memory.activation=relu")
    assert json.loads((only_run() / "run.json").read_text())["declined"]["span"].endswith("the activation ReLU")
    with kernel_calls() as calls:
        command(*fit, "--model.fast=false", "--trainer.default_root_dir=plain")
        tpc.memorize(tpc.TPC((5,), [6]), torch.rand(3, 5), 2, fast=False, patience=1, check_every=1)
    assert not calls
