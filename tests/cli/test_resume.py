"""Runs that are stopped or killed, and go on."""

import csv
import os
import signal
from pathlib import Path

import psutil
import pytest

import tpc_lightning as tpc
from tests.runs import (
    assert_same_weights,
    finish,
    last_checkpoint,
    metrics,
    only_run,
    python,
    started,
    wait_for,
    wandb_records,
)
from tpc_lightning.results import checkpoints

RUN = (
    "fit", "--config=quickstart", "--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--model.rule=adam",
    "--model.lr=1e-3", "--data.sequences=3", "--data.length=3", "--data.batch_size=2", "--data.shuffle=true",
    "--trainer.precision=64", "--trainer.accelerator=cpu", "--trainer.check_val_every_n_epoch=1000",
)  # fmt: skip
ENDLESS = (*RUN, "--trainer.max_epochs=1000000", "--checkpoint.every_n_epochs=2")


def assert_resumes_exactly(command, *overrides, model=()):
    epochs = f"--trainer.max_epochs={checkpoints.read(last_checkpoint())['tpc']['epochs_done'] + 3}"
    command("fit", "--ckpt_path", last_checkpoint(), epochs, *overrides)
    command(*RUN, *model, epochs, "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("whole") | {"seconds": 0}, rel=1e-9)


def test_a_resumed_run_keeps_its_folder_its_curves_and_its_wandb_id(command):
    command(*RUN, "--trainer.max_epochs=4", "--trainer.check_val_every_n_epoch=2")
    before = metrics()
    assert "finished run" in command("fit", "--ckpt_path", last_checkpoint()).err
    command("fit", "--ckpt_path", last_checkpoint(), "--seed_everything=5", "--trainer.default_root_dir=other")
    assert metrics() == before
    assert metrics("other")["val/mse_copy"] != before["val/mse_copy"]
    assert_resumes_exactly(command)
    rows = csv.DictReader((only_run() / "metrics.csv").read_text().splitlines())
    assert [row["epoch"] for row in rows] == ["2", "4", "6", "7"]
    assert "max_epochs: 7" in (only_run() / "config.yaml").read_text()
    assert len({record["run"]["run_id"] for record in wandb_records(only_run()) if record["type"] == "run"}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("steps", [3, 4])
def test_a_run_that_max_steps_ended_goes_on_from_that_step(command, steps):
    command(*RUN, f"--trainer.max_steps={steps}")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_steps=9")
    command(*RUN, "--trainer.max_steps=9", "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "devices", "model"), [(signal.SIGINT, 1, []), (signal.SIGTERM, 2, ["--model.memory.hidden=[]"])]
)
def test_a_signal_saves_and_exits_non_zero(command, number, devices, model):
    with started("-m", "tpc_lightning", *ENDLESS, *model, f"--trainer.devices={devices}") as process:
        wait_for(process, "runs/*/checkpoints/last.ckpt")
        process.send_signal(number)
        output = finish(process, 128 + number)
    assert f"Stopped after epoch {checkpoints.read(last_checkpoint())['tpc']['epochs_done']}." in output
    assert "Traceback" not in output
    assert not (only_run() / "metrics.json").exists()
    assert_resumes_exactly(command, "--trainer.devices=1", model=model)


@pytest.mark.slow
def test_sigkill_to_one_rank_ends_the_other(command):
    with started("-m", "tpc_lightning", *ENDLESS, "--trainer.devices=2") as process:
        wait_for(process, "runs/*/checkpoints/last.ckpt")
        [rank] = [child for child in psutil.Process(process.pid).children() if "fit" in child.cmdline()]
        os.kill(rank.pid, signal.SIGKILL)
        finish(process, None)
    assert_resumes_exactly(command, "--trainer.devices=1")


@pytest.mark.slow
def test_sigkill_in_the_middle_of_a_save(command):
    Path("dying.py").write_text(
        "import os, torch\n"
        "from tpc_lightning.cli.main import main\n"
        "save = torch.save\n"
        "def save_half(contents, file):\n"
        "    save(contents, file)\n"
        "    if contents['tpc']['epochs_done'] == 4:\n"
        "        file.truncate(file.tell() // 2)\n"
        "        os.kill(os.getpid(), 9)\n"
        "torch.save = save_half\n"
        "main()\n"
    )
    python("dying.py", *ENDLESS, status=-signal.SIGKILL)
    assert tpc.load(last_checkpoint()).epochs == 2
    assert_resumes_exactly(command)
    assert list(last_checkpoint().parent.iterdir()) == [last_checkpoint()]


@pytest.mark.slow
def test_own_classes_resume_only_when_the_user_names_them(command, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "distributed")
    own = ("--model.rule=own_parts.Momentum", "--model.memory.activation=own_parts.Softsign")
    command(*RUN, *own, "--trainer.max_epochs=2")
    assert "needs the class own_parts.Softsign" in command("fit", "--ckpt_path", last_checkpoint(), status=2).err
    assert (
        "needs the class own_parts.Momentum" in command("fit", "--ckpt_path", last_checkpoint(), own[1], status=2).err
    )
    command("fit", "--ckpt_path", last_checkpoint(), *own, "--trainer.max_epochs=4")
    command(*RUN, *own, "--trainer.max_epochs=4", "--trainer.default_root_dir=whole")
    with pytest.raises(tpc.InputError, match=r"needs the class own_parts\.Softsign"):
        tpc.load(last_checkpoint())
    from own_parts import Softsign

    resumed, whole = (
        tpc.load(last_checkpoint(parent), activation=Softsign).dense_weights() for parent in ("runs", "whole")
    )
    assert all(one.equal(other) for one, other in zip(resumed, whole, strict=True))


@pytest.mark.slow
def test_a_resumed_fit_that_diverges_leaves_the_earlier_run(command):
    command("fit", "--config=quickstart", "--trainer.max_epochs=2")
    before = {path: path.read_bytes() for path in [last_checkpoint(), *only_run().glob("*.*")]}
    worse = ("--trainer.max_epochs=999", "--model.lr=2.3", "--model.repeats=1", "--checkpoint.every_n_epochs=1")
    assert (
        "as it was"
        in command(
            "fit", "--ckpt_path", last_checkpoint(), *worse, "--trainer.check_val_every_n_epoch=50", status=2
        ).err
    )
    assert {path: path.read_bytes() for path in [last_checkpoint(), *only_run().glob("*.*")]} == before
    assert last_checkpoint().with_name("diverged.ckpt").is_file()
