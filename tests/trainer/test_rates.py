"""The optimizer's group shows and sets the learner's rate."""

import copy

import lightning.pytorch as pl
import pytest
import torch
from torch.optim.lr_scheduler import ChainedScheduler, StepLR

import tpc_lightning as tpc
from tests.runs import assert_same_weights, history, last_checkpoint, quiet_trainer
from tpc_lightning.datamodules.batches import Batches

PATHS = {
    "solve": (lambda: tpc.TPC((30,)), "normalized", True),
    "adam": (lambda: tpc.TPC((30,)), "adam", True),
    "span": (lambda: tpc.TPC((30,), [40], "tanh", 3), "hebbian", True),
    "span, adam": (lambda: tpc.TPC((30,), [40], "tanh", 3), "adam", True),
    "basis": (lambda: tpc.TPC((30,), [40], "tanh", 3, first_state="cue", init="orthogonal"), "normalized", True),
    "ensemble": (lambda: tpc.TPC((30,), [4], "tanh", 3, members=16), "hebbian", True),
    "plain": (lambda: tpc.TPC((30,), [4], "tanh", 3), "normalized", False),
}
FIT = (
    "fit", "--config=quickstart", "--data.length=3", "--model.repeats=1", "--model.lr=0.4", "--trainer.precision=64",
    "--trainer.check_val_every_n_epoch=1", "--trainer.callbacks+=LearningRateMonitor",
)  # fmt: skip
HALVING = ("--lr_scheduler=StepLR", "--lr_scheduler.step_size=2", "--lr_scheduler.gamma=0.5")


class Setting(pl.Callback):
    def __init__(self, rates):
        self.rates, self.found, self.weights = rates, [], []

    def on_train_epoch_start(self, trainer, module):
        [group] = trainer.optimizers[0].param_groups
        self.found.append(group["lr"])
        self.weights.append(module.memory.dense_weights())
        if (rate := self.rates[trainer.current_epoch]) is not None:
            group["lr"] = rate


def rates(parent="runs"):
    return [row["lr-StepCounter"] for row in history(parent)]


@pytest.mark.parametrize("path", PATHS)
def test_the_groups_rate_is_the_learners_on_every_path(path):
    make, rule, fast = PATHS[path]
    sequences, memory, setting = torch.rand(2, 4, 30).double(), make().double(), Setting([None, 0.03, 0, 0.02])
    expected = copy.deepcopy(memory)
    for rate in (0.01, 0.03, 1e-300, 0.02):
        tpc.memorize(expected, sequences, 2, rule, rate, fast=False)
    module = tpc.MemoryModule(memory, rule, 0.01, 2, fast=fast)
    quiet_trainer(max_epochs=4, callbacks=setting, enable_checkpointing=False).fit(module, Batches(sequences, 2))
    assert setting.found == [0.01, 0.01, 0.03, 0] and (module.learner.path == "per-frame") != fast
    torch.testing.assert_close(setting.weights[3], setting.weights[2], atol=1e-15, rtol=0)
    torch.testing.assert_close(memory.dense_weights(), expected.dense_weights(), atol=1e-9, rtol=0)


def test_a_rate_that_was_set_decays_from_there_and_is_resumed():
    setting, loader = Setting([None, None, 0.1, None, None]), Batches(torch.rand(1, 3, 4), 1)
    for epochs, path in ((3, None), (5, "fit.ckpt")):
        trainer = quiet_trainer(max_epochs=epochs, callbacks=setting, enable_checkpointing=False)
        trainer.fit(tpc.MemoryModule(tpc.TPC((4,)), lr=0.8, lr_decay=0.5), loader, ckpt_path=path)
        trainer.save_checkpoint("fit.ckpt")
    assert setting.found == pytest.approx([0.8, 0.4, 0.2, 0.05, 0.025])


@pytest.mark.parametrize(
    ("make", "interval", "steps_itself", "expected"),
    [
        (lambda optimizer: StepLR(optimizer, 1, 0.5), "epoch", False, [0.8, 0.4, 0.2]),
        (lambda optimizer: StepLR(optimizer, 1, 0.5), "epoch", True, [0.8, 0.4, 0.2]),
        (lambda optimizer: StepLR(optimizer, 1, 0.5), "step", False, [0.8, 0.2, 0.05]),
        (lambda optimizer: ChainedScheduler([StepLR(optimizer, 1, 0.5)]), "epoch", False, [0.8, 0.4, 0.2]),
    ],
)
def test_a_subclasss_scheduler_is_stepped_once(make, interval, steps_itself, expected):
    class Scheduled(tpc.MemoryModule):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [{"scheduler": make(optimizer), "interval": interval}]

        def on_train_epoch_end(self):
            self.lr_schedulers().step() if steps_itself else super().on_train_epoch_end()

    trainer = quiet_trainer(max_epochs=3, callbacks=(setting := Setting([None] * 3)), enable_checkpointing=False)
    trainer.fit(module := Scheduled(tpc.TPC((4,)), lr=0.8), loader := Batches(torch.rand(2, 3, 4), 1))
    quiet_trainer(max_epochs=1, callbacks=setting, enable_checkpointing=False).fit(module, loader)
    assert setting.found == pytest.approx([*expected, 0.8])


@pytest.mark.slow
def test_a_scheduler_from_a_config_resumes_and_new_settings_win(command):
    command(*FIT, *HALVING, "--trainer.max_epochs=3")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=6")
    command(*FIT, *HALVING, "--trainer.max_epochs=6", "--trainer.default_root_dir=whole")
    assert rates() == rates("whole") == pytest.approx([0.4, 0.4, 0.2, 0.2, 0.1, 0.1])
    assert_same_weights(last_checkpoint(), last_checkpoint("whole"))
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=7", "--model.lr=0.8")
    assert rates()[6] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_scheduler_that_watches_a_metric_resumes(command):
    plateau = ("--lr_scheduler=ReduceLROnPlateau", "--lr_scheduler.patience=1")
    command(*FIT, *plateau, "--monitor=val/mse_copy", "--trainer.max_epochs=2")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_epochs=6")
    assert rates() == pytest.approx([0.4, 0.4, 0.4, 0.04, 0.04, 0.004])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (HALVING[:1], "add --lr_scheduler.step_size"),
        (["--lr_scheduler", "ReduceLROnPlateau", "--monitor=val/psnr_online"], "set lr_scheduler.mode to max"),
        (HALVING[1:], "such as --lr_scheduler StepLR"),
        ([*HALVING, "--model.lr_decay=0.9"], "set model.lr_decay to 1"),
        (
            ["--lr_scheduler=lightning.pytorch.cli.ReduceLROnPlateau", "--lr_scheduler.monitor=test/mse_online"],
            "test metric",
        ),
    ],
)
def test_a_scheduler_that_cannot_work_is_refused(command, arguments, message):
    assert message in command(*FIT, *arguments, status=2).err
