"""A module that predicts scores a sample of what it has learned, and recalls offline only for what asks for it."""

from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

import tpc_lightning as tpc
from tests.runs import metrics, quiet_trainer
from tests.sweeps.sweeping import COMMAND, write_sweep
from tpc_lightning import callbacks
from tpc_lightning.callbacks import Checkpointing
from tpc_lightning.datamodules.batches import Batches
from tpc_lightning.experiments.sweeps.spec import read_sweep
from tpc_lightning.experiments.sweeps.worker import trial_config
from tpc_lightning.runs.config_files import read_config
from tpc_lightning.training import scoring
from tpc_lightning.training.progress import Best


def test_only_the_stored_sequences_are_sampled(monkeypatch):
    monkeypatch.setattr(scoring, "SAMPLED_FRAMES", 25)
    frames, memory = torch.rand(12, 10, 3), tpc.TPC((3,), init="uniform")
    module, loaders = tpc.MemoryModule(memory, predicts=True), [Batches(frames, 2), Batches(frames, 5, held_out=True)]
    quiet_trainer().validate(module, loaders, verbose=False)
    quiet_trainer().test(module, loaders[0], verbose=False)
    wanted = [tpc.recall(memory, one, "online").mse for one in (frames[:3], frames, frames)]
    assert [module.scores[f"{name}/mse_online"] for name in ("val", "heldout", "test")] == pytest.approx(wanted)
    assert not [name for name in module.scores if "offline" in name]
    quiet_trainer().validate(module, Batches(frames.view(1, -1, 3), 1), verbose=False)
    assert module.scores["val/mse_online"] == pytest.approx(tpc.recall(memory, frames.view(-1, 3)[:26], "online").mse)


@pytest.mark.parametrize(
    ("make", "is_asked"),
    [
        (lambda: callbacks.Checkpointing(), False),
        (lambda: callbacks.Checkpointing(monitor="val/mse_online"), False),
        (lambda: callbacks.Checkpointing(best=True), True),
        (lambda: callbacks.StopAtPlateau(), True),
        (lambda: EarlyStopping("val/mse_offline"), True),
        (lambda: type("Own", (pl.Callback,), {"__module__": "own"})(), True),
    ],
)
def test_what_goes_by_offline_recall_gets_it(make, is_asked):
    module, loader = tpc.MemoryModule(tpc.TPC((3,)), predicts=True), Batches(torch.rand(2, 5, 3), 2)
    quiet_trainer(max_epochs=1, callbacks=[make()], enable_checkpointing=True).fit(module, loader, loader)
    assert ("val/mse_offline" in module.scores) == is_asked


@pytest.mark.parametrize(("metric", "predicts"), [("val/mse_offline", False), ("forecast/nmse_1", True)])
def test_a_sweep_gets_its_metric(metric, predicts):
    command = [word.replace("quickstart", "series") for word in COMMAND]
    sweep = read_sweep(write_sweep({"model.lr": {"values": [0.1]}}, metric={"name": metric}, command=command))
    assert trial_config(sweep, read_config("series"), {}, Path("trial")).record()["model"]["predicts"] == predicts


def test_a_recording_is_drawn_and_summarized_without_an_offline_recall(command):
    np.save("a.npy", np.sin(np.arange(300) / 5))
    printed = command("fit", "--config=series_lateral", "--data.path=a.npy", "--model.ridge=0.01").out
    assert "online recall" in printed and "offline" not in printed and "val/mse_offline" not in metrics()
    assert next(Path("runs").glob("*/mse_by_position.csv")).read_text().startswith("position,online\n")


def test_a_best_score_on_all_the_stored_data_is_not_compared_with_one_on_a_sample():
    saving, best = Checkpointing(monitor="val/mse_online"), Best("val/mse_online", "min")
    whole, sampling = (tpc.MemoryModule(tpc.TPC((3,)), predicts=predicts) for predicts in (False, True))
    assert saving.counts_on(best, whole) and not saving.counts_on(best, sampling)
