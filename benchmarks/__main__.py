"""python -m benchmarks [NAME ...], with names from `_ALL`. A missed floor fails it.

A floor is the least that passes, and a limit the most time or memory. Most are judged by something that is measured in
the same run, so that they hold on any sound machine.
"""

import os
import platform
import sys
from importlib import import_module

import torch

from tpc_lightning.base.errors import without_cautions

from .timing import DEVICE

_ALL = (
    "speed", "recall", "recordings", "models", "parts", "credit", "scoring", "depth", "video", "maps",
    "neurons", "overhead", "growth", "reading", "sharing", "ranks", "workers", "learning",
)  # fmt: skip

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", KINETO_LOG_LEVEL="6")
where = (
    torch.cuda.get_device_name()
    if DEVICE.type == "cuda"
    else f"{platform.machine()}, {torch.get_num_threads()} threads"
)
print(f"torch {torch.__version__} on {where}")
passed = []
for name in sys.argv[1:] or _ALL:
    print(f"\n{name}")
    with without_cautions():
        passed.append(import_module(f".{name}", __package__).run())
sys.exit(0 if all(passed) else 1)
