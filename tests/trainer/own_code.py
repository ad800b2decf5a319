"""Lightning parts as a user would write them."""

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader, TensorDataset, random_split

import tpc_lightning as tpc


class Norm(pl.Callback):
    def on_validation_epoch_end(self, trainer, module):
        self.log("val/norm", module.memory.dense_weights()[0].norm())

    def on_train_epoch_end(self, trainer, module):
        self.log("peak", -abs(trainer.current_epoch + 1 - 4.0))


class Counting(tpc.MemoryModule):
    def __init__(self, memory, factor: float = 1.0, **options):
        super().__init__(memory, **options)
        self.save_hyperparameters()
        self.factor = factor
        self.register_buffer("steps", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        self.steps += 1
        return super().training_step(batch, batch_idx)

    def on_validation_epoch_end(self):
        super().on_validation_epoch_end()
        self.log("val/steps", self.factor * self.steps)

    def on_train_epoch_end(self):
        self.log("train/epochs", self.current_epoch + 1.0)


class WithItsOwnMemory(tpc.MemoryModule):
    def __init__(self, width: int = 3):
        super().__init__(tpc.TPC((6,), [width], inference_steps=3))


class Plain(pl.LightningDataModule):
    def __init__(self, loaders: int = 1):
        super().__init__()
        self.loaders = loaders

    def setup(self, stage):
        self.parts = random_split(TensorDataset(torch.rand(12, 4, 6), torch.arange(12)), [6, 2, 2, 2])

    def train_dataloader(self):
        return DataLoader(self.parts[0], 2, shuffle=True)

    def val_dataloader(self):
        return [DataLoader(part, 2) for part in self.parts[1 : 1 + self.loaders]]

    def test_dataloader(self):
        return DataLoader(self.parts[3], 2)


class Regression(tpc.Memory):
    markov = True

    def __init__(self, frame_shape: tuple[int, ...]):
        super().__init__(frame_shape)
        self.layer = torch.nn.Linear(self.pixels, self.pixels)

    def initial_state(self, noise):
        return None

    def observe(self, state, frame):
        return frame

    def predict(self, state):
        return tpc.Prediction(self.layer(state))

    def make_learner(self, options):
        return AdamLearner(self, options)


class AdamLearner(tpc.Learner):
    def __init__(self, memory, options):
        super().__init__(memory, options)
        self.optimizer = torch.optim.Adam(memory.parameters(), self.lr)

    def learn(self, batch):
        before, after = batch.pairs()
        with torch.enable_grad():
            self.optimizer.zero_grad()
            (loss := (self.memory.layer(before) - after).square().sum(-1).mean()).backward()
        self.optimizer.step()
        return [loss.detach()]
