"""What a tPC network is made of: its settings, its weights and its units. `tpc.py` has its steps."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count, pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.precision import full_precision
from tpc_lightning.memory.activations import Activation, activation_name, as_activation
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.memory.survey import centre_and_spread
from tpc_lightning.memory.weights.synapses import Synapses

from . import inference_rate as inference_rates
from .cue_map import CueMap
from .feedback import Feedback
from .first_weights import GAIN, first_weights, holding

# A checkpoint names these only where they differ, so that a network which does without them opens in any release.
OPTIONAL = {"context": 1, "controls": 0, "feedback": False, "feedback_scale": 0.1, "gain": GAIN, "clip": False}


def _counter(name: str) -> Any:
    return property(
        lambda self: getattr(self.learning_counters, name),
        lambda self, value: setattr(self.learning_counters, name, value),
    )


class Wiring(Memory):
    control_offset: Tensor
    control_scale: Tensor
    seen_range: Tensor
    _optional: dict[str, Any] = OPTIONAL
    seed, epochs, passes = _counter("seed"), _counter("epochs"), _counter("passes")
    _counters_key = "counters"

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: Sequence[int] | Literal["auto"] = (),
        activation: Activation | str = "linear",
        inference_steps: int = 100,
        inference_rate: float | Literal["auto"] = 0.01,
        first_state: str = "random",
        init: str = "auto",
        members: int | None = None,
        *,
        seed: int | None = None,
        context: int = 1,
        controls: int = 0,
        feedback: bool = False,
        feedback_scale: float = 0.1,
        gain: float = GAIN,
        clip: bool = False,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame, such as (1, 28, 28).
            hidden: The widths of the hidden layers, from the frame upwards. In a config, auto is one layer of
                twice as many units as the data has frames.
            activation: linear, tanh, or your own Activation.
            inference_steps: Steps that hidden neurons take towards each frame.
            inference_rate: The size of those steps. auto is half the highest stable one, and at most 0.2.
            first_state: The hidden activity before the first frame, random or zeros; or cue, which makes
                that at the first frame a fixed function of it.
            init: The first weights: zeros, uniform, or auto, which is zeros only for a single layer; or
                orthogonal for W_H, with zeros for W_F. With orthogonal or cue, the first call that learns centres
                and scales the frames.
            members: The size of an ensemble of independent networks, trained as one.
            seed: Of the first weights and states. By default it is drawn from torch's generator.
            context: How many of the last frames a single layer predicts from, with zeros before the start.
            controls: How many control values drive each step. In a config, data.controls sets it.
            feedback: Let the last frame enter the lowest hidden layer's prediction, through fixed random weights.
            feedback_scale: The deviation of those weights, and of the bias that comes with them.
            gain: The factor on an orthogonal W_H, 1.05 by default. Below 1 the hidden state forgets, which suits
                forecasts.
            clip: Keep each value that is predicted offline within the range that it had in learning.

        Raises:
            InputError: If a setting is out of range, or two do not go together.
        """
        super().__init__(frame_shape)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise InputError(f"hidden is {hidden!r}; give a list of widths, such as [480], or call tpc.two_layer.")
        self.hidden = tuple(check_count("A width in hidden", width) for width in hidden)
        self.activation = as_activation(activation)
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = (
            inference_rate if inference_rate == "auto" else check_number("inference_rate", inference_rate)
        )
        self._stable_rate = inference_rates.HIGHEST
        first_state = "zeros" if first_state == "zero" else first_state
        self.first_state = check_choice("first_state", first_state, ("random", "zeros", "cue"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform", "orthogonal"))
        if self.hidden and init == "zeros":
            raise InputError("A network with hidden layers cannot learn from zeros; set init to auto or uniform.")
        self._centres = init == "orthogonal" or first_state == "cue"
        if self._centres and not self.hidden:
            raise InputError("init orthogonal and first_state cue are for hidden layers; set hidden, such as [480].")
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.context = self.frames_in_context = check_count("context", context)
        self.controls = self.control_width = check_count("controls", controls, 0)
        self.feedback = bool(feedback)
        self._optional = {
            "context": self.context, "controls": self.controls, "feedback": self.feedback,
            "feedback_scale": check_number("feedback_scale", feedback_scale), "gain": check_number("gain", gain),
            "clip": bool(clip),
        }  # fmt: skip
        if self.hidden and context > 1:
            raise InputError("context is for a single layer; set hidden to [], or use feedback in place of context.")
        if feedback and not self.hidden:
            raise InputError("feedback is for hidden layers; set hidden, such as [128], or use context in its place.")
        self.markov = not (self.hidden or context > 1 or controls or self._overrides("observe", "step_to"))
        self.matrices: Any = nn.ModuleList(self._first_weights())
        self.cue_map = CueMap(self.pixels, self.state_width, self.members, self.seed) if first_state == "cue" else None
        if feedback:
            self.feedback_map = Feedback(self.pixels, self.hidden[0], self.members, feedback_scale, self.seed)
        if clip:
            self.register_buffer("seen_range", torch.tensor([[torch.inf], [-torch.inf]]).repeat(1, self.pixels))
        if controls:
            self.register_buffer("control_offset", torch.zeros(controls))
            self.register_buffer("control_scale", torch.ones(controls))

    @classmethod
    def from_weights(
        cls,
        weights: Sequence[Any],
        activation: str | Activation = "linear",
        first_state: str = "random",
        frame_shape: Sequence[int] | None = None,
        **options: Any,
    ) -> Self:
        """A network with copies of these (out, in) matrices: [W], [W_H, W_F], or a pair a hidden layer.

        Args:
            weights: The matrices, as `dense_weights` gives them.
            activation: linear, tanh, or your own Activation.
            first_state: As for the constructor.
            frame_shape: The shape of one frame. By default frames are flat.
            options: Other arguments of the constructor. With `context` or `controls`, the first matrix has their
                columns too.

        Raises:
            InputError: If the matrices' shapes do not fit each other or the frames.
        """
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
        memory.matrices = nn.ModuleList(map(holding, copies, count()))
        memory.learning_counters.given = True
        return memory

    @full_precision()
    def dense_weights(self) -> list[Tensor]:
        """Copies of the matrices, as `from_weights` takes them."""
        return [matrix.dense().clone() if matrix.storage == "dense" else matrix.dense() for matrix in self.matrices]

    @property
    def weight_shapes(self) -> list[tuple[int, ...]]:
        shapes = [(self.pixels, self.frames_in_context * self.pixels)] if not self.hidden else []
        for below, width in pairwise([self.pixels, *self.hidden]):
            shapes += [(width, width), (below, width)]
        shapes[0] = (shapes[0][0], shapes[0][1] + self.control_width)
        return [(self.members, *shape) if self.members else shape for shape in shapes]

    @property
    def transition_limit(self) -> int | None:
        return self.pixels if self.markov else None

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    @property
    def state_width(self) -> int:
        return sum(self.hidden)

    def standardize_controls(self, mean: Tensor, deviation: Tensor) -> None:
        self.control_offset = mean.flatten().to(self.offset)
        self.control_scale = torch.where(deviation > 0, deviation, 1.0).flatten().to(self.offset)

    def encode(self, batch: Batch) -> Batch:
        if batch.controls is not None:
            scaled = (batch.controls.frames - self.control_offset) / self.control_scale
            batch = replace(batch, controls=replace(batch.controls, frames=scaled))
        return super().encode(batch)

    def meet(self, batches: Iterable[Batch]) -> None:
        if not (self._centres and self.blank and self.noise_unit is None):
            return
        # On top of any standardizing, in whose units noise stays.
        centre, spread = centre_and_spread(map(self.encode, batches))
        centre, spread = centre.to(self.offset), spread or 1.0
        self.standardize(self.decode(centre), spread * (self.scale if len(self.scale) else torch.ones_like(centre)))
        self.noise_unit = 1 / spread

    def admit(self, batch: Batch) -> None:
        if self.cue_map is not None and not batch.start:
            self.cue_map.admit(batch.frames[..., 0, :], self.seed)
        if self._optional["clip"]:
            seen = batch.real[..., None] if batch.known is None else batch.real[..., None] & batch.known
            low, high = (batch.frames.where(seen, none).flatten(0, -2) for none in (torch.inf, -torch.inf))
            self.seen_range = torch.stack(
                [low.amin(0).minimum(self.seen_range[0]), high.amax(0).maximum(self.seen_range[1])]
            )

    def within_bounds(self, frame: Tensor) -> Tensor:
        if not self._optional["clip"]:
            return frame
        low, high = self.seen_range
        return frame.clamp(low, high).where(low <= high, frame)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "hidden": list(self.hidden),
            "activation": activation_name(self.activation) or self.activation,
            "inference_steps": self.inference_steps,
            "inference_rate": self.inference_rate,
            "first_state": self.first_state,
            "init": self.init,
            "members": self.members,
            **{name: value for name, value in self._optional.items() if value != OPTIONAL[name]},
        }

    @abstractmethod
    def _overrides(self, *methods: str) -> bool:
        """Whether a user's subclass has replaced any of these."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        format_1 = len(state_dict.get(prefix + self._counters_key, ())) == 3
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if format_1 and not self.passes and (stored := state_dict.get(prefix + "matrices.0.weight")) is not None:
            # It did not record that weights were given, but those differ from what the seed draws.
            drawn = self._first_weights()[0].rows()
            self.learning_counters.given = stored.shape != drawn.shape or not torch.equal(
                stored.cpu(), drawn.to(stored.dtype)
            )

    def _first_weights(self) -> list[Synapses]:
        return first_weights(self.weight_shapes, self.init, self.seed, self.dtype, self._optional["gain"])
