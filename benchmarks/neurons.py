"""How a whole fit of `spikes_map` grows with the bins and with the neurons, up to 300 neurons for an hour at 20 ms."""

import tempfile
from pathlib import Path

import numpy as np

from .commands import command, seconds_and_peak_bytes
from .timing import print_header, print_row, verdict

_BINS, _NEURONS, _LESS = 180_000, 300, 4


def run() -> bool:
    sizes = [(_BINS // _LESS, _NEURONS), (_BINS, _NEURONS // _LESS), (_BINS, _NEURONS)]
    *smaller, (seconds, peak) = measured = [_fit(*size) for size in sizes]
    print_header("Bins", "Neurons", "Seconds", "GB")
    for size, (own_seconds, own_peak) in zip(sizes, measured, strict=True):
        print_row(*(f"{count:,}" for count in size), f"{own_seconds:.0f}", f"{own_peak / 1e9:.2f}")
    growth = max(max(seconds / own_seconds, peak / own_peak) for own_seconds, own_peak in smaller)
    print(f"{_LESS} times the bins or the neurons take at most {growth:.1f} times as much: {verdict(growth <= _LESS)}")
    return growth <= _LESS


def counts(bins: int, neurons: int) -> np.ndarray:
    """Cells that are tuned to an angle which drifts at random, at 1 to 20 spikes a second."""
    random = np.random.default_rng(0)
    angle, preferred = random.normal(0, 0.08, bins).cumsum(), random.uniform(0, 2 * np.pi, neurons)
    return random.poisson(0.02 + 0.38 * np.exp(4 * np.cos(angle[:, None] - preferred) - 4)).astype(np.uint8)


def _fit(bins: int, neurons: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "counts.npy"), counts(bins, neurons))
        settings = f"--data.path={path}", f"--trainer.default_root_dir={folder}"
        return seconds_and_peak_bytes(command("fit", "--config=spikes_map", *settings))
