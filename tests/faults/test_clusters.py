"""Schedulers' signals and variables, with a script in the place of `scontrol`."""

import os
import signal
import threading
import time
from pathlib import Path

import pytest

from tests.runs import assert_same_weights, finish, last_checkpoint, metrics, only_run, python, started, wait_for
from tpc_lightning.base.signals import stop_signals
from tpc_lightning.cli.configs import CommandLineConfig
from tpc_lightning.datamodules import sources
from tpc_lightning.results import checkpoints

FIT = (
    "fit", "--config=quickstart", "--data.length=3", "--model.repeats=1", "--model.lr=1e-3", "--trainer.precision=64",
    "--trainer.check_val_every_n_epoch=100000",
)  # fmt: skip
SAVING = (*FIT, "--checkpoint.every_n_epochs=2")


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    Path("scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/asked"\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    numbers = {"JOB_ID": 41, "NTASKS": 1, "NNODES": 1, "STEP_ID": 0, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in numbers.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return lambda **changes: [monkeypatch.setenv(f"SLURM_{name}", str(value)) for name, value in changes.items()]


@pytest.mark.slow
def test_a_requeued_job_resumes_its_own_run_and_no_other_fit_sees_it(command, slurm):
    fit = (*SAVING, "--trainer.max_epochs=200")
    with started("-m", "tpc_lightning", *fit) as process:
        own = wait_for(process, "runs/*/checkpoints/last.ckpt")
        process.send_signal(signal.SIGUSR1)
        assert "in SLURM's queue again" in finish(process, 128 + signal.SIGUSR1)
    assert (Path("asked").read_text(), list(Path("runs").iterdir())) == ("requeue 41\n", [own.parents[1]])
    stopped = own.read_bytes()

    Path("runs/hpc_ckpt_1.ckpt").write_bytes(stopped)  # as Lightning leaves it
    slurm(RESTART_COUNT=1)
    assert "starts anew" in command(*FIT, "--trainer.max_epochs=1").err  # another fit of the same script
    slurm(JOB_ID=42)
    whole = Path(command(*fit).out.rpartition("picture")[2].split()[0]).parents[1]
    assert own.read_bytes() == stopped
    assert sorted(checkpoints.read(path)["global_step"] for path in Path().glob("runs/*/*/last.ckpt"))[::2] == [1, 200]

    slurm(JOB_ID=41)
    assert str(own.parents[1]) in command(*fit, "--wandb.name=second-start").out
    assert_same_weights(own, whole / "checkpoints" / "last.ckpt")


@pytest.mark.slow
def test_devices_and_nodes_come_from_this_launch(command, request):
    command(*FIT, "--trainer.max_epochs=1")
    contents = checkpoints.read(last_checkpoint())
    contents["config"]["trainer"] |= {"num_nodes": 2, "devices": 4, "accelerator": "gpu"}
    checkpoints.write(contents, last_checkpoint())
    stored = ["--ckpt_path", str(last_checkpoint())]

    def shape(*args):
        trainer = CommandLineConfig("fit", [*stored, *args]).record()["trainer"]
        return trainer["num_nodes"], int(trainer["devices"])

    assert (shape(), shape("--trainer.devices=2")) == ((1, 1), (1, 2))
    command("validate", *stored, "--trainer.default_root_dir=checked")
    command("fit", *stored, "--trainer.max_epochs=2")
    assert (metrics("checked")["epoch"], metrics()["epoch"]) == (1, 2)
    request.getfixturevalue("slurm")(NTASKS=6, NNODES=3)
    assert shape() == (3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGUSR1])
def test_other_signals_save_as_sigterm_does(number):
    with started("-m", "tpc_lightning", *SAVING, "--trainer.max_epochs=1000000") as process:
        wait_for(process, "runs/*/checkpoints/last.ckpt")
        process.send_signal(number)
        output = finish(process, 128 + number)
    assert f"Stopped after epoch {checkpoints.read(last_checkpoint())['tpc']['epochs_done']}." in output
    assert not (only_run() / "metrics.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("hook", "finished"), [("setup", False), ("on_train_end", True), ("teardown", True)])
def test_a_signal_before_the_first_epoch_or_after_the_last_loses_nothing(slurm, hook, finished):
    Path("mine.py").write_text(
        "import signal, lightning\nclass Signal(lightning.Callback):\n"
        f"    def {hook}(self, *args, **options): signal.raise_signal(signal.SIGUSR1)"
    )
    fit = (*FIT, "--trainer.max_epochs=3", "--trainer.callbacks=mine.Signal")
    python("-m", "tpc_lightning", *fit, status=0 if finished else 128 + signal.SIGUSR1)
    assert (Path("asked").read_text(), last_checkpoint().is_file()) == ("requeue 41\n", True)
    assert (only_run() / "metrics.json").is_file() == finished


def test_nohup_is_respected():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert signal.SIGHUP not in stop_signals() and signal.SIGUSR1 in stop_signals()
    finally:
        signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("may_download", [True, False])
def test_a_half_downloaded_file_is_waited_for(may_download):
    half_written = threading.Event()

    def fetch(root):
        with Path(root, "file").open("w") as file:
            print("first half", file=file, flush=True)
            half_written.set()
            time.sleep(0.3)
            print("second half", file=file)

    download = threading.Thread(target=sources.require, args=("set", "data", ["file"], fetch, ""))
    download.start()
    assert half_written.wait(10)
    [path] = sources.require("set", "data", ["file"], pytest.fail if may_download else None, "")
    assert path.read_text() == "first half\nsecond half\n"
    download.join()


@pytest.mark.parametrize("under_srun", [False, True])
def test_a_job_that_asks_for_several_tasks_runs_a_fit(command, slurm, monkeypatch, under_srun):
    slurm(NTASKS=4, NTASKS_PER_NODE=4)
    for name in "NTASKS_PER_NODE", *["STEP_ID"] * (not under_srun):  # so that the test's end puts both back
        monkeypatch.delenv(f"SLURM_{name}")
    command(*FIT, "--trainer.max_epochs=1")
    assert metrics()["epoch"] == 1
