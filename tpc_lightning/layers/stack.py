"""A stack of gated layers: its state, and its step over a chunk.

The energy is ½ Σ ‖e‖² over the layers' errors, plus the frame's negative log-likelihood. Inference descends it in the
errors themselves, and not in the activities, so that an error reaches every layer in the first step and none vanishes
with depth (Goemaere and others, 2025). The state that is carried on is that of the first sweep. So no frame's inference
waits for another's, and a chunk is one batch.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.chunks import Chunk, as_rows, by_time
from tpc_lightning.core.steps import Keep, Signal, Step
from tpc_lightning.core.weights.learned import PRECISION

from .affine import AffineMap
from .gate_traces import GateSignal
from .gated import GatedLayer
from .likelihoods import Likelihood
from .scan import Scan
from .sweeps import Sweep, sweep_down

INPUT, READOUT = "input", "readout.0"
_MOST_HALVINGS = 30
# An energy has risen only if it has by more than this many roundings.
_ROUNDINGS = 16


def gate_name(level: int) -> str:
    return f"gate.{level}"


def layer_name(level: int) -> str:
    return f"layer.{level}"


class StackState(NamedTuple):
    """What a stack carries from frame to frame. The lists go from the frame upwards.

    Attributes:
        layers: Each layer's state h.
        frames: The last frames side by side, newest first.
        activities: Each layer's activity at the last frame.
        control: The control that drives the next step.
    """

    layers: list[Tensor]
    frames: Tensor
    activities: list[Tensor]
    control: Tensor | None = None


class Stack(NamedTuple):
    """The parts of a deep network, and its settings of inference. `layers` go from the frame upwards.

    With a `change_scale`, the last frame is added to its output, and the earlier ones enter as changes times that.
    """

    inputs: AffineMap
    input_scale: Tensor
    context: int
    layers: Sequence[GatedLayer]
    readout: AffineMap
    likelihood: Likelihood
    steps: int
    rate: float
    scan: Scan
    change_scale: float | None

    def expect(self, state: StackState, chunk: Chunk, recent: Tensor, records: bool = False) -> tuple[Tensor, Sweep]:
        """Make the first sweep through a chunk, given the `recent` frames before each row. Also returns its inputs."""
        time, inputs, base = len(chunk.times), recent * self.input_scale, None
        if self.change_scale is not None:
            pixels = recent.shape[1] // self.context
            base, changes = recent[:, :pixels], recent[:, :-pixels] - recent[:, pixels:]
            inputs = torch.cat([inputs[:, :pixels], changes * self.change_scale], -1)
        inputs = inputs if chunk.controls is None else torch.cat([inputs, chunk.controls], -1)

        def recur(level: int, keep: Tensor, add: Tensor) -> tuple[Tensor, Tensor]:
            past = state.layers[level]
            if time == 1:
                return past.view_as(keep), torch.addcmul(add, keep, past.view_as(keep))
            states = as_rows(self.scan(by_time(keep.flatten(1), time), past, by_time(add.flatten(1), time)))
            return chunk.one_earlier(past, states).view_as(keep), states.view_as(keep)

        return inputs, sweep_down(self.layers, self.readout, self.inputs(inputs), recur, (), records, base)

    def output(self, sweep: Sweep) -> Tensor:
        return self.likelihood.by_value(sweep.output)


def stack_step(stack: Stack, state: StackState, chunk: Chunk, keep: Keep) -> Step:
    """Take the step over a chunk of frames that are given. With no inference, autograd can follow it."""
    recent, after = _windows(state.frames, chunk)
    infers = keep.inference and (keep.activities or keep.errors or keep.signals)
    inputs, first = stack.expect(state, chunk, recent, records=infers)
    output = stack.likelihood.by_value(chunk.pick(first.output))
    step = Step(None, stack.likelihood.mean(output), [], output=output, activities=first.activities)
    if infers:
        step = _Inference(stack, chunk, first).completing(step, inputs, keep)
    states = StackState([one.state.flatten(1) for one in first.layers], after, list(step.activities))
    states = states._replace(layers=[one.detach() for one in states.layers]) if infers else states
    last = StackState([*map(chunk.last, states.layers)], chunk.last(after), [*map(chunk.last, states.activities)])
    return step._replace(state=last, states=states if keep.states else None)


def _windows(past: Tensor, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Return the last frames side by side, newest first, before each row of a chunk and after it."""
    fed = chunk.targets if chunk.inputs is None else chunk.inputs
    assert fed is not None
    earlier = past.unflatten(-1, (past.shape[-1] // fed.shape[-1], fed.shape[-1])).transpose(0, 1).flip(0)
    frames, count = torch.cat([earlier, by_time(fed, len(chunk.times))]), len(chunk.times) + 1
    windows = torch.cat([frames[start : start + count] for start in reversed(range(len(earlier)))], -1)
    return as_rows(windows[:-1]), as_rows(windows[1:])


def _squared_norm(rows: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(rows.flatten(1), dim=-1)
    return norms.square()


class _Inference:
    """The inference of every frame of a chunk, each on its own.

    A step that would raise a frame's energy is taken again at half the rate, which that frame then keeps.
    """

    def __init__(self, stack: Stack, chunk: Chunk, first: Sweep) -> None:
        self._stack, self._chunk, self._first = stack, chunk, first
        self._frames, self._shown = chunk.scored_targets()
        self._sweep, self._errors, self._nll = first, list[Tensor](), self._nll_of(first)
        self._energy = self._nll
        self._rates = torch.full_like(self._nll, stack.rate)

    def completing(self, step: Step, inputs: Tensor, keep: Keep) -> Step:
        """Infer, and add to the first sweep's step whatever is to be kept."""
        step = step._replace(start_energy=2 * self._chunk.pick(self._nll)[:, 0], error_before=self._missed(self._first))
        only_learns, trajectory = keep.signals and not (keep.activities or keep.trajectory), []
        if only_learns and self._stack.steps == 1:
            return self._with_errors(self._with_signals(step, inputs, None))
        for done in range(1, self._stack.steps + 1):
            trajectory += [self._with_errors(step)] if keep.trajectory else []
            grads = self._energy_grads()
            if done == self._stack.steps and keep.signals:
                step = self._with_signals(step, inputs, errors := self._moved(grads))
                if only_learns:  # which needs no further sweep
                    self._errors = errors
                    break
            self._descend(grads, records=done < self._stack.steps)
        return self._with_errors(step)._replace(trajectory=trajectory)

    def _with_signals(self, step: Step, inputs: Tensor, errors: list[Tensor] | None) -> Step:
        """Add what each part learns from: its error after the last step, and its input in the present sweep.

        With no `errors`, it takes the first step itself. Each error is then just what the layer below passes up, so one
        sweep up gives the errors and the gradients together.
        """
        sweep, frame_error = self._sweep, self._frame_error()
        signals: dict[str, Any] = {READOUT: Signal(frame_error, sweep.lowest.value.detach())}
        grad = self._lowest_grad(frame_error).mul_(self._stack.rate) if errors is None else errors[0]
        for level, (own, first) in enumerate(zip(sweep.layers, self._first.layers, strict=True)):
            if errors is None:
                self._errors.append(-grad)
            grad, of_state, signals[layer_name(level)] = own.backward(grad if errors is None else -errors[level], True)
            assert own.gating and first.gating
            signals[gate_name(level)] = GateSignal(of_state, own.gating, first.gating)
        signals[INPUT] = self._stack.inputs.gradients_from(grad, inputs)
        if self._stack.likelihood.learns:
            seen = torch.ones_like(self._frames) if self._shown is None else self._shown.to(self._frames.dtype)
            signals[PRECISION] = Signal(self._missed(self._first), seen)
        return step._replace(signals=list(signals.values()), names=list(signals))

    def _with_errors(self, step: Step) -> Step:
        """Add the present activities, errors and energies."""
        pick = self._chunk.pick
        errors = [pick(one.flatten(1)) for one in self._errors or map(torch.zeros_like, self._sweep.activities)]
        energies = [2 * pick(self._nll)[:, 0], *map(_squared_norm, errors)]
        errors.insert(0, self._missed(self._sweep))
        return step._replace(errors=errors, energies=energies, activities=self._sweep.activities)

    def _energy_grads(self) -> list[Tensor]:
        """Sweep up, and return the energy's gradient in each layer's error."""
        grads = [self._lowest_grad(self._frame_error())]
        for layer in self._sweep.layers[:-1]:
            grads.append(layer.backward(grads[-1], of_parameters=False).above)
        return [grad + error for grad, error in zip(grads, self._errors, strict=True)] if self._errors else grads

    def _moved(self, grads: list[Tensor]) -> list[Tensor]:
        rates = self._rates.view(len(self._rates), *[1] * (grads[0].ndim - 1))
        if not self._errors:
            return [-rates * grad for grad in grads]
        return [error.addcmul(rates, grad, value=-1) for error, grad in zip(self._errors, grads, strict=True)]

    def _descend(self, grads: list[Tensor], records: bool) -> None:
        """Take a step of inference, and sweep down again."""
        stack, first, device = self._stack, self._first.layers, self._nll.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else self._nll.dtype
        top = first[-1].above.activity
        highest = self._energy + _ROUNDINGS * torch.finfo(dtype).eps * (1 + self._energy.abs())

        def recur(level: int, keep: Tensor, add: Tensor) -> tuple[Tensor, Tensor]:
            return first[level].before, torch.addcmul(add, keep, first[level].before)

        for _ in range(_MOST_HALVINGS):
            errors = self._moved(grads)
            sweep = sweep_down(stack.layers, stack.readout, top, recur, errors, records, self._first.base)
            nll = self._nll_of(sweep)
            energy = nll + sum(_squared_norm(one)[:, None] for one in errors) / 2
            if not (has_risen := ~(energy <= highest) & highest.isfinite()).any():
                break
            self._rates = torch.where(has_risen, self._rates / 2, self._rates)
        self._sweep, self._errors, self._nll, self._energy = sweep, errors, nll, energy

    def _lowest_grad(self, frame_error: Tensor) -> Tensor:
        lowest = self._sweep.lowest
        return lowest.grads(self._stack.readout.input_grad(lowest.value, -frame_error))[0]

    def _frame_error(self) -> Tensor:
        """Return minus the gradient of the frames' energy in the flat output. Rows that are not scored have zeros."""
        error = self._stack.likelihood.error(self._frames, self._scored_output(self._sweep), self._shown)
        return self._chunk.spread(error.flatten(1))

    def _nll_of(self, sweep: Sweep) -> Tensor:
        nll = self._stack.likelihood.nll(self._frames, self._scored_output(sweep), self._shown)
        return self._chunk.spread(nll[:, None])

    def _missed(self, sweep: Sweep) -> Tensor:
        missed = self._frames - self._stack.likelihood.mean(self._scored_output(sweep))
        return missed if self._shown is None else missed.where(self._shown, 0)

    def _scored_output(self, sweep: Sweep) -> Tensor:
        return self._stack.likelihood.by_value(self._chunk.pick(sweep.output))
