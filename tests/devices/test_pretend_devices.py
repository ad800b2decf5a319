"""The commands on a pretend CUDA GPU and a pretend Mac."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import tpc_lightning as tpc
from tests.devices.pretend import PretendDevice
from tests.runs import last_checkpoint, metrics, only_run
from tests.sample_data import noise
from tpc_lightning.training.similarity import structural_similarity

KINDS = pytest.mark.parametrize("kind", ["cuda", "mps"])
BAR = ("fit", "--config=moving_bar_two_layer", "--model.memory.hidden=[12]", "--model.memory.inference_steps=2")
PLAIN = ("--model.memory.init=auto", "--model.memory.first_state=random", "--data.rows=[0,2,4]")
RUNS = {
    "two layers": BAR,
    "linear hidden": (*BAR, *PLAIN, "--model.memory.activation=linear", "--model.memory.inference_steps=9"),
    "adam": (*BAR, *PLAIN, "--model.memory.hidden=[]", "--model.rule=adam", "--model.lr=0.01"),
    "folded": ("fit", "--config=quickstart", "--data.length=4", "--model.repeats=5", "--model.mask=0.2"),
}


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize("run", RUNS)
def test_fit_and_resume_give_the_cpus_result(pretended, command, kind, run):
    with pretended(kind) as device:
        command(*RUNS[run], "--trainer.max_epochs=1")
        command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=2")
    path = json.loads((only_run() / "run.json").read_text())["path"]
    assert device.launches.total() > 20
    assert ("triton" in path) == (kind == "cuda" and run != "folded")
    command(*RUNS[run], "--trainer.max_epochs=2", "--trainer.default_root_dir=cpu")
    weights = [tpc.load(last_checkpoint(parent)).dense_weights() for parent in ("runs", "cpu")]
    torch.testing.assert_close(*weights)
    assert metrics()["val/mse_offline"] == pytest.approx(metrics("cpu")["val/mse_offline"], rel=1e-3)


@KINDS
@pytest.mark.parametrize(
    "make",
    [
        lambda: tpc.TPC((9,)),
        lambda: tpc.TPC((9,), [7], "tanh", 2),
        lambda: tpc.Hopfield((9,)),
        lambda: tpc.SparseTPC((9,), 40, 4),
    ],
)
def test_recall_and_trace_give_the_cpus_result(pretended, kind, make):
    memory, sequences = make(), [torch.rand(3, 9), torch.rand(2, 9)]
    tpc.memorize(memory, sequences, 2)

    def results():
        recalls = [tpc.recall(memory, sequences, mode, 0.1, 0.1, complete=True) for mode in ("online", "offline")]
        return [one.frames[0].cpu() for one in recalls], tpc.trace(memory, sequences[0]).surprise.cpu()

    expected = results()
    with pretended(kind):
        memory.to(kind)
        torch.testing.assert_close(results(), expected, atol=1e-4, rtol=1e-4)


@KINDS
@pytest.mark.parametrize("hidden", [[], [5], "sparse"])
def test_one_showing_goes_on_from_the_cpu_and_gives_its_result(pretended, kind, hidden):
    first, second, third = torch.rand(3, 3, 20)
    memory = tpc.SparseTPC((20,), 40, 4) if hidden == "sparse" else tpc.TPC((20,), hidden, seed=0)
    tpc.memorize(memory, first, rule="lateral", ridge=1e-6 if hidden == "sparse" else 0.1)

    def result(device):
        own = tpc.load("memory.ckpt").to(device)
        tpc.memorize(own, second, rule="lateral")
        stream = tpc.Stream(own, "lateral")
        for frame in third:
            stream.step(frame)
        own = tpc.load(tpc.save(own, "later.ckpt")).to(device)
        return tpc.recall(own, [first, second[1:], third], sample=hidden == "sparse").frames[1].cpu()

    tpc.save(memory, "memory.ckpt")
    expected = result("cpu")
    with pretended(kind):
        torch.testing.assert_close(result(kind), expected, atol=1e-4, rtol=1e-4)


@KINDS
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (
            lambda: tpc.TPC((3,), [4], "tanh", 1, recurrence="diagonal", feedback=True),
            {"credit": "traces", "updates": 2},
        ),
        (lambda: tpc.TPC((3,), [4], "tanh", 1, recurrence="leaky", feedback=True), {"credit": "traces"}),
        (lambda: tpc.EchoState((3,), 4), {"rule": "lateral", "ridge": 1.0}),
    ],
)
def test_traces_and_a_reservoir_give_the_cpus_result(pretended, kind, make, options):
    tpc.save(make(), "blank.ckpt")
    sequences = [torch.rand(3, 3), torch.rand(2, 3)]

    def result(device):
        tpc.memorize(memory := tpc.load("blank.ckpt").to(device), sequences, 1, **{"rule": "adam"} | options)
        return tpc.recall(memory, sequences).frames[0].cpu()

    expected = result("cpu")
    with pretended(kind):
        torch.testing.assert_close(result(kind), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize(
    "options",
    [
        ["--data.gaps=false", "--data.path=whole.npy"],
        ["--data.gaps=false", "--data.path=whole.npy", "--model.memory.feedback=false"],
        ["--data.path=table.csv", "--data.controls=[0]"],
        ["--model.memory=Hopfield", "--model.memory.context=2"],
    ],
    ids=["feedback", "warm-up", "controls", "hopfield"],
)
def test_recordings_give_the_cpus_result(pretended, command, kind, options):
    np.save("whole.npy", values := np.random.default_rng(0).normal(size=(14, 3)).astype("f4"))
    values[5, 1:] = values[12, 2] = np.nan
    np.save("gaps.npy", values)
    np.savetxt("table.csv", values, delimiter=",")
    fit = (
        "fit", "--config=series", "--data.path=gaps.npy", "--data.gaps=true", "--data.horizons=[2]",
        "--data.standardize=false", "--model.cue_frames=2", "--model.memory.hidden=[4]", "--trainer.max_epochs=1",
        "--model.memory.inference_steps=1", *options,
    )  # fmt: skip
    with pretended(kind) as device:
        command(*fit)
    assert device.launches.total() > 20 or (kind == "mps" and "--data.path=table.csv" in options)
    command(*fit, "--trainer.default_root_dir=cpu")
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("cpu") | {"seconds": 0}, rel=1e-3)


@pytest.mark.slow
@KINDS
def test_compare_and_the_recall_command(pretended, command, kind):
    hidden = {"hidden": "auto", "init": "orthogonal", "first_state": "cue", "inference_steps": 1}
    memories = {
        "whitened": {"class": "Hopfield", "arguments": {"similarity": "cosine", "whitening": 1, "context": 2}},
        "exact": {"class": "TPC", "memorize": {"rule": "exact"}, "recall": {"complete": True}},
        "hidden": {"class": "TPC", "arguments": hidden, "memorize": {"epochs": 2, "patience": 1}},
    }
    Path("three.yaml").write_text(yaml.safe_dump(memories))
    np.save("clip.npy", noise(3, 11, 11))
    compare = ("compare", "--config=files", "--data.path=clip.npy", "--memories=three.yaml", "--model.snap=null")
    with pretended(kind) as device:
        command(*compare, "--out=there")
        assert device.launches.total() > 100
        command("fit", "--config=files", "--data.path=clip.npy")
        assert "MSE 0.00e+00" in command("recall", last_checkpoint(), "clip.npy", "--out=recalled.gif").out
    command(*compare, "--out=here")
    there, here = (csv.DictReader(Path(out, "compare.csv").read_text().splitlines()) for out in ("there", "here"))
    assert [float(row["mse_noisy"]) for row in there] == pytest.approx([float(row["mse_noisy"]) for row in here], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        ("--config=files", "--data.path=table.csv"),
        ("--config=files", "--data.path=a.npy", "--data.standardize=true"),
        ("--config=moving_bar", "--trainer.precision=64"),
    ],
)
def test_a_mac_takes_the_cpu_for_float64_or_says_why_its_gpu_cannot_serve(pretended, command, options):
    np.savetxt("table.csv", np.random.default_rng(0).random((4, 6)), delimiter=",")
    np.save("a.npy", np.loadtxt("table.csv", "f4", delimiter=","))
    Path("one.yaml").write_text("copy: {class: CopyLast}")
    with pretended("mps") as device:
        command("fit", *options)
        command("validate", "--ckpt_path", last_checkpoint(), "--trainer.precision=32", "--trainer.default_root_dir=b")
        command("compare", *options, "--memories=one.yaml", "--out=compared")
        assert metrics()["val/mse_offline"] < 1e-20
        assert device.launches.total() == 0
        for name in ("fit", "compare"):
            assert (
                "set trainer.accelerator to cpu" in command(name, *options, "--trainer.accelerator=mps", status=2).err
            )


@pytest.mark.parametrize("setting", ["older", "newer"])
def test_tf32_stays_out_of_our_products_and_stays_on_for_the_users(gpu, setting):
    frames, matmul = torch.rand(16, 1, 24, 24), torch.backends.cuda.matmul
    expected = structural_similarity(frames.double() / 9 + 0.8, frames.double() / 8 + 0.8, 1)
    try:
        if setting == "older":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with gpu():
            memory, frames = tpc.TPC((1, 24, 24)).to("cuda"), frames.to("cuda")
            tpc.memorize(memory, frames, rule="exact")
            assert tpc.recall(memory, frames, "online").mse < 1e-11
            assert tpc.trace(memory, frames.expand(8, -1, -1, -1, -1)).surprise.max() < 1e-11
            similarity = structural_similarity(frames / 9 + 0.8, frames / 8 + 0.8, 1).cpu()
            torch.testing.assert_close(similarity.double(), expected, atol=2e-5, rtol=0)
            rows = frames.flatten(1) - 0.5
            assert (rows @ rows.T - rows.double() @ rows.double().T).abs().max() > 2e-4
        assert matmul.fp32_precision == "tf32"
        assert setting == "newer" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_torchs_global_switch_still_works_afterwards():
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        tpc.memorize(tpc.TPC((3,)), torch.rand(2, 3))
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


@KINDS
def test_only_a_cuda_device_is_sent_tensors_without_a_wait(pretended, monkeypatch, kind):
    unwaited, move = [], PretendDevice._move
    monkeypatch.setattr(
        PretendDevice,
        "_move",
        lambda *args, **options: unwaited.append(options.get("non_blocking")) or move(*args, **options),
    )
    with pretended(kind):
        tpc.memorize(tpc.TPC((3,)).to(kind), [torch.rand(4, 3), torch.rand(2, 3)], 1, "adam")
    assert unwaited and any(unwaited) == (kind == "cuda")


def test_triton_is_told_to_fuse_products_and_sums():
    launching = pytest.importorskip("tpc_lightning.kernels.triton.launching")
    seen = {}
    launching.launch({(1,): lambda **settings: seen.update(settings)}, 1)
    assert seen == {"enable_fp_fusion": True}
