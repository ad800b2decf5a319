"""A user's callbacks, modules, data modules, loggers and learners under our commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import BatchSampler, DataLoader, SubsetRandomSampler

import tpc_lightning as tpc
from tests.runs import assert_same_weights, history, last_checkpoint, metrics, only_run, quiet_trainer, wandb_rows
from tests.trainer import own_code
from tpc_lightning.callbacks import RunFolder
from tpc_lightning.cli.configs import CommandLineConfig, config_layer
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.experiments.report import page
from tpc_lightning.runs.config import RunConfig

OWN = own_code.__name__
FIT = (
    "fit", "--config=quickstart", "--data.length=3", "--model.repeats=1", "--model.lr=0.1",
    "--trainer.check_val_every_n_epoch=2", "--trainer.precision=64",
)  # fmt: skip


def fit_in_two_parts(command, *arguments):
    """And once whole, beside it."""
    command(*arguments, "--trainer.max_epochs=4")
    printed = command(
        "fit", "--ckpt_path", last_checkpoint(), "--config", only_run() / "config.yaml", "--trainer.max_epochs=8"
    )
    command(*arguments, "--trainer.max_epochs=8", "--trainer.default_root_dir=whole")
    assert [row | {"seconds": 0} for row in history()] == [
        pytest.approx(row | {"seconds": 0}) for row in history("whole")
    ]
    return printed


@pytest.fixture
def curves(monkeypatch):
    """The names of the curves that a report draws."""
    names, write = [], page.write_image
    monkeypatch.setattr(
        page, "write_image", lambda path, f: names.extend(a.get_ylabel() for a in f.axes) or write(path, f)
    )
    return names


@pytest.mark.slow
def test_a_callbacks_metrics_are_like_ours(command, curves):
    monitor = ("--monitor=peak", "--monitor_mode=max")
    assert "note:" not in fit_in_two_parts(command, *FIT, f"--trainer.callbacks+={OWN}.Norm", *monitor).err
    assert metrics()["val/norm"] == pytest.approx(float(tpc.load(last_checkpoint()).dense_weights()[0].norm()))
    assert [row["peak"] for row in history()] == [-2, 0, -2, -4]
    assert metrics()["best/epoch"] == tpc.load(last_checkpoint().with_name("best.ckpt")).epochs == 4
    assert {row["epoch"]: row["peak"] for row in wandb_rows("whole") if "peak" in row} == {2: -2, 4: 0, 6: -2, 8: -4}
    command("report", "runs")
    assert {"val/norm", "peak"} <= set(curves) and "| val/norm |" in Path("report/table.md").read_text("utf-8")


@pytest.mark.slow
def test_a_subclass_of_the_module_fits_resumes_and_validates(command):
    Path("mine.yaml").write_text(
        yaml.safe_dump({"model": {"class_path": f"{OWN}.Counting", "init_args": {"factor": 2}}})
    )
    fit_in_two_parts(command, *FIT, "--config=mine.yaml", "--model.lr_decay=0.5")
    assert [(row["val/steps"], row["train/epochs"]) for row in history()] == [(4, 2), (8, 4), (12, 6), (16, 8)]
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))
    validate = ("validate", "--ckpt_path", last_checkpoint(), "--trainer.default_root_dir=validated")
    assert f"add --model_class {OWN}.Counting" in command(*validate, status=2).err
    command(*validate, f"--model={OWN}.Counting", "--model.init_args.factor=3")
    assert metrics("validated")["val/steps"] == 24


@pytest.mark.parametrize(
    "values",
    [
        {"model": f"{OWN}.Counting", "model.factor": 2},
        {"model.class_path": f"{OWN}.Counting", "model.init_args.factor": 2},
        {"model": {"class_path": f"{OWN}.Counting", "init_args": {"ridge": 2, "factor": "${model.init_args.ridge}"}}},
    ],
)
def test_each_spelling_of_the_models_class_serves_a_sweep_too(values):
    record = CommandLineConfig("fit", ["--config=quickstart", "--config", json.dumps(values)]).record()
    assert (record["model_class"], record["model"]["factor"]) == (f"{OWN}.Counting", 2)
    assert RunConfig(config_layer(["--config=quickstart"]), values).record() == record


@pytest.mark.slow
def test_a_plain_data_module_fits_resumes_and_gets_columns_for_each_loader(command, curves):
    model = ("--model.memory=TPC", "--model.memory.hidden=auto", "--model.memory.inference_steps=3", "--model.lr=0.1")
    data = (f"--data={OWN}.Plain", "--data.loaders=2", "--trainer.check_val_every_n_epoch=2", "--trainer.precision=64")
    fit_in_two_parts(command, "fit", *model, *data, "--monitor=val/mse_online/dataloader_idx_1")
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))
    assert (tpc.load(last_checkpoint()).frame_shape, tpc.load(last_checkpoint()).hidden) == ((6,), (64,))
    command("report", "runs")
    names = [f"val/mse_offline/dataloader_idx_{at}" for at in (0, 1)]
    assert set(names) <= set(curves)
    assert all(f"| {name} |" in Path("report/table.md").read_text("utf-8").replace("\\", "") for name in names)


@pytest.mark.slow
def test_a_subclass_may_make_its_own_memory(command):
    command(
        "fit",
        f"--model={OWN}.WithItsOwnMemory",
        "--model.width=4",
        f"--data={OWN}.Plain",
        "--trainer.max_epochs=1",
        "--test_after_fit=true",
    )
    assert tpc.load(last_checkpoint()).hidden == (4,) and metrics()["test/mse_online"] > 0


@pytest.mark.slow
def test_a_learners_optimizer_resumes(command):
    fit_in_two_parts(command, *FIT, f"--model.memory={OWN}.Regression", "--model.lr=1e-3")
    resumed, whole = (tpc.load(last_checkpoint(one), memory_class=own_code.Regression) for one in ("runs", "whole"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.plots
def test_tensorboard_gets_the_pictures_that_wandb_does(command):
    logger = {"class_path": TensorBoardLogger.__name__, "init_args": {"save_dir": "board"}}
    command(*FIT, "--trainer.max_epochs=2", "--data.validation_sequences=1", "--trainer.logger", json.dumps(logger))
    board = EventAccumulator("board/lightning_logs/version_0").Reload()
    in_wandb = {key.removesuffix(".path") for row in wandb_rows() for key in row if key.endswith(".path")}
    assert set(board.Tags()["images"]) == in_wandb >= {"recall/sheet", "recall/video", "learned/weights"}
    [sheet] = board.Images("recall/sheet")
    assert (sheet.step, sheet.encoded_image_string) == (2, (only_run() / "recall/val-epoch-00002.png").read_bytes())


@pytest.mark.parametrize(
    "make_loader",
    [
        lambda x: DataLoader(x, 2),
        lambda x: DataLoader(
            [{"clip": one} for one in x], 2, collate_fn=lambda items: ([one["clip"] for one in items],)
        ),
        lambda x: DataLoader(x.split(2), None, collate_fn=lambda item: {"sequences": item}),
        lambda x: [DataLoader(x, 2, collate_fn=torch.stack)],
        lambda x: DataLoader(torch.cat([x, 100 * x]), batch_sampler=BatchSampler(range(6), 2, False)),
        lambda x: DataLoader(
            x, 5, drop_last=True, collate_fn=lambda items: torch.stack([items[1], items[0], *items[2:]])
        ),
        lambda x: DataLoader(torch.cat([x, 100 * x]), 2, sampler=SubsetRandomSampler(range(6)), collate_fn=torch.stack),
    ],
)
def test_the_units_are_those_of_all_that_a_loader_gives(make_loader):
    sequences, memory = torch.rand(6, 4, 5) * torch.arange(1.0, 7)[:, None, None], tpc.TPC((5,), [8], init="orthogonal")
    quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(memory), make_loader(sequences))
    mean = sequences.mean((0, 1))
    torch.testing.assert_close(memory.offset, mean)
    torch.testing.assert_close(memory.scale, (sequences - mean).square().sum(-1).mean().sqrt().expand(5))


def test_a_collate_function_draws_the_noise_that_it_would_alone():
    def collate(items):
        return torch.stack(items) + np.random.normal()

    sequences, memory, expected = torch.rand(4, 3, 5), tpc.TPC((5,)), tpc.TPC((5,))
    np.random.seed(0)
    quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(memory), DataLoader(sequences, 2, collate_fn=collate))
    np.random.seed(0)
    for batch in DataLoader(sequences, 2, collate_fn=collate):
        tpc.memorize(expected, batch, 1)
    torch.testing.assert_close(memory.dense_weights(), expected.dense_weights())


def test_what_a_step_logs_is_named_by_its_set():
    class Sizes(tpc.MemoryModule):
        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            self.log("val/size", float(len(batch)), batch_size=1)
            return super().validation_step(batch, batch_idx, dataloader_idx)

    digits = MNISTDataModule(None, length=2, validation_sequences=3)
    quiet_trainer(max_epochs=1, callbacks=RunFolder("runs/one")).fit(
        Sizes(tpc.TPC(digits.frame_shape)), datamodule=digits
    )
    assert (metrics()["val/size"], metrics()["heldout/size"]) == (1, 3)
