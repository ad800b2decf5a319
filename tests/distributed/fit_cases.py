"""Fits every kind of memory under a user's Trainer, and saves each rank's results. Run with a number of devices."""

import sys

import lightning.pytorch as pl
import torch
from own_parts import Momentum, Softsign
from torch.utils.data import DataLoader

import tpc_lightning as tpc
from tests.conformance.own_memories import Drift, TwoFrames
from tpc_lightning.datamodules.base import Batches
from tpc_lightning.memory.ranks import Ranks

SHAPE = (1, 11, 11)


def network(hidden=(), activation="tanh", **options):
    return tpc.TPC(SHAPE, hidden, activation, 4, seed=1, **options)


CASES = {
    "folded": lambda: tpc.MemoryModule(network(), "normalized", repeats=5, noise=0.1),
    "hebbian": lambda: tpc.MemoryModule(network(), "hebbian", 0.01, fast=False),
    "adam": lambda: tpc.MemoryModule(network(), "adam", 1e-3),
    "exact": lambda: tpc.MemoryModule(network(activation="linear"), "exact", mask=0.2),
    "hopfield": lambda: tpc.MemoryModule(tpc.Hopfield(SHAPE, beta=0.5, context=2)),
    "wide hebbian": lambda: tpc.MemoryModule(network([48]), "normalized", 0.2),
    "narrow hebbian": lambda: tpc.MemoryModule(network([3], "linear"), "hebbian", 0.01),
    "narrow adam": lambda: tpc.MemoryModule(network([3]), "adam", 1e-2),
    "once a sequence": lambda: tpc.MemoryModule(network([6]), "hebbian", 0.01, updates="sequence"),
    "from the cue": lambda: tpc.MemoryModule(network([40], first_state="cue", init="orthogonal"), noise=0.1),
    "deep": lambda: tpc.MemoryModule(network([5, 4]), "normalized", 0.1),
    "ensemble": lambda: tpc.MemoryModule(network([4], members=2), "adam", 1e-2),
    "own": lambda: tpc.MemoryModule(network([5], Softsign()), Momentum(), 0.01),
    "own signals": lambda: tpc.MemoryModule(TwoFrames(SHAPE), "normalized"),
    "own learner": lambda: tpc.MemoryModule(Drift(SHAPE)),
}


def make_trainer(devices, **settings):
    settings = {
        "strategy": tpc.LocalDDPStrategy() if devices > 1 else "auto",
        "use_distributed_sampler": False,
    } | settings
    return pl.Trainer(accelerator="cpu", devices=devices, precision=64, max_epochs=2, barebones=True, **settings)


def fit(name, devices):
    """Batches of 5 and 1 sequences of unequal length, so shares are uneven, and some are empty."""
    random = torch.Generator().manual_seed(0)
    sequences = [torch.rand(length, *SHAPE, generator=random) for length in (4, 2, 4, 3, 5, 3)]
    module = CASES[name]()
    make_trainer(devices).fit(module, Batches(sequences, 5), Batches(sequences, 5))
    weights = (
        module.memory.dense_weights() if isinstance(module.memory, tpc.TPC) else [*module.memory.state_dict().values()]
    )
    return {"weights": weights, "status": module.status | {"seconds": 0}}


def refusal(devices, **settings):
    try:
        make_trainer(devices, **settings).fit(CASES["adam"](), DataLoader(torch.rand(6, 3, *SHAPE), batch_size=2))
    except tpc.InputError as error:
        return str(error)


def fit_without_exchange(devices):
    Ranks.sum = lambda self, tensor: tensor
    Ranks.gather = lambda self, share, total: share
    return {name: fit(name, devices) for name in ("narrow adam", "narrow hebbian")}


if __name__ == "__main__":
    devices = int(sys.argv[1])
    results = {"fits": {name: fit(name, devices) for name in CASES}}
    results["refusals"] = [refusal(devices, strategy="ddp"), refusal(devices, use_distributed_sampler=True)]
    results["unexchanged"] = fit_without_exchange(devices)
    torch.save(results, f"rank-{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
