"""MemoryModule and the callbacks, under a stock Trainer."""

import copy
from pathlib import Path

import pytest
import torch
import wandb
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.functional import image

import tpc_lightning as tpc
from tests.runs import quiet_trainer, wandb_records
from tpc_lightning import callbacks
from tpc_lightning.training.similarity import structural_similarity


@pytest.mark.parametrize(("hidden", "rule"), [((), "normalized"), ((), "adam"), ((), "exact"), ((5,), "hebbian")])
def test_a_stock_trainer_gives_memorizes_weights(hidden, rule):
    sequences, memory = torch.rand(5, 4, 9, dtype=torch.float64), tpc.TPC((9,), hidden, "tanh", 5).double()
    expected, saver = copy.deepcopy(memory), ModelCheckpoint("saved")
    tpc.memorize(expected, sequences, 3, rule, 0.02, batch_size=2)
    loader = DataLoader(TensorDataset(sequences, torch.arange(5)), batch_size=2)
    quiet_trainer(max_epochs=3, callbacks=saver).fit(tpc.MemoryModule(memory, rule, 0.02), loader, loader)
    for result in (memory, tpc.load(saver.best_model_path)):
        torch.testing.assert_close(result.dense_weights(), expected.dense_weights(), atol=1e-9, rtol=0)


def test_max_steps_repeats_and_a_logger():
    sequences, module = torch.rand(1, 4, 9), tpc.MemoryModule(tpc.TPC((9,)), repeats=3)
    run = quiet_trainer(max_steps=5, logger=CSVLogger("logs"))
    run.validate(module, DataLoader(sequences), verbose=False)
    run.fit(module, DataLoader(sequences))
    expected = tpc.TPC((9,))
    curve = tpc.memorize(expected, sequences, 15)
    assert run.global_step == 5
    assert float(run.callback_metrics["train/energy"]) == pytest.approx(curve[12], rel=1e-4)
    assert "train/energy_layer0" in Path(run.logger.log_dir, "metrics.csv").read_text()
    torch.testing.assert_close(module.memory.dense_weights(), expected.dense_weights())


@pytest.mark.parametrize(
    ("hidden", "rule", "batches", "transitions", "expected"),
    [
        ((), "hebbian", 1, 2048, 1000),
        ((), "hebbian", 1, 2049, 1),
        ((), "normalized", 2, 9, 1),
        ((), "adam", 1, 9, 1),
        ((4,), "hebbian", 1, 9, 1),
    ],
)
def test_what_auto_repeats_becomes(hidden, rule, batches, transitions, expected):
    module = tpc.MemoryModule(tpc.TPC((9,), hidden), rule, repeats="auto", fast=False)
    assert module.repeats_for(batches, transitions) == expected


def test_metrics_on_uneven_batches_are_those_of_all_frames():
    sequences = (torch.rand(5, 3, 1, 12, 12) > 0.5).float()
    memory = tpc.TPC.from_weights([0.8 * torch.eye(144)], frame_shape=(1, 12, 12))
    [scores] = quiet_trainer().test(tpc.MemoryModule(memory), DataLoader(sequences, batch_size=3), verbose=False)
    before, truth = sequences[:, :-1].flatten(0, 1), sequences[:, 1:].flatten(0, 1)
    expected = {
        "test/mse_online": (0.8 * before - truth).square().mean(),
        "test/psnr_online": image.peak_signal_noise_ratio(0.8 * before, truth, data_range=1.0),
        "test/ssim_online": image.structural_similarity_index_measure(0.8 * before, truth, data_range=1.0),
        "test/bit_error_online": (before != truth).float().mean(),
    }
    assert {name: scores[name] for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}, abs=1e-5
    )


@pytest.mark.parametrize("shape", [(1, 11, 11), (3, 14, 37)])
def test_similarity_is_that_of_torchmetrics(shape):
    one, other = 2 * torch.rand(2, 4, *shape, dtype=torch.float64) - 1
    other = 0.8 * one + 0.2 * other
    expected = image.structural_similarity_index_measure(one, other, data_range=2.0, reduction="none")
    torch.testing.assert_close(structural_similarity(one, other, 2.0), expected, atol=1e-12, rtol=0)


def test_a_hopfield_memory_passes_the_sanity_check_and_sees_each_batch_once():
    module, loader = tpc.MemoryModule(tpc.Hopfield((9,), "euclidean", "max")), DataLoader(torch.rand(3, 4, 9))
    quiet_trainer(max_epochs=4, min_epochs=3).fit(module, loader, loader)
    assert len(module.memory.keys) == 9
    assert module.scores["val/mse_offline"] == 0


def test_a_bad_batch_is_refused_with_what_was_expected():
    with pytest.raises(tpc.InputError, match=r"\(batch, time, 9\), but got \(1, 4, 8\)"):
        quiet_trainer(max_epochs=1).fit(tpc.MemoryModule(tpc.TPC((9,))), DataLoader(torch.rand(2, 4, 8)))


def fit_with(*chosen):
    loader = DataLoader(torch.rand(2, 4, 1, 6, 6))
    quiet_trainer(max_epochs=2, callbacks=list(chosen), enable_checkpointing=False).fit(
        tpc.MemoryModule(tpc.TPC((1, 6, 6))), loader, loader
    )


@pytest.mark.plots
@pytest.mark.parametrize(
    ("callback", "file"),
    [
        (callbacks.RecallImages, "recall/val-epoch-00002.gif"),
        (callbacks.RecallError, "mse_by_position.png"),
        (callbacks.RunFolder, "metrics.json"),
        (callbacks.Checkpointing, "checkpoints/last.ckpt"),
    ],
)
def test_each_callback_works_alone(callback, file):
    fit_with(callback())
    assert Path(file).stat().st_size > 0
    assert wandb.run is None


def epochs_logged(folder):
    return [record["history"]["item"]["epoch"] for record in wandb_records(folder) if record["type"] == "history"]


def test_an_open_run_is_joined_and_left_open_and_own_runs_do_not_mix():
    Path("joined").mkdir()
    with wandb.init(dir=Path("joined").absolute()) as run:
        fit_with(callbacks.WandbRun())
        fit_with(callbacks.WandbRun())
        assert wandb.run is run
    for folder in ("one", "two"):
        fit_with(callbacks.WandbRun(folder))
    assert [epochs_logged(folder) for folder in ("joined", "one", "two")] == [[1, 2, 1, 2], [1, 2], [1, 2]]
