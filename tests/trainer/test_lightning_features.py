"""Lightning's own means of steering a fit either act, or are refused with what to use in their place."""

import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint, WeightAveraging
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

import tpc_lightning as tpc
from tests.runs import history, last_checkpoint, quiet_trainer

FRAMES = torch.randn(8, 6, 60, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
NETWORKS = {
    "single": lambda: tpc.TPC((60,)),
    "replay": lambda: tpc.TPC((60,), [16], "tanh", 2, 0.05, "cue", "orthogonal", clip=True, seed=0),
}


def fit(kind=tpc.MemoryModule, network="single", validates=True, resume=None, callbacks=(), **flags):
    module, loader = kind(NETWORKS[network]().double(), lr=0.3), DataLoader(FRAMES, batch_size=2)
    saves = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    trainer = quiet_trainer(max_epochs=3, precision=64, callbacks=list(callbacks), enable_checkpointing=saves, **flags)
    trainer.fit(module, loader, loader if validates else None, ckpt_path=resume)
    return module


@pytest.mark.parametrize(
    ("metric", "validates", "place"),
    [("val/flat", True, "inner"), ("val/flat", True, "outer"), ("train/energy", False, "inner")],
)
def test_a_schedulers_monitor_acts(metric, validates, place):
    class Module(tpc.MemoryModule):
        def on_validation_epoch_end(self):
            super().on_validation_epoch_end()
            self.log("val/flat", 1.0)

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = ReduceLROnPlateau(optimizer, patience=0, factor=0.5, threshold=1e-4 if validates else 0.99)
            if place == "outer":
                return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": metric}
            return [optimizer], [{"scheduler": scheduler, "monitor": metric}]

    assert fit(Module, validates=validates).learner.lr == 0.3 / 4


def test_ranks_give_a_scheduler_one_score(monkeypatch):
    class Module(tpc.MemoryModule):
        def on_train_start(self):
            super().on_train_start()
            monkeypatch.setattr(self.trainer.strategy, "broadcast", lambda value, src=0: 1.0)  # what rank 0 has

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = ReduceLROnPlateau(optimizer, patience=0, factor=0.5)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "train/energy"}}

    assert fit(Module).learner.lr == 0.3 / 4


def test_an_optimizer_for_the_memory_is_refused_and_one_for_a_head_is_not():
    class OwnAdam(tpc.MemoryModule):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=1e-5)

    class WithHead(tpc.MemoryModule):
        def configure_optimizers(self):
            return [super().configure_optimizers(), torch.optim.SGD([torch.zeros(1, requires_grad=True)])]

    with pytest.raises(tpc.InputError, match=r"gives Adam.*set rule and lr"):
        fit(OwnAdam)
    torch.testing.assert_close(fit(WithHead).memory.dense_weights(), fit().memory.dense_weights())


@pytest.mark.parametrize("flags", [{"accumulate_grad_batches": 2}, {"gradient_clip_val": 1.0}])
def test_flags_for_gradients_name_what_to_use(flags):
    with pytest.raises(tpc.InputError, match=r"does not apply.*set (updates|rule)"):
        fit(**flags)


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint", "ignore:Be aware")
def test_lightnings_checkpoint_from_within_an_epoch_resumes_exactly():
    fit(callbacks=[saver := ModelCheckpoint("saved", every_n_train_steps=6)], max_steps=7)
    torch.testing.assert_close(fit(resume=saver.best_model_path).memory.dense_weights(), fit().memory.dense_weights())


@pytest.mark.parametrize("network", NETWORKS)
def test_weight_averaging_ends_with_the_mean_of_the_weights_after_each_step(network):
    class Keep(Callback):
        def on_train_batch_end(self, trainer, module, *args):
            steps.append(module.memory.dense_weights())

    steps = []
    fit(network=network, callbacks=[Keep()])
    averaged = fit(network=network, callbacks=[WeightAveraging()]).memory.dense_weights()
    torch.testing.assert_close(averaged, [torch.stack(own).mean(0) for own in zip(*steps, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("OneCycleLR", {"max_lr": 1.0}),
        ("OneCycleLR", {"max_lr": 1.0, "epochs": 6, "steps_per_epoch": 2}),
        ("CyclicLR", {"base_lr": 0.1, "max_lr": 1.0, "step_size_up": 2}),
    ],
)
def test_cyclic_schedulers_give_torchs_rates_and_resume_with_averaged_weights(command, name, arguments):
    args = ["fit", "--config=quickstart", "--data.length=3", "--data.sequences=2", "--data.batch_size=1"]
    args += [f"--lr_scheduler={name}", *(f"--lr_scheduler.{key}={value}" for key, value in arguments.items())]
    args += ["--trainer.max_epochs=6", "--trainer.check_val_every_n_epoch=1"]
    args += ["--trainer.callbacks=[LearningRateMonitor, WeightAveraging]", "--trainer.log_every_n_steps=1"]
    command(*args, "--trainer.max_steps=6")
    command("fit", "--ckpt_path", last_checkpoint(), "--trainer.max_steps=-1")
    optimizer, each = torch.optim.SGD([torch.zeros(1)], momentum=0.9), arguments.get("steps_per_epoch", 1)
    length = {"total_steps": 6} if arguments == {"max_lr": 1.0} else {}
    scheduler, expected = getattr(torch.optim.lr_scheduler, name)(optimizer, **arguments, **length), []
    for _ in range(6 * each):
        expected.append(scheduler.get_last_lr()[0])
        optimizer.step()
        scheduler.step()
    assert [row["lr-StepCounter"] for row in history()] == pytest.approx(expected[each - 1 :: each])
