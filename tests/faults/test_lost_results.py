"""Closed pipes, full disks, second resumes and edited files."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tpc_lightning as tpc
from tests.runs import REPOSITORY, finish, last_checkpoint, metrics, only_run, started, wait_for, wandb_records
from tpc_lightning.results import checkpoints
from tpc_lightning.results.run_files import read_history
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import read_yaml
from tpc_lightning.runs.run import run

FIT = ("fit", "--config=quickstart", "--data.length=3", "--model.repeats=1", "--trainer.check_val_every_n_epoch=1")


def resume(command, *args, **expected):
    return command("fit", "--ckpt_path", last_checkpoint(), *args, **expected)


def epochs_in_history():
    return [int(row["epoch"]) for row in csv.DictReader((only_run() / "metrics.csv").read_text().splitlines())]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("args", "kept"),
    [
        (FIT, "runs/*/metrics.json"),
        (("reproduce", "fig2a", "fig2b", "--quick", "--no-download"), "results/fig2b/claims.json"),
    ],
)
def test_a_closed_pipe_stops_nothing(args, kept):
    reader, writer = os.pipe()
    os.close(reader)
    with started("-m", "tpc_lightning", *args, output=writer) as process:
        finish(process)
    os.close(writer)
    assert list(Path().glob(kept))


@pytest.mark.slow
def test_a_full_disk_takes_one_line_and_loses_nothing():
    Path("disk").mkdir()
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=8m small disk && exec "$@"', "sh"]
    if sys.platform != "linux" or subprocess.run(["env", *mounted, "true"], capture_output=True).returncode:
        pytest.skip("this system lets no process mount a small disk of its own")
    line, variables = [sys.executable, "-m", "tests.faults.full_disk"], {"PYTHONPATH": str(REPOSITORY)}
    ended = subprocess.run([*mounted, *line], env=os.environ | variables, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
def test_a_second_resume_is_refused_while_the_first_runs_or_once_it_has_saved(command):
    command(*FIT, "--trainer.max_epochs=1")
    late = RunConfig({"ckpt_path": str(last_checkpoint()), "trainer.max_epochs": 2})
    endless = ("--trainer.max_epochs=1000000", "--checkpoint.every_n_epochs=1")
    with started("-m", "tpc_lightning", "fit", "--ckpt_path", last_checkpoint(), *endless) as first:
        wait_for(first, "runs/*/recall/val-epoch-00004.png")
        assert "Another fit is running" in resume(command, *endless, status=2).err
    with pytest.raises(ValueError, match="Another fit has just saved"):
        run("fit", late)


@pytest.mark.slow
def test_a_resume_on_a_changed_file_is_refused(command):
    rows = np.random.default_rng(0).normal(size=(6, 8))
    np.save("a.npy", rows)
    command("fit", "--config=files", "--data.path=a.npy", "--model.rule=normalized", "--trainer.max_epochs=1")
    np.save("moved.npy", rows)
    rows[3, 4] += 1e-9
    np.save("a.npy", rows)
    for others in ([], ["--data.batch_size=1"]):
        assert "--model.init_from" in resume(command, "--trainer.max_epochs=2", *others, status=2).err
    assert metrics()["epoch"] == 1
    assert "other data" not in resume(command, "--trainer.max_epochs=2", "--data.path=moved.npy").err
    assert "other data" in resume(command, "--trainer.max_epochs=3", "--data.path=a.npy").err


def test_a_run_folder_of_format_1_goes_on(command):
    stored = Path(__file__).parents[1] / "formats" / "v1"
    Path("runs/old/checkpoints").mkdir(parents=True)
    last_checkpoint().write_bytes((stored / "run.ckpt").read_bytes())
    (only_run() / "config.yaml").write_bytes((stored / "config.yaml").read_bytes())
    resume(command, "--trainer.max_epochs=6")
    assert metrics()["epoch"] == 6 and checkpoints.read(last_checkpoint())["data_fingerprint"]


@pytest.mark.slow
def test_a_resume_with_its_time_used_up_keeps_the_metrics(command):
    command(*FIT, "--trainer.max_epochs=1000000", "--trainer.max_time={seconds: 1}")
    before = (only_run() / "metrics.json").read_bytes()
    assert "raise trainer.max_time" in resume(command).err
    assert (only_run() / "metrics.json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "epochs", "damaged"),
    [
        (lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"), [1, 2, 3], False),
        (lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), [1, 2, 3], False),
        (lambda text: text[:-90].encode(), [1, 3], True),
        (lambda text: text.replace("epoch", "Epoche").encode(), [3], True),
        (lambda text: bytes(range(256)), [3], True),
    ],
)
def test_a_history_that_was_saved_anew_goes_on_and_a_damaged_one_is_kept(command, edit, epochs, damaged):
    command(*FIT, "--trainer.max_epochs=2")
    history = only_run() / "metrics.csv"
    before = history.read_text()
    history.write_bytes(edited := edit(before))
    assert resume(command, "--trainer.max_epochs=3").err.count("is damaged") == damaged
    assert epochs_in_history() == epochs
    assert (only_run() / "metrics.damaged.csv").read_bytes() == edited if damaged else before in history.read_text()


def test_a_history_with_a_column_of_notes_and_marks_for_thousands_keeps_its_rows():
    Path("metrics.csv").write_text(text := 'epoch,passes,val/mse_copy,note\n"1,000","10,000",0.125,ok\n')
    with pytest.warns(tpc.TPCWarning, match="kept as metrics.edited.csv"):
        assert read_history(Path()) == [{"epoch": 1000, "passes": 10000, "val/mse_copy": 0.125}]
    assert Path("metrics.edited.csv").read_text() == text


@pytest.mark.slow
def test_final_metrics_that_are_damaged_are_kept_and_measured_again(command):
    command(*FIT, "--trainer.max_epochs=1")
    before, path = metrics(), only_run() / "metrics.json"
    path.write_text(path.read_text(), "utf-16")
    assert "damaged" not in resume(command).err
    path.write_text('{"epoch": 1, "val')
    assert "kept as metrics.damaged.json" in resume(command).err
    assert metrics()["val/mse_offline"] == before["val/mse_offline"]


@pytest.mark.slow
def test_sheets_are_few_and_spread_over_the_fit(command):
    command(*FIT, "--trainer.max_epochs=75")
    epochs = [int(path.stem[-5:]) for path in sorted(only_run().glob("recall/*.png"))]
    assert (epochs[0], epochs[-1], np.diff(epochs).max(), epochs_in_history()) == (1, 75, 5, list(range(1, 76)))
    assert len(list(only_run().glob("wandb/offline-*/files/media/images/recall/sheet*"))) == len(epochs) < 20
    resume(command, "--trainer.max_epochs=76")
    assert len(list(only_run().glob("recall/*.png"))) == len(epochs) + 1


@pytest.mark.slow
def test_a_long_curve_is_thinned_for_wandb_and_keeps_its_spike(command):
    series = np.sin(np.arange(17_000) / 9)[:, None] * [1, 2]
    series[12_345] += 9
    np.save("long.npy", series)
    assert "Serializing" not in command("fit", "--config=files", "--data.path=long.npy", "--model.memory=CopyLast").err
    summary = {}
    for record in wandb_records(only_run()):
        summary |= record.get("summary", {}).get("update", {})
    positions = summary["mse_by_position/position"]
    assert len(positions) == len(summary["mse_by_position/online"]) == 1000 and {12_345, 12_346} & set(positions)
    assert len((only_run() / "mse_by_position.csv").read_text().splitlines()) == 17_000


@pytest.mark.parametrize("text", ["#1", "run #1", "---", "1e3", "007", "a: b", "[x]", "&a", "yes", "'q'"])
def test_text_stays_text(text):
    from tpc_lightning.cli.configs import CommandLineConfig

    record = CommandLineConfig("fit", ["--config=quickstart", f"--wandb.name={text}", "--wandb.group=null"]).record()
    assert (record["wandb"]["name"], record["wandb"]["group"]) == (text, None)
    assert RunConfig(record).record() == record


def test_a_profile_is_shown_and_saved(command):
    printed = command(*FIT, "--trainer.max_epochs=1", "--trainer.profiler=simple", "--wandb.name=#1").out
    assert "run_training_batch" in (report := (only_run() / "fit-profile.txt").read_text())
    assert report.strip() in printed
    assert read_yaml(only_run() / "config.yaml")["wandb"]["name"] == "#1"
