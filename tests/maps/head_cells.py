"""A made-up recording of head-direction cells, and a small memory of each kind for it."""

import math

import numpy as np
import torch

import tpc_lightning as tpc

BINS, CELLS, LEARNED = 1500, 12, 1200
RANDOM = np.random.default_rng(0)
ANGLE = RANDOM.normal(0.1, 0.15, BINS).cumsum() % math.tau
RATES = 0.1 + 4 * np.exp(2 * np.cos(ANGLE[:, None] - np.linspace(0, math.tau, CELLS, endpoint=False)) - 2)
COUNTS = torch.tensor(RANDOM.poisson(RATES)).float()


MEMORIES = {
    "map": lambda: tpc.MapTPC((CELLS,), 6, likelihood="poisson", seed=3),
    "leaky": lambda: tpc.TPC(
        (CELLS,), [5], recurrence="leaky", decoder="affine", likelihood="poisson", feedback=True, seed=3
    ),
    "deep": lambda: tpc.DeepTPC((CELLS,), 4, 2, seed=3),
    "gru": lambda: tpc.RNN((CELLS,), 5, seed=3),
    "kalman": lambda: tpc.Kalman((CELLS,), 2, seed=3),
}
