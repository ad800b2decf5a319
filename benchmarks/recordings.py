"""A whole command of `fit --config series` for one epoch, with all its scoring, on a recording and a longer one."""

import tempfile
from pathlib import Path

import numpy as np

from .commands import command, seconds_and_peak_bytes
from .recall import CHANNELS, recording
from .timing import print_header, print_row, verdict

_FRAMES, _MOST_SECONDS, _MOST_GROWTH = 100_000, 30, 12
# The recalls, forecasts and baselines each have the data's size. One copy of the hidden activities would be 16 more.
_MOST_COPIES = 16


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        _, (short, low), (long, high) = (_fit(Path(folder), frames) for frames in (2000, _FRAMES, 10 * _FRAMES))
    copies = (high - low) / (9 * _FRAMES * CHANNELS * 4)
    rows = [
        (f"Seconds for {_FRAMES:,} frames of {CHANNELS} channels", short, _MOST_SECONDS),
        ("The time for ten times the frames, over that", long / short, _MOST_GROWTH),
        (f"Their further memory ({low / 1e9:.2f} to {high / 1e9:.2f} GB), over their own size", copies, _MOST_COPIES),
    ]
    print_header("Measure", "Value", "Limit")
    for name, value, limit in rows:
        print_row(name, f"{value:.1f}", f"{limit} {verdict(value <= limit)}")
    return all(value <= limit for _, value, limit in rows)


def _fit(folder: Path, frames: int) -> tuple[float, int]:
    np.save(path := folder / "recording.npy", recording(frames).numpy())
    settings = f"--data.path={path}", f"--trainer.default_root_dir={folder}", "--trainer.accelerator=cpu"
    return seconds_and_peak_bytes(command("fit", "--config=series", "--trainer.max_epochs=1", *settings))
