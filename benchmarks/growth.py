"""How time grows with ten times the frames, the sequences or the pixels."""

import statistics
from collections.abc import Callable
from functools import partial

import torch

import tpc_lightning as tpc
from tpc_lightning.datamodules import MNISTDataModule

from .timing import DEVICE, seconds, verdict

# The small and the large (batch, frames, pixels), the rule, and the most that the time may grow beyond plain products.
_PAIRS = [
    ("10,000 digits", (1, 1000, 784), (1, 10_000, 784), "normalized", None),
    ("10,000 digits", (1, 1000, 784), (1, 10_000, 784), "exact", None),
    ("1,000 clips", (100, 10, 1024), (1000, 10, 1024), "normalized", None),
    ("300 frames at 240 x 320", (1, 300, 23_040), (1, 300, 230_400), "normalized", 1.2),
    ("300 frames at 240 x 320", (1, 300, 23_040), (1, 300, 230_400), "exact", 1.2),
]
_HOPFIELD_FRAMES, _HOPFIELD_TURNS, _HOPFIELD_FLOOR = 20_000, 11, 0.35


def run() -> bool:
    print("Seconds for 1,000 epochs of random frames, and in brackets their multiple of those for a tenth of the size.")
    print(f"{'case':<25}{'rule':<12}{'memorize':>15}{'online':>15}{'offline':>15}{'plain products':>15}{'MB':>7}  path")
    passed = True
    for name, small, large, rule, limit in _PAIRS:
        # Ten small cases take as long as a large one, and as much new memory, which a virtual machine is slow to give.
        turns = [
            (_measure(small, rule, 10 if limit else 1), _measure(large, rule, 1)) for _ in range(3 if limit else 1)
        ]
        before, after = torch.tensor([[one[0] for one in turn] for turn in turns]).median(0).values
        cells = "".join(f"{f'{now:.2f} ({now / then:.1f}x)':>15}" for then, now in zip(before, after, strict=True))
        # Where the smaller case fits a cache, even plain products grow more than tenfold.
        within = limit is None or bool((after / before <= limit * max(after[-1] / before[-1], 10)).all())
        _, path, size = turns[0][-1]
        print(
            f"{name:<25}{rule:<12}{cells}{size / 1e6:>7.0f}  {path}",
            f"limit {limit}x that {verdict(within)}" * bool(limit),
        )
        passed &= within
    return _hopfield() and passed


def _measure(shape: tuple[int, int, int], rule: str, count: int) -> tuple[list[float], str, int]:
    """The mean seconds of this many cases, whose results are all kept until the last has ended."""
    cases = [(tpc.TPC(shape[2:]).to(DEVICE), torch.rand(shape, device=DEVICE)) for _ in range(count)]
    # Snapping keeps a recall that fades away from slow, subnormal numbers.
    recall, curves = partial(tpc.recall, snap="uint8", progress=False), []
    times = [seconds(lambda: curves.extend(tpc.memorize(*case, 1000, rule) for case in cases))]
    path = curves[0].path
    curves.clear()
    times += [
        _best_seconds(lambda: [recall(*case, "online") for case in cases]),
        seconds(lambda: [recall(*case, "offline") for case in cases]),
        _best_seconds(lambda: [frames @ frames[:, :300].mT @ frames[:, :300] for _, frames in cases]),
    ]
    return [time / count for time in times], path, 4 * cases[0][0].numbers_stored


def _best_seconds(work: Callable[[], object]) -> float:
    """The best of three, for work so short that the system's supply of new memory would otherwise set its time."""
    return min(seconds(work) for _ in range(3))


def _hopfield() -> bool:
    """Each step of offline recall must read every key."""
    digits = MNISTDataModule(None, length=256).stored[0].flatten(1)
    frames = digits[torch.randint(256, (_HOPFIELD_FRAMES,))].mul_(torch.rand(_HOPFIELD_FRAMES, 784)).to(DEVICE)
    memory = tpc.Hopfield((784,), beta=20).to(DEVICE)
    tpc.memorize(memory, frames)
    recall = partial(tpc.recall, memory, frames[:1], progress=False)
    recall(steps=2)
    turns = [
        (seconds(partial(recall, steps=200)), seconds(lambda: [memory.keys.max() for _ in range(200)]))
        for _ in range(_HOPFIELD_TURNS)
    ]
    rate, peak = (200 * memory.keys.nbytes / statistics.median(times) for times in zip(*turns, strict=True))
    passed = rate >= _HOPFIELD_FLOOR * peak or DEVICE.type != "cpu"  # a GPU's step is bound by its launches
    print(
        f"Hopfield, offline, {_HOPFIELD_FRAMES:,} frames: {memory.keys.nbytes / rate * 1e3:.2f} ms a step, which reads "
        f"{rate / 1e9:.0f} GB/s, {rate / peak:.0%} of a bare read of the keys; "
        f"floor {_HOPFIELD_FLOOR:.0%} {verdict(passed)}"
    )
    return passed
