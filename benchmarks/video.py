"""An update of `moving_mnist_predict`, beside the least time that its multiplications need on this machine.

Those are three products for each weight and place of a learned frame, and one for each frame that is fed back. Each
time is the median of some updates on random clips.
"""

import statistics
from functools import partial

import torch

import tpc_lightning as tpc
from tpc_lightning.core.learner_choice import learner_of
from tpc_lightning.runs.config_files import find_config, read_yaml

from .limits import arithmetic, measure_anew
from .timing import DEVICE, print_header, print_row, seconds, verdict

_FLOOR, _TURNS = 0.2, 15


def run() -> bool:
    measure_anew()
    config = read_yaml(find_config("moving_mnist_predict"))
    size, length = (config["data"]["init_args"][key] for key in ("batch_size", "length"))
    clips, shares = torch.rand(size, length, 1, 64, 64, device=DEVICE), []
    print_header("Credit", "An update", "Clips a second", "Share of the limit", "Floor")
    for credit in ("traces", "step", "bptt"):
        memory = tpc.DeepTPC((1, 64, 64), **config["model"]["memory"]["init_args"], seed=0).to(DEVICE)
        learner = learner_of(memory, rule="adam", credit=credit, updates="sequence", warmup=2, rollout_after=10)
        time = statistics.median([seconds(partial(learner.step, memory.batch_of(clips))) for _ in range(_TURNS)][3:])
        weights = sum(one.numel() for name, one in memory.named_parameters() if name.endswith("weight"))
        products = (
            (4 * weights - memory.inputs.weight.numel()) * size * length * memory.hidden_widths[0] // memory.width
        )
        shares.append(arithmetic(products).seconds / time)
        passed = shares[0] >= _FLOOR or DEVICE.type != "cpu"
        floor = f"{_FLOOR:.0%} {verdict(passed)}" * (credit == "traces" and DEVICE.type == "cpu")
        print_row(f"`{credit}`", f"{1e3 * time:.0f} ms", f"{size / time:.1f}", f"{shares[-1]:.0%}", floor)
    return passed
