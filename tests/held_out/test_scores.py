"""What the commands score as held out, and the baselines beside it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.runs import history, last_checkpoint, metrics, only_run, quiet_trainer, wandb_rows
from tests.sample_data import noise, write_video
from tpc_lightning.baselines.simple import CopyLast
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.datamodules.batches import Batches
from tpc_lightning.results import checkpoints

CLIPS = ("fit", "--config=moving_mnist", "--model.rule=exact", "--data.length=3", "--data.resolution=16")
SERIES = (
    "fit", "--config=series", "--data.path=a.npy", "--model.memory.hidden=[12]", "--model.cue_frames=3",
    "--data.horizons=[1,3]", "--trainer.max_epochs=2",
)  # fmt: skip


def as_released(path):
    """Takes from a checkpoint what format 2's release did not write."""
    contents = checkpoints.read(path)
    for key in ("history", "best", "learner", "logged_names", "first_step"):
        contents["tpc"].pop(key, None)
    for key in ("validation_sequences", "test_sequences", "validation"):
        contents["config"]["data"]["init_args"].pop(key, None)
    contents["tpc"]["format_version"] = 2
    checkpoints.write(contents, path)


def evaluate(command, *changes, status=0, name="test", parent="runs"):
    shutil.rmtree("tested", ignore_errors=True)
    return command(
        name, "--ckpt_path", last_checkpoint(parent), *changes, "--trainer.default_root_dir=tested", status=status
    )


@pytest.fixture
def errors(monkeypatch):
    """Each tested sequence's online error."""
    found, step = [], tpc.MemoryModule.test_step

    def noted(module, batch, batch_idx, dataloader_idx=0):
        recalled = step(module, batch, batch_idx, dataloader_idx)
        found.extend(float((a - b).square().mean()) for a, b in zip(recalled["online"], recalled["truth"], strict=True))
        return recalled

    monkeypatch.setattr(tpc.MemoryModule, "test_step", noted)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
def test_learned_clips_are_never_tested(command, root, errors, released):
    shutil.copytree(root / "MovingMNIST", "here/MovingMNIST")
    command(*CLIPS, "--data.root=here", "--data.sequences=20")
    if released:
        as_released(last_checkpoint())
    evaluate(command, "--data.sequences=10")
    Path("here").rename("moved")
    evaluate(command, "--data.seed=5", "--data.length=2", "--data.root=moved")
    assert metrics()["val/mse_online"] < 1e-9 and len(errors) == 30 and min(errors) > 1e-3

    start = ("--model.init_from", last_checkpoint(), "--trainer.default_root_dir=more")
    command(*CLIPS, "--data.root=moved", "--data.sequences=15", "--seed_everything=2", *start)
    if released:
        as_released(last_checkpoint("more"))
    evaluate(command, "--data.sequences=44", parent="more")
    assert 30 < len(errors) < 54 and min(errors) > 1e-3


@pytest.mark.parametrize("released", [False, True])
def test_learned_videos_are_never_tested(command, errors, released):
    for number in range(4):
        write_video(Path(f"UCF-101/CliffDiving/v_{number}.avi"), noise(3, 16, 16, 3, seed=number))
    reading = ("--data.root=.", "--data.length=3", "--data.resolution=8")
    command("fit", "--config=ucf101", "--model.rule=exact", *reading, "--data.sequences=3")
    if released:
        as_released(last_checkpoint())
    evaluate(command, "--data.sequences=2")
    assert len(errors) == 1 and errors[0] > 1e-3


def test_a_checkpoint_that_cannot_tell_what_it_learned_says_so(command):
    for name, seed in {"a": 0, "b": 1, "c": 2}.items():
        np.save(f"{name}.npy", noise(3, 4, 4, seed=seed))
    command("fit", "--config=files", "--data.path=a.npy")
    as_released(last_checkpoint())
    assert "Every test sequence" in evaluate(command, "--data.path=b.npy", "--data.test_path=a.npy", status=2).err
    Path("a.npy").unlink()
    assert "may overlap" in evaluate(command, "--data.path=b.npy", "--data.test_path=c.npy").err


@pytest.fixture
def signal():
    values = np.sin(0.4 * np.arange(100))[:, None] + np.random.default_rng(0).normal(0, 0.05, (100, 1))
    np.save("a.npy", values)
    return values


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
def test_a_recordings_learned_part_is_never_forecast(command, signal, released):
    command(*SERIES)
    if released:
        as_released(last_checkpoint())
    for name, change in [("test", "holdout=0.21"), ("test", "length=60"), ("validate", "validation=0.1")]:
        assert "overlap those that the checkpoint" in evaluate(command, f"--data.{change}", name=name, status=2).err
        assert not Path("tested").exists()
    evaluate(command, "--data.holdout=0.1", "--data.stride=2")
    np.savetxt("grown.csv", np.concatenate([signal, signal[:20] + 1]))
    assert "overlap those" in evaluate(command, "--data.path=grown.csv", "--data.holdout=0.5", status=2).err


@pytest.mark.slow
def test_a_validation_part_has_a_thinned_curve_and_the_end_is_left_for_the_test(command, signal):
    printed = command(*SERIES, "--data.validation=0.1", "--trainer.max_epochs=35").out
    rows = history()
    assert [row["epoch"] for row in rows if "heldout/nmse_1" in row] == [1, 2, 4, 8, 16, 24, 32, 35]
    assert [row["epoch"] for row in rows if "val/mse_online" in row] == [35]
    assert "validation NMSE" in printed and not any(name.startswith("forecast/") for name in metrics())
    memory, frames = tpc.load(last_checkpoint()), torch.tensor(signal)
    assert memory.preprocessing["frames"] == 70
    missed = (tpc.recall(memory, frames, "online").frames - frames).square()
    assert metrics()["heldout/nmse_1"] == pytest.approx(float(missed[70:80].mean() / frames[70:80].var(correction=0)))

    assert "held-out NMSE" in evaluate(command).out
    assert metrics("tested")["forecast/nmse_1"] == pytest.approx(
        float(missed[80:].mean() / frames[80:].var(correction=0))
    )
    assert "or was validated on" in evaluate(command, "--data.holdout=0.25", "--data.validation=0", status=2).err


def test_a_constant_end_gets_the_plain_error_and_a_note(command, signal):
    signal[80:] = 0.1
    np.save("a.npy", 50 * signal)
    assert "constant, so it has no variance" in command(*SERIES).err
    assert metrics()["forecast/nmse_copy_1"] == pytest.approx((50 * (signal[79, 0] - 0.1)) ** 2 / 20)
    assert 0 < metrics()["forecast/nmse_1"] < 50**2


@pytest.mark.slow
def test_a_validation_set_has_curves_in_the_folder_in_wandb_and_in_the_report(command):
    sizes = ("--data.length=4", "--data.validation_sequences=3", "--data.batch_size=2")
    command("fit", "--config=quickstart", *sizes, "--model.repeats=1", "--trainer.max_epochs=10")
    held = MNISTDataModule(None, length=4, seed=1, validation_sequences=3).heldout
    expected = tpc.recall(tpc.load(last_checkpoint()), held, "online")
    assert metrics()["heldout/mse_online"] == pytest.approx(expected.mse, rel=1e-5)
    curve = [(row["epoch"], row["heldout/mse_online"]) for row in history()]
    assert [epoch for epoch, _ in curve] == [5, 10]
    assert [(row["epoch"], row["heldout/mse_online"]) for row in wandb_rows() if "heldout/mse_online" in row] == curve
    by_position = [
        np.loadtxt(only_run() / f"mse_by_position{name}.csv", delimiter=",", skiprows=1) for name in ("", "-heldout")
    ]
    assert [one[:, 1].mean() for one in by_position] == pytest.approx(
        [metrics()["val/mse_online"], expected.mse], rel=1e-4
    )
    assert (only_run() / "recall" / "heldout-epoch-00010.png").is_file()
    command("report", "runs")
    assert "heldout/mse_online" in Path("report/table.md").read_text().replace("\\", "")


def test_offline_recall_stands_beside_holding_the_cue_and_the_learned_mean(command):
    printed = command(
        "fit", "--config=quickstart", "--model.memory=CopyLast", "--model.cue_frames=2", "--data.sequences=2"
    )
    labels = [line[:24].strip() for line in printed.out.splitlines()[:5]]
    assert labels == [
        "offline recall",
        "holding the cue",
        "the learned mean",
        "online recall",
        "copying the last frame",
    ]
    assert metrics()["val/mse_offline"] == pytest.approx(metrics()["val/mse_hold"])
    assert metrics()["val/mse_online"] == pytest.approx(metrics()["val/mse_copy"])
    evaluate(command, "--seed_everything=2", "--data.sequences=1")
    learned, unseen = (
        MNISTDataModule(None, sequences=2, length=16, seed=1).stored,
        MNISTDataModule(None, length=16, seed=2).unseen,
    )
    assert metrics("tested")["test/mse_mean"] == pytest.approx(
        float((unseen[:, 2:] - learned.mean((0, 1))).square().mean())
    )


def test_the_baselines_pass_over_gaps_and_the_mean_counts_each_lesson_once():
    nan, module = torch.nan, tpc.MemoryModule(CopyLast((2,)), cue_frames=2)
    first, second = torch.tensor([[[1, nan], [nan, nan], [3, 4], [5, 8]]]), torch.tensor([[[7.0, 0], [9, 0]]])
    for sequences in (first, second, first):
        quiet_trainer(max_epochs=1).fit(module, Batches(sequences, 1, gaps=True))
    [scores] = quiet_trainer().validate(module, Batches(first, 1, gaps=True), verbose=False)
    assert scores["val/mse_mean"] == pytest.approx(float((first[0, 2:] - torch.tensor([5, 3])).square().mean()))
    assert scores["val/mse_hold"] == pytest.approx(float((first[0, 2:] - torch.tensor([1, 3])).square().mean()))
