"""Choosing an epoch on the validation set, and testing it in the same run."""

import shutil
from pathlib import Path

import pytest
import torch

import tpc_lightning as tpc
from tests.runs import history, last_checkpoint, metrics, only_run, python, wandb_records
from tests.sweeps.sweeping import COMMAND, SWEEP, results, write_sweep
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.results import checkpoints

# Its error on other digits falls at first, and then rises as it learns its own by heart.
SETTINGS = (
    "--model.repeats=1", "--model.lr=0.1", "--data.sequences=3", "--data.length=4", "--data.validation_sequences=3",
    "--data.test_sequences=2", "--trainer.check_val_every_n_epoch=2", "--trainer.max_epochs=24",
    "--trainer.precision=64", "--trainer.accelerator=cpu", "--monitor=heldout/mse_online",
)  # fmt: skip
FIT = ("fit", "--config=quickstart", *SETTINGS)
DIGITS = {"root": None, "sequences": 3, "length": 4, "validation_sequences": 3, "test_sequences": 2, "seed": 1}


def best_checkpoint(parent="runs"):
    return last_checkpoint(parent).with_name("best.ckpt")


def comparable(values):
    return pytest.approx(values | {"seconds": 0}, rel=1e-9)


@pytest.mark.slow
def test_the_best_epoch_is_kept_and_tested_in_the_same_run(command):
    printed = command(*FIT, "--test_after_fit=true").out
    best, final = min(history(), key=lambda row: row["heldout/mse_online"]), metrics()
    assert 2 < best["epoch"] < 24 == final["epoch"] == tpc.load(last_checkpoint()).epochs
    assert (final["best/epoch"], final["best/heldout/mse_online"]) == (best["epoch"], best["heldout/mse_online"])
    chosen = tpc.load(best_checkpoint())
    assert chosen.epochs == best["epoch"] and f"test set, after epoch {chosen.epochs}:" in printed
    expected = tpc.recall(chosen, MNISTDataModule(**DIGITS).unseen, "online").mse
    assert final["test/mse_online"] == best["test/mse_online"] == pytest.approx(expected)
    records = wandb_records(only_run())
    rows = [record["history"]["item"] for record in records if record["type"] == "history"]
    assert len(list(only_run().glob("wandb/offline-run-*"))) == 1
    assert [row["epoch"] for row in rows if "test/mse_online" in row] == [chosen.epochs]
    assert [row["epoch"] for row in rows if "heldout/mse_online" in row] == list(range(2, 25, 2))


@pytest.mark.slow
def test_it_stops_early_and_a_resume_keeps_the_best_and_its_score(command):
    stopping = ("--stopping.patience=3", "--test_after_fit=true")
    command(*FIT, *stopping, "--trainer.default_root_dir=whole")
    best = metrics("whole")["best/epoch"]
    assert metrics("whole")["epoch"] == best + 6 < 24
    command(*FIT, *stopping, f"--trainer.max_epochs={best + 2}")
    kept = best_checkpoint().read_bytes()
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=24")
    assert best_checkpoint().read_bytes() == kept
    assert metrics() | {"seconds": 0} == comparable(metrics("whole"))
    assert "stopping.patience" in command("fit", "--ckpt_path", last_checkpoint()).err

    command("fit", "--ckpt_path", best_checkpoint(), "--trainer.max_epochs=24", "--trainer.default_root_dir=branch")
    assert metrics("branch") | {"seconds": 0} == comparable(metrics("whole"))


@pytest.mark.slow
def test_a_finished_run_can_be_tested_in_its_folder_and_another_monitor_counts_anew(command):
    command(*FIT)
    before = metrics()
    command("fit", "--ckpt_path", last_checkpoint(), "--test_after_fit=true")
    expected = tpc.recall(tpc.load(best_checkpoint()), MNISTDataModule(**DIGITS).unseen).mse
    assert metrics()["test/mse_offline"] == pytest.approx(expected) and len(history()) == 12
    assert {name: metrics()[name] for name in before} | {"seconds": 0} == comparable(before)
    command("fit", "--ckpt_path", last_checkpoint(), "--monitor=val/psnr_online", "--trainer.max_epochs=28")
    assert (metrics()["best/epoch"], tpc.load(best_checkpoint()).epochs) == (28, 28)


@pytest.mark.slow
def test_a_best_within_an_epoch_has_that_moments_weights(command):
    command(
        *FIT, "--data.batch_size=1", "--trainer.val_check_interval=1", "--trainer.max_steps=20", "--data.shuffle=true"
    )
    error = tpc.recall(tpc.load(best_checkpoint()), MNISTDataModule(**DIGITS).heldout, "online").mse
    assert error == pytest.approx(min(row["heldout/mse_online"] for row in history()))
    assert checkpoints.read(best_checkpoint())["batches_done"] and metrics()["best/epoch"] < metrics()["epoch"]


@pytest.mark.slow
def test_an_earlier_releases_best_score_still_counts(command):
    command("fit", "--config=quickstart", "--checkpoint.best=true", "--trainer.max_epochs=1")
    contents, kept = checkpoints.read(last_checkpoint()), best_checkpoint().read_bytes()
    checkpoints.write(
        contents | {"lowest_error": 0.0, "tpc": contents["tpc"] | {"best": None, "format_version": 2}},
        last_checkpoint(),
    )
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=2")
    assert best_checkpoint().read_bytes() == kept


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--monitor=test/mse_online"], "is a test metric"),
        (["--monitor=forecast/nmse_1"], "is a test metric"),
        (["--monitor=best/val/mse_online"], "monitor val/mse_online"),
        (["--monitor=heldout/mse_onlin"], "did you mean heldout/mse_online"),
        (["--monitor=heldout/mse_online"], "add --data.validation_sequences"),
        (["--monitor=heldout/nmse_1"], "--data.validation 0.1"),
        (["--test_after_fit=true", "--data.test_sequences=99"], "lower data.test_sequences"),
    ],
)
def test_what_cannot_work_is_refused_before_any_learning(command, arguments, message):
    assert message in command("fit", "--config=quickstart", *arguments, status=2).err
    assert not Path("runs").exists()


@pytest.mark.slow
def test_two_ranks_choose_and_test_as_one_does(command):
    hidden = ("--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--stopping.patience=2")
    for model in (hidden, ("--model.rule=adam", "--model.lr=3e-4")):
        python("-m", "tpc_lightning", *FIT, *model, "--test_after_fit=true", "--trainer.devices=2")
        command(*FIT, *model, "--test_after_fit=true", "--trainer.default_root_dir=alone")
        assert metrics() | {"seconds": 0} == comparable(metrics("alone")) and "test/mse_online" in metrics()
        torch.testing.assert_close(*(tpc.load(best_checkpoint(one)).dense_weights() for one in ("runs", "alone")))
        for parent in ("runs", "alone"):
            shutil.rmtree(parent)


@pytest.mark.slow
def test_a_sweep_over_seeds_gives_one_row_of_three_runs():
    own = "--trainer.callbacks=[tests.trainer.own_code.Norm]"
    command = [*COMMAND, *SETTINGS, "--test_after_fit=true", own]
    write_sweep({"seed_everything": {"values": [1, 2, 3]}}, command=command, metric={"name": "val/norm"})
    assert "val/norm" in python(*SWEEP)
    assert all(row["test/mse_online"] and row["best/heldout/mse_online"] for row in results())
    header, _, row = Path("out/report/table.md").read_text("utf-8").splitlines()
    assert header.startswith("| runs |") and row.startswith("| 3 ") and "test/mse" in header
