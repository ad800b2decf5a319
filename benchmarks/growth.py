"""How time grows with ten times the frames, the sequences or the pixels."""

from functools import partial

import torch

import tpc_lightning as tpc

from .timing import DEVICE, seconds

# (batch, frames, pixels), and the rule.
_PAIRS = [
    ("10,000 digits", (1, 1000, 784), (1, 10_000, 784), "normalized"),
    ("10,000 digits", (1, 1000, 784), (1, 10_000, 784), "exact"),
    ("1,000 clips", (100, 10, 1024), (1000, 10, 1024), "normalized"),
    ("300 frames at 240 x 320", (1, 300, 23_040), (1, 300, 230_400), "normalized"),
    ("300 frames at 240 x 320", (1, 300, 23_040), (1, 300, 230_400), "exact"),
]


def run() -> bool:
    print("Seconds for 1,000 epochs of random frames, and in brackets their multiple of those for a tenth of the size.")
    print(f"{'case':<25}{'rule':<12}{'memorize':>15}{'online':>15}{'offline':>15}{'MB':>7}  path")
    for name, small, large, rule in _PAIRS:
        (before, _, _), (after, path, size) = _measure(small, rule), _measure(large, rule)
        times = "".join(f"{f'{now:.2f} ({now / then:.1f}x)':>15}" for then, now in zip(before, after, strict=True))
        print(f"{name:<25}{rule:<12}{times}{size / 1e6:>7.0f}  {path}")
    return True


def _measure(shape: tuple[int, int, int], rule: str) -> tuple[list[float], str, int]:
    sequences, memory, curves = torch.rand(shape, device=DEVICE), tpc.TPC(shape[2:]).to(DEVICE), []
    times = [seconds(lambda: curves.append(tpc.memorize(memory, sequences, 1000, rule)))]
    path = curves.pop().path
    # Snapping keeps a recall that fades away from slow, subnormal numbers.
    times += [seconds(partial(tpc.recall, memory, sequences, mode, snap="uint8")) for mode in ("online", "offline")]
    return times, path, 4 * memory.numbers_stored
