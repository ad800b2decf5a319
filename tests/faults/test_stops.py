"""Wherever a fit is stopped, its resume leaves the folder of an unbroken one."""

import csv
import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.runs import finish, history, last_checkpoint, metrics, only_run, started, wait_for
from tpc_lightning.results import checkpoints

FIT = ("fit", "--config=quickstart", "--data.length=4", "--model.repeats=1", "--trainer.check_val_every_n_epoch=1")
HELD_OUT = ("--data.validation_sequences=2", "--monitor=heldout/mse_online", "--test_after_fit=true")
HIDDEN = ("--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--data.sequences=2", "--data.batch_size=1")
PLATEAU = ("--lr_scheduler=ReduceLROnPlateau", "--lr_scheduler.patience=0", "--lr_scheduler.threshold=0.5")
SERIES = ("fit", "--config=series", "--data.path=a.npy", "--model.memory.hidden=[4]", "--model.lr=0.2")
CASES = {
    "the best epoch": (*FIT, *HELD_OUT, *PLATEAU, "--trainer.max_epochs=9", "--stopping.patience=1"),
    "within epochs": (*FIT, *HIDDEN, "--data.shuffle=true", "--trainer.val_check_interval=1", "--trainer.max_steps=3"),
    "partial validations": (*SERIES, "--data.validation=0.2", "--monitor=heldout/nmse_1", "--trainer.max_epochs=2"),
    "grouped epochs": (*FIT, "--model.rule=adam", "--trainer.max_epochs=300", "--trainer.check_val_every_n_epoch=200"),
    "one showing": (*FIT, "--model.rule=exact"),
}


def contents(folder):
    """All that a run's folder holds, but for clocks and W&B's own files."""
    found = {}
    for path in (one for one in sorted(folder.rglob("[!.]*")) if one.is_file() and "wandb" not in one.parts):
        if path.suffix == ".ckpt":
            stored = checkpoints.read(path)
            weights = {name: tensor.tolist() for name, tensor in stored["state_dict"].items()}
            value = weights, stored["tpc"]["best"], stored["tpc"]["epochs_done"]
        elif path.name == "metrics.csv":
            value = [row | {"seconds": 0} for row in csv.DictReader(path.read_text().splitlines())]
        else:
            value = json.loads(path.read_text()) | {"seconds": 0} if path.suffix == ".json" else path.read_bytes()
        found[path.relative_to(folder).as_posix()] = value
    return found


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case != "one showing")) for case in CASES]
)
def test_a_kill_after_any_write_is_resumed_to_the_unbroken_folder(command, monkeypatch, case):
    """Files are replaced whole, so a kill at any hook, or between two, leaves one of these states."""
    np.save("a.npy", np.random.default_rng(0).random((120, 2)))
    monkeypatch.setattr("tpc_lightning.callbacks.checkpointing._LONG_SECONDS", -1)
    states, replace = {}, Path.replace

    def replace_and_copy(partial, target):
        moved, folder = replace(partial, target), only_run()
        deciding = [*sorted(folder.glob("checkpoints/[!.]*")), *sorted(folder.glob("metrics.*"))]
        if last_checkpoint().is_file() and (key := tuple(one.stat().st_mtime_ns for one in deciding)) not in states:
            states[key] = shutil.copytree(folder, Path(f"killed-{len(states)}", "run"), ignore=lambda *_: ["wandb"])
        return moved

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", replace_and_copy)
        command(*CASES[case])
    unbroken = contents(only_run())
    assert len(states) >= 4 and {"run.json", "energy.csv"} <= unbroken.keys() and "train/energy" in metrics()
    for killed in states.values():
        command("fit", "--ckpt_path", killed / "checkpoints" / "last.ckpt")
        resumed = contents(killed)
        assert [name for name in unbroken | resumed if resumed.get(name) != unbroken.get(name)] == [], killed


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_a_lost_best_checkpoint_is_noticed_as_the_resume_starts(command, fault):
    command(*FIT, "--monitor=val/mse_copy", "--trainer.max_epochs=2")
    best, before = last_checkpoint().with_name("best.ckpt"), last_checkpoint().read_bytes()
    best.unlink() if fault == "missing" else best.write_bytes(best.read_bytes()[:999])
    resume = ("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=4")
    assert f"is {fault}, but held the weights of epoch 1" in command(*resume, status=2).err
    assert last_checkpoint().read_bytes() == before and metrics()["epoch"] == 2
    command(*resume, "--checkpoint.restart_best=true")
    command(*resume, "--trainer.max_epochs=5")
    assert metrics()["best/epoch"] == checkpoints.read(best)["tpc"]["epochs_done"] == 3


@pytest.mark.slow
def test_a_lost_best_checkpoint_comes_back_if_the_last_one_has_its_weights(command):
    command(*FIT, "--model.lr=0.1", "--monitor=val/mse_online", "--trainer.max_epochs=2")
    (best := last_checkpoint().with_name("best.ckpt")).unlink()
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=3", "--model.lr=1.9")
    assert metrics()["best/epoch"] == checkpoints.read(best)["tpc"]["epochs_done"]


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "devices"), [("validation", 1), ("test", 1), ("validation", 2)])
def test_sigterm_ends_long_scoring_and_the_resume_finishes_it(command, stage, devices, monkeypatch):
    Path("mine.py").write_text(
        "import lightning, pathlib, time\nclass Endless(lightning.Callback):\n"
        f"    def on_{stage}_batch_start(self, *args, **options):\n"
        "        pathlib.Path('scoring').touch()\n"
        "        while pathlib.Path('endless').exists(): time.sleep(0.05)"
    )
    Path("endless").touch()
    fit = (*FIT, "--trainer.max_epochs=1", "--test_after_fit=true", "--trainer.callbacks=mine.Endless")
    with started("-m", "tpc_lightning", *fit, f"--trainer.devices={devices}") as process:
        wait_for(process, "scoring")
        process.terminate()
        assert "Stopped after epoch 1" in finish(process, 128 + signal.SIGTERM)
    Path("endless").unlink()
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.callbacks=mine.Endless")
    assert {"test/mse_online", "val/mse_online", "train/energy"} <= metrics().keys()


@pytest.mark.slow
@pytest.mark.parametrize("with_config", [False, True])
def test_a_cosine_follows_the_epochs_of_a_resume(command, with_config):
    Path("a.yaml").write_text(
        "lr_scheduler: {class_path: CosineAnnealingLR, init_args: {T_max: '${trainer.max_epochs}'}}"
    )
    command(*FIT, "--config=a.yaml", "--trainer.max_epochs=2", "--trainer.callbacks=LearningRateMonitor")
    again = ["--config", only_run() / "config.yaml"] * with_config
    command("fit", "--ckpt_path", last_checkpoint(), *again, "--trainer.max_epochs=6")
    expected = (1 + np.cos(np.pi * np.arange(2, 6) / 6)) / 2
    assert [row["lr-StepCounter"] for row in history()[2:]] == pytest.approx(expected)
