"""A setting acts, is refused, or warns."""

import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.parts.own_parts import Laplace, Quartic
from tests.runs import last_checkpoint, only_run

FRAMES = torch.eye(4)


def stored():
    tpc.memorize(memory := tpc.TPC((4,)), FRAMES, 1)
    return memory


IDLE = [
    ("gain", lambda: tpc.TPC((4,), [5], gain=0.9)),
    ("feedback_scale", lambda: tpc.TPC((4,), [5], feedback_scale=0.3)),
    ("feedback_scale", lambda: tpc.TPC((4,), [5], feedback=True, feedback_scale=0.3, recurrence=nn.GRUCell(4, 5))),
    ("inference_steps", lambda: tpc.TPC((4,), inference_steps=5)),
    ("inference_rate", lambda: tpc.TPC((4,), inference_rate="auto")),
    ("first_state", lambda: tpc.TPC((4,), first_state="zeros")),
    ("inference_rate", lambda: tpc.TPC((4,), [5], inference_steps=0, inference_rate=0.3)),
    ("beta", lambda: tpc.Hopfield((4,), separation="max", beta=3.0)),
    ("degree", lambda: tpc.Hopfield((4,), degree=3)),
    ("lr", lambda: tpc.memorize(tpc.TPC((4,)), FRAMES, rule="exact", lr=0.1)),
    ("shuffle", lambda: tpc.memorize(tpc.TPC((4,)), FRAMES, rule="exact", shuffle=True)),
    ("patience", lambda: tpc.memorize(tpc.TPC((4,)), FRAMES, rule="exact", patience=2)),
    ("check_every", lambda: tpc.memorize(tpc.TPC((4,)), FRAMES, check_every=2)),
    ("rule", lambda: tpc.memorize(tpc.Hopfield((4,)), FRAMES, rule="adam")),
    ("lr", lambda: tpc.MemoryModule(tpc.Hopfield((4,)), lr=0.1)),
    ("lr", lambda: tpc.Stream(tpc.Hopfield((4,)), "adam", 0.1)),
    ("lr_decay", lambda: tpc.memorize(tpc.Hopfield((4,)), FRAMES, lr_decay=0.9)),
    ("lr.recurrent", lambda: tpc.memorize(tpc.TPC((4,), [5]), FRAMES, 1, {"recurrent": None}, {"recurrent": 0.1})),
    ("relax_rate", lambda: tpc.recall(stored(), FRAMES, relax_rate=0.5)),
    ("relax_rate", lambda: tpc.MemoryModule(stored(), relax_rate=0.5)),
]


@pytest.mark.parametrize(("name", "use"), IDLE, ids=[name for name, _ in IDLE])
def test_a_setting_with_no_effect_warns(name, use):
    with pytest.warns(tpc.TPCWarning, match=f"^{name} has no effect"):
        use()


def test_defaults_settings_that_act_and_stored_ones_do_not():
    with warnings.catch_warnings(action="ignore"):
        tpc.save(tpc.TPC((4,), inference_steps=5), "old.ckpt")
    with warnings.catch_warnings(action="error"):
        tpc.load("old.ckpt")
        tpc.TPC((4,), [5], "tanh", 5, 0.1, "zeros", "orthogonal", gain=0.9, feedback=True, feedback_scale=0.3)
        tpc.memorize(tpc.Hopfield((4,)), FRAMES)
        tpc.memorize(memory := tpc.TPC((4,)), FRAMES, rule="exact", ridge=0.1)
        tpc.recall(memory, FRAMES, relax_steps=3, relax_rate=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["--model.rule=exact", "--model.memory=Hopfield"])
def test_a_shipped_configs_value_is_quiet_and_the_users_own_is_not(command, change):
    fit = ["fit", "--config=quickstart", "--data.length=3", change]
    assert "no effect" not in command(*fit).err
    assert "no effect" not in command("test", f"--ckpt_path={last_checkpoint()}", "--trainer.default_root_dir=t").err
    assert "no effect" not in command("fit", f"--config={only_run() / 'config.yaml'}").err
    printed = command(*fit, "--model.lr=0.5", "--stopping.patience=3", "--data.shuffle=true").err
    assert [printed.count(f"{name} has no effect") for name in ("lr", "patience", "shuffle")] == [1, 1, 1]


@pytest.mark.slow
def test_nothing_claims_to_standardize_counts(command):
    Path("counts.csv").write_text("a,b\n1,0\n3,2\n0,5\n")
    fit = ["fit", "--config=files", "--data.path=counts.csv", "--model.rule=adam", "--model.memory.likelihood=poisson"]
    assert "standardize" not in command(*fit, "--trainer.max_epochs=1").err
    assert "standardize has no effect" in command(*fit, "--trainer.max_epochs=1", "--data.standardize=true").err


@pytest.mark.parametrize("recurrence", ["dense", "rectified"])
def test_a_network_that_can_never_fire_says_so(recurrence):
    with pytest.warns(tpc.Caution, match="no relu unit ever fires"):
        tpc.memorize(tpc.TPC((4,), [8], "relu", first_state="zeros", recurrence=recurrence), FRAMES, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hidden": [], "recurrence": "rectified"}, "recurrence is for hidden layers"),
        ({"hidden": [], "prior": "sparse"}, "prior is for hidden layers"),
        ({"hidden": [], "first_state": "inferred"}, "inferred is for hidden layers"),
        ({"hidden": [], "decoder": nn.Linear(4, 4)}, "decoder is for hidden layers"),
        ({"members": 2, "decoder": nn.Linear(5, 4)}, "cannot share one module"),
        ({"inference_rate": "auto", "likelihood": "poisson"}, "give a number"),
        ({"inference_rate": "auto", "prior": Quartic()}, "give a number"),
        ({"recurrence": nn.GRUCell(4, 5)}, "inputs has 0 values"),
        ({"recurrence": tpc.parts.Dense(torch.eye(3))}, "3 x 3, for 5 units"),
        ({"decoder": nn.Linear(5, 3)}, r"must return 4 numbers .* \(2, 3\)"),
        ({"likelihood": Laplace}, "the class Laplace; give .* an instance"),
        ({"likelihood": Laplace(nn.Parameter(torch.ones(())))}, "would neither learn nor be saved"),
        ({"likelihood": type("Summed", (Laplace,), {"energy": lambda _, x, o: (x - o).sum()})()}, "for each value"),
        ({"prior": type("Own", (tpc.parts.Nonnegative,), {"energy": lambda _, z: z})()}, "write proximal too"),
        ({"likelihood": "bernouli"}, "bernoulli"),
        ({"likelihood": tpc.parts.Gaussian([1.0, 2.0])}, "2 precisions for frames of 4"),
    ],
)
def test_parts_that_do_not_fit_are_refused(options, words):
    with pytest.raises(tpc.InputError, match=words):
        tpc.TPC((4,), **{"hidden": [5]} | options)


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda memory: tpc.memorize(memory, FRAMES, rule="exact"), "only for the paper's likelihood"),
        (lambda memory: tpc.recall(memory, FRAMES, relax_steps=2), "leave relax_steps out"),
        (lambda memory: tpc.recall(memory, FRAMES, mask=0.5, complete=True), "leave complete off"),
        (lambda memory: tpc.recall(memory, FRAMES, sample=True), r"give it sample\(output, generator\)"),
        (lambda memory: memory.standardize(0.0, 2.0), "Only the likelihood gaussian"),
    ],
)
def test_what_a_likelihood_cannot_do_is_refused(use, words):
    with pytest.raises(tpc.InputError, match=words):
        use(tpc.TPC((4,), likelihood=Laplace()))
