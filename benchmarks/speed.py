"""How many times faster `memorize` is than the textbook, and how close it comes to the machine's limits."""

import copy
import statistics
from dataclasses import dataclass, replace
from functools import partial

import torch

import tpc_lightning as tpc

from .limits import Limits
from .textbook import Textbook
from .timing import DEVICE, seconds, verdict


@dataclass(frozen=True)
class Case:
    name: str
    shape: tuple[int, int, int]  # batch, frames, pixels
    rule: str
    lr: float
    epochs: int
    floor: int
    hidden: int = 0
    members: int | None = None
    timed_epochs: int = 1
    trained: int = 0  # epochs before the clock starts, which make inference stiffer

    @property
    def folds(self) -> bool:
        return self.rule == "hebbian" and not self.hidden

    @property
    def gpu_aim(self) -> int | None:
        return 50 if self.hidden else None if self.folds else 100


_HIDDEN = [
    Case("Hidden 480, Hebbian, 784 x 16", (1, 16, 784), "hebbian", 2e-3, 20, 10, 480, timed_epochs=3),
    Case("Hidden 480, Adam, 784 x 16", (1, 16, 784), "adam", 1e-4, 20, 8, 480, timed_epochs=3),
    Case("Hidden 630, Adam, 40 x 1,024 x 10", (40, 10, 1024), "adam", 2e-4, 10, 7, 630),
]
CASES = [
    Case("1 layer, Hebbian, 784 x 64", (1, 64, 784), "hebbian", 1e-3, 800, 5_000, timed_epochs=5),
    Case("1 layer, Hebbian, 3,072 x 32", (1, 32, 3072), "hebbian", 3e-4, 1000, 40_000),
    Case("1 layer, Hebbian, 12,288 x 10", (1, 10, 12288), "hebbian", 1e-4, 1000, 1_000_000),
    Case("1 layer, Adam, 3,072 x 32", (1, 32, 3072), "adam", 2e-5, 10, 50),
    *_HIDDEN,
    Case("Hidden 16, Adam, 784 x 8", (1, 8, 784), "adam", 1e-4, 200, 50, 16, timed_epochs=10),
    Case("500 of hidden 6, Hebbian, 7 x 7", (1, 7, 7), "hebbian", 0.1, 100, 3_000, 6, 500, timed_epochs=30),
    *(replace(case, name=f"{case.name}, trained", trained=200 if case.shape[0] == 1 else 50) for case in _HIDDEN),
]
_TURNS = 5


def run() -> bool:
    limits = Limits()
    print(limits)
    print("The textbook's time is the median of a few epochs of one model, scaled up.\n")
    target = "Floor" if DEVICE.type == "cpu" else "Aim"
    print(f"| Case (pixels x frames) | Epochs | Textbook | `memorize` | Ratio | {target} | Share of its limit |")
    print("|---" * 7 + "|")
    return all([_run_case(case, limits) for case in CASES])  # noqa: C419


def _run_case(case: Case, limits: Limits) -> bool:
    torch.manual_seed(0)
    sequences = torch.rand(*filter(None, [case.members]), *case.shape, device=DEVICE)
    hidden, activation = ([case.hidden], "tanh") if case.hidden else ([], "linear")
    first_state = "zeros" if hidden else "random"
    fresh = tpc.TPC(case.shape[2:], hidden, activation, first_state=first_state, members=case.members).to(DEVICE)
    first = (lambda tensor: tensor[0]) if case.members else (lambda tensor: tensor)
    learn = partial(tpc.memorize, sequences=sequences, rule=case.rule, lr=case.lr, progress=False)

    if case.trained:
        learn(fresh, epochs=case.trained)
        fresh = tpc.TPC.from_weights(fresh.dense_weights(), activation, "zeros")
    textbook = Textbook([first(weight) for weight in fresh.dense_weights()], case.rule, case.lr)
    textbook.epoch(first(sequences))
    textbook.epoch(first(sequences))
    learn(memory := copy.deepcopy(fresh), epochs=2)
    for start, ours, theirs in zip(fresh.dense_weights(), memory.dense_weights(), textbook.weights, strict=True):
        if (gap := (first(ours) - theirs.detach()).norm() / (theirs.detach() - first(start)).norm()) > 1e-3:
            raise SystemExit(f"{case.name}: the two differ by {gap:.1e} of the weights' change.")
    del memory, start, ours, theirs

    # In turns, so that a slow spell of the machine falls on both.
    epochs, calls = [], []
    for _ in range(_TURNS):
        epochs += [seconds(lambda: textbook.epoch(first(sequences))) for _ in range(case.timed_epochs)]
        calls += [
            seconds(partial(learn, copy.deepcopy(fresh), epochs=case.epochs)) for _ in range(9 if case.folds else 3)
        ]
    baseline, product = (
        statistics.median(epochs) * case.epochs * (case.members or 1),
        statistics.median(calls),
    )
    ratio = baseline / product
    share = "" if case.folds else limits.share(case.shape, case.hidden, case.members, case.rule, product / case.epochs)
    passed, target = ratio >= case.floor, f"{case.floor:,} {verdict(ratio >= case.floor)}"
    if DEVICE.type != "cpu":  # GPUs differ too much for a floor
        passed, target = True, f"{case.gpu_aim} {'met' if ratio >= case.gpu_aim else 'missed'}" if case.gpu_aim else ""
    print(
        f"| {case.name} | {case.epochs:,} | {_spelled(baseline)} | {_spelled(product)} | {_rounded(ratio)} "
        f"| {target} | {share} |",
        flush=True,
    )
    return passed


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _spelled(seconds: float) -> str:
    return f"{_rounded(seconds)} s" if seconds >= 1 else f"{_rounded(1e3 * seconds)} ms"
