"""A rule and a rate for each matrix."""

import copy

import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.runs import last_checkpoint, only_run


def network(**options):
    return tpc.TPC((5,), [6, 4], "tanh", 3, 0.1, seed=0, **options).double()


def learned(rule, lr, **options):
    memory = network()
    frames = torch.rand(2, 4, 5, generator=torch.Generator().manual_seed(0))
    curve = tpc.memorize(memory, frames, 1, rule, lr, updates="sequence", **options)
    return memory.dense_weights(), curve


@pytest.mark.parametrize("fast", [True, False])
def test_each_matrix_changes_as_under_its_own_rule(fast):
    rule, lr = {"recurrent": "adam", "recurrent.1": None, "readout.0": "hebbian"}, {"recurrent": 0.02, "readout.1": 0.3}
    wanted = [learned("adam", 0.02)[0][0], learned("hebbian", None)[0][1], network().dense_weights()[2]]
    got = learned(rule, lr, fast=fast)[0]
    torch.testing.assert_close(got, [*wanted, learned("normalized", 0.3)[0][3]], atol=1e-9, rtol=0)


def test_one_rule_under_several_keys_keeps_its_kernel():
    assert learned({"recurrent": "adam", "readout": "adam"}, 0.01)[1].path == "per-frame+span"
    curve = learned({"recurrent": None}, None)[1]
    assert (curve.path, curve.declined["span"]) == ("per-frame+fused", "the matrices differ in their rules or rates")
    assert tpc.memorize(network(), torch.rand(3, 5), 2, {"recurrent": None, "readout": "adam"}).path.endswith("fused")


def test_rates_decay_together():
    one, other, frames = network(), network(), torch.rand(4, 5)
    tpc.memorize(one, frames, 2, lr={"recurrent": 0.2, "readout": 0.4}, lr_decay=0.5)
    for share in (1, 0.5):
        tpc.memorize(other, frames, 1, lr={"recurrent": 0.2 * share, "readout": 0.4 * share})
    torch.testing.assert_close(one.dense_weights(), other.dense_weights(), atol=1e-12, rtol=0)


class Plain(tpc.Rule):
    def update(self, error, activity, weights, *, lr, state):
        return lr * error.mT @ activity


@pytest.mark.parametrize("rule", ["normalized", Plain(), {"readout": "adam"}])
def test_a_module_refuses_a_rule_that_cannot_use_a_gradient(rule):
    with pytest.raises(tpc.InputError, match=r"GRUCell at recurrent\.0 .* set rule to adam"):
        tpc.memorize(network(recurrence=nn.GRUCell(0, 6)), torch.rand(3, 5), 1, rule)


def test_a_frozen_module_or_parameter_stays():
    cell, decoder = nn.GRUCell(0, 6), nn.Linear(6, 5)
    decoder.bias.requires_grad_(False)
    memory = network(recurrence=cell, decoder=decoder)
    before = copy.deepcopy([cell.weight_hh, decoder.bias, decoder.weight])
    tpc.memorize(memory, torch.rand(3, 5), 1, {"recurrent.0": None, "readout": "adam"})
    assert list(map(torch.equal, before, [cell.weight_hh, decoder.bias, decoder.weight])) == [True, True, False]


@pytest.mark.parametrize(
    ("rule", "lr", "words"),
    [
        ({"readuot": "adam"}, None, "'readuot', which names no matrix .* readout.1"),
        ("adam", {"recurrent.2": 0.1}, "lr has the key 'recurrent.2'"),
        ({"readout": "exact"}, None, "exact is for a TPC with a single layer"),
        ({"readout": "adma"}, None, "adma"),
    ],
)
def test_bad_keys_and_rules_are_refused(rule, lr, words):
    with pytest.raises(tpc.InputError, match=words):
        learned(rule, lr)


def test_a_rules_state_keeps_its_own_dtype():
    class Careful(Plain):
        state_dtype = torch.float64

        def update(self, error, activity, weights, *, lr, state):
            seen.append(state.setdefault("sum", torch.zeros((), dtype=torch.float64)).dtype)
            return super().update(error, activity, weights, lr=lr, state=state)

    seen = []
    tpc.memorize(tpc.TPC((3,)), torch.rand(2, 3), 2, Careful())
    assert seen == [torch.float64] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--model.rule={readout: adam, recurrent.0: null}", "--model.lr={readout: 1.0e-3}"],
        ["--model.rule.readout=adam", "--model.rule.recurrent=null", "--model.lr.readout=1e-3"],
    ],
)
def test_from_a_config_and_back_from_its_checkpoint(command, flags):
    fit = ["fit", "--config=moving_bar_two_layer", "--trainer.max_epochs=2"]
    command(*fit, *flags)
    command(*fit, "--model.memory.inference_steps=0", "--trainer.default_root_dir=still")
    command("fit", f"--ckpt_path={last_checkpoint()}", "--trainer.max_epochs=3")
    command("fit", f"--config={only_run() / 'config.yaml'}", "--trainer.default_root_dir=again")
    module = tpc.MemoryModule.load_from_checkpoint(last_checkpoint())
    for memory in (module.memory, tpc.load(last_checkpoint("again"))):
        assert torch.equal(memory.dense_weights()[0], tpc.load(last_checkpoint("still")).dense_weights()[0])
        assert memory.matrices[1].states["adam"]["steps"] > 0
    assert (module.learner.lr, module.memory.epochs) == (1e-3, 3)
