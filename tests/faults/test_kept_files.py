"""No command costs a user's files, or a fit's learning."""

from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.runs import assert_same_weights, last_checkpoint, metrics, only_run, wandb_records
from tests.sweeps.sweeping import write_sweep
from tpc_lightning.training.scoring import Scorer

FIT = ("fit", "--config=quickstart", "--data.length=3")
COMPARE = ("compare", "--config=quickstart", "--data.length=3", "--memories=one.yaml", "--out=out")


def assert_kept(command, name, *args):
    (file := Path("out", name)).parent.mkdir(exist_ok=True, parents=True)
    file.write_text("mine: true")
    assert Path(name).name in command(*args, status=2).err
    assert file.read_text() == "mine: true"
    file.unlink()


@pytest.mark.slow
def test_a_report_replaces_only_a_report(command):
    command(*FIT)
    for name in "table.tex", "curves.png", "index.html":
        assert_kept(command, name, "report", "runs", "--out=out")
    Path("out/notes.txt").write_text("mine")
    for _ in range(2):
        command("report", "runs", "--out=out")
    assert Path("out/notes.txt").read_text() == "mine" and not Path("out/recall-1.png").exists()
    assert_kept(command, "recall-1.png", "report", "runs", "--out=out")


def test_a_comparison_replaces_only_a_comparison(command):
    Path("one.yaml").write_text("copy: {class: CopyLast}")
    for name in "settings.yaml", "compare.csv":
        assert_kept(command, name, *COMPARE)
    Path("out/settings.yaml").write_text(
        "seed_everything: 1\ndata: {}\nnoise: 0.3\nmask: 0.3\nsnap: null\nmemories: {}\n"
    )
    Path("out/compare.csv").write_text("memory\n")
    for _ in range(2):
        command(*COMPARE)
    assert "copy" in Path("out/compare.csv").read_text()


def test_a_sweep_and_the_papers_figures_replace_only_their_own(command):
    assert_kept(command, "results.csv", "sweep", write_sweep({"data.length": {"values": [3]}}), "--out=out")
    for name in "index.html", "fig3a/data.csv":
        assert_kept(command, name, "reproduce", "fig3a", "--quick", "--out=out")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["clips", "clips/a.npy"])
def test_recall_never_replaces_what_a_run_or_the_one_before_it_has_learned(command, path):
    Path("clips").mkdir()
    for name in "clips/a", "cue", "more":
        np.save(name, np.random.default_rng(len(name)).random((3, 9)))
    before = Path("clips/a.npy").read_bytes()
    command("fit", "--config=files", "--data.path", path)
    command(
        "fit",
        "--config=files",
        "--data.path=more.npy",
        "--model.init_from",
        last_checkpoint(),
        "--trainer.default_root_dir=b",
    )
    for parent in "runs", "b":
        assert (
            "would overwrite"
            in command("recall", last_checkpoint(parent), "cue.npy", "--out=clips/a.npy", status=2).err
        )
    assert Path("clips/a.npy").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("every", [2, 4, 1000])
def test_a_fit_that_dies_while_it_scores_has_saved_and_ends_as_an_unbroken_one(command, monkeypatch, every):
    np.save("a.npy", np.random.default_rng(0).random((60, 2)))
    fit = ("fit", "--config=series", "--data.path=a.npy", "--model.memory.hidden=[8]", "--trainer.max_epochs=4")
    fit += (f"--trainer.check_val_every_n_epoch={every}", "--model.memory.first_state=random")
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(Scorer, "score", lambda *args: 1 / 0)
        command(*fit)
    assert tpc.load(last_checkpoint()).epochs == min(every, 4)
    command("fit", "--ckpt_path", last_checkpoint())
    command(*fit, "--trainer.default_root_dir=whole")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))
    assert metrics()["forecast/nmse_1"] == metrics("whole")["forecast/nmse_1"]


@pytest.mark.slow
def test_the_second_stretch_of_an_offline_run_asks_to_be_resumed(command):
    command(*FIT, "--trainer.max_epochs=1")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=2")
    first, second = (record["run"] for record in wandb_records(only_run()) if record["type"] == "run")
    assert first["run_id"] == second["run_id"] and (first.get("resume"), second.get("resume")) == (None, True)


def test_a_forecast_that_cannot_fit_is_refused():
    stream = tpc.Stream(tpc.TPC((3,)))
    stream.step(torch.ones(3))
    with pytest.raises(tpc.InputError, match="GB are free; lower steps"):
        stream.forecast(10**11)


def test_a_long_recall_shows_its_progress_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr("tpc_lightning.base.console._SECONDS_BETWEEN_LINES", -1)
    tpc.recall(tpc.TPC((3,)), torch.ones(1, 3), steps=5)
    assert "recalling: 4 of 5" in capsys.readouterr().err
