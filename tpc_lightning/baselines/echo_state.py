"""The echo state network (Jaeger 2001): a random recurrent layer, of which only the readout learns."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import Caution, check_number, warn
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.lesson import Lesson
from tpc_lightning.core.linalg import orthogonal
from tpc_lightning.core.loop import Loop
from tpc_lightning.core.rules import LATERAL, Lateral, Normalized
from tpc_lightning.core.steps import Signal, Step
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.likelihoods import Likelihood

from .recurrent import RecurrentMemory, widths_of
from .rnn import backprop_learner

_UNITS, _FRAMES_TOGETHER = 512, 128


class Reservoir(nn.Module):
    """A fixed random recurrent layer of leaky tanh units.

    h += leak · (tanh(W h + V u + b) - h), where W is `gain` times a random orthogonal matrix.
    """

    recurrent: Tensor
    entry: Tensor
    bias: Tensor

    def __init__(self, inputs: int, units: int, gain: float, input_scale: float, random: torch.Generator) -> None:
        super().__init__()
        check_memory(f"A reservoir of {units:,} units", 4 * units * (6 * units + inputs), "lower hidden")
        square, entry, bias = (torch.randn(units, width, generator=random) for width in (units, inputs, 1))
        self.register_buffer("recurrent", gain * orthogonal(square).to(square))
        self.register_buffer("entry", input_scale * inputs**-0.5 * entry)
        self.register_buffer("bias", input_scale * bias[:, 0])

    def forward(self, inputs: Tensor, state: Tensor, leak: float) -> Tensor:
        drives, weights = inputs @ self.entry.mT + self.bias, self.recurrent.mT
        return torch.stack([state := state.lerp(torch.addmm(one, state, weights).tanh(), leak) for one in drives])


class EchoState(RecurrentMemory):
    """A baseline: a fixed random layer, and a readout from its units and, unless they outnumber those, its inputs.

    Under the likelihood gaussian the readout is a ridge regression, found at one showing. Under any other it learns
    over epochs, by `adam`.
    """

    shaping_arguments = ("hidden", "controls", "feedback", "likelihood", "clip")

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: int | Sequence[int] | Literal["auto"] = _UNITS,
        *,
        gain: float = 0.9,
        leak: float = 1.0,
        input_scale: float = 0.3,
        controls: int = 0,
        feedback: bool = True,
        likelihood: Likelihood | str = "gaussian",
        clip: bool | Literal["auto"] = "auto",
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The number of units. A list makes several layers, each of which drives the next.
            gain: The spectral radius of the recurrent weights. Below 1, the state forgets.
            leak: How far each frame moves a unit towards its new value. Lower it for a slow signal.
            input_scale: The deviation of a unit's bias, and of its drive from inputs of deviation 1.
            controls: How many control values drive each step. In a config, data.controls sets it.
            feedback: Whether the last frame is an input.
            likelihood: As for TPC.
            clip: As for TPC.
            seed: Of the random weights. By default it is drawn from torch's generator.

        Raises:
            InputError: If a setting is out of range.
        """
        super().__init__(frame_shape, widths_of(hidden, _UNITS), controls, feedback, likelihood, clip, seed)
        self.gain, self.input_scale = check_number("gain", gain), check_number("input_scale", input_scale)
        self.leak, random = check_number("leak", leak, maximum=1), generator(self.learning_counters.seed, "weights")
        sizes = pairwise([self._inputs, *self.hidden])
        self.layers = nn.ModuleList(Reservoir(*size, self.gain, self.input_scale, random) for size in sizes)
        self._direct = self._inputs if self._inputs <= sum(self.hidden) else 0
        shape = self.pixels * self.likelihood.outputs, sum(self.hidden) + self._direct + 1
        check_memory("The readout", 4 * shape[0] * shape[1], "lower hidden or the resolution")
        self.readout = Synapses(torch.zeros(shape))
        self._is_least_squares = self.likelihood.is_papers
        if not self._is_least_squares:
            self.default_rule, self.default_lr = "adam", 0.003

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"gain": self.gain, "leak": self.leak, "input_scale": self.input_scale}

    def make_learner(self, options: LearningOptions) -> Learner:
        return RegressionLearner(self, options) if self._is_least_squares else backprop_learner(self, options)

    def _run_core(self, layers: list[Tensor], inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        outputs = [inputs]
        for layer, before in zip(self.layers, layers, strict=True):
            outputs.append(layer(outputs[-1], before, self.leak))
        return outputs[1:], [one[-1] for one in outputs[1:]]

    def _read(self, outputs: list[Tensor], inputs: Tensor) -> Tensor:
        return torch.cat([*outputs, inputs[..., : self._direct]], -1)


class RegressionLearner(Learner[EchoState]):
    """The learner that fits an `EchoState`'s readout to all that it has been shown, by recursive least squares.

    All outputs share one record of the inputs, so a frame with any gap is left out.
    """

    one_shot = steps_through_time = True
    unused_settings = ("rule", "lr", "credit", "updates", "weight_decay")

    def __init__(self, memory: EchoState, options: LearningOptions) -> None:
        super().__init__(memory, options)
        self._rule = Lateral(options.ridge, options.forgetting)

    def settings_in_use(self) -> tuple[set[str], str]:
        solves = self.options.rule is None or isinstance(self.options.rule, Lateral | Normalized)
        return {"ridge", "forgetting", *["rule"] * solves}, "on EchoState, whose readout is solved for at one showing"

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path, memory = "regression", self.memory
        lesson, energy, rows = Lesson(memory, {}, batch, 1, self._rule, 0.0, False), 0.0, 0
        chunks = lesson.chunks(1 if self.options.forgetting < 1 else _FRAMES_TOGETHER)
        for chunk, step in Loop(memory, lesson.first_state()).run(chunks, memory.step):
            (frames, shown), (error, features) = chunk.scored_targets(), step.signals[0]
            if shown is not None:
                frames, error, features = (one[shown.all(-1)] for one in (frames, error, features))
            if len(frames) and any(lesson.learned_rows(chunk.times)):
                self._fit(Signal(error, features))
                energy, rows = energy + float((frames - memory.readout(features)).square().sum()), rows + len(frames)
        if batch.known is not None and 2 * (whole := int(batch.complete.sum())) < int(
            (batch.known.any(-1) & batch.real).sum()
        ):
            warn(
                f"EchoState learns only from frames with no gap, which are {whole:,} of {sum(batch.lengths):,}; "
                "fill in the missing values, or use RNN or Kalman, which learn from every value.",
                Caution,
            )
        return [energy / max(rows, 1)]

    def learn_in_stream(self, recent: Batch, step: Step | None) -> bool:
        if step is None or not recent.complete[0, -1]:
            return False
        self._fit(step.signals[0])
        return True

    def _remedy(self, suspects: str) -> str:
        return f"start anew with a higher ridge (now {self.options.ridge:g})"

    def _fit(self, signal: Signal) -> None:
        readout = self.memory.readout
        weights, state = readout.whole(), readout.rule_state(LATERAL, torch.float64)
        weights.add_(self._rule.update(*signal, weights, lr=0.0, state=state))
