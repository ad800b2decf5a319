"""The scan of a gated layer over time. Each program takes a block of units through all the frames."""

import triton
import triton.language as tl
from torch import Tensor

from .launching import launch

_BLOCK = 128


def gated_scan(factors: Tensor, state: Tensor, drives: Tensor, reverse: bool) -> Tensor:
    """Run the recurrence over time, as `plain_scan` does."""
    states, units = drives.new_empty(drives.shape), state.numel()
    if states.numel():
        given = (one.detach().contiguous() for one in (factors, drives, state))
        launch(scan, -(-units // _BLOCK), states, *given, len(drives), units, REVERSE=reverse, BLOCK=_BLOCK)
    return states


@triton.jit(do_not_specialize=["times"])
def scan(states, factors, drives, first, times, units, REVERSE: tl.constexpr, BLOCK: tl.constexpr):  # type: ignore[no-untyped-def]
    unit = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = unit < units
    value = tl.load(first + unit, inside)
    for done in range(times):
        time = times - 1 - done if REVERSE else done
        place = tl.cast(time, tl.int64) * units + unit
        value = tl.load(factors + place, inside) * value + tl.load(drives + place, inside)
        tl.store(states + place, value, inside)
