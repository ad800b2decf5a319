"""W&B's real client, against a stand-in for its server."""

import csv
import signal
import time
from pathlib import Path

import pytest

import tpc_lightning as tpc
from tests.runs import finish, last_checkpoint, metrics, only_run, python, started, wait_for
from tests.sweeps.sweeping import SWEEP, results, write_sweep
from tpc_lightning.callbacks import FinalValidation, WandbRun

FIT = ("fit", "--config=quickstart", "--data.length=3", "--model.repeats=1", "--model.lr=0.1")


@pytest.mark.slow
def test_a_row_is_sent_at_once_and_an_outage_at_the_end_loses_nothing(command, server, monkeypatch):
    def await_row_and_go_down(self, trainer, module):
        [run], deadline = server.runs.values(), time.monotonic() + 45
        while not run.column("val/mse_offline") and time.monotonic() < deadline:  # the client sends every 15 s
            time.sleep(0.05)
        server.down = True

    def finish_wandb(*args, original=WandbRun.on_finish):
        assert metrics()["epoch"] == 5
        original(*args)

    monkeypatch.setattr(FinalValidation, "on_train_end", await_row_and_go_down)
    monkeypatch.setattr(WandbRun, "on_finish", finish_wandb)
    monkeypatch.setenv("WANDB_FINISH_TIMEOUT", "1")
    monkeypatch.setenv("WANDB_HTTP_TIMEOUT", "1")
    printed = command(*FIT, "--trainer.max_epochs=5").err
    [((_, _, name), run)] = server.runs.items()
    assert run.column("val/mse_offline") == [(5, metrics()["val/mse_offline"])]
    assert f"W&B is online: {server.url}/lab/tpc_lightning/runs/{name}\n" in printed
    [local] = only_run().absolute().glob("wandb/run-*")
    assert printed.count(f"wandb sync {local}\n") == 1


@pytest.mark.slow
def test_an_outage_at_the_start_goes_offline(command, server, monkeypatch):
    server.down = True
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
    monkeypatch.setenv("WANDB_HTTP_TIMEOUT", "1")
    printed = command(*FIT, "--trainer.max_epochs=1").err
    [local] = only_run().absolute().glob("wandb/offline-run-*")
    assert "W&B is offline, because" in printed and f"wandb sync {local}\n" in printed


@pytest.mark.slow
def test_a_resume_stays_in_its_project_and_shows_the_retry_after_a_divergence(command, server, monkeypatch):
    place = {"WANDB_PROJECT": "memories", "WANDB_ENTITY": "team"}
    with monkeypatch.context() as variables:
        for name, value in place.items():
            variables.setenv(name, value)
        python("-m", "tpc_lightning", *FIT, "--trainer.max_epochs=5")
    resume = ("fit", "--ckpt_path", last_checkpoint())
    command(*resume, "--trainer.max_epochs=999", "--model.lr=2.3", status=2)
    [(key, run)] = server.runs.items()
    assert run.exit_code == 1 and "lower lr" in run.summary["error"] and run.column("val/mse_offline")[-1][0] > 10
    command(*resume, "--trainer.max_epochs=10")
    assert list(server.runs) == [key] and key[:2] == ("team", "memories")
    kept = csv.DictReader((only_run() / "metrics.csv").read_text().splitlines())
    latest = dict(run.column("val/mse_offline"))
    assert [float(row["val/mse_offline"]) for row in kept] == [latest[5], latest[10]]
    assert (run.exit_code, run.summary["epoch"], run.summary.get("error"), server.artifacts) == (0, 10, None, 2)


@pytest.mark.slow
def test_an_agents_trials_leave_their_errors_and_a_preempted_one_goes_on(server, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    write_sweep({name: {"values": [3]} for name in ("data.length", "trainer.max_epochs")})

    def trial(name, length, epochs):
        given = {"data.length": {"value": length}, "trainer.max_epochs": {"value": epochs}}
        return {"type": "run", "run_id": name, "program": "", "args": given}

    def on_server(name):
        return server.runs["lab", "tpc_lightning", name]

    sweep = (*SWEEP, "--wandb", "--model.repeats=1", "--checkpoint.every_n_epochs=2")
    server.commands = [trial("early", 300, 1), trial("stopped", 3, 10**6)]
    with started(*sweep) as process:
        stopped = wait_for(process, "out/*/checkpoints/last.ckpt").parents[1]
        process.terminate()
        assert "Stopped after epoch" in finish(process, 128 + signal.SIGTERM)
    assert on_server("stopped").preempted and "error" not in on_server("stopped").summary
    [log] = Path("out").glob("*/error.txt")
    for text in (log.read_text(), on_server("early").summary["error"], on_server("early").log, results()[0]["error"]):
        assert "has 256 but 300 are needed" in text
    assert [(row["data.length"], row["status"]) for row in results()] == [("300", "failed"), ("3", "killed")]

    server.commands = [trial("stopped", 3, tpc.load(stopped / "checkpoints" / "last.ckpt").epochs + 10)]
    python(*sweep)
    assert [(row["status"], row["folder"]) for row in results()][1:] == [("finished", stopped.name)]
    epochs = [epoch for epoch, _ in on_server("stopped").column("passes")]
    assert epochs == sorted(set(epochs)) and on_server("stopped").exit_code == 0


def test_sweep_refuses_to_retry_for_wandb(command):
    write_sweep({"data.length": {"values": [3]}})
    assert "leave out --retry-failed" in command(*SWEEP[2:], "--wandb", "--retry-failed", status=2).err
