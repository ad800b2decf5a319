"""Your own tensors, under Lightning's own Trainer, DataLoader and callbacks."""

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import tpc_lightning as tpc

pl.seed_everything(0)
sequences = torch.randn(8, 6, 200)  # (sequences, time, features)
loader = DataLoader(TensorDataset(sequences), batch_size=4, shuffle=True)

module = tpc.MemoryModule(tpc.TPC((200,)), rule="normalized", lr=1.0)
best = ModelCheckpoint("checkpoints", monitor="val/mse_offline")
enough = EarlyStopping("val/mse_offline", stopping_threshold=1e-6)
trainer = pl.Trainer(max_epochs=500, devices=1, logger=False, callbacks=[best, enough], enable_progress_bar=False)
trainer.fit(module, loader, DataLoader(sequences, batch_size=8))

result = tpc.recall(tpc.load(best.best_model_path), sequences)
print(f"{trainer.current_epoch} epochs, offline MSE {result.mse:.1e}")
