"""Short epochs run in groups, and nothing but the clock can tell."""

import csv
from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader

from tests.runs import last_checkpoint, only_run, quiet_trainer
from tpc_lightning import TPC, MemoryModule
from tpc_lightning.base.pace import Pace
from tpc_lightning.callbacks import EpochGroups
from tpc_lightning.datamodules.batches import Batches
from tpc_lightning.results import checkpoints

RUN = (
    "fit", "--config=quickstart", "--model.repeats=2", "--data.length=3", "--data.sequences=3",
    "--trainer.max_epochs=23", "--trainer.check_val_every_n_epoch=10", "--checkpoint.every_n_epochs=7",
    "--trainer.accelerator=cpu",
)  # fmt: skip
HIDDEN = ("--model.memory.hidden=[6]", "--model.memory.inference_steps=3", "--model.rule=adam", "--model.lr=1e-3")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [(), HIDDEN, (*HIDDEN, "--data.batch_size=2", "--data.shuffle=true", "--trainer.max_steps=39")]
)
def test_grouped_epochs_leave_what_single_ones_do(command, options):
    results, steps = [], []
    # A profiler sees every epoch, so with one they are not grouped.
    for parent, more in (("single", ["--trainer.profiler=simple"]), ("grouped", [])):
        with (
            mock.patch.object(
                MemoryModule, "training_step", autospec=True, side_effect=MemoryModule.training_step
            ) as step,
            mock.patch.object(checkpoints, "write", side_effect=checkpoints.write) as write,
            mock.patch("tpc_lightning.callbacks.epoch_groups.Pace", lambda: Pace(1e6)),
            mock.patch("tpc_lightning.callbacks.checkpointing._LONG_SECONDS", 1e6),
        ):
            command(*RUN, *options, *more, f"--trainer.default_root_dir={parent}")
        saved = checkpoints.read(last_checkpoint(parent))
        rows = csv.DictReader((only_run(parent) / "metrics.csv").read_text().splitlines())
        saves = [call.args[0]["tpc"]["epochs_done"] for call in write.call_args_list]
        results.append(([row | {"seconds": 0} for row in rows], saves, saved["loops"], saved["global_step"]))
        steps.append((step.call_count, saved["state_dict"]))
    assert results[0] == results[1]
    assert steps[1][0] < steps[0][0] / 3
    torch.testing.assert_close(steps[1][1], steps[0][1], atol=0, rtol=0)


@pytest.mark.parametrize(
    ("make_loader", "settings", "steps"),
    [
        (lambda x: Batches(x, 1), {}, 2 * 4),
        (lambda x: Batches(x, 1), {"limit_train_batches": 1}, 20),
        (lambda x: Batches(x, 1), {"enable_checkpointing": True}, 80),
        (lambda x: DataLoader(x, 4, shuffle=True), {}, 20),
    ],
)
def test_under_a_users_trainer_epochs_are_grouped_only_where_nothing_can_tell(make_loader, settings, steps):
    settings = {"max_epochs": 20, "enable_checkpointing": False, "callbacks": [EpochGroups()]} | settings
    with (
        mock.patch.object(MemoryModule, "training_step", autospec=True, side_effect=MemoryModule.training_step) as step,
        mock.patch("tpc_lightning.callbacks.epoch_groups.Pace", lambda: Pace(1e6)),
    ):
        quiet_trainer(**settings).fit(MemoryModule(TPC((9,))), make_loader(torch.rand(4, 3, 9)))
    assert step.call_count == steps
