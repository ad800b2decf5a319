"""Credit through time with no backward pass: a trace at each synapse of a leaky layer.

With the prediction μ = λ ⊙ ĥ + B u carried on as the next ĥ, a weight's trace is the derivative of μ in it:

    M = λ ⊙ M + u        for B
    P = λ ⊙ P + ĥ        for λ

The energy's gradient through time is then minus the sum, over the frames, of the layer's error times the trace.
That is real-time recurrent learning (Williams and Zipser 1989), which needs so little since each unit sees only its
own past (Zucchet and others 2023).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .records import Signal
from .weights.leaky import LEAK, LeakyWeights, Scan, plain_scan


def follow_inputs(traces: Tensor, poles: Tensor, errors: Tensor, inputs: Tensor) -> Tensor:
    """Move traces of (batch, inputs, poles) through the frames, in place. Returns the gradient, (inputs, poles)."""
    gradient = traces.new_zeros(*traces.shape[:-3], *traces.shape[-2:])
    for error, given in zip(errors, inputs, strict=True):
        traces.mul_(poles.unsqueeze(-2)).add_(given.unsqueeze(-1))
        gradient -= (error.unsqueeze(-2) * traces.conj()).sum(-3)
    return gradient


class Loops(NamedTuple):
    """The two loops over time, for which a fast path may have kernels."""

    scan: Scan = plain_scan
    follow_inputs: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] = follow_inputs


PLAIN_LOOPS = Loops()


class SynapseTraces(ABC):
    """The traces of one part, for each sequence of a batch. Sequences that end drop off the batch's end."""

    def __init__(self, layer: LeakyWeights, loops: Loops) -> None:
        self.layer, self.loops = layer, loops
        self.values: Tensor | None = None

    @abstractmethod
    def gradients(self, frames: Signal) -> list[Tensor]:
        """Move on through signals of (time, batch, width). Returns their gradient in each of the part's parameters."""


class EntryTraces(SynapseTraces):
    def gradients(self, frames: Signal) -> list[Tensor]:
        poles, inputs = self.layer.poles, frames.activity
        if self.values is None:
            self.values = poles.new_zeros(*inputs.shape[1:], poles.shape[-1])
        running = self.values[..., : inputs.shape[-2], :, :]
        gradient = self.loops.follow_inputs(running, poles, self.layer.paired(frames.error), inputs)
        return [self.layer.unpaired(gradient).mT]


class LeakTraces(SynapseTraces):
    def gradients(self, frames: Signal) -> list[Tensor]:
        past = frames.activity
        before = 0 * past[0] if self.values is None else self.values[..., : past.shape[-2], :]
        traces = self.layer.run(before, past, self.loops.scan)
        self.values = traces[-1].clone()
        return self.layer.gradients(Signal(*(one.movedim(0, -3).flatten(-3, -2) for one in (frames.error, traces))))


def traces_for(learned: Mapping[str, Any], loops: Loops = PLAIN_LOOPS) -> dict[str, SynapseTraces]:
    """New traces for the parts of a memory that can have them, by those parts' names."""
    traces: dict[str, SynapseTraces] = {}
    for name, part in learned.items():
        if isinstance(part, LeakyWeights):
            traces |= {name.removesuffix(LEAK): EntryTraces(part, loops), name: LeakTraces(part, loops)}
    return traces
