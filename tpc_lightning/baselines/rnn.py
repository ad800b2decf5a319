"""torch's recurrent networks, which learn by backpropagation through time."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, warn_idle
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.frame_learner import FrameLearner
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.rule_choice import each_rule
from tpc_lightning.core.weights.learned import Weights
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.likelihoods import Likelihood

from .recurrent import RecurrentMemory, widths_of

_UNITS = 128
_MOST_FRAMES = 2**16 - 1  # that cuDNN takes in one call
_CELLS: dict[str, Any] = {"rnn": nn.RNN, "gru": nn.GRU, "lstm": nn.LSTM}


class RecurrentLayer(Weights):
    """A torch RNN, GRU or LSTM layer, with its state as one tensor. An LSTM's is its output, and then its cells."""

    def __init__(self, cell: str, inputs: int, units: int, random: torch.Generator) -> None:
        super().__init__()
        check_memory(f"A layer of {units:,} units", 16 * units * (units + inputs), "lower hidden or the resolution")
        with torch.random.fork_rng(devices=[]):
            self.module = _CELLS[cell](inputs, units).requires_grad_(False)
        for weights in self.module.parameters():
            weights.uniform_(-(units**-0.5), units**-0.5, generator=random)
        self.state_width = units * (2 if cell == "lstm" else 1)

    @property
    def shape(self) -> torch.Size:
        return torch.Size([self.module.hidden_size, self.module.hidden_size + self.module.input_size])

    def train(self, mode: bool = True) -> Self:
        """Leave torch's layer in training mode, without which a GPU gives no gradient."""
        self.training = mode
        return self

    def forward(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        pieces = []
        for piece in inputs.split(_MOST_FRAMES):
            outputs, state = self._run(piece, state)
            pieces.append(outputs)
        return torch.cat(pieces) if len(pieces) > 1 else outputs, state

    def _run(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(self.module, nn.LSTM):
            outputs, last = self.module(inputs, state[None].contiguous())
            return outputs, last[0]
        outputs, both = self.module(inputs, tuple(half.contiguous() for half in state[None].chunk(2, -1)))
        return outputs, torch.cat(both, -1)[0]

    def learned_parameters(self) -> dict[str, Tensor]:
        return dict(self.module.named_parameters())


class RNN(RecurrentMemory):
    """A baseline: torch's plain RNN, GRU or LSTM, with an affine readout. It learns by `bptt`, under `adam`."""

    default_rule, default_lr = "adam", 0.003
    shaping_arguments = ("hidden", "cell", "controls", "feedback", "likelihood", "clip")

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: int | Sequence[int] | Literal["auto"] = _UNITS,
        cell: str = "gru",
        *,
        controls: int = 0,
        feedback: bool = True,
        likelihood: Likelihood | str = "gaussian",
        clip: bool | Literal["auto"] = "auto",
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The number of units, or a list with that of each layer from the input on.
            cell: rnn, gru or lstm.
            controls: How many control values drive each step. In a config, data.controls sets it.
            feedback: Whether the last frame is an input.
            likelihood: As for TPC.
            clip: As for TPC.
            seed: Of the first weights. By default it is drawn from torch's generator.

        Raises:
            InputError: If a setting is out of range.
        """
        super().__init__(frame_shape, widths_of(hidden, _UNITS), controls, feedback, likelihood, clip, seed)
        self.cell, random = check_choice("cell", cell, _CELLS), generator(self.learning_counters.seed, "weights")
        sizes = pairwise([self._inputs, *self.hidden])
        self.layers: Any = nn.ModuleList(RecurrentLayer(cell, *size, random) for size in sizes)
        weight, bound = torch.zeros(self.pixels * self.likelihood.outputs, self.hidden[-1] + 1), self.hidden[-1] ** -0.5
        weight[:, :-1].uniform_(-bound, bound, generator=random)
        self.readout = Synapses(weight)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"cell": self.cell}

    def learned_parts(self) -> dict[str, Any]:
        return {f"recurrent.{at}": layer for at, layer in enumerate(self.layers)} | super().learned_parts()

    def make_learner(self, options: LearningOptions) -> Learner:
        return backprop_learner(self, options)

    @property
    def _state_widths(self) -> Sequence[int]:
        return [layer.state_width for layer in self.layers]

    def _run_core(self, layers: list[Tensor], inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        outputs, states = [inputs], []
        for layer, before in zip(self.layers, layers, strict=True):
            own, after = layer(outputs[-1], before)
            outputs.append(own)
            states.append(after)
        return outputs[1:], states


def backprop_learner(memory: RecurrentMemory, options: LearningOptions) -> Learner:
    """Make a learner that follows the gradient of the likelihood, whichever credit was asked for."""
    if options.rule is None or not all(rule.uses_gradients for rule in each_rule(options.rule)):
        raise InputError(
            f"This {type(memory).__name__} learns from a gradient, which the rule cannot use; set rule to adam, "
            "or leave it out. A rule of your own needs update_from_gradient."
        )
    if options.credit == "traces":
        warn_idle("credit", f"on {type(memory).__name__}, which has no traces")
    learner = FrameLearner(memory, replace(options, credit="bptt"))
    learner.unused_settings = ("credit",)
    return learner
