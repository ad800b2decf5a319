"""`fit --config files`, and `recall` from its checkpoints."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics, python
from tests.sample_data import noise, write_video

FILES = ("fit", "--config", "files", "--data.path")


def save_with_holes(frame, path):
    pixels = (frame * 255).round().byte().permute(1, 2, 0).numpy()
    alpha = np.where(np.random.default_rng(0).random(pixels.shape[:2]) < 1 / 3, 0, 255).astype(np.uint8)
    Image.fromarray(np.dstack([pixels, alpha])).save(path)


def assert_replays_from_a_first_frame_with_holes(command, clip):
    save_with_holes(clip[0], "cue.png")
    command("recall", last_checkpoint(), "cue.png", "--out", "recalled.npy")
    assert np.array_equal(np.load("recalled.npy"), clip)
    command("recall", last_checkpoint(), "cue.png", "--out", "recalled.npy", "--complete", "false")
    assert not np.array_equal(np.load("recalled.npy")[1:], clip[1:])


@pytest.mark.slow
def test_a_video_is_memorized_and_replayed_with_its_own_preprocessing(command):
    video = write_video(Path("my clip [1].mp4"), noise(14, 96, 160, 3))
    assert "shrunk" in command(*FILES, video, "--data.start=1", "--data.stride=2").err
    clip = tpc.read_sequence(video, resolution=(77, 128), start=1, stride=2)
    assert metrics()["val/mse_offline"] == 0
    assert "6 frames, MSE 0.00e+00" in command("recall", last_checkpoint(), video, "--out", "recalled.mp4").out
    assert_replays_from_a_first_frame_with_holes(command, clip)


@pytest.mark.parametrize("name", ["-dash.npy", "[take 1].npy", "é: a #2.npy"])
def test_odd_names_stay_names(command, name):
    np.save(name, noise(3, 3, 4))
    command(*FILES, name)
    command("validate", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=again")
    assert "MSE 0.00e+00" in command("recall", last_checkpoint(), name, "--out", "out.npy").out


@pytest.mark.slow
def test_a_whole_real_clip(command, shared):
    video = shared / "data/UCF-101/CliffDiving/v_CliffDiving_g17_c05.avi"
    command(*FILES, video, "--data.resolution=48")
    assert metrics()["val/mse_offline"] < 1e-5
    assert_replays_from_a_first_frame_with_holes(command, tpc.read_sequence(video, resolution=48))


def test_a_folder_of_unequal_clips_scores_no_padding(command):
    Path("clips").mkdir()
    clips = [np.random.default_rng(length).normal(size=(length, 30)) for length in (3, 7)]
    for at, clip in enumerate(clips):
        np.save(f"clips/{at}.npy", clip)
    command(*FILES, "clips")
    assert metrics()["val/mse_offline"] < 1e-10
    assert metrics()["val/mse_copy"] == pytest.approx(
        np.mean(np.concatenate([np.diff(clip, axis=0) for clip in clips]) ** 2)
    )


def test_a_table_comes_back_in_its_own_units_and_its_names_stay_text(command):
    values = np.random.default_rng(0).normal(size=(4, 5)) * [1, 1e3, 1e-3, 1, 0] + [0, 5e4, 0, -3, 0.1]
    header = "time,=1+1,$ $,température,d,constant"
    np.savetxt(
        "table.csv",
        np.column_stack([np.arange(4), values]),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )
    assert "time" in command(*FILES, "table.csv").err
    Path("cue.csv").write_text("\n".join(Path("table.csv").read_text().splitlines()[:2]))
    command("recall", last_checkpoint(), "cue.csv", "--out", "recalled.csv")
    names, *rows = csv.reader(Path("recalled.csv").read_text().splitlines())
    assert names == ["'=1+1", "$ $", "température", "d", "constant"]
    np.testing.assert_allclose(np.array(rows, float), values, rtol=1e-3)


@pytest.mark.slow
def test_what_a_single_layer_cannot_hold_is_said_and_the_way_out_works(command):
    np.savetxt("series.txt", np.random.default_rng(0).normal(size=(40, 2)))
    note = command(*FILES, "series.txt", "--model.memory=TPC").err
    assert "39 transitions" in note
    way_out = note.partition("context (")[2].partition(")")[0].split()
    command(*FILES, "series.txt", *way_out, "--trainer.default_root_dir=out")
    assert metrics("out")["val/mse_offline"] < 1e-10 < metrics()["val/mse_offline"]


def test_frames_that_depend_on_each_other_are_reported(command):
    np.save("flat.npy", np.random.default_rng(0).normal(size=(9, 2)) @ np.eye(2, 30))
    assert "linearly dependent" in command(*FILES, "flat.npy", "--model.memory=TPC").err


@pytest.mark.slow
def test_recall_reads_the_papers_weights_and_starts_without_lightning():
    torch.save({"Wr.weight": torch.eye(4).roll(1, 0)}, "paper.pt")
    Image.fromarray(np.array([[255, 0], [0, 0]], np.uint8)).save("cue.png")
    args = ["recall", "paper.pt", "cue.png", "--activation=linear", "--steps=3", "--out=out.npy"]
    python(
        "-c",
        f"import sys; from tpc_lightning.cli.main import main; assert main({args}) == 0; "
        "assert 'lightning' not in sys.modules",
    )
    assert np.array_equal(np.load("out.npy"), np.eye(4).reshape(4, 1, 2, 2))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["cue.npy", "--out=out.gif"], "add --steps"),
        (["cue.npy", "--out=cue.npy"], "would overwrite"),
        (["other.npy", "--out=out.gif"], "frames of (5,) but the memory's are (4,)"),
        (["gone.png", "--out=out.gif"], "gone.png"),
        (["cue.npy"], "--out"),
    ],
)
def test_recall_refusals(command, args, message):
    tpc.save(tpc.TPC((4,)), "memory.ckpt")
    np.save("cue.npy", np.ones(4))
    np.save("other.npy", np.ones((3, 5)))
    assert message in command("recall", "memory.ckpt", *args, status=2).err


@pytest.mark.slow
def test_large_values_keep_their_small_changes_and_columns_their_names(command):
    values = 5712345 + np.random.default_rng(0).random((3, 3))
    np.savetxt("gps.csv", values, delimiter=",", header="a,b,c", comments="")
    np.savetxt("reversed.csv", values[:, ::-1], delimiter=",", header="c,b,a", comments="")
    command(*FILES, "gps.csv")
    assert metrics()["val/mse_offline"] < 1e-12
    again = (
        "validate",
        "--ckpt_path",
        last_checkpoint(),
        "--data.path=reversed.csv",
        "--trainer.default_root_dir=again",
    )
    assert """--data.columns '["a", "b", "c"]'""" in command(*again, status=2).err
    assert "MSE 0.00e+00" in command(*again, '--data.columns=["a", "b", "c"]').out


@pytest.mark.slow
def test_snapping_follows_the_run_and_ends_once_it_would_spoil_stored_frames(command):
    np.save("floats.npy", np.random.default_rng(0).normal(size=(4, 30)))
    np.save("bytes.npy", noise(4, 30))
    command(*FILES, "floats.npy")
    command(*FILES, "bytes.npy", "--model.init_from", last_checkpoint(), "--trainer.default_root_dir=both")
    command("recall", last_checkpoint("both"), "floats.npy", "--out=out.npy")
    np.testing.assert_allclose(np.load("out.npy"), np.load("floats.npy"), atol=1e-5)
    command(*FILES, "floats.npy", "--model.snap=sign", "--trainer.default_root_dir=sign")
    command("recall", last_checkpoint("sign"), "floats.npy", "--out=out.npy")
    assert np.array_equal(np.load("out.npy")[1], np.sign(np.load("floats.npy")[1]))
