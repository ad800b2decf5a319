"""Clips that are drawn or cut as they are needed, and the commands that predict them."""

import csv
import shlex
import shutil
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from PIL import Image

import tpc_lightning as tpc
from tests.deep.test_text import assert_same_parameters
from tests.runs import last_checkpoint, metrics, only_run, python, started, wait_for, wandb_rows
from tests.sample_data import noise, write_video
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.datamodules import MovingDigitsDataModule, VideosDataModule, moving_digits, videos
from tpc_lightning.datamodules.clips import ClipBatches
from tpc_lightning.reading.windows import Video

SMALL = (
    "--model.memory.width=8", "--model.memory.depth=1", "--model.cue_frames=3", "--data.length=5", "--data.clips=6",
    "--data.batch_size=3", "--data.validation_clips=4", "--data.test_clips=4", "--trainer.accelerator=cpu",
    "--trainer.max_epochs=2",
)  # fmt: skip
FILES = ("fit", "--config=files_predict", "--data.path=clips", "--data.resolution=[12,18]", *SMALL)
DIGITS = ("fit", "--config=moving_mnist_predict", "--model.memory.patch=16", *SMALL)


def drifting(path, length, speed, codec="mpeg4"):
    """Stripes that move to the right, in a colour of their own."""
    across = np.arange(48)[None, None, :, None] - speed * np.arange(length)[:, None, None, None]
    stripes = 128 + 100 * np.sin(across / 5 + speed * np.arange(3)) + np.zeros((1, 32, 1, 1))
    return write_video(Path(path), stripes.astype(np.uint8), codec)


@pytest.fixture
def clips():
    return [drifting(f"clips/{name}/{name}.mp4", 12 + speed, speed) for speed, name in enumerate("abcde", 1)]


def test_a_digit_moves_at_the_published_speed_and_stays_whole(monkeypatch):
    monkeypatch.setattr(moving_digits, "_DIGITS", 1)
    clip = moving_digits.bouncing(np.full((1, 1, 28, 28), 255, np.uint8), 2000, torch.Generator().manual_seed(3))
    corners = torch.stack([frame[0].nonzero()[0] for frame in clip]).double()
    assert (clip.sum((1, 2, 3)) == 28 * 28).all() and (corners.min(), corners.max()) == (0, 36)
    assert corners.diff(dim=0).norm(dim=1).mean() == pytest.approx(3.6, abs=0.2)


def test_learned_validated_and_tested_digits_are_apart(root, monkeypatch):
    monkeypatch.setattr(moving_digits, "bouncing", lambda digits, *_: {one.tobytes() for one in digits})
    data = MovingDigitsDataModule(None)
    with pytest.warns(tpc.TPCWarning, match="draws clips of MNIST's test digits"):
        learned, validated, tested = data.draw(None), data.held_out(False, 1)[0](), data.held_out(True, 1)[0]()
    assert all([learned, validated, tested]) and not (learned & validated or (learned | validated) & tested)
    data, official = MovingDigitsDataModule(str(root)), np.load(root / "MovingMNIST/mnist_test_seq.npy")
    data.keep_apart_from({"learned": {"MovingMNIST clips": [[0, 2]]}}, False)
    assert np.array_equal(255 * torch.stack([make() for make in data.held_out(True, 99)], 1)[:, :, 0], official[:, 2:])


def test_each_rank_makes_only_its_share():
    made = []
    makers = [lambda at=at: made.append(at) or torch.tensor(at) for at in range(9)]
    batches = list(ClipBatches(lambda: makers, 4, 3, Ranks(1, 2)))
    assert [(one["sequences"].tolist(), one["share_of"]) for one in batches] == [([1, 3], 4), ([5, 7], 4), ([8], 1)]
    assert sorted(made) == [1, 3, 5, 7, 8]


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.avi", "mpeg4"), ("a.mkv", "libx264")])
def test_a_window_is_that_part_of_the_whole_video(name, codec):
    whole, video = tpc.read_sequence(drifting(name, 700, 0.37, codec), resolution=(8, 12)), Video.at(Path(name))
    for start in (0, 17, 333, 691):
        assert torch.equal(video.read((8, 12), 3, start, 5, 2), whole[start : start + 9 : 2])
    assert torch.equal(video.read((8, 12), 3, 698, 5), whole[-5:])


def test_a_window_of_a_video_whose_rate_varies():
    with av.open("a.mp4", "w") as container:
        stream = container.add_stream("libx264", 30, {"g": "50"})
        stream.height = stream.width = 16
        for at, pixels in enumerate(noise(600, 16, 16, 3)):
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            frame.pts = at + 5000 * (at > 550)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    whole = tpc.read_sequence("a.mp4")
    for start in (310, 500, 590):
        assert torch.equal(Video.at(Path("a.mp4")).read((16, 16), 3, start, 5), whole[start : start + 5])


def test_a_set_gives_the_same_clips_whether_or_not_it_is_kept(clips, monkeypatch):
    def drawn(**settings):
        data = VideosDataModule("clips", resolution=8, length=4, stride=2, clips=12, seed=0, **settings)
        return torch.cat([one["sequences"] for one in data.train_dataloader()]), len(data._decoded)

    kept, count = drawn()
    monkeypatch.setattr(videos, "_KEPT_BYTES", 0)
    streamed, none = drawn(workers=5, batch_size=5)
    assert torch.equal(kept, streamed) and (count, none) == (3, 0) and len(kept.unique(dim=0)) > 6


def test_copies_and_the_clips_of_one_video_are_never_split(clips):
    for at, clip in enumerate(clips):
        shutil.copy(clip, f"clips/copy of {clip.name}")
        for cut in (1, 2):
            drifting(f"ucf/Run/v_Run_g0{at}_c0{cut}.avi", 8, at + cut / 4)
        shutil.copy(f"ucf/Run/v_Run_g0{at}_c01.avi", f"ucf/Run/v_Run_g0{at}_new.avi")
    for folder, video_of in {"clips": lambda path: path.name[-5], "ucf": lambda path: path.stem[:-4]}.items():
        split = VideosDataModule(folder, length=4, validation=0.3).videos
        assert [len(set(map(video_of, paths))) for paths in split.values()] == [1, 2, 2]


def test_no_video_that_was_shown_is_held_out_later(clips):
    first = VideosDataModule("clips", length=4)
    history = first.history_after_fit({})
    for speed in range(6, 16):
        drifting(f"clips/more/{speed}.mp4", 6, speed)
    (later := VideosDataModule("clips", length=4, validation=0.4, test=0.4)).keep_apart_from(history, True)
    assert not {*later.videos["tested"], *later.videos["validated"]} & {*first.videos["learned"]}
    assert not {*later.videos["tested"]} & {*first.videos["validated"]}
    (new := VideosDataModule("clips/more", length=4)).keep_apart_from(history, False)
    assert len(new.videos["tested"]) == 10
    with pytest.raises(tpc.InputError, match=r"take it out of data\.test_path"):
        VideosDataModule("clips", length=4, test_path=str(clips[0])).test_dataloader()
    with pytest.raises(tpc.InputError, match="add videos"):
        VideosDataModule(str(clips[0]), length=4).test_dataloader()


@pytest.mark.plots
@pytest.mark.slow
def test_a_fit_on_files_beats_copying_and_shows_it(command, clips):
    printed = command(*FILES, "--data.clips=150", "--model.lr=0.01", "--model.memory.width=16").out
    scores, ahead = metrics(), only_run() / "ahead"
    assert scores["test/frame_error"] < 0.5 * scores["test/frame_error_hold"]
    for guess, ending in {"offline": "", "hold": "_hold", "mean": "_mean"}.items():
        assert scores[f"test/frame_error{ending}"] == pytest.approx(3 * 12 * 18 * scores[f"test/mse_{guess}"], rel=1e-4)
    by_step = list(csv.DictReader((ahead / "test.csv").read_text().splitlines()))
    assert np.mean([float(row["ssim"]) for row in by_step]) == pytest.approx(scores["test/ssim_offline"], rel=1e-4)
    assert Image.open(ahead / "heldout.gif").n_frames == 5 and (ahead / "heldout.png").is_file()
    rows = wandb_rows()
    assert [
        sum(any(key.startswith(name) for key in row) for row in rows) for name in ("recall/ahead_heldout", "live/")
    ] == [2, 2]
    assert len((only_run() / "live.csv").read_text().splitlines()) == 3
    command("recall", last_checkpoint(), drifting("new.mp4", 30, 2), "--cue-frames=4", "--steps=7", "--out=ahead.gif")
    assert Image.open("ahead.gif").n_frames == 11
    following = shlex.split(printed.splitlines()[-1])[4:]
    assert Path(following[2]).name == VideosDataModule("clips", length=5).videos["tested"][0].name
    assert "MSE" in command(*following).out and Path("ahead.png").is_file()


def test_the_digits_are_tested_on_the_official_file(command, root):
    command(*DIGITS, f"--data.root={root}", "--trainer.max_epochs=1")
    assert "nothing to predict" in command(*DIGITS, f"--data.root={root}", "--data.length=3", status=2).err
    official = np.load(root / "MovingMNIST/mnist_test_seq.npy")[3:5, :4] / 255
    assert metrics()["test/frame_error_black"] == pytest.approx(4096 * np.square(official).mean())


@pytest.mark.slow
def test_two_ranks_that_are_killed_and_resumed_end_as_one_unbroken_rank(command, clips):
    fit = (*FILES, "--trainer.precision=64", "--trainer.max_epochs=8", "--stopping.patience=null")
    command(*fit, "--trainer.default_root_dir=alone")
    with started("-m", "tpc_lightning", *fit, "--trainer.devices=2") as process:
        wait_for(process, "runs/*/checkpoints/last.ckpt")
    assert not (only_run() / "metrics.json").exists()
    python("-m", "tpc_lightning", "fit", "--ckpt_path", last_checkpoint(), "--trainer.devices=2")
    assert_same_parameters(last_checkpoint(), last_checkpoint("alone"))
    assert metrics() | {"seconds": 0} == pytest.approx(metrics("alone") | {"seconds": 0}, abs=1e-6)
