"""The temporal predictive coding network."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.activations import Activation, activation_name, as_activation
from tpc_lightning.memory.backends.gram import choose_inference
from tpc_lightning.memory.backends.reference import Inference
from tpc_lightning.memory.linalg import precise, row_space
from tpc_lightning.memory.protocol import Memory, Prediction
from tpc_lightning.memory.weights.synapses import Synapses


class Hidden(NamedTuple):
    """The state of a network with hidden layers. It holds its own inference, so no cache outlives a recall."""

    activities: list[Tensor]
    inference: Inference


class TPC(Memory):
    """x̂ = W f(x) with no hidden layer; ẑ = W_H f(z) and x̂ = W_F f(ẑ) with one.

    Attributes:
        matrices: [W], or W_H and W_F for each hidden layer, from the frame upwards.
        epochs: The epochs that it has been through, over all calls.
        passes: The passes over a batch that it has been through. They seed the first states.
    """

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: Sequence[int] = (),
        activation: Activation | str = "linear",
        inference_steps: int = 100,
        inference_rate: float = 0.01,
        first_state: str = "random",
        init: str = "auto",
        members: int | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The widths of the hidden layers, from the frame upwards.
            activation: linear, tanh, or your own Activation.
            inference_steps: Steps that hidden neurons take towards each frame.
            inference_rate: The size of those steps.
            first_state: The hidden activity before the first frame: random or zeros.
            init: The first weights: zeros, uniform, or auto, which is zeros only for a single layer.
            members: The size of an ensemble of independent networks, trained as one.
            seed: Of the first weights and states. By default it is drawn from torch's generator.
        """
        super().__init__(frame_shape)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise InputError(f"hidden is {hidden!r}; give a list of widths, such as [480].")
        self.hidden = tuple(check_count("A width in hidden", width) for width in hidden)
        self.activation = as_activation(activation)
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = check_number("inference_rate", inference_rate)
        first_state = "zeros" if first_state == "zero" else first_state
        self.first_state = check_choice("first_state", first_state, ("random", "zeros"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform"))
        if self.hidden and init == "zeros":
            raise InputError("A network with hidden layers cannot learn from zeros; set init to auto or uniform.")
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.markov = not self.hidden
        self.epochs = self.passes = 0
        self.matrices: Any = nn.ModuleList(self._first_weights())

    @classmethod
    def from_weights(
        cls,
        weights: Sequence[Any],
        activation: str | Activation = "linear",
        first_state: str = "random",
        frame_shape: Sequence[int] | None = None,
        **options: Any,
    ) -> "TPC":
        """A network with copies of these (out, in) matrices: [W], [W_H, W_F], or a pair a hidden layer."""
        matrices = [torch.as_tensor(weight).detach() for weight in weights]
        shapes = [tuple(matrix.shape) for matrix in matrices]
        if not matrices or any(m.ndim not in (2, 3) or not m.is_floating_point() for m in matrices):
            raise InputError(f"Expected a list of floating-point matrices, [W] or [W_H, W_F], but got {shapes}.")
        memory = cls(
            matrices[:2][-1].shape[-2:-1] if frame_shape is None else frame_shape,
            hidden=[matrix.shape[-1] for matrix in matrices[1::2]],
            activation=activation,
            first_state=first_state,
            members=len(matrices[0]) if matrices[0].ndim == 3 else None,
            **options,
        ).to(matrices[0])
        if shapes != memory.weight_shapes:
            raise InputError(
                f"Expected matrices of {memory.weight_shapes} for frames of {memory.frame_shape}, but got {shapes}."
            )
        copies = [m.to(memory.offset).clone(memory_format=torch.contiguous_format) for m in matrices]
        memory.matrices = nn.ModuleList(map(Synapses, copies))
        return memory

    def dense_weights(self) -> list[Tensor]:
        """Copies of the matrices, as `from_weights` takes them."""
        return [synapses.dense().clone() if synapses.basis is None else synapses.dense() for synapses in self.matrices]

    @property
    def weight_shapes(self) -> list[tuple[int, ...]]:
        shapes = [(self.pixels, self.pixels)] if not self.hidden else []
        for below, width in pairwise([self.pixels, *self.hidden]):
            shapes += [(width, width), (below, width)]
        return [(self.members, *shape) if self.members else shape for shape in shapes]

    @property
    def blank(self) -> bool:
        return self.passes == 0

    @property
    def state_width(self) -> int:
        return sum(self.hidden)

    def first_activities(self, noise: Tensor) -> list[Tensor]:
        bound = 6.0 if self.first_state == "random" else 0.0
        return [part * math.sqrt(bound / part.shape[-1]) for part in noise.split(list(self.hidden), -1)]

    def initial_state(self, noise: Tensor) -> Hidden | None:
        if not self.hidden:
            return None
        return Hidden(self.first_activities(noise), choose_inference(self, noise.shape[-2], frames_per_gram=4))

    def observe(self, state: Any, frame: Tensor) -> Hidden | Tensor:
        if not self.hidden:
            return frame
        previous, inference = state
        return Hidden(inference.settle(frame, inference.temporal(previous)), inference)

    def predict(self, state: Any) -> Prediction:
        if not self.hidden:
            return Prediction(self.matrices[0](self.activation(state)))
        previous, inference = state
        hidden = inference.expected(inference.temporal(previous))
        return Prediction(inference.frame(hidden), Hidden(hidden, inference))

    def relax(self, state: Any, steps: int, rate: float) -> Prediction:
        """`predict` as the paper has it: value neurons start at zero and descend the energy step by step."""
        if not self.hidden:
            target = self.predict(state).frame
            frame = torch.zeros_like(target)
            for _ in range(steps):
                frame = frame - rate * (frame - target)
            return Prediction(frame)
        previous, inference = state
        temporal = inference.temporal(previous)
        hidden = [torch.zeros_like(z) for z in previous]
        frame = hidden[0].new_zeros(*hidden[0].shape[:-1], self.pixels)
        for _ in range(steps):
            errors = inference.errors(frame, temporal, hidden)
            frame, hidden = frame - rate * errors[0], inference.step(hidden, errors, rate)
        return Prediction(frame, Hidden(hidden, inference))

    def activities(self, state: Any) -> list[Tensor]:
        return state.activities if self.hidden else []

    def frame_span(self) -> Tensor:
        if self.members:
            raise InputError("An ensemble cannot complete a cue; leave complete off, or use one network.")
        if self.hidden:
            return row_space(self.matrices[1].weight.mT)[0]
        if activation_name(self.activation) != "linear":
            raise InputError("A single layer completes cues only with activation linear; leave complete off.")
        synapses = self.matrices[0]
        if synapses.basis is not None:
            return precise(synapses.basis)
        statistics = synapses.states.get("exact")
        return row_space(statistics["inputs"].to(synapses.weight) if statistics else synapses.weight)[0]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "hidden": list(self.hidden),
            "activation": activation_name(self.activation) or self.activation,
            "inference_steps": self.inference_steps,
            "inference_rate": self.inference_rate,
            "first_state": self.first_state,
            "init": self.init,
            "members": self.members,
        }

    def _first_weights(self) -> list[Synapses]:
        zeros = not self.hidden and self.init != "uniform"
        if zeros and not self.members:
            return [Synapses.zeros(self.pixels, self.pixels)]
        size = sum(map(math.prod, self.weight_shapes)) * self.offset.element_size()
        check_memory(f"Weights of {self.weight_shapes}", size, "lower hidden, members or the resolution")
        weights = [torch.zeros(shape, dtype=torch.float32) for shape in self.weight_shapes]
        if not zeros:
            random = generator(self.seed, "weights")
            for weight in weights:
                weight.uniform_(-(weight.shape[-1] ** -0.5), weight.shape[-1] ** -0.5, generator=random)
        return [Synapses(weight.to(self.dtype)) for weight in weights]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "counters"] = torch.tensor([self.seed, self.epochs, self.passes])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (counters := state_dict.pop(prefix + "counters", None)) is not None:
            self.seed, self.epochs, self.passes = counters.tolist()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
