"""A convolutional decoder learns to draw MovingMNIST clips from a small hidden layer.

python convolutional_decoder.py FOLDER, where FOLDER holds MovingMNIST/mnist_test_seq.npy.
"""

import sys

import torch
from torch import nn

import tpc_lightning as tpc
from tpc_lightning.datamodules import MovingMNISTDataModule

torch.manual_seed(0)
clips = MovingMNISTDataModule(sys.argv[1], sequences=2, length=10, seed=0).stored
decoder = nn.Sequential(
    nn.Linear(64, 32 * 8 * 8), nn.Unflatten(1, (32, 8, 8)), nn.ELU(),
    nn.ConvTranspose2d(32, 16, 4, 2, 1), nn.ELU(),
    nn.ConvTranspose2d(16, 1, 4, 2, 1),
)  # fmt: skip
memory = tpc.TPC(clips.shape[2:], [64], "tanh", 3, 0.1, "cue", "orthogonal", decoder=decoder)
# The decoder needs a rule that can use a gradient. The recurrent matrix keeps the default, normalized.
tpc.memorize(memory, clips, 120, rule={"readout": "adam"}, lr={"readout": 2e-3}, lr_decay=0.99)

result = tpc.recall(memory, clips)
result.save("convolutional_decoder.png")
print(f"{result}; the mean frame has MSE {(clips - clips.mean((0, 1))).square().mean():.2e}")
