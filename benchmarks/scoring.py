"""What scoring costs beside an epoch of learning, for leaky layers under each likelihood.

The data is one long recording of 64 channels, and then 200 short sequences of them. The work takes turns, and each
ratio is the median of five.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import tpc_lightning as tpc
from tpc_lightning.core.ranks import ONE_PROCESS
from tpc_lightning.core.recalling import RecallOptions
from tpc_lightning.training.scoring import Scorer

from .timing import DEVICE, print_header, print_row, seconds, spelled, verdict

_TURNS, _MOST, _CHANNELS = 5, 1.5, 64
_DRAWS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda lots: 2 * lots - 1,
    "bernoulli": lambda lots: (lots < 0.1).float(),
    "categorical": lambda lots: (lots == lots.amax(-1, keepdim=True)).float(),
    "poisson": lambda lots: (3 * lots**4).floor(),
}
# The frames' shape, and how an epoch goes through them: as in the configs spikes and chorales.
_DATA: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "one recording": ((1, 20_000), {"updates": 50}),
    "200 sequences": ((200, 100), {"updates": "sequence", "batch_size": 8}),
}


def run() -> bool:
    passed = True
    print_header("Likelihood", "Data", "An epoch", "`trace`", "Online recall", "`nll`", f"At most {_MOST}")
    for likelihood in _DRAWS:
        for name, (shape, learning) in _DATA.items():
            works = _works(likelihood, shape, learning)
            _, *turns = [[seconds(work) for work in works] for _ in range(1 + _TURNS)]
            ratios = [statistics.median(turn[at] / turn[0] for turn in turns) for at in (1, 2, 3)]
            epoch = spelled(statistics.median(turn[0] for turn in turns))
            print_row(likelihood, name, epoch, *(f"{ratio:.2f}" for ratio in ratios), verdict(max(ratios) <= _MOST))
            passed &= max(ratios) <= _MOST
    return passed


def _works(likelihood: str, shape: tuple[int, ...], learning: dict[str, Any]) -> list[Callable[[], object]]:
    """Return an epoch, a trace, an online recall, and a validation's scoring of that recall with its nll."""
    frames = _DRAWS[likelihood](torch.rand(*shape, _CHANNELS, generator=torch.Generator().manual_seed(0))).to(DEVICE)
    network = tpc.TPC(
        (_CHANNELS,), [256, 256], "relu", 2, 0.005, "zeros", recurrence="leaky", feedback=True, decoder="affine",
        likelihood=tpc.parts.Gaussian(2.0) if likelihood == "gaussian" else likelihood, seed=0,
    ).to(DEVICE)  # fmt: skip

    def nll() -> float:
        scorer = Scorer(network, RecallOptions(), ONE_PROCESS, [False], None, ["online"])
        scorer.score(network.batch_of(frames), 0)
        return scorer.scores("val")["val/nll"]

    return [
        partial(tpc.memorize, network, frames, 1, "adam", 1e-3, credit="traces", progress=False, **learning),
        partial(tpc.trace, network, frames, progress=False),
        partial(tpc.recall, network, frames, "online", progress=False),
        nll,
    ]
