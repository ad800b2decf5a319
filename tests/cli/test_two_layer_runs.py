"""`fit --config files_two_layer`."""

import csv
import json

import numpy as np
import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.runs import assert_same_weights, last_checkpoint, metrics, only_run
from tests.sample_data import noise
from tpc_lightning.runs.config_files import read_yaml

FIT = ("fit", "--config=files_two_layer", "--data.path=[a.npy,b.npy]", "--trainer.accelerator=cpu")


@pytest.fixture(autouse=True)
def clips():
    frames = noise(40, 12, 12)
    np.save("a.npy", frames[:22])
    np.save("b.npy", frames[22:])
    return [tpc.read_sequence(name) for name in ("a.npy", "b.npy")]


@pytest.mark.slow
def test_fit_stops_by_itself_with_the_network_of_the_python_call(command, clips):
    command(*FIT)
    assert metrics()["val/mse_offline"] < 1e-7
    assert metrics()["epoch"] < 1000
    assert read_yaml(only_run() / "config.yaml")["model"]["memory"]["init_args"]["hidden"] == [80]
    assert json.loads((only_run() / "run.json").read_text())["path"] == "basis+per-frame+span"
    fitted = tpc.load(last_checkpoint().with_name("best.ckpt"))
    torch.testing.assert_close(tpc.two_layer(clips, seed=fitted.seed).dense_weights(), fitted.dense_weights())
    assert "stopping.patience" in command("fit", "--ckpt_path", last_checkpoint()).err

    cue = np.dstack([np.load("b.npy")[0], np.full((12, 12), 255, np.uint8)])
    cue[:4, :, 1] = 0
    Image.fromarray(cue).save("cue.png")
    command("recall", last_checkpoint(), "cue.png", "--out=recalled.npy", "--steps=17")
    np.testing.assert_allclose(np.load("recalled.npy").reshape(clips[1].shape), clips[1], atol=1e-3)


@pytest.mark.slow
def test_a_resumed_fit_equals_a_whole_one(command):
    command(*FIT, "--trainer.max_epochs=7")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=20")
    command(*FIT, "--trainer.max_epochs=20", "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))


@pytest.mark.slow
def test_the_best_checkpoint_outlasts_worse_ones_and_a_resume(command, clips):
    command(*FIT, "--trainer.max_epochs=50", "--stopping.patience=null")
    worse = ("--model.rule=adam", "--model.lr=1e-3", "--trainer.check_val_every_n_epoch=1", "--trainer.max_epochs=52")
    command("fit", "--ckpt_path", last_checkpoint(), *worse)
    _, first, *later = csv.DictReader((only_run() / "metrics.csv").read_text().splitlines())
    best = tpc.load(last_checkpoint().with_name("best.ckpt"))
    assert (best.epochs, tpc.load(last_checkpoint()).epochs) == (50, 52)
    assert tpc.recall(best, clips).mse == pytest.approx(float(first["val/mse_offline"]), rel=1e-2)
    assert all(float(row["val/mse_offline"]) > float(first["val/mse_offline"]) for row in later)


@pytest.mark.slow
def test_a_run_that_starts_from_another_keeps_its_width(command):
    command(*FIT, "--trainer.max_epochs=1")
    command(*FIT, "--data.path=b.npy", "--model.init_from", last_checkpoint(), "--trainer.default_root_dir=more")
    assert tpc.load(last_checkpoint("more")).hidden == (80,)
    assert metrics("more")["val/mse_offline"] < 1e-7


@pytest.mark.slow
def test_a_run_that_is_resumed_on_other_data_forgets_its_plateau_and_its_best(command):
    command(*FIT, "--data.path=a.npy")
    np.save("c.npy", np.load("b.npy")[:8])
    command("fit", "--ckpt_path", last_checkpoint(), "--data.path=c.npy", "--trainer.max_epochs=100")
    best = tpc.load(last_checkpoint().with_name("best.ckpt"))
    assert tpc.recall(best, tpc.read_sequence("c.npy")).mse < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("default::tpc_lightning.base.errors.Caution")
def test_clips_that_open_alike_are_refused(command):
    assert "too alike" not in command(*FIT, "--trainer.max_epochs=1").err
    np.save("b.npy", np.concatenate([np.load("a.npy")[:1], np.load("b.npy")]))
    assert "too alike" in command(*FIT, "--trainer.max_epochs=1", status=2).err
