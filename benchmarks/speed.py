"""How many times faster `memorize` is than the textbook, and how close it comes to the machine's limits."""

import copy
import statistics
from dataclasses import dataclass
from functools import partial

import torch

import tpc_lightning as tpc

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


CASES = [
    Case("1 layer, Hebbian, 784 x 64", (1, 64, 784), "hebbian", 1e-3, 800, 5_000, timed_epochs=5),
    Case("1 layer, Hebbian, 3,072 x 32", (1, 32, 3072), "hebbian", 3e-4, 1000, 40_000),
    Case("1 layer, Hebbian, 12,288 x 10", (1, 10, 12288), "hebbian", 1e-4, 1000, 1_000_000),
    Case("1 layer, Adam, 3,072 x 32", (1, 32, 3072), "adam", 2e-5, 10, 5),
    Case("Hidden 480, Hebbian, 784 x 16", (1, 16, 784), "hebbian", 2e-3, 20, 3, 480, timed_epochs=5),
    Case("Hidden 630, Adam, 40 x 1,024 x 10", (40, 10, 1024), "adam", 2e-4, 10, 3, 630),
    Case("500 of hidden 6, Hebbian, 7 x 7", (1, 7, 7), "hebbian", 0.1, 100, 600, 6, 500, timed_epochs=30),
]
_TURNS = 5


def run() -> bool:
    flops, bandwidth = _peak_flops(), _peak_bandwidth()
    print(f"Measured peaks: {flops / 1e9:.0f} GFLOP/s in a matrix product, {bandwidth / 1e9:.0f} GB/s streaming.")
    print("The textbook's time is the median of a few epochs of one model, scaled up.")
    print(f"{'case':<36}{'epochs':>7}{'textbook':>11}{'memorize':>11}{'ratio':>12}{'floor':>11}")
    return all([_run_case(case, flops, bandwidth) for case in CASES])  # noqa: C419


def _run_case(case: Case, flops: float, bandwidth: float) -> bool:
    torch.manual_seed(0)
    sequences = torch.rand(*filter(None, [case.members]), *case.shape, device=DEVICE)
    hidden, activation = ([case.hidden], "tanh") if case.hidden else ([], "linear")
    fresh = tpc.TPC(case.shape[2:], hidden, activation, first_state="zeros", members=case.members).to(DEVICE)
    first = (lambda tensor: tensor[0]) if case.members else (lambda tensor: tensor)
    learn = partial(tpc.memorize, sequences=sequences, rule=case.rule, lr=case.lr, progress=False)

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
            seconds(partial(learn, copy.deepcopy(fresh), epochs=case.epochs))
            for _ in range(9 if case.floor >= 5000 else 1)
        ]
    baseline, product = (
        statistics.median(epochs) * case.epochs * (case.members or 1),
        statistics.median(calls),
    )
    ratio = baseline / product
    print(
        f"{case.name:<36}{case.epochs:>7}{baseline:>10.4g}s{product:>10.3g}s"
        f"{ratio:>11,.{int(ratio < 100)}f}x{case.floor:>10,}x"
        f"  {verdict(ratio >= case.floor)}{_share(case, product, flops, bandwidth)}"
    )
    return ratio >= case.floor


def _share(case: Case, product: float, flops: float, bandwidth: float) -> str:
    """The work that the inner loop cannot do without, over the machine's peak for it."""
    batch, frames, pixels = case.shape
    if case.floor >= 5000:
        return ""
    if not case.hidden:  # Adam reads and writes the weights and both moments
        return f"  {6 * 4 * pixels**2 * (frames - 1) * case.epochs / product / bandwidth:.0%} of streaming"
    entries = case.hidden**2 * 100 * frames * case.epochs * (case.members or 1)
    if batch == 1:  # each step reads the Gram matrix once
        return f"  {4 * entries / product / bandwidth:.0%} of streaming"
    return f"  {2 * batch * entries / product / flops:.0%} of products"


def _peak_flops() -> float:
    matrix = torch.rand(2048, 2048, device=DEVICE)
    products = [lambda: matrix @ matrix]
    if DEVICE.type == "cpu" and torch.backends.mkldnn.is_available():
        packed = matrix.to_mkldnn()
        products.append(lambda: torch.nn.functional.linear(packed, packed))
    return 2 * 2048**3 / min(seconds(product) for product in products for _ in range(30))


def _peak_bandwidth() -> float:
    """On arrays of the size of the Adam case's, which no cache holds."""
    one, other = torch.rand(2, 2 * 3072**2, device=DEVICE)
    return 3 * one.nbytes / min(seconds(lambda: one.add_(other)) for _ in range(200))
