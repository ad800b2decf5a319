"""Fits every kind of memory under a user's Trainer, and saves each rank's results. Run with a number of devices."""

import copy
import sys
from contextlib import suppress
from unittest import mock

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import WeightAveraging
from own_parts import Momentum, Softsign
from torch.utils.data import DataLoader

import tpc_lightning as tpc
from tests.conformance.own_memories import Drift, TwoFrames
from tests.parts.own_parts import Curved, Laplace
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.core.rules import Adam
from tpc_lightning.datamodules.batches import Batches
from tpc_lightning.kernels.cpu import backend

SHAPE = (1, 11, 11)


def network(hidden=(), activation="tanh", **options):
    return tpc.TPC(SHAPE, hidden, activation, 4, seed=1, **options)


def with_modules():
    torch.manual_seed(0)
    return network([6], recurrence=torch.nn.GRUCell(0, 6), decoder=Curved(6, 121), likelihood=Laplace())


CASES = {
    "folded": lambda: tpc.MemoryModule(network(), "normalized", repeats=5, noise=0.1),
    "hebbian": lambda: tpc.MemoryModule(network(), "hebbian", 0.01, fast=False),
    "adam": lambda: tpc.MemoryModule(network(), "adam", 1e-3),
    "adam, ensemble": lambda: tpc.MemoryModule(network(init="uniform", members=2), "adam", 1e-3, updates="sequence"),
    "own activation": lambda: tpc.MemoryModule(network(activation=Softsign()), "normalized"),
    "exact": lambda: tpc.MemoryModule(network(activation="linear"), "exact", mask=0.2),
    "lateral": lambda: tpc.MemoryModule(network(), "lateral", ridge=0.1),
    "lateral, hidden and gaps": lambda: tpc.MemoryModule(network([6]), "lateral", ridge=1.0, forgetting=0.9),
    "sparse": lambda: tpc.MemoryModule(tpc.SparseTPC(SHAPE, 120, 6, seed=1), noise=0.1),
    "hopfield": lambda: tpc.MemoryModule(tpc.Hopfield(SHAPE, beta=0.5, context=2)),
    "wide hebbian": lambda: tpc.MemoryModule(network([48]), "normalized", 0.2),
    "narrow hebbian": lambda: tpc.MemoryModule(network([3], "linear"), "hebbian", 0.01),
    "narrow adam": lambda: tpc.MemoryModule(network([3]), "adam", 1e-2),
    "once a sequence": lambda: tpc.MemoryModule(network([6]), "hebbian", 0.01, updates="sequence"),
    "from the cue": lambda: tpc.MemoryModule(network([40], first_state="cue", init="orthogonal"), noise=0.1),
    "deep": lambda: tpc.MemoryModule(network([5, 4]), "normalized", 0.1),
    "ensemble": lambda: tpc.MemoryModule(network([4], members=2), "adam", 1e-2),
    "own": lambda: tpc.MemoryModule(network([5], Softsign()), Momentum(), 0.01),
    "feedback": lambda: tpc.MemoryModule(network([6], feedback=True), warmup=2, cue_frames=2, lr_decay=0.5),
    "controls": lambda: tpc.MemoryModule(network(controls=2, context=2), "adam", 1e-3, warmup=2),
    "controls and gaps": lambda: tpc.MemoryModule(network(controls=2), "adam", 1e-3),
    "hidden, controls and gaps": lambda: tpc.MemoryModule(network([6], controls=2, feedback=True), lr=0.1),
    "poisson and gaps": lambda: tpc.MemoryModule(network(likelihood="poisson", decoder="affine"), sample=True),
    "parts and gaps": lambda: tpc.MemoryModule(
        network([6], first_state="inferred", prior="sparse", likelihood=tpc.parts.Gaussian("learned", 0.1)),
        {"recurrent": "adam"},
    ),
    "covariance and gaps": lambda: tpc.MemoryModule(network([6], recurrence=tpc.parts.Dense("learned", rate=0.1))),
    "modules": lambda: tpc.MemoryModule(with_modules(), "adam", 1e-2),
    "traces, controls and gaps": lambda: tpc.MemoryModule(
        network([6, 4], recurrence="diagonal", controls=2), "adam", 1e-2, credit="traces", updates=2
    ),
    "traces, feedback and gaps": lambda: tpc.MemoryModule(
        network([6], recurrence="leaky", feedback=True), "adam", 1e-2, credit="traces"
    ),
    "bptt and gaps": lambda: tpc.MemoryModule(
        network([6], recurrence="leaky", feedback=True), "adam", 1e-2, credit="bptt", updates=3
    ),
    "deep, controls and gaps": lambda: tpc.MemoryModule(
        tpc.DeepTPC(SHAPE, 6, controls=2, inference_steps=2, seed=1), updates=2
    ),
    "patches and rollout": lambda: tpc.MemoryModule(tpc.DeepTPC(SHAPE, 4, patch=4, seed=1), rollout_after=2),
    "gru": lambda: tpc.MemoryModule(tpc.RNN(SHAPE, 5, seed=1), "adam", 1e-2),
    "echo state": lambda: tpc.MemoryModule(tpc.EchoState(SHAPE, 5, seed=1), ridge=1.0),
    "kalman and gaps": lambda: tpc.MemoryModule(tpc.Kalman(SHAPE, 2, seed=1)),
    "map and gaps": lambda: tpc.MemoryModule(tpc.MapTPC(SHAPE, 5, likelihood="gaussian", replay=2, seed=1), updates=6),
    "own signals": lambda: tpc.MemoryModule(TwoFrames(SHAPE), "normalized"),
    "own learner": lambda: tpc.MemoryModule(Drift(SHAPE)),
}


def make_trainer(devices, **settings):
    settings = {
        "strategy": tpc.LocalDDPStrategy() if devices > 1 else "auto",
        "use_distributed_sampler": False,
        "max_epochs": 2,
    } | settings
    return pl.Trainer(accelerator="cpu", devices=devices, precision=64, barebones=True, **settings)


def batches(controls=0, gaps=False):
    """Of 5 and 1 sequences of unequal length, so shares are uneven, and some are empty."""
    random = torch.Generator().manual_seed(0)
    sequences = [torch.rand(length, *SHAPE, generator=random) for length in (4, 2, 4, 3, 5, 3)]
    if gaps:
        sequences[0][2] = sequences[2][1, 0, 3] = sequences[4][4] = torch.nan
    driving = [torch.rand(len(one), controls, generator=random) for one in sequences] if controls else None
    return Batches(sequences, 5, None, driving, gaps)


def fit(name, devices):
    return fit_module(CASES[name](), devices, "gaps" in name)


def fit_module(module, devices, gaps=False):
    data = batches(module.memory.control_width, gaps)
    make_trainer(devices).fit(module, data, data)
    weights = (
        module.memory.dense_weights() if isinstance(module.memory, tpc.TPC) else [*module.memory.state_dict().values()]
    )
    weights += [one.detach() for one in module.memory.parameters() if one.requires_grad]
    return {"weights": weights, "status": module.status | {"seconds": 0}}


def fit_in_torch(devices):
    """On every rank but the first, as if a kernel had failed there."""
    with mock.patch.object(backend, "_NUMBA_COMPILES", torch.distributed.get_rank() == 0):
        module = tpc.MemoryModule(network(), "adam", 1e-3, repeats=3)
        return fit_module(module, devices)


def odd_fits(devices):
    """With fewer rows than ranks, and with a callback of Lightning's that reads the weights."""
    tiny = tpc.MemoryModule(tpc.TPC((1,)), "adam")
    make_trainer(devices).fit(tiny, Batches([torch.arange(4.0)[:, None]], 1))
    averaged = tpc.MemoryModule(network(init="uniform"), "adam", 1e-3)
    make_trainer(devices, callbacks=[WeightAveraging()]).fit(averaged, batches())
    return tiny.memory.dense_weights(), tiny.status["train/energy"], averaged.memory.dense_weights()


def save_after_a_fit_is_cut_short(devices):
    module = CASES["adam"]()
    with mock.patch.object(tpc.MemoryModule, "on_train_batch_end", side_effect=OSError), suppress(OSError):
        make_trainer(devices).fit(module, batches())
    try:
        tpc.save(module.memory, "partial.ckpt")
    except tpc.InputError as error:
        return str(error)


class Watcher(pl.Callback):
    """What a user's callback finds after each batch, and at the end."""

    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, *args):
        self.seen.append(module.memory.dense_weights())

    def on_train_end(self, trainer, module):
        self.seen.append(copy.deepcopy(module.memory.state_dict()))


def watch(devices):
    make_trainer(devices, callbacks=[watcher := Watcher()]).fit(CASES["adam"](), batches())
    return watcher.seen


def stop_and_resume(before, after, path):
    """Returns the memory, and how often rows travelled while it learned. A rank must hold only its own moments."""
    shapes, moments = set(), Adam.moments

    def noted(weights, state):
        shapes.update(one.shape for one in moments(weights, state))
        assert state["mean"].untyped_storage().nbytes() == weights.nbytes
        return moments(weights, state)

    with mock.patch.object(Adam, "moments", noted):
        trainer = make_trainer(before, max_epochs=1)
        trainer.fit(CASES["adam"](), batches())
        trainer.save_checkpoint(path)
        with mock.patch.object(Ranks, "fill_blocks", autospec=True, side_effect=Ranks.fill_blocks) as travels:
            make_trainer(after, max_epochs=5).fit(module := CASES["adam"](), batches(), ckpt_path=path)
    return module.memory.state_dict(), travels.call_count, [shape[0] for shape in shapes]


def refusal(devices, **settings):
    try:
        make_trainer(devices, **settings).fit(CASES["adam"](), DataLoader(torch.rand(6, 3, *SHAPE), batch_size=2))
    except tpc.InputError as error:
        return str(error)


def fit_without_exchange(devices):
    Ranks.sum = lambda self, tensor: tensor
    Ranks.fill_blocks = lambda self, whole, own: whole
    Ranks.gather = lambda self, share, total: share
    return {name: fit(name, devices) for name in ("adam", "narrow hebbian")}


if __name__ == "__main__":
    devices = int(sys.argv[1])
    results = {"fits": {name: fit(name, devices) for name in CASES}}
    results |= {"torch": fit_in_torch(devices), "watched": watch(devices), "odd": odd_fits(devices)}
    results["cut short"] = save_after_a_fit_is_cut_short(devices)
    results["resumed"] = stop_and_resume(devices, devices, "shared.ckpt")
    results["refusals"] = [refusal(devices, strategy="ddp"), refusal(devices, use_distributed_sampler=True)]
    results["unexchanged"] = fit_without_exchange(devices)
    torch.save(results, f"rank-{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
