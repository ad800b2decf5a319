"""What a character costs the network of `text`, beside torch's LSTM with as many weights.

Each learns batches of 32 streams by 64 random characters, with its state carried on, under Adam with weight decay. The
LSTM is torch's own, with an embedding, autograd and the fused AdamW. They take turns, and each time is the median.
"""

import statistics
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

import tpc_lightning as tpc
from tpc_lightning.core.batches import Piece
from tpc_lightning.core.learner_choice import learner_of
from tpc_lightning.runs.config_files import find_config, read_yaml

from .timing import DEVICE, print_header, print_row, seconds, verdict

SYMBOLS, STREAMS, LENGTH, _EMBEDDED, _TURNS, _LIMIT = 51, 32, 64, 64, 20, 1.5


def run() -> bool:
    codes = torch.randint(SYMBOLS, (STREAMS, LENGTH + 1), generator=torch.Generator().manual_seed(0)).to(DEVICE)
    weights = text_network().numbers_stored
    updates = {
        "torch's LSTM": _lstm_update(codes, weights),
        "`traces`, one step of inference": _update(codes, "traces", 1),
        "`traces`, four steps": _update(codes, "traces", 4),
        "`step`": _update(codes, "step", 1),
        "`bptt`": _update(codes, "bptt", 1),
    }
    turns = [[seconds(update) for update in updates.values()] for _ in range(_TURNS)]
    times = [statistics.median(own) for own in zip(*turns[3:], strict=True)]
    passed = times[1] <= _LIMIT * times[0] or DEVICE.type != "cpu"
    print_header(f"{weights:,} weights", "A character", "Times the LSTM's", "Limit")
    for row, (name, time) in enumerate(zip(updates, times, strict=True)):
        limit = f"{_LIMIT} {verdict(passed)}" * (row == 1 and DEVICE.type == "cpu")
        print_row(name, f"{1e6 * time / (STREAMS * LENGTH):.3g} µs", f"{time / times[0]:.2f}", limit)
    return passed


def text_network(steps: int = 1) -> tpc.DeepTPC:
    settings = read_yaml(find_config("text"))["model"]["memory"]["init_args"] | {"inference_steps": steps}
    return tpc.DeepTPC((SYMBOLS,), **settings, seed=0).to(DEVICE)


def _update(codes: torch.Tensor, credit: str, steps: int) -> Callable[[], Any]:
    memory = text_network(steps)
    learner = learner_of(memory, rule="adam", updates="sequence", credit=credit, weight_decay=0.1)
    frames = nn.functional.one_hot(codes[:, 1:], SYMBOLS).float()
    return lambda: learner.step(replace(memory.batch_of(frames), piece=Piece(True, False)))


def _lstm_update(codes: torch.Tensor, weights: int) -> Callable[[], Any]:
    units = min(range(16, 4096, 16), key=lambda n: abs(n * (4 * (n + _EMBEDDED) + SYMBOLS) - weights))
    parts = nn.ModuleList([nn.Embedding(SYMBOLS, _EMBEDDED), nn.LSTM(_EMBEDDED, units), nn.Linear(units, SYMBOLS)])
    embedding, lstm, readout = parts.to(DEVICE)
    adam, state = torch.optim.AdamW(parts.parameters(), weight_decay=0.1, fused=True), list[torch.Tensor]()

    def update() -> None:
        outputs, after = lstm(embedding(codes.T[:-1]), tuple(state) or None)
        state[:] = [one.detach() for one in after]
        adam.zero_grad()
        nn.functional.cross_entropy(readout(outputs).flatten(0, 1), codes.T[1:].flatten()).backward()
        adam.step()

    return update
