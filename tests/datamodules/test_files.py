"""A fit learns a user's files as their owner meant them, and a cue is read alike."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import tpc_lightning as tpc
from tests.runs import last_checkpoint, metrics
from tpc_lightning.datamodules import FilesDataModule, SeriesDataModule, SymbolsDataModule
from tpc_lightning.reading.symbols import to_text

pytestmark = pytest.mark.filterwarnings("ignore::tpc_lightning.TPCWarning")
RANDOM = np.random.default_rng(0)
TRIALS = RANDOM.poisson(2, (7, 60, 4))


def saved(values, name="a.npy"):
    np.save(name, values)
    return name


@pytest.mark.parametrize("frame", [(1, 8, 8), (8, 8, 3)])
def test_an_array_of_clips_is_several_sequences(frame):
    name = saved(clips := RANDOM.integers(0, 256, (3, 5, *frame), np.uint8))
    np.testing.assert_allclose(FilesDataModule(name).stored, clips / 255, rtol=1e-6)
    np.testing.assert_allclose(
        FilesDataModule(name, sequences=2, start=1, stride=2).stored, clips[:2, 1::2] / 255, rtol=1e-6
    )
    np.testing.assert_allclose(tpc.read_sequence(name, 2), clips[:, :2] / 255, rtol=1e-6)
    assert FilesDataModule(name, sequence_axis=False).stored.shape == (1, 3, 5, *frame)


@pytest.mark.parametrize("shape", [(7, 60, 4), (3, 9, 8, 8), (5, 100, 2)])
def test_a_shape_that_may_be_either_is_refused_until_an_option_settles_it(shape):
    name = saved(values := RANDOM.random(shape))
    with pytest.raises(tpc.InputError, match="set sequence_axis to 0 for sequences, or to false for frames"):
        assert FilesDataModule(name).stored
    np.testing.assert_array_equal(FilesDataModule(name, sequence_axis=0).stored, values)
    np.testing.assert_array_equal(FilesDataModule(name, sequence_axis=1).stored, values.swapaxes(0, 1))
    for option in {"sequence_axis": False}, {"time_axis": 0}:
        np.testing.assert_array_equal(FilesDataModule(name, **option).stored, values[None])


@pytest.mark.parametrize("shape", [(9, 8, 6), (9, 3, 8, 8), (9, 8, 8, 3), (90, 17, 3)])
def test_a_shape_of_pictures_or_points_is_one_sequence(shape):
    assert FilesDataModule(saved(RANDOM.random(shape))).stored.shape == (1, *shape)


def test_counts_on_three_axes_are_trials():
    with h5py.File("a.h5", "w") as file:
        file["trials"], file["turned"] = TRIALS.astype("u1"), TRIALS.transpose(2, 1, 0)
    np.testing.assert_array_equal(FilesDataModule("a.h5", key="trials", counts=True).stored, TRIALS)
    np.testing.assert_array_equal(FilesDataModule("a.h5", key="turned", sequence_axis=-1, time_axis=1).stored, TRIALS)


@pytest.mark.parametrize("header", ["neuron,time", "time,cluster_id,amplitude", "", None])
def test_spike_times_are_not_learned_as_counts(header):
    columns = {"neuron": RANDOM.integers(0, 5, 40), "time": np.sort(RANDOM.integers(0, 9000, 40))}
    rows = (
        np.c_[columns["time"], columns["neuron"], columns["neuron"]]
        if "amp" in str(header)
        else np.c_[*columns.values()]
    )
    np.savetxt("a.txt", rows, "%d", "\t", header=(header or "").replace(",", "\t"), comments="")
    with pytest.raises(tpc.InputError, match="times of their spikes; set bin_width"):
        assert FilesDataModule(saved(rows) if header is None else "a.txt", counts=True).stored


def test_tables_of_numbers_beside_an_array_are_recordings_and_notes_are_not():
    Path("lab").mkdir()
    values = RANDOM.normal(size=(3, 6, 2))
    saved(values[0], "lab/1.npy"), np.savetxt("lab/2.txt", values[1])
    pd.DataFrame(values[2], columns=["a", "b"]).to_excel("lab/3.xlsx", index=False)
    Path("lab/4.txt").write_text("Mouse 3\nweight 25\nage 12\n")
    np.testing.assert_allclose(FilesDataModule("lab").stored, values)


def test_fasta_has_a_sequence_for_each_record_and_a_note_sounds_at_any_velocity():
    Path("a.txt").write_text(">alpha 1\nACGTTGCA\nGGTA\n\n>beta\nTTGACCAG\nCATG\n")
    data = SymbolsDataModule("a.txt")
    assert [to_text(one, data.alphabet) for one in data.stored] == ["ACGTTGCAGGTA", "TTGACCAGCATG"]
    roll = np.eye(6, dtype="u1") * RANDOM.integers(40, 128, 6).astype("u1")
    assert torch.equal(SymbolsDataModule(saved(roll)).stored[0], torch.eye(6))


def test_a_recording_takes_gaps_unasked_and_a_whole_one_has_none():
    days = pd.date_range("2031", periods=100)
    table = pd.DataFrame({"day": days, "warmth": (15 + 5 * np.sin(np.arange(100) / 5)).round(1)})
    table.to_csv("whole.csv", index=False)
    table.loc[[20, 90], "warmth"] = -9999
    table.drop([40, 41]).to_csv("a.csv", index=False)
    data = SeriesDataModule("a.csv")
    assert data.recordings[0].frames.isnan().nonzero()[:, 0].tolist() == [20, 40, 41, 90]
    assert data.gaps and not SeriesDataModule("whole.csv").gaps


def recalled(command, cue, *options, checkpoint=None):
    command("recall", checkpoint or last_checkpoint(), cue, "--cue-frames=all", "--steps=0", "--out=out.npy", *options)
    return np.load("out.npy")


@pytest.mark.slow
def test_trials_are_summed_by_rebin_in_the_fit_and_in_a_cue(command):
    fit = "fit", "--config=spikes", "--data.path", saved(TRIALS), "--model.memory.hidden=[4]", "--trainer.max_epochs=1"
    assert "set rebin to 2" in command(*fit, "--data.stride=2", status=2).err
    command(*fit, "--data.rebin=2", "--data.horizons=[1]")
    sums = TRIALS.reshape(7, 30, 2, 4).sum(2)
    np.testing.assert_array_equal(recalled(command, "a.npy"), sums)
    np.testing.assert_array_equal(recalled(command, saved(sums, "b.npy"), "--rebin=1"), sums)
    assert "--rebin 1 for sums" in command("recall", last_checkpoint(), "b.npy", "--out=c.npy", status=2).err


@pytest.mark.slow
def test_a_long_table_goes_from_fit_to_recall_and_to_its_covariates(command):
    frame = pd.DataFrame(
        {"pond": ["a", "b"] * 6, "uhr": np.arange(12)[::-1] // 2}
        | dict(zip("xyz", RANDOM.normal(size=(3, 12)), strict=True))
    )
    frame.to_csv("a.csv", index=False)
    command(
        "fit",
        "--config=files_two_layer",
        "--data.path=a.csv",
        "--data.time_column=uhr",
        "--data.columns=[x,y]",
        "--trainer.max_epochs=1",
        "--model.cue_frames=2",
    )
    expected = np.stack([frame[frame.pond == pond][["x", "y", "z"]][::-1] for pond in "ab"])
    np.testing.assert_allclose(recalled(command, "a.csv"), expected[..., :2], atol=1e-5)
    command("recall", last_checkpoint(), "a.csv", "--cue-frames=all", "--steps=0", "--out=b.csv")
    np.testing.assert_allclose(recalled(command, "b.csv"), expected[..., :2], atol=1e-5)
    traced = tpc.trace(tpc.load(last_checkpoint()), torch.tensor(expected[..., :2]).float())
    dots = traced.with_table("a.csv", time_column="uhr").plot_path("z").axes[0].collections[-1]
    np.testing.assert_allclose(dots.get_array(), expected[..., 2].ravel())
    command("trace", last_checkpoint(), "a.csv", "--plot=path", "--by=z", "--out=path.png")


def test_a_stored_run_keeps_the_reading_that_it_was_trained_with(command):
    """Its table has the newest row first, a day left out, and the date's parts as channels."""
    for name in "table.ckpt", "table.csv":
        shutil.copy(Path(__file__).parents[1] / "formats" / "v2" / name, name)
    rows = pd.read_csv("table.csv").to_numpy()
    np.testing.assert_allclose(recalled(command, "table.csv", checkpoint="table.ckpt"), rows, atol=1e-3)
    command("validate", "--ckpt_path=table.ckpt")
    assert metrics()["val/mse_offline"] < 1e-6
