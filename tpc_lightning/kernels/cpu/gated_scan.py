"""The scan of a gated layer over time, whose factors change from frame to frame."""

from typing import Any

from torch import Tensor

from tpc_lightning.layers.scan import NEGLIGIBLE

from .arrays import array_of
from .compiling import kernel


def gated_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Run the recurrence over time, as `plain_scan` does."""
    states = drives.new_empty(drives.shape)
    if states.numel():
        by_time = (array_of(one).reshape(len(drives), -1) for one in (states, factors, drives))
        first = array_of(state).reshape(-1)
        _scan(*by_time, first, first.dtype.type(NEGLIGIBLE), reverse)
    return states


@kernel("gated layers")
def _scan(states: Any, factors: Any, drives: Any, before: Any, negligible: Any, reverse: bool) -> None:
    times, zero = len(states), negligible - negligible
    for done in range(times):
        time = times - 1 - done if reverse else done
        now, factor, drive = states[time], factors[time], drives[time]
        for unit in range(len(now)):
            value = factor[unit] * before[unit] + drive[unit]
            now[unit] = zero if abs(value) < negligible else value
        before = now
