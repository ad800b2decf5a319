"""The paper's algorithm, in plain torch. Every other backend is tested against it.

A single layer predicts a frame x from the one before it, x̂:

    e = x - W f(x̂)

With hidden layers, layer 0 is the frame, and ẑ are the hidden activities at the frame before:

    e_0 = x - W_F1 f(z_1)
    e_l = z_l - W_Hl f(ẑ_l) - W_F(l+1) f(z_(l+1))        the top layer has no last term

The energy is Σ ‖e_l‖². Inference descends it in the activities, and then learning descends it in the weights:

    z_l += rate · (f'(z_l) ⊙ W_Flᵀ e_(l-1) - e_l)
    W += rule(the error after W, the activity before W)

A control u joins the activity before the first matrix, which is then [W, W_U] or [W_H1, W_U]. Feedback adds
B x̂ + b to what the lowest hidden layer expects. Where a value of the frame was not observed, e_0 is zero.
"""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.protocol import Signal, Step
from tpc_lightning.memory.stepping import Stepper
from tpc_lightning.memory.weights.synapses import Synapses

from .interface import Backend, Energies, Lesson

# Changes one matrix, from this rank's signals at one or more frames and each frame's rows on all ranks.
Update = Callable[[Sequence[Signal], Sequence[int]], None]


# Prediction


def next_frame(net: Network, frame: Tensor) -> Tensor:
    """W f(x̂), in a single layer."""
    return net.matrices[0](net.first_input(frame))


def past_inputs(net: Network, previous: list[Tensor]) -> list[Tensor]:
    """f(ẑ): the activity before each W_H."""
    return [net.first_input(previous[0]), *map(net.f, previous[1:])]


def temporal_predictions(net: Network, previous: list[Tensor]) -> list[Tensor]:
    """W_H f(ẑ): what each hidden layer expects from its own past."""
    lowest, *upper = (recurrent(a) for a, recurrent in zip(past_inputs(net, previous), net.recurrent, strict=True))
    return [lowest if net.drive is None else lowest + net.drive, *upper]


def expected_activities(net: Network, temporal: list[Tensor]) -> list[Tensor]:
    """The activities at which no hidden layer has an error."""
    hidden = [temporal[-1]]
    for own, top_down in zip(temporal[-2::-1], net.top_down[:0:-1], strict=True):
        hidden.insert(0, own + top_down(net.f(hidden[0])))
    return hidden


def read_out(net: Network, hidden: list[Tensor]) -> Tensor:
    """W_F1 f(z_1): the frame that these activities stand for."""
    return net.top_down[0](net.f(hidden[0]))


def layer_errors(net: Network, frame: Tensor, temporal: list[Tensor], hidden: list[Tensor]) -> list[Tensor]:
    errors = [frame, *(z - own for z, own in zip(hidden, temporal, strict=True))]
    for below, (z, top_down) in enumerate(zip(hidden, net.top_down, strict=True)):
        errors[below] = errors[below] - top_down(net.f(z))
    return errors if net.known is None else [errors[0].where(net.known, 0), *errors[1:]]


# Inference


def descend(net: Network, hidden: list[Tensor], errors: list[Tensor], rate: float) -> list[Tensor]:
    """One step down the energy."""
    return [
        z + rate * (net.f.derivative(z) * top_down.transposed(errors[below]) - errors[below + 1])
        for below, (z, top_down) in enumerate(zip(hidden, net.top_down, strict=True))
    ]


def descent(net: Network, frame: Tensor, temporal: list[Tensor]) -> Iterator[list[Tensor]]:
    """The activities at the start of inference, and after each of its steps."""
    hidden = expected_activities(net, temporal)
    yield hidden
    for _ in range(net.steps):
        hidden = descend(net, hidden, layer_errors(net, frame, temporal, hidden), net.rate)
        yield hidden


def infer(net: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
    for hidden in descent(net, frame, temporal_predictions(net, previous)):  # noqa: B007
        pass
    return hidden


def relax(net: Network, previous: list[Tensor], steps: int, rate: float) -> tuple[Tensor, list[Tensor]]:
    """The next frame and its activities, by value neurons that start at zero and descend the energy together."""
    temporal = temporal_predictions(net, previous)
    hidden = [torch.zeros_like(z) for z in temporal]
    frame = torch.zeros_like(read_out(net, hidden))
    for _ in range(steps):
        errors = layer_errors(net, frame, temporal, hidden)
        frame, hidden = frame - rate * errors[0], descend(net, hidden, errors, rate)
    return frame, hidden


# Learning


def single_layer_signal(net: Network, previous: Tensor, frame: Tensor) -> Signal:
    return Signal(frame - next_frame(net, previous), net.first_input(previous))


def hidden_signals(net: Network, previous: list[Tensor], hidden: list[Tensor], errors: list[Tensor]) -> list[Signal]:
    """W_H learns from its layer's error and f(ẑ), and W_F from the error below it and f(z)."""
    signals = []
    for below, (before, now) in enumerate(zip(past_inputs(net, previous), hidden, strict=True)):
        signals += [Signal(errors[below + 1], before), Signal(errors[below], net.f(now))]
    return signals


def learn_pass(lesson: Lesson, updates: list[Update], path: str) -> Energies:
    """Step through the frames, and change the weights after each, or once at the end."""
    stepper = Stepper(lesson.memory, lesson.first_state())
    energies: list[Tensor] = []
    waiting: list[Sequence[Signal]] = []
    rows: list[int] = []

    def change_weights() -> None:
        for update, *signals in zip(updates, *waiting, strict=True):
            update(signals, rows[-len(waiting) :])
        waiting.clear()

    for time, (shown, running) in enumerate(lesson.frames()):
        stepper.keep_first(shown.frame.shape[-2])
        step = stepper.show(*shown)
        if time >= lesson.batch.warmup and lesson.batch.observed[time] and step.signals:
            energies.append(_energies(step))
            waiting.append(checked_signals(lesson, step.signals))
            rows.append(running)
            if lesson.each_frame:
                change_weights()
    if not energies and any(lesson.batch.observed[lesson.batch.first_successor :]):
        checked_signals(lesson, [])
    if waiting:
        change_weights()
    return Energies(torch.stack(energies or [0 * _energies(step)])[None], max(sum(rows), 1), path)


def rule_update(lesson: Lesson, matrix: Synapses) -> Update:
    """W += rule.update(e, a, W), with the rows of every rank."""
    weights, state = matrix.whole(), lesson.rule_state(matrix)

    def update(signals: Sequence[Signal], rows: Sequence[int]) -> None:
        change = lesson.rule.update(*lesson.gathered(signals, rows), weights, lr=lesson.lr, state=state)
        _check_rule(type(lesson.rule).__name__, change, weights, state)
        weights.add_(change)

    return update


class ReferenceBackend(Backend):
    def infer(self, network: Network, frame: Tensor, previous: list[Tensor]) -> list[Tensor]:
        return infer(network, frame, previous)

    def learn(self, lesson: Lesson) -> Energies:
        return learn_pass(lesson, [rule_update(lesson, matrix) for matrix in lesson.matrices], "per-frame")


def _energies(step: Step) -> Tensor:
    before = step.errors[0] if step.error_before is None else step.error_before
    return torch.stack([error.square().sum() for error in [*step.errors, before]])


def checked_signals(lesson: Lesson, signals: Sequence[Signal]) -> Sequence[Signal]:
    if len(signals) != len(lesson.matrices) or not signals:
        raise InputError(
            f"{type(lesson.memory).__name__} has {len(lesson.matrices)} Synapses, but its step_to gave {len(signals)} "
            "signals; return one for each, in the order in which they were made."
        )
    return signals


def _check_rule(name: str, change: object, weights: Tensor, state: dict[str, object]) -> None:
    if not isinstance(change, Tensor) or change.shape != weights.shape:
        got = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
        raise InputError(f"Expected {name}.update to return a change of shape {tuple(weights.shape)}, but got {got}.")
    for key, value in state.items():
        if not isinstance(value, Tensor | Real):
            raise InputError(
                f"{name} put a {type(value).__name__} in state[{key!r}]; only tensors and numbers can be saved."
            )
