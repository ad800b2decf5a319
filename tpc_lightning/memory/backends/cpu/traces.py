"""A leaky layer's loops over time. Each row of traces goes through many frames while it is in cache."""

from typing import Any

from torch import Tensor

from .arrays import array_of
from .compiling import kernel
from .threads import on_threads, threads_for


def scan(poles: Tensor, state: Tensor, drives: Tensor) -> Tensor:
    """`plain_scan`, for one network."""
    states = drives.new_empty(drives.shape)
    if states.numel():
        _scan(states.numpy(), array_of(poles[0]), array_of(state), array_of(drives))
    return states


@kernel("leaky units")
def _scan(states: Any, poles: Any, first: Any, drives: Any) -> None:
    for time in range(len(states)):
        for sequence in range(len(first)):
            before = states[time - 1, sequence] if time else first[sequence]
            now, drive = states[time, sequence], drives[time, sequence]
            for unit in range(len(poles)):
                now[unit] = poles[unit] * before[unit] + drive[unit]


def follow_inputs(traces: Tensor, poles: Tensor, errors: Tensor, inputs: Tensor) -> Tensor:
    """`traces.follow_inputs`, for one network."""
    gradient, width = traces.new_zeros(traces.shape[1:]), traces.shape[1]
    threads = threads_for(2 * len(errors) * traces.numel(), width)
    ends = [width * thread // threads for thread in range(threads + 1)]
    given = [array_of(one) for one in (poles[0], errors, inputs)]
    if traces.numel():
        on_threads(lambda own: _follow(traces.numpy(), gradient.numpy(), *given, ends[own], ends[own + 1]), threads)
    return gradient


@kernel("traces")
def _follow(traces: Any, gradient: Any, poles: Any, errors: Any, inputs: Any, first: int, end: int) -> None:
    for sequence in range(len(traces)):
        for source in range(first, end):
            trace, total = traces[sequence, source], gradient[source]
            for time in range(len(errors)):
                error, given = errors[time, sequence], inputs[time, sequence, source]
                for unit in range(len(poles)):
                    moved = poles[unit] * trace[unit] + given
                    trace[unit] = moved
                    total[unit] -= error[unit] * moved.conjugate()
