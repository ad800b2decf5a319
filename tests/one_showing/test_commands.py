"""The configs `files_one_shot` and `series_lateral`, and lessons in turn in `compare`."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_a_second_fit_adds_clips_and_recall_starts_anywhere_in_the_first(command):
    clips = np.random.default_rng(0).random((3, 6, 40), "f4")
    Path("clips").mkdir()
    for name, clip in zip(("clips/a", "clips/b", "more"), clips, strict=True):
        np.save(name, clip)
    fit = ("fit", "--config=files_one_shot", "--data.standardize=false")
    command(*fit, "--data.path=clips")
    command(*fit, "--data.path=more.npy", "--model.init_from", last_checkpoint(), "--trainer.default_root_dir=later")
    assert metrics("later")["val/mse_offline"] < 1e-12
    assert tpc.recall(tpc.load(last_checkpoint("later")), torch.tensor(clips)).mse < 1e-12
    np.save("cue", clips[1, 3:4])
    command("recall", last_checkpoint("later"), "cue.npy", "--steps=2", "--out=rest.npy")
    np.testing.assert_allclose(np.load("rest.npy"), clips[1, 3:], atol=1e-5)


def test_series_lateral_learns_in_one_pass(command):
    np.save("wave.npy", np.sin(0.3 * np.arange(150)) ** 3)
    command("fit", "--config=series_lateral", "--data.path=wave.npy", "--model.memory.hidden=[40]")
    assert tpc.load(last_checkpoint()).epochs == 1
    assert metrics()["forecast/nmse_1"] < 1e-3


@pytest.mark.slow
@pytest.mark.plots
def test_compare_shows_who_forgets_and_who_starts_from_the_middle(command):
    np.save("a.npy", (clips := np.random.default_rng(0).random((3, 5, 30), "f4"))[0])
    np.save("b.npy", clips[1])
    np.save("c.npy", clips[2])
    Path("three.yaml").write_text("copy: {class: CopyLast}\nlocal: {class: TPC}\nsparse: {class: SparseTPC}")
    data = "--data.path=[a.npy,b.npy,c.npy]", "--data.standardize=false"
    printed = command("compare", "--config=files", *data, "--memories=three.yaml", "--out=o")
    errors = {
        (row["memory"], int(row["lesson"]), int(row["sequence"])): float(row["mse"]) for row in table("o/lessons.csv")
    }
    rows = {row["memory"]: row for row in table("o/compare.csv")}
    assert len(errors) == 3 * 6
    assert errors["copy", 3, 2] == pytest.approx(np.square(clips[1, 1:] - clips[1, 0]).mean())
    assert float(rows["copy"]["mse_middle"]) == pytest.approx(np.square(clips[:, 3:] - clips[:, 2:3]).mean())
    assert errors["local", 1, 1] < 1e-6 < 0.01 < errors["local", 3, 1]
    assert max(float(rows["sparse"][name]) for name in ("mse_in_turn", "mse_middle")) < 1e-12
    assert "in turn" in printed.out
    assert Image.open("o/lessons.png").width > 600
