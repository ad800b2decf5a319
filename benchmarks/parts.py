"""What each part costs, beside the paper's network in its kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import tpc_lightning as tpc

from .timing import DEVICE, seconds

_UNITS, _PIXELS, _FRAMES, _STEPS, _EPOCHS, _TURNS = 256, 784, 16, 20, 3, 5


class Laplace(tpc.Likelihood):
    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        return (frame - output).abs()


CASES: dict[str, Callable[[], dict[str, Any]]] = {
    "The paper's": dict,
    "The same with `fast=False`": lambda: {"fast": False},
    "A frozen W_H": lambda: {"rule": {"recurrent": None, "readout": "adam"}},
    "An inferred first state": lambda: {"first_state": "inferred"},
    "`rectified`": lambda: {"recurrence": "rectified"},
    "`relu`": lambda: {"activation": "relu"},
    "`sparse`": lambda: {"prior": "sparse"},
    "`bernoulli` and `affine`": lambda: {"likelihood": "bernoulli", "decoder": "affine"},
    "A likelihood of your own": lambda: {"likelihood": Laplace()},
    "`nn.GRUCell`": lambda: {"recurrence": nn.GRUCell(0, _UNITS)},
    "`nn.Linear` as the decoder": lambda: {"decoder": nn.Linear(_UNITS, _PIXELS)},
}


def run() -> bool:
    print("| Network | Path | A frame | Times the paper's |\n|---|---|---|---|")
    papers = None
    for name, make in CASES.items():
        path, own = _time_a_frame(make())
        papers = papers or own
        print(f"| {name} | `{path}` | {own * 1e3:.2f} ms | {own / papers:.1f} |")
    return True  # it has no floor


def _time_a_frame(options: dict[str, Any]) -> tuple[str, float]:
    torch.manual_seed(0)
    learning = {"rule": options.pop("rule", "adam"), "fast": options.pop("fast", True)}
    memory = tpc.TPC((_PIXELS,), [_UNITS], **{"activation": "tanh", "inference_steps": _STEPS} | options).to(DEVICE)
    frames = torch.rand(_FRAMES, _PIXELS, device=DEVICE)
    learn = partial(tpc.memorize, memory, frames, _EPOCHS, **learning)
    return learn().path, min(seconds(learn) for _ in range(_TURNS)) / (_EPOCHS * _FRAMES)
