"""Clocks that wait for the device."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def seconds(work: Callable[[], Any]) -> float:
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    wait()
    started = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - started


def median_seconds(work: Callable[[], Any], runs: int) -> float:
    return statistics.median(seconds(work) for _ in range(runs))


def verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"
