"""Leaky layers, in which each unit sees only its own past, so that a trace at each synapse is exact.

With the expectation μ = λ ⊙ ĥ + B u carried on as the next ĥ, a weight's trace is the derivative of μ in it:

    M = λ ⊙ M + u        for B
    P = λ ⊙ P + ĥ        for λ

The energy's gradient through time is then minus the sum, over the frames, of the layer's error times the trace.
That is real-time recurrent learning (Williams and Zipser 1989), which needs so little since each unit sees only its
own past (Zucchet and others 2023).
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.core.chunks import Chunk, as_rows, by_time
from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.learned import Gradients, Traces, Weights
from tpc_lightning.core.weights.synapses import Synapses

from .first_weights import FirstWeights
from .layer import Expectation, Inputs, Layer, Recurrence, Settled, Site, joined_inputs
from .scan import NEGLIGIBLE, Scan

__all__ = ["Diagonal", "Leaky"]

# What follows a layer's name in that of its time constants.
_LEAK = ".leak"
# The bound on |λ|. It is far enough below 1 for rounding never to make a unit grow.
_HIGHEST = 1 - 1e-6
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class LeakyWeights(Weights):
    """The weights of λ ⊙ ĥ + B u. Under a complex λ, two neighbouring units are one complex number.

    Its own parameters are those of λ, which are such that |λ| < 1 whatever they become.

    Args:
        poles: λ, of (1, units) or, if it is complex, (1, units / 2). An ensemble's has a first axis of members.
        entry: B, of (units, inputs).

    Attributes:
        radius: The logit of |λ|.
        angle: The angle of a complex λ, or None.
    """

    label, may_stay_fixed = "time constants", True

    def __init__(self, poles: Tensor, entry: Tensor) -> None:
        super().__init__()
        self.entry = Synapses(entry.contiguous())
        self.radius = nn.Parameter((poles.abs() / _HIGHEST).logit(1e-30).to(entry), requires_grad=False)
        self.angle = nn.Parameter(poles.angle().to(entry), requires_grad=False) if poles.is_complex() else None

    @property
    def shape(self) -> torch.Size:
        *members, units, inputs = self.entry.shape
        return torch.Size([*members, units, units + inputs])

    @property
    def poles(self) -> Tensor:
        size = _HIGHEST * self.radius.sigmoid()
        return size if self.angle is None else torch.polar(size, self.angle)

    def paired(self, units: Tensor) -> Tensor:
        """View the units as one number for each λ, which is complex if λ is."""
        if self.angle is None:
            return units
        pairs = units.unflatten(-1, (self.angle.shape[-1], 2))
        steps = (*pairs.stride()[:-1], pairs.storage_offset())
        can_view = pairs.stride(-1) == 1 and not any(step % 2 for step in steps)
        return torch.view_as_complex(pairs) if can_view else torch.complex(*pairs.unbind(-1))

    def unpaired(self, numbers: Tensor) -> Tensor:
        """Undo `paired`."""
        return numbers if self.angle is None else torch.view_as_real(numbers).flatten(-2)

    def run(self, past: Tensor, drives: Tensor, time: int, scan: Scan) -> Tensor:
        """Return each x = λ ⊙ x̂ + drive, from `past` on, for the rows of a chunk of this many frames."""
        if time == 1:
            return self.unpaired(self.poles * self.paired(past)) + drives
        return as_rows(self.unpaired(scan(self.poles, self.paired(past), self.paired(by_time(drives, time)))))

    def learned_parameters(self) -> dict[str, Tensor]:
        return dict(self.named_parameters(recurse=False))

    def gradients(self, signal: Signal) -> Gradients:
        by_pole = torch.linalg.vecdot(self.paired(signal.activity), self.paired(signal.error), dim=-2).unsqueeze(-2)
        by_log_pole = by_pole * self.poles.conj()
        by_radius = -by_log_pole.real * (-self.radius).sigmoid()
        return [by_radius] if self.angle is None else [by_radius, -by_log_pole.imag]

    def dense(self) -> Tensor:
        """Return the matrix on [ĥ, u] that these weights equal."""
        size = 3 * self.shape.numel() * self.radius.element_size()
        check_memory("A leaky layer as a dense matrix", size, "lower hidden", self.radius.device)
        identity = torch.eye(self.entry.shape[-2]).to(self.radius)
        return torch.cat([self.unpaired(self.poles * self.paired(identity)).mT, self.entry.dense()], -1)

    def holding(self, matrix: Tensor) -> Self:
        """Return weights of this kind whose `dense` form is the matrix."""
        square, entry = matrix.tensor_split([self.entry.shape[-2]], -1)
        poles = square.diagonal(dim1=-2, dim2=-1)
        if self.angle is not None:
            poles = torch.complex(poles[..., 0::2], square.diagonal(-1, -2, -1)[..., 0::2])
        made = type(self)(poles.unsqueeze(-2), entry)
        if not (made.radius.isfinite().all() and torch.allclose(made.dense(), matrix, atol=1e-6)):
            wanted = (
                "diagonal, with values from 0 to below 1"
                if self.angle is None
                else "zero but for blocks of [[a, -b], [b, a]] on the diagonal, with a² + b² below 1"
            )
            raise InputError(f"Under this recurrence, the first {len(square.mT)} columns must be {wanted}; use dense.")
        return made


class LeakyLayer(Layer):
    """A layer that predicts itself as λ ⊙ ĥ + B u, where u is the controls and then the fed-back frame.

    Every layer of a network takes both.
    """

    def __init__(self, site: Site, draw: FirstWeights, poles: Tensor, carries_expectation: bool) -> None:
        entry = draw.uniform(site.units, inputs := site.controls + site.fed_back)
        # A slow unit sums many inputs, so it starts with weaker weights, and all units are about as active.
        size = (1 - poles.abs().square()).sqrt().repeat_interleave(site.units // len(poles)).to(entry)
        entry = entry * size[:, None] / (3 * inputs * entry.square().mean()).sqrt()
        super().__init__(site, LeakyWeights(poles.expand(*entry.shape[:-2], 1, -1).contiguous(), entry), draw)
        self.carries_expectation = carries_expectation

    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        driving = joined_inputs(*inputs) if self.controls + self.fed_back else past[..., :0]
        value = self.recurrent.run(past, self.recurrent.entry(driving), len(chunk.times), scan)
        return Expectation(value, (past, driving))

    def signals(self, expectation: Expectation, settled: Settled, chunk: Chunk) -> dict[str, Signal]:
        (past, driving), grad = expectation.activity, chunk.spread(settled.grad)
        before = chunk.one_earlier(past, expectation.value)
        return {self.recurrent_name: Signal(grad, driving), self.recurrent_name + _LEAK: Signal(grad, before)}

    def learned_parts(self) -> dict[str, Any]:
        own = {self.recurrent_name + _LEAK: self.recurrent, self.recurrent_name: self.recurrent.entry}
        return own | {self.readout_name: self.readout}

    def new_traces(self, scan: Scan) -> dict[str, Traces]:
        name, weights = self.recurrent_name, self.recurrent
        return {name: EntryTraces(weights, scan), name + _LEAK: LeakTraces(weights, scan)}


class EntryTraces:
    """The traces M of B, which have (sequences, inputs, poles) numbers. They are formed only between two chunks.

    Within a chunk, Σ e ⊙ M over its frames equals Σ r uᵀ, plus the share of the traces from before, where each
    r = e + λ ⊙ (the next r) sums the later errors. So a chunk costs two matrix products, and no loop over synapses.
    """

    def __init__(self, weights: LeakyWeights, scan: Scan) -> None:
        self._weights, self._scan = weights, scan
        self._values: Tensor | None = None
        self._last_chunk: tuple[Tensor, Tensor] | None = None

    def gradients(self, signal: Signal, time: int) -> Gradients:
        weights, poles = self._weights, self._weights.poles
        errors, back = weights.paired(by_time(signal.error, time)), poles.conj().resolve_conj()
        summed = self._scan(back, torch.zeros_like(errors[0]), errors, reverse=True) if time > 1 else errors
        descent = as_rows(weights.unpaired(summed)).mT @ signal.activity
        if (earlier := self._before(errors.shape[-2])) is not None:
            descent += weights.unpaired(torch.linalg.vecdot(earlier, (back * summed[0]).unsqueeze(-2), dim=-3)).mT
        self._last_chunk = poles, by_time(signal.activity, time)
        return [descent.neg_()]

    def saved(self) -> Tensor:
        values = self._before(None)
        assert values is not None
        return self._weights.unpaired(values).flatten(-2)

    def restore(self, saved: Tensor) -> None:
        units, inputs = self._weights.entry.shape[-2:]
        self._values, self._last_chunk = self._weights.paired(saved.unflatten(-1, (inputs, units))), None

    def _before(self, sequences: int | None) -> Tensor | None:
        """Advance the running sequences' traces through the last chunk, and return them: None before the first."""
        if self._last_chunk is None:
            return None if self._values is None else self._values[..., :sequences, :, :]
        (poles, inputs), weights, self._last_chunk = self._last_chunk, self._weights, None
        powers = _falling_powers(poles, len(inputs))
        by_input, kept = inputs[..., :sequences, :].movedim(0, -1), weights.unpaired(powers[..., 1:, :])
        values = weights.paired((by_input.flatten(-3, -2) @ kept).unflatten(-2, by_input.shape[-3:-1]))
        if self._values is not None:
            values.addcmul_(self._values[..., :sequences, :, :], powers[..., None, :1, :])
        self._values = values
        return values


class LeakTraces:
    """The traces P of λ, which have one number for each unit of each sequence."""

    def __init__(self, weights: LeakyWeights, scan: Scan) -> None:
        self._weights, self._scan = weights, scan
        self._values: Tensor | None = None

    def gradients(self, signal: Signal, time: int) -> Gradients:
        first = by_time(signal.activity, time)[0]
        before = torch.zeros_like(first) if self._values is None else self._values[..., : first.shape[-2], :]
        traces = self._weights.run(before, signal.activity, time, self._scan)
        self._values = by_time(traces, time)[-1].clone()
        return self._weights.gradients(Signal(signal.error, traces))

    def saved(self) -> Tensor:
        assert self._values is not None
        return self._values

    def restore(self, saved: Tensor) -> None:
        self._values = saved


def _falling_powers(poles: Tensor, highest: int) -> Tensor:
    """Return λ to the powers from `highest` down to 0, as rows."""
    factors = torch.cat([torch.ones_like(poles), poles.expand(*poles.shape[:-2], highest, -1)], -2)
    powers = factors.cumprod(-2).flip(-2)
    return powers.masked_fill_(powers.abs() < NEGLIGIBLE, 0)


class Leaky(Recurrence, name="leaky"):
    """The recurrence λ ⊙ ẑ + B u, where each unit learns its own λ, between 0 and 1.

    u is the controls and the fed-back frame.

    Args:
        carry: What a layer takes to the next frame as ẑ: its own "prediction", or the activity that was "inferred".
        time_constants: The shortest and the longest at first, in frames. The others are spread between them, evenly in
            their logarithm. A time constant τ stands for |λ| = exp(-1 / τ).
    """

    reads_frames = True
    _usual: ClassVar[tuple[float, float]] = (0.3, 20.0)

    def __init__(self, carry: str = "prediction", time_constants: Sequence[float] | None = None) -> None:
        self.carry = check_choice("carry", carry, ("prediction", "inferred"))
        given = self._usual if time_constants is None else time_constants
        if not isinstance(given, Sequence) or len(given) != 2:
            raise InputError(f"time_constants is {given!r}; give the shortest and the longest, such as [1, 20].")
        self.time_constants = tuple(sorted(check_number("A time constant", one, maximum=1e5) for one in given))

    def make_layer(self, site: Site, draw: FirstWeights) -> Layer:
        return LeakyLayer(site, draw, self._first_poles(site.units), self.carry == "prediction")

    def uses_gain(self, depth: int) -> bool:
        return False

    def arguments(self) -> dict[str, Any]:
        spread = {"time_constants": list(self.time_constants)} if self.time_constants != self._usual else {}
        return spread | ({} if self.carry == "prediction" else {"carry": self.carry})

    def _first_poles(self, units: int) -> Tensor:
        shortest, longest = map(math.log10, self.time_constants)
        return (-1 / torch.logspace(shortest, longest, units, dtype=torch.float64)).exp()


class Diagonal(Leaky, name="diagonal"):
    """A `Leaky` recurrence with a complex λ for each two neighbouring units, so that they rotate as they decay.

    The angles start spread between 0 and π. The arguments are those of `Leaky`.
    """

    _usual = (3.0, 100.0)

    def _first_poles(self, units: int) -> Tensor:
        if units % 2:
            raise InputError(f"The recurrence diagonal pairs its units, but a layer has {units}; give an even number.")
        sizes = super()._first_poles(units // 2)
        # Steps of the golden ratio give slow and fast units alike angles from the whole range.
        return torch.polar(sizes, math.pi * ((torch.arange(units // 2).to(sizes) + 0.5) * _GOLDEN_RATIO).frac())
