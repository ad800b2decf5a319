"""The models beyond the paper's, each beside a textbook loop and as a share of the machine's limit.

For `lateral` and `SparseTPC`, the textbook makes one small update for each frame. For `traces`, it moves each trace at
each frame.
"""

import copy
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import tpc_lightning as tpc

from . import limits, textbook
from .timing import DEVICE, print_header, print_row, rounded, seconds, spelled, verdict

_FRAMES, _PIXELS, _UNITS, _TURNS = 1000, 784, 256, 5


class Case(NamedTuple):
    """`ours` teaches a copy of the `memory`. It and `theirs` return the weights, which were `first` before."""

    memory: tpc.Memory
    ours: Callable[[Any], list[Tensor]]
    theirs: Callable[[], list[Tensor]]
    first: list[Any]
    limit: limits.Limit


def _memorized(memory: tpc.TPC, *args: Any, **options: Any) -> list[Tensor]:
    tpc.memorize(memory, *args, **options, progress=False)
    return memory.dense_weights()


def _lateral() -> Case:
    frames = torch.rand(_FRAMES, _PIXELS, device=DEVICE)
    return Case(
        tpc.TPC((_PIXELS,)).to(DEVICE),
        lambda memory: _memorized(memory, frames, rule="lateral", ridge=1.0),
        lambda: [textbook.least_squares(frames[:-1], [frames[1:].double()], 1.0)[0].T.float()],
        [0],
        limits.arithmetic(0, 4 * _FRAMES * _PIXELS**2),
    )


def _sparse() -> Case:
    frames, memory = torch.rand(_FRAMES, _PIXELS, device=DEVICE), tpc.SparseTPC((_PIXELS,), seed=0).to(DEVICE)

    def ours(memory: tpc.SparseTPC) -> list[Tensor]:
        tpc.memorize(memory, frames)
        return [memory.weights.recurrent, memory.weights.readout]

    ours(taught := copy.deepcopy(memory))
    [codes], units = tpc.recall(taught, frames).states, taught.weights.width
    targets = [torch.cat([codes[1:], 0 * codes[:1]]), frames, codes @ taught.weights.labels]
    limit = limits.arithmetic(_FRAMES * units * sum(one.shape[1] for one in targets), _FRAMES * units**2)
    theirs = partial(textbook.least_squares, codes, targets, taught.weights.ridge, sparse=True)
    return Case(memory, ours, lambda: theirs()[:2], [0, 0], limit)


def _traces() -> Case:
    """Of the chorales' size."""
    notes, steps, rate, lr = 88, 2, 0.005, 0.05
    batches = (torch.rand(20, 8, 60, notes, device=DEVICE) < 0.05).float()
    parts: dict[str, Any] = {"recurrence": "leaky", "likelihood": "bernoulli", "feedback": True, "seed": 0}
    memory = tpc.TPC((notes,), [_UNITS], "linear", steps, rate, "zeros", **parts).to(DEVICE)

    def ours(memory: tpc.TPC) -> list[Tensor]:
        learner = tpc.MemoryModule(memory, "hebbian", lr, credit="traces", updates="sequence").learner
        for batch in batches:
            learner.step(memory.as_batch(batch))
        return memory.dense_weights()

    # A frame has a product with B, two for its traces, and with W_F two for each step and two to learn.
    limit = limits.arithmetic(batches.numel() * _UNITS * (3 + 2 * steps + 2))
    first = memory.dense_weights()
    return Case(memory, ours, partial(textbook.with_traces, first, batches, steps, rate, lr), first, limit)


def _bernoulli() -> Case:
    frames, steps, epochs, lr = (torch.rand(1, 16, _PIXELS, device=DEVICE) < 0.2).float(), 20, 5, 1e-4
    memory = tpc.TPC((_PIXELS,), [_UNITS], "tanh", steps, 0.01, "zeros", likelihood="bernoulli", seed=0).to(DEVICE)

    def theirs() -> list[Tensor]:
        plain = textbook.Textbook(memory.dense_weights(), "adam", lr, steps, bernoulli=True)
        for _ in range(epochs):
            plain.epoch(frames)
        return [weight.detach() for weight in plain.weights]

    readout, weights = _PIXELS * _UNITS, (_PIXELS + _UNITS) * _UNITS
    multiplied, read = 2 * steps * readout + (1 + limits.ADAM) * weights, steps * readout + 7 * weights
    limit = limits.one_thread(multiplied, read, readout).times(epochs * frames.shape[1])
    return Case(memory, lambda own: _memorized(own, frames, epochs, "adam", lr), theirs, memory.dense_weights(), limit)


# Each one's name, how it is made, and its floors: of the ratio, and of the share of its limit.
CASES: list[tuple[str, Callable[[], Case], float, float]] = [
    ("`lateral`, a single layer, 784 x 1,000", _lateral, 3, 0.2),
    ("`SparseTPC`, 784 x 1,000", _sparse, 3, 0.2),
    ("`traces`, 256 leaky units, 160 rolls of 88 x 60", _traces, 2, 0.1),
    ("`bernoulli`, 256 hidden units, Adam, 784 x 16", _bernoulli, 2, 0.2),
]


def run() -> bool:
    print_header("Case", "Textbook", "Ours", "Ratio", "Floor", "Limited by", "Share of that limit", "Floor")
    return all([_run_case(*case) for case in CASES])  # noqa: C419


def _run_case(name: str, make: Callable[[], Case], least_ratio: float, least_share: float) -> bool:
    torch.manual_seed(0)
    limits.measure_anew()
    case = make()
    textbook.check_agreement(name, case.first, case.ours(copy.deepcopy(case.memory)), case.theirs())
    theirs, ours = [], []
    for _ in range(_TURNS):
        theirs.append(seconds(case.theirs))
        ours += [seconds(partial(case.ours, copy.deepcopy(case.memory))) for _ in range(3)]
    times = statistics.median(theirs), statistics.median(ours)
    ratio, share = times[0] / times[1], case.limit.seconds / min(ours)
    holds = [ratio >= least_ratio, share >= least_share]
    floors = [f"{least_ratio} {verdict(holds[0])}", f"{least_share:.0%} {verdict(holds[1])}"]
    floors = floors if DEVICE.type == "cpu" else ["", ""]  # GPUs differ too much for a floor
    print_row(name, *map(spelled, times), rounded(ratio), floors[0], case.limit.cause, f"{share:.0%}", floors[1])
    return all(holds) or DEVICE.type != "cpu"
