"""Networks of parts through configs, checkpoints and resuming."""

import sys

import numpy as np
import pytest
import torch
from torch import nn

import tpc_lightning as tpc
from tests.parts.own_parts import Curved, Laplace
from tests.runs import last_checkpoint, metrics, only_run

FIT = ["fit", "--config=files", "--data.path=roll.npy", "--model.rule=adam", "--model.lr=0.01", "--model.repeats=1"]
FIT += ["--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--model.memory.inference_rate=0.1"]
BUILT_IN = {
    "likelihood": "{class_path: tpc_lightning.parts.Gaussian, init_args: {precision: learned}}", "decoder": "affine",
    "recurrence": "rectified", "prior": "{class_path: Sparse, init_args: {strength: 0.2}}", "first_state": "inferred",
}  # fmt: skip
OWN = {
    "likelihood": "tests.parts.own_parts.Laplace",
    "recurrence": "{class_path: torch.nn.GRUCell, init_args: {input_size: 0, hidden_size: 6}}",
    "decoder": "{class_path: tests.parts.own_parts.Curved, init_args: {units: 6, values: 5}}",
}


def fit(command, parts, *flags):
    np.save("roll.npy", np.random.default_rng(0).random((7, 5), dtype="float32").round())
    return command(*FIT, *(f"--model.memory.{slot}={part}" for slot, part in parts.items()), *flags)


def state(parent):
    return torch.load(last_checkpoint(parent), weights_only=True)["state_dict"]


@pytest.mark.slow
@pytest.mark.parametrize("parts", [BUILT_IN, OWN], ids=["built-in", "own"])
def test_a_resumed_fit_ends_as_an_unbroken_one(command, parts):
    fit(command, parts, "--trainer.max_epochs=4", "--trainer.default_root_dir=whole")
    fit(command, parts, "--trainer.max_epochs=2")
    resume = ["fit", f"--ckpt_path={last_checkpoint()}"]
    if parts is OWN:
        assert "never imports code" in command(*resume, "--trainer.max_epochs=4", status=2).err
        resume.append(f"--config={only_run() / 'config.yaml'}")
    command(*resume, "--trainer.max_epochs=4")
    torch.testing.assert_close(state("runs"), state("whole"), atol=0, rtol=0)
    assert metrics()["val/nll"] == metrics("whole")["val/nll"]


@pytest.mark.slow
def test_built_in_parts_load_from_the_checkpoint_alone(command):
    fit(command, BUILT_IN, "--trainer.max_epochs=2")
    memory = tpc.load(last_checkpoint())
    assert memory.parts.prior.strength == 0.2 and (memory.parts.likelihood.precision != 1).all()
    command("recall", last_checkpoint(), "roll.npy", "--out=drawn.npy", "--sample", "--seed=2", "--snap=none")
    wanted = tpc.recall(memory, np.load("roll.npy"), sample=True, seed=2).frames
    torch.testing.assert_close(torch.from_numpy(np.load("drawn.npy")), wanted)
    command("trace", last_checkpoint(), "roll.npy", "--out=trace.npz")


def test_a_given_precision_is_exact_and_can_be_replaced():
    tpc.save(tpc.TPC((2,), likelihood=tpc.parts.Gaussian(3.0)), "given.ckpt")
    assert tpc.load("given.ckpt").double().parts.likelihood.precision.tolist() == [3]
    assert tpc.load("given.ckpt", likelihood=tpc.parts.Gaussian(5.0)).parts.likelihood.precision.tolist() == [5]


def test_recall_and_trace_take_a_users_parts_by_their_paths(command):
    fit(command, {"likelihood": OWN["likelihood"]}, "--trainer.max_epochs=1")
    for name, out in ("recall", "--out=a.npy"), ("trace", "--out=a.npz"):
        assert "add --likelihood" in command(name, last_checkpoint(), "roll.npy", out, status=2).err
        command(name, last_checkpoint(), "roll.npy", out, f"--likelihood={OWN['likelihood']}")


def test_a_users_part_is_asked_for_by_its_slot():
    def parts():
        return {"recurrence": nn.GRUCell(0, 6), "decoder": Curved(6, 5), "likelihood": Laplace()}

    memory, frames = tpc.TPC((5,), [6], "tanh", 3, first_state="inferred", **parts()), torch.rand(4, 5)
    tpc.memorize(memory, frames, 2, "adam")
    tpc.save(memory, "own.ckpt")
    for slot, part in parts().items():
        with pytest.raises(tpc.InputError, match=rf"{type(part).__name__}, .* tpc.load\(path, {slot}=...\)"):
            tpc.load("own.ckpt", **{other: one for other, one in parts().items() if other != slot})
    with pytest.raises(tpc.InputError, match=r"likelihood Laplace.* likelihood poisson"):
        tpc.load("own.ckpt", **parts() | {"likelihood": "poisson"})
    with pytest.warns(tpc.TPCWarning, match="had {'scale': 1.0}, but yours has {'scale': 2.0}"):
        tpc.load("own.ckpt", **parts() | {"likelihood": Laplace(2.0)})
    loaded = tpc.load("own.ckpt", **parts())
    for one in (memory, loaded):
        tpc.memorize(one, frames, 2, "adam")
    torch.testing.assert_close(loaded.state_dict(), memory.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"),
    [("decoder", "Identity"), ("prior", {"class_path": "this.Prior"}), ("rule", {"recurrent.0": "this.Rule"})],
)
def test_a_checkpoint_never_makes_a_class_by_itself(command, key, value):
    fit(command, {}, "--trainer.max_epochs=1")
    contents = torch.load(last_checkpoint(), weights_only=True)
    model = contents["config"]["model"]
    (model if key == "rule" else model["memory"]["init_args"])[key] = value
    torch.save(contents, "edited.ckpt")
    assert "never imports code" in command("test", "--ckpt_path=edited.ckpt", status=2).err
    assert "this" not in sys.modules


def test_from_weights_takes_the_slots():
    for options in ({"decoder": "affine", "likelihood": "poisson"}, {"recurrence": nn.GRUCell(0, 6)}):
        memory, frames = tpc.TPC((5,), [6, 3], "tanh", **options), torch.rand(4, 5)
        tpc.memorize(memory, frames, 1, "adam")
        twin = tpc.TPC.from_weights(memory.dense_weights(), "tanh", **options)
        assert torch.equal(tpc.recall(twin, frames).frames, tpc.recall(memory, frames).frames)
