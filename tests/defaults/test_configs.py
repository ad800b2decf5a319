"""What the shipped configs give with no option but the data, and how they give way to the user's settings."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import tpc_lightning as tpc
from tests.runs import history, last_checkpoint, metrics, only_run
from tpc_lightning.cli.configs import CommandLineConfig, config_layer
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import dotted, short_key

TIME = np.arange(300)
NOISE = np.random.default_rng(0).normal(size=(300, 3))
SERIES = ["series", "series_lateral", "series_traces", "series --model.memory=EchoState"]
SMALL = ("--data.path=a.npy", "--model.memory.hidden=[8]", "--model.lr=0.01", "--model.weight_decay=0")


def settings(*args):
    return {short_key(key): value for key, value in dotted(CommandLineConfig("fit", args).record()).items()}


def test_a_single_layers_last_epoch_goes_on_until_it_recalls(command):
    fit = ("fit", "--config=binary", "--data.length=90", "--data.bias=0.9", "--model.snap=null")
    command(*fit)
    command(*fit, "--trainer.max_epochs=10", "--trainer.default_root_dir=told")
    assert metrics()["val/mse_offline"] < 1e-6 < 1e-2 < metrics("told")["val/mse_offline"]
    assert metrics()["passes"] == tpc.load(last_checkpoint()).passes > metrics("told")["passes"] == 10_000


@pytest.mark.parametrize(
    "data", ["repeats", "a table", "a shared opening", pytest.param("long", marks=pytest.mark.slow)]
)
def test_files_takes_a_memory_that_holds_the_data(command, data, monkeypatch):
    monkeypatch.setattr("tpc_lightning.runs.capacity._MOST_SPARSE_FRAMES", 99, raising=False)
    pictures = np.random.default_rng(0).integers(256, size=(6, 1, 8, 8), dtype=np.uint8)
    parts = {"repeats": [pictures[[0, 1, 1, 2, 1, 3]]], "a table": [NOISE[:60]], "long": [NOISE]}
    Path("data").mkdir()
    for at, part in enumerate(parts.get(data, [pictures[[0, 1, 2]], pictures[[0, 3, 4]]])):
        np.save(f"data/{at}.npy", part)
    said, kind = command("fit", "--config=files", "--data.path=data").err, "Hopfield" if data == "long" else "SparseTPC"
    assert metrics()["val/mse_offline"] < 1e-10 and f"takes {kind}" in said
    assert type(tpc.load(last_checkpoint())).__name__ == kind
    if data == "long":
        for way in "--config", "--model.init_from":
            start = only_run() / "config.yaml" if way == "--config" else last_checkpoint()
            command("fit", "--config=files", "--data.path=data", way, start, f"--trainer.default_root_dir=by{way}")
            assert metrics(f"by{way}")["val/mse_offline"] < 1e-10


def test_files_keeps_a_single_layer_that_holds_the_data_or_that_was_asked_for():
    np.save("wide.npy", NOISE.T)
    np.save("long.npy", NOISE)
    for args in ["wide.npy"], ["long.npy", "--model.memory=TPC"], ["long.npy", "--model.rule=normalized"]:
        assert (
            type(CommandLineConfig("fit", ["--config=files", "--data.path", *args]).instantiate().model.memory)
            is tpc.TPC
        )


def test_the_replay_networks_config_refuses_tables_that_it_cannot_tell_apart(command):
    Path("walks").mkdir()
    for at, walk in enumerate(np.split(NOISE[:80, :2], 8)):
        np.savetxt(f"walks/{at}.csv", walk, delimiter=",", header="x,y", comments="")
    assert "files_one_shot" in command("fit", "--config=files_two_layer", "--data.path=walks", status=2).err
    assert not Path("runs").exists()


@pytest.mark.slow
def test_the_cue_of_symbols_is_as_long_as_it_must_be_and_a_short_line_ends(command):
    lines = ["the cat sat", "the dog ran", "heron", "owl", "owlet", "ox", "badger"]
    Path("a.txt").write_text("\n".join(lines))
    command("fit", "--config=symbols", "--data.path=a.txt")
    memory = tpc.load(last_checkpoint())
    assert metrics()["val/accuracy_offline"] == 1 and memory.preprocessing["cue_frames"] == 5
    assert tpc.recall_text(memory, ["the c", "the d", "he", "owl", "owle", "ox", "b"]) == lines
    assert command("recall", last_checkpoint(), "a.txt").out.splitlines() == lines
    assert "opens 2 of the run's cues; give 5" in command("recall", last_checkpoint(), "the", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("config", SERIES)
@pytest.mark.parametrize("signal", ["trend", "noise"])
def test_a_trend_is_forecast_better_than_by_copying_and_noise_about_as_well_as_linearly(command, config, signal):
    values = 100 + 2 * TIME + 5 * np.sin(0.5 * TIME) if signal == "trend" else np.sin(0.3 * TIME) + 0.5 * NOISE[:, 0]
    np.savetxt("a.csv", values[: 200 if signal == "trend" else 250], header="sales", comments="")
    command("fit", "--config", *config.split(), "--data.path=a.csv")
    error, copy, linear = (metrics()[f"forecast/nmse_{name}1"] for name in ("", "copy_", "linear_"))
    assert error < (0.1 * copy if signal == "trend" else min(1.5 * linear, 1))
    recorded = yaml.safe_load((only_run() / "config.yaml").read_text())["model"]
    assert "auto" not in recorded.values() and recorded["differences"] == ([0] if signal == "trend" else None)
    if signal == "trend":
        command("recall", last_checkpoint(), "a.csv", "--cue-frames=all", "--steps=20", "--out=ahead.npy")
        np.testing.assert_allclose(np.load("ahead.npy")[200:, 0], values[200:220], atol=5)


@pytest.mark.slow
def test_what_a_recording_chooses_does_not_depend_on_its_held_out_end():
    chosen = []
    for end in 1, 1000:
        np.save("a.npy", np.where(TIME < 240, 1, end) * (np.sin(0.3 * TIME) + 0.5 * NOISE[:, 0]))
        config = CommandLineConfig(
            "fit", ["--config=series_lateral", "--data.path=a.npy", "--model.memory.hidden=[64]"]
        )
        config.instantiate()
        chosen.append(config.record()["model"])
    assert chosen[0] == chosen[1] and chosen[0]["ridge"] >= 0.1


@pytest.mark.parametrize("config", ["series", "series_lateral", "series_traces", "spikes"])
@pytest.mark.parametrize(("kind", "widths"), [("RNN", (128,)), ("EchoState", (512,)), ("Kalman", (8,))])
def test_a_baseline_brings_its_own_rule_rate_and_size(config, kind, widths):
    np.save("a.npy", np.abs(NOISE[:100]).round())
    args = [f"--config={config}", "--data.path=a.npy", "--model.ridge=0", "--model.weight_decay=0"]
    module = CommandLineConfig("fit", [*args, f"--model.memory={kind}"]).instantiate().model
    assert module.memory.hidden_widths == widths and (module.learner.lr == 0.003 or kind != "RNN")


def test_the_users_own_settings_win_wherever_they_stand():
    Path("mine.yaml").write_text("model: {lr: 0.25, memory: {init_args: {hidden: [7]}}}")
    given = settings("--config=series", "--config=mine.yaml", "--model.memory", "RNN")
    assert (given["model.lr"], given["model.memory.hidden"], given["model.rule"]) == (0.25, [7], "auto")
    assert settings("--config=copy", "--model.memory", "{class_path: RNN}")["model.lr"] is None
    assert settings("--config=copy", "--model.memory=TPC")["model.lr"] == 0.01


@pytest.mark.parametrize("values", [{"model.memory": "Kalman"}, {"stopping.patience": 2}, {"model.lr_decay": 0.9}])
def test_a_config_gives_way_to_a_sweeps_values_as_to_arguments(values):
    args = ["--config=series_traces", "--model.memory.hidden=[4]"]
    expected = CommandLineConfig("fit", [*args, *(f"--{key}={value}" for key, value in values.items())]).record()
    assert RunConfig(config_layer(args), values).record() == expected


@pytest.mark.slow
@pytest.mark.parametrize("config", ["series", "series_traces"])
def test_what_needs_validations_gets_them(command, config):
    np.save("a.npy", NOISE[:100])
    fit, plateau = ("fit", f"--config={config}", *SMALL), ("ReduceLROnPlateau", "--lr_scheduler.threshold=0.99")
    command(*fit, "--trainer.max_epochs=6", "--trainer.val_check_interval=2", "--trainer.default_root_dir=interval")
    assert [row["epoch"] for row in history("interval")] == [2, 4, 6]
    command(*fit, "--stopping.patience=1", "--trainer.default_root_dir=patience")
    assert metrics("patience")["epoch"] < 10
    watch = ("--lr_scheduler.patience=0", "--trainer.callbacks=LearningRateMonitor")
    command(*fit, "--trainer.max_epochs=4", "--lr_scheduler", *plateau, *watch)
    assert metrics()["lr-StepCounter"] == pytest.approx(1e-4)


@pytest.mark.slow
def test_lightnings_callbacks_do_not_see_a_validation_that_lacks_their_metric(command):
    np.save("a.npy", NOISE[:150])
    stopping = ("--trainer.callbacks=EarlyStopping", "--trainer.callbacks.monitor=val/mse_online")
    stopping += ("--trainer.callbacks.min_delta=9", "--trainer.callbacks.patience=2")
    for every, last in ([], 3), (["--trainer.check_val_every_n_epoch=3"], 9):
        command(
            "fit",
            "--config=series",
            *SMALL,
            "--data.validation=0.1",
            *stopping,
            *every,
            f"--trainer.default_root_dir={last}",
        )
        assert metrics(str(last))["epoch"] == last


def test_a_negative_count_in_the_held_out_end_is_refused_before_any_learning(command):
    counts = np.abs(NOISE[:100]).round()
    counts[95, 1] = -3
    np.save("a.npy", counts)
    assert "has -3 in frame 95 at [1]" in command("fit", "--config=spikes", "--data.path=a.npy", status=2).err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--data.pause=5000", "--model.credit=bptt"], "set updates to a number of frames"),
        (["--data.test_sequences=1000000000", "--test_after_fit=true"], "lower data.test_sequences"),
        (["--lr_scheduler.T_max=0"], "lr_scheduler.T_max is 0"),
        (["--trainer.accumulate_grad_batches=2"], "raise batch_size, or set updates"),
        (["--trainer.gradient_clip_val=1"], "set rule to normalized or adam"),
    ],
)
def test_work_that_cannot_be_done_is_refused_in_a_line(command, monkeypatch, args, message):
    monkeypatch.setattr("tpc_lightning.base.memory_limit.free_bytes", lambda device=None: 2**29)
    small = ("--data.validation_sequences=0", "--data.batches=1")
    assert message in command("fit", "--config=copy", *small, *args, status=2).err


def test_recall_and_trace_never_replace_a_runs_own_files(command):
    np.save("a.npy", NOISE.T)
    command("fit", "--config=files", "--data.path=a.npy")
    own = [only_run() / name for name in ("metrics.csv", "mse_by_position.png", "recall/val-epoch-00001.png")]
    before = [path.read_bytes() for path in own]
    for name in "recall", "trace":
        for path in own:
            assert "that the run" in command(name, last_checkpoint(), "a.npy", "--out", path, status=2).err
        command(name, last_checkpoint(), "a.npy", "--out", only_run() / "mine.csv")
    assert [path.read_bytes() for path in own] == before
