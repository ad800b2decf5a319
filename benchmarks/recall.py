"""What a frame costs in recall, `trace` and streams, beside what it costs to learn, in the network of `series`.

It runs all the rows in turn, and takes the medians of seven turns.
"""

import copy
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import tpc_lightning as tpc
from tpc_lightning.runs.config_files import find_config, read_yaml

from .timing import print_header, print_row, seconds, spelled, verdict

CHANNELS = 8
_FRAMES, _TURNS, _CUE = 20_000, 7, 20
_RECALL, _STREAM = 3, 20


def recording(frames: int) -> Tensor:
    """Noisy sine waves."""
    random = torch.Generator().manual_seed(0)
    rates = 0.02 + 0.3 * torch.rand(CHANNELS, generator=random, dtype=torch.float64)
    return (torch.arange(frames)[:, None] * rates).sin().float() + 0.05 * torch.randn(
        frames, CHANNELS, generator=random
    )


def run() -> bool:
    settings, frames = read_yaml(find_config("series"))["model"], recording(_FRAMES)
    memory, rule = tpc.TPC((CHANNELS,), **settings["memory"]["init_args"], seed=0), (settings["rule"], 0.25)
    tpc.memorize(memory, frames, 3, *rule)
    gaps = frames.masked_fill(torch.rand(frames.shape, generator=torch.Generator().manual_seed(0)) < 0.1, torch.nan)
    cases: dict[str, tuple[Callable[[Any], Any], int | None]] = {
        "Learning": (lambda own: tpc.memorize(own, frames, 1, *rule), None),
        "Learning, with a tenth of the values missing": (
            lambda own: tpc.memorize(own, gaps, 1, *rule, gaps=True),
            None,
        ),
        "Online recall": (lambda own: tpc.recall(own, frames, "online"), _RECALL),
        "Online recall, with a tenth missing": (lambda own: tpc.recall(own, gaps, "online", gaps=True), _RECALL),
        "Offline recall": (lambda own: tpc.recall(own, frames, cue_frames=_CUE), _RECALL),
        "`trace`": (lambda own: tpc.trace(own, frames), _RECALL),
        "`Stream.step`, watching": (partial(_stream, frames.unbind(), ()), _STREAM),
        "`Stream.step`, learning": (partial(_stream, frames.unbind(), rule), _STREAM),
    }
    # In turns, so that a slow spell of the machine falls on all. The first turn loads the kernels.
    _, *turns = (
        [seconds(partial(work, copy.deepcopy(memory))) for work, _ in cases.values()] for _ in range(_TURNS + 1)
    )
    passed = True
    print_header("A frame of", "Time", "Times that of learning", "Limit")
    for at, (name, (_, limit)) in enumerate(cases.items()):
        ratio = statistics.median(turn[at] / turn[0] for turn in turns)
        own, holds = statistics.median(turn[at] for turn in turns) / _FRAMES, limit is None or ratio <= limit
        print_row(name, spelled(own), f"{ratio:.2f}", f"{limit} {verdict(holds)}" if limit else "")
        passed &= holds
    return passed


def _stream(frames: tuple[Tensor, ...], rule: tuple[Any, ...], memory: tpc.TPC) -> None:
    stream = tpc.Stream(memory, *rule)
    for frame in frames:
        stream.step(frame)
