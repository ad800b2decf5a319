"""`series`, `symbols`, `recall` and `trace` on recordings and text."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import tpc_lightning as tpc
from tests.manual.pages import commands
from tests.recordings.test_inputs import linear_system
from tests.runs import assert_same_weights, last_checkpoint, metrics, only_run, wandb_records

SERIES = ("fit", "--config=series", "--data.path=a.csv", "--model.memory.hidden=[12]", "--trainer.max_epochs=4")
WORDS = [
    "apple",
    "apricot",
    "banana",
    "cherry",
    "dolphin",
    "elephant",
    "falcon",
    "giraffe",
    "harbour",
    "island",
    "jungle",
    "kitchen",
    "lantern",
    "mountain",
    "needle",
    "orange",
    "pepper",
    "quarter",
    "señorita",
    "mississippi",
]


def write_table(name, values, header):
    np.savetxt(name, values, delimiter=",", header=header, comments="")
    Path(name).write_text(Path(name).read_text().replace("nan", ""))


@pytest.fixture
def driven():
    """A table of a driven system in large units, with gaps."""
    states, controls, _ = linear_system(150, 1)
    states[30] = states[40, 1] = states[130, 0] = torch.nan
    values = torch.cat([100 * states + 500, 30 * controls + 200], 1).numpy()
    write_table("a.csv", values, "x,y,z,push,pull")
    return values, ("--data.controls=[push,pull]", "--data.gaps=true")


@pytest.mark.slow
def test_forecasts_are_scored_as_a_stream_makes_them(command, driven):
    values, options = driven
    printed = command(*SERIES, *options).out
    frames, controls = torch.tensor(values).split(3, 1)
    stream, errors, units = tpc.Stream(tpc.load(last_checkpoint())), [], np.nanstd(values[:120, :3], 0)
    for time in range(145):
        stream.step(frames[time], controls[time])
        if time >= 119:
            errors.append((stream.forecast(5, controls[time + 1 : time + 6])[-1] - frames[time + 5]).numpy() / units)
    held = values[120:, :3] / units
    variance = np.nanmean((held - np.nanmean(held, 0)) ** 2)
    assert metrics()["forecast/nmse_5"] == pytest.approx(np.nanmean(np.square(errors)) / variance)
    last = values[119:-1, :3].copy()
    last[11, 0] = last[10, 0]
    assert metrics()["forecast/nmse_copy_1"] == pytest.approx(np.nanmean((last / units - held) ** 2) / variance)
    assert metrics()["forecast/nmse_linear_10"] < 0.1 < metrics()["forecast/nmse_copy_10"]
    assert "linear autoregression" in printed and str(only_run() / "forecast.png") in printed
    assert len((only_run() / "forecast.csv").read_text().splitlines()) == 11
    logged = {
        key for record in wandb_records(only_run()) if record["type"] == "history" for key in record["history"]["item"]
    }
    assert "forecast/nmse_1" in logged and any(key.startswith("forecast/picture") for key in logged)
    assert "MSE" in command("test", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=tested").out


@pytest.mark.slow
def test_the_held_out_end_has_no_say_in_learning_and_a_resume_changes_nothing(command, driven):
    values, options = driven
    command(*SERIES, *options, "--trainer.default_root_dir=whole")
    values[120:] = 9 * values[120:] + 1000
    write_table("a.csv", values, "x,y,z,push,pull")
    command(*SERIES, *options, "--trainer.max_epochs=2")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=4")
    torch.testing.assert_close(
        *(tpc.load(last_checkpoint(one)).state_dict() for one in ("runs", "whole")), atol=1e-9, rtol=0
    )
    assert metrics()["forecast/nmse_1"] != metrics("whole")["forecast/nmse_1"]


@pytest.mark.slow
def test_grouped_epochs_decay_the_rate_as_memorize_does(command):
    np.save("a.npy", frames := np.random.default_rng(0).normal(size=(30, 2)))
    command(
        "fit",
        "--config=files",
        "--data.path=a.npy",
        "--model.rule=adam",
        "--model.lr_decay=0.9",
        "--model.warmup=3",
        "--trainer.precision=64",
    )
    tpc.memorize(memory := tpc.TPC((2,)).double(), frames, 100, "adam", lr_decay=0.9, warmup=3)
    assert_same_weights(last_checkpoint(), tpc.save(memory, "b.ckpt"))


@pytest.mark.slow
def test_recall_takes_the_runs_controls_and_scores_only_what_follows_the_cue(command, driven):
    values, options = driven
    command(*SERIES, *options)
    memory, (frames, controls) = tpc.load(last_checkpoint()), torch.tensor(values).split(3, 1)
    expected = tpc.recall(memory, frames, cue_frames=50, controls=controls, gaps=True)
    printed = command("recall", last_checkpoint(), "a.csv", "--cue-frames=50", "--out=b.csv").out
    assert f"100 frames after a cue of 50, MSE {expected.mse:.2e}" in printed
    torch.testing.assert_close(tpc.read_sequence("b.csv"), expected.frames)
    np.save("cue.npy", values[:50, :3])
    np.save("controls.npy", values[:, 3:])
    alone = ("recall", last_checkpoint(), "cue.npy", "--cue-frames=all", "--out=b.npy")
    assert "--controls FILE" in command(*alone, status=2).err
    assert "MSE" not in command(*alone, "--controls=controls.npy").out
    np.testing.assert_allclose(np.load("b.npy"), expected.frames)
    write_table("swapped.csv", values[:, ::-1], "pull,push,z,y,x")
    command(*alone, "--controls=swapped.csv")
    np.testing.assert_allclose(np.load("b.npy"), expected.frames)


@pytest.mark.slow
def test_a_forecast_starts_at_the_files_end_and_small_units_count_in_trace(command):
    angles, noise = 0.3 * np.arange(300), np.random.default_rng(0).normal(0, 0.01, (300, 2))
    write_table("a.csv", values := (np.stack([np.cos(angles), np.sin(angles)], 1) + noise) * [300, 0.01], "pa,volt")
    command("fit", "--config=files", "--data.path=a.csv", "--data.length=200")
    assert (
        "a cue of 300"
        in command("recall", last_checkpoint(), "a.csv", "--cue-frames=all", "--steps=5", "--out=b.csv").out
    )
    values[250, 1] += 0.005
    write_table("a.csv", values, "pa,volt")
    assert "1. frame 250," in command("trace", last_checkpoint(), "a.csv").out


@pytest.mark.slow
def test_the_laser_is_forecast_and_a_spike_is_the_first_moment_that_trace_lists(command, shared):
    path = shared / "data" / "recordings" / "santafe_laser.npy"
    command("fit", "--config=series", "--data.path", path)
    errors = [metrics()[f"forecast/nmse_{horizon}"] for horizon in (1, 5, 10)]
    assert np.less(errors, [0.03, 0.2, 0.3]).all()
    today = np.load(path)[8074:]
    today[700] += 150
    np.savetxt("today.csv", today, "%d")
    assert "1. frame 700," in command("trace", last_checkpoint(), "today.csv").out.splitlines()[1]


@pytest.mark.plots
def test_trace_writes_a_plot_a_table_and_arrays(command):
    angles = 0.3 * np.arange(400)
    write_table("a.csv", circle := np.stack([np.cos(angles), np.sin(angles)], 1), "x,y")
    command("fit", "--config=files", "--data.path=a.csv")
    circle[100], circle[300], circle[200] = 1 + circle[100], 3 + circle[300], np.nan
    write_table("b.csv", circle, "x,y")
    trace = ("trace", last_checkpoint(), "b.csv", "--start=50", "--top=2")
    assert "set gaps" in command(*trace).err
    for name in ("out.png", "out.csv", "out.npz"):
        lines = command(*trace, "--gaps", "--out", name).out.splitlines()
        assert [line.split()[2] for line in lines[1:]] == ["300,", "100,"]
    rows = {row["frame"]: row["surprise"] for row in csv.DictReader(Path("out.csv").read_text().splitlines())}
    assert (len(rows), rows["200"], float(rows["300"])) == (349, "", pytest.approx(9, rel=0.01))
    assert np.load("out.npz")["surprise"].shape == (1, 349) and Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite" in command(*trace, "--out=b.csv", status=2).err


@pytest.mark.slow
def test_words_are_recalled_as_text(command):
    Path("words.txt").write_text("\r\n".join(WORDS) + "\r\n\r\n", "utf-8-sig")
    printed = command("fit", "--config=symbols", "--data.path=words.txt", "--model.cue_frames=3").out
    assert metrics()["val/accuracy_offline"] == 1 and all(word in printed for word in WORDS)
    result = command("recall", last_checkpoint(), "words.txt", "--out=all.txt")
    assert result.out.split() == Path("all.txt").read_text("utf-8").split() == WORDS and "20 of 20" in result.err
    assert command("recall", last_checkpoint(), "missi").out == "mississippi\n"
    assert tpc.recall_text(tpc.load(last_checkpoint()), ["app", "apr", "sen\u0303"]) == ["apple", "apricot", "señorita"]
    assert "never seen" in command("recall", last_checkpoint(), "X", status=2).err
    Path("new.txt").write_text("banana\nelepgant\n")
    assert command("trace", last_checkpoint(), "new.txt").out.splitlines()[1].endswith("elep[g]ant")


@pytest.mark.slow
@pytest.mark.plots
@pytest.mark.usefixtures("brief_gru")
def test_the_manuals_commands(command):
    for name in ("laser.csv", "today.csv"):
        np.savetxt(name, np.sin(0.4 * np.arange(120)))
    np.savetxt("spikes.txt", [[spike % 3, 0.07 * spike] for spike in range(170)])
    Path("words.txt").write_text("elephant\nmouse\n")
    folder = None
    pages = "forecast.md", "neurons.md", "replay.md#Lines of text and piano rolls"
    for args in (one for page in pages for one in commands(f"docs/how-to/{page}")):
        if args[0] == "fit":
            command(*args, f"--trainer.default_root_dir={(own := args[2] + str(len(args)))}", "--trainer.max_epochs=30")
            folder = own
        else:
            printed = command(*(last_checkpoint(folder) if "NAME" in word else word for word in args))
    assert printed.out == "elephant\n" and Path("surprise.png").is_file()
    np.testing.assert_allclose(np.loadtxt("ahead.csv")[120:130], np.sin(0.4 * np.arange(120, 130)), atol=0.3)


@pytest.mark.slow
def test_short_lines_and_shared_openings(command):
    Path("words.txt").write_text("a\nabcd\nabce\n")
    printed = command(
        "fit", "--config=symbols", "--data.path=words.txt", "--model.cue_frames=3", "--trainer.max_epochs=9"
    )
    assert "Sequences 1 and 2" in printed.err and metrics()["val/accuracy_offline"] == 0.75
    assert command("recall", last_checkpoint(), "words.txt").out.startswith("a\nabc")


@pytest.mark.slow
def test_chorales_are_recalled_from_four_chords(command, shared):
    path = shared / "data" / "recordings" / "JSB_Chorales.mat"
    command("fit", "--config=symbols", "--data.path", path, "--data.key=traindata", "--data.sequences=5")
    assert metrics()["val/accuracy_offline"] == 1
    assert "MSE 0.00e+00" in command("recall", last_checkpoint(), path, "--out=a.png").out


@pytest.mark.slow
def test_symbols_are_text_or_bits(command):
    np.savetxt("roll.txt", np.eye(6), "%d")
    command("fit", "--config=symbols", "--data.path=roll.txt", "--model.cue_frames=1")
    assert tpc.load(last_checkpoint()).preprocessing["snap"] == "binary" and metrics()["val/accuracy_offline"] == 1
    np.save("a.npy", 3 + np.eye(4))
    assert "--config series" in command("fit", "--config=symbols", "--data.path=a.npy", status=2).err


@pytest.mark.slow
def test_notes_fit_a_series_and_look_at_every_batch(command):
    np.save("a.npy", np.arange(1000) % 243 + 1)
    note = command("fit", "--config=files", "--data.path=a.npy", "--model.memory=TPC").err
    assert "999 transitions" in note and "--config series" in note and "resolution" not in note
    Path("clips").mkdir()
    for name, order in {"a": [0, 1], "b": [2, 3], "c": [2, 4]}.items():
        np.save(f"clips/{name}.npy", np.eye(9)[order].reshape(2, 3, 3))
    note = command("fit", "--config=files", "--data.path=clips", "--data.batch_size=1", "--model.memory=TPC").err
    assert "Frame 0 of sequence 1 equals frame 0 of sequence 2" in note
