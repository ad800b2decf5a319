"""Memorize 16 digits, swap one, and plot how surprised the network is at each position."""

import torch
from matplotlib.figure import Figure

import tpc_lightning as tpc
from tpc_lightning.datamodules import MNISTDataModule

SWAPPED = 9
data = MNISTDataModule(root=None, length=16, seed=0)  # the digits that come with the package
familiar = data.stored[0]
memory = tpc.TPC(data.frame_shape)
tpc.memorize(memory, familiar, epochs=40)

oddball = familiar.clone()
oddball[SWAPPED] = data.unseen[0][0]
surprise = tpc.trace(memory, torch.stack([familiar, oddball])).surprise  # column 0 is frame 1

figure = Figure((6, 3.5), layout="constrained")
axis = figure.subplots()
axis.semilogy(range(1, 16), surprise[0], "o-", label="as memorized")
axis.semilogy(range(1, 16), surprise[1], "s--", label=f"frame {SWAPPED} swapped")
axis.set(xlabel="frame", ylabel="surprise (MSE)")
axis.legend()
figure.savefig("oddball.png")
*before, at_swap = surprise[1, :SWAPPED]
print(f"the swap is {at_swap / max(before):,.0f} times as surprising as any earlier frame")
