"""How a whole fit of `room` grows from a walk of 100,000 steps to one of a million, and what a large room takes."""

import json
import tempfile
from pathlib import Path

from .commands import command, seconds_and_peak_bytes
from .timing import print_header, print_row, verdict

_STEPS, _MOST_GROWTH, _MOST_SECONDS = 100_000, 10, 300
# A step's view and move are 32 bytes. Drawing them, and hashing them to keep the sets apart, takes more for a while.
_MOST_BYTES = 256


def run() -> bool:
    _fit("--data.steps=1000")  # so that the kernels are compiled
    (short, low, _), (long, high, _) = (
        _fit(f"--data.steps={n}", "--trainer.max_epochs=10") for n in (_STEPS, 10 * _STEPS)
    )
    seconds, peak, scores = _fit("--data.size=[20,20]", "--data.symbols=16")
    large = f"20 x 20 ({peak / 1e9:.2f} GB, {scores['test/places']:g} places)"
    rows = [
        (f"The time for ten times the steps ({short:.1f} to {long:.1f} s)", long / short, _MOST_GROWTH),
        (
            f"Bytes for each further step ({low / 1e9:.2f} to {high / 1e9:.2f} GB)",
            (high - low) / 9 / _STEPS,
            _MOST_BYTES,
        ),
        (f"Seconds for a room of {large}", seconds, _MOST_SECONDS),
        ("Of its 100 routes, those that are not shortest", 100 * (1 - scores["test/shortest_routes"]), 5),
    ]
    print_header("Measure", "Value", "Limit")
    for name, value, limit in rows:
        print_row(name, f"{value:.1f}", f"{limit} {verdict(value <= limit)}")
    return all(value <= limit for _, value, limit in rows)


def _fit(*settings: str) -> tuple[float, int, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        measured = seconds_and_peak_bytes(
            command("fit", "--config=room", f"--trainer.default_root_dir={folder}", *settings)
        )
        return *measured, json.loads(next(Path(folder).glob("*/metrics.json")).read_text())
