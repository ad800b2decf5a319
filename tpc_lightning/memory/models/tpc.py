"""The temporal predictive coding network: its settings, and the parts, weights and units that they give."""

import copy
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number, warn
from tpc_lightning.base.precision import full_precision
from tpc_lightning.memory.activations import Activation, activation_name, as_activation
from tpc_lightning.memory.backends.layouts import BASIS, SOLVE
from tpc_lightning.memory.backends.paths import Task
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.clipping import clips
from tpc_lightning.memory.distribution import check_support
from tpc_lightning.memory.learner import Learner, LearningOptions
from tpc_lightning.memory.learning.exact import ExactLearner
from tpc_lightning.memory.learning.folded import FoldedLearner
from tpc_lightning.memory.learning.per_frame import FrameLearner
from tpc_lightning.memory.learning.projected import ProjectedLearner
from tpc_lightning.memory.network import Network
from tpc_lightning.memory.parts.decoders import Decoder, DecoderName
from tpc_lightning.memory.parts.likelihoods import Categorical, Likelihood
from tpc_lightning.memory.parts.priors import Prior
from tpc_lightning.memory.parts.recurrences import Constant, Recurrence, RecurrenceName
from tpc_lightning.memory.parts.slots import Parts
from tpc_lightning.memory.protocol import Reduced
from tpc_lightning.memory.rules import Normalized
from tpc_lightning.memory.survey import (
    USUAL_LIMITS,
    WIDE_LIMITS,
    centre_and_spread,
    is_far_from_one,
    narrow_layer_cautions,
    scale_cautions,
    scaled_norm,
)
from tpc_lightning.memory.weights.covariance import COVARIANCE
from tpc_lightning.memory.weights.feedback import Feedback
from tpc_lightning.memory.weights.synapses import Synapses

from . import inference_rate as inference_rates
from .cue_map import CueMap, cue_cautions
from .first_weights import GAIN, first_weights, in_parts, static_weights
from .given_weights import MATRICES, GivenWeights
from .network_memory import NetworkMemory
from .settings import OPTIONAL, check_combination, has_bounded_curvature, warn_of_idle_settings


def _counter(name: str) -> Any:
    return property(
        lambda self: getattr(self.learning_counters, name),
        lambda self, value: setattr(self.learning_counters, name, value),
    )


def _sharing_parts(module: Any) -> Any:
    """A twin of a module, whose buffers and submodules can be replaced without touching the original's."""
    twin = copy.copy(module)
    vars(twin).update({name: value.copy() for name, value in vars(module).items() if isinstance(value, dict)})
    return twin


class TPC(NetworkMemory):
    """A temporal predictive coding network, with any number of hidden layers.

    With none, it predicts the frame after x as W f(x). With one, whose activity is z, it expects the next activity to
    be W_H f(z), and reads a frame from an activity through W_F.

    The default rate of inference is halved whenever a pass finds it unstable, and that pass is made again.

    A `random` first state is uniform within √(6 / width), and is drawn anew for each pass. `uniform` first weights lie
    within 1 / √inputs. The inference rate `auto` is set before each pass, for the present weights. A stream, or a pass
    over one sequence, sets it again after a frame at which it was too high, and such a pass takes the plain loop.

    Under `feedback`, the lowest hidden layer's prediction gains B x + b, where x is the last frame. The weights W_U of
    the controls u are the last columns of the first matrix. Under the rule `normalized`, that matrix's activity a and
    the controls share one norm, ‖a‖² + ‖u‖². `dense_weights` gives a leaky layer as the matrix that it equals: the
    columns for its own last state, then those for the controls, and then those for the frame.

    Attributes:
        matrices: [W], or W_H and W_F for each hidden layer, from the frame upwards.
        parts: Its recurrence, decoder, likelihood and prior.
        first_matrices: Under first_state inferred, the static network's mean and W_F for each hidden layer.
        epochs: The epochs that it has been through, over all calls.
        passes: The passes over a batch that it has been through. They seed the first states.
    """

    _optional: dict[str, Any] = OPTIONAL
    seed, epochs, passes = _counter("seed"), _counter("epochs"), _counter("passes")
    _counters_key, _has_met, _has_own_rule = "counters", False, True

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: Sequence[int] | Literal["auto"] = (),
        activation: Activation | str = "linear",
        inference_steps: int = 100,
        inference_rate: float | Literal["auto"] | None = None,
        first_state: str = "random",
        init: str = "auto",
        members: int | None = None,
        *,
        seed: int | None = None,
        context: int = 1,
        controls: int = 0,
        feedback: bool = False,
        feedback_scale: float | Literal["auto"] = 0.1,
        gain: float = GAIN,
        clip: bool | Literal["auto"] = "auto",
        scale_frames: bool = True,
        recurrence: RecurrenceName | Recurrence | nn.Module | str = "dense",
        decoder: DecoderName | Decoder | nn.Module | str = "linear",
        likelihood: Likelihood | str = "gaussian",
        prior: Prior | str | None = None,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame, such as (1, 28, 28).
            hidden: The widths of the hidden layers, from the frame upwards. In a config, auto is one layer of
                twice as many units as the data has frames.
            activation: linear, tanh, relu, or your own Activation.
            inference_steps: Steps that hidden neurons take towards each frame.
            inference_rate: The size of those steps. By default 0.01, or less if that is unstable. auto is half the
                highest stable one, and at most 0.2.
            first_state: The hidden activity before the first frame, random or zeros; or cue, which makes
                that at the first frame a fixed function of it; or inferred, by a static network that learns too.
            init: The first weights: zeros, uniform, or auto, which is zeros only for a single layer; or
                orthogonal for W_H, with zeros for W_F. With orthogonal or cue, the first call that learns centres
                and scales the frames.
            members: The size of an ensemble of independent networks, trained as one.
            seed: Of the first weights and states. By default it is drawn from torch's generator.
            context: How many of the last frames a single layer predicts from.
            controls: How many control values drive each step. In a config, data.controls sets it.
            feedback: Let the last frame drive the lowest hidden layer, through fixed random weights.
            feedback_scale: The deviation of those weights and their bias. A config may say auto.
            gain: The factor on an orthogonal W_H, 1.05 by default. Below 1 the hidden state forgets, which suits
                forecasts.
            clip: Keep each value that is predicted offline within the range that it had in learning. auto does so
                under the likelihood poisson.
            scale_frames: Let hidden layers centre and scale frames whose values are far from 1.
            recurrence: How a hidden layer predicts itself: dense, rectified, leaky, diagonal, or a module called as
                cell(inputs, past).
            decoder: From the lowest hidden layer to the output: linear, affine, or a module.
            likelihood: Of a frame: gaussian, bernoulli, categorical, poisson, or a Likelihood.
            prior: Restricts the hidden activity: nonnegative, sparse, or a Prior.

        Raises:
            InputError: If a setting is out of range, or two do not go together.
        """
        super().__init__(frame_shape)
        if not isinstance(hidden, Sequence) or isinstance(hidden, str):
            raise InputError(f"hidden is {hidden!r}; give a list of widths, such as [480], or call tpc.two_layer.")
        self.hidden = tuple(check_count("A width in hidden", width) for width in hidden)
        self.activation = as_activation(activation)
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = inference_rate
        self._stable_rate = inference_rates.HIGHEST
        first_state = "zeros" if first_state == "zero" else first_state
        self.first_state = check_choice("first_state", first_state, ("random", "zeros", "cue", "inferred"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform", "orthogonal"))
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.context = self.frames_in_context = check_count("context", context)
        self.controls = self.control_width = check_count("controls", controls, 0)
        self.feedback = bool(feedback)
        self.parts = self._parts = parts = Parts.chosen(recurrence, decoder, likelihood, prior)
        clip = clips(clip, parts.likelihood)
        self._optional = {
            "context": self.context, "controls": self.controls, "feedback": self.feedback,
            "feedback_scale": check_number("feedback_scale", feedback_scale), "gain": check_number("gain", gain),
            "clip": clip, "scale_frames": bool(scale_frames),
        }  # fmt: skip
        self._unusual = parts.beyond_the_paper()
        self.standardizes, self.reports_nll = parts.likelihood.standardizes, "likelihood" in self._unusual
        self.is_categorical = isinstance(parts.likelihood, Categorical)
        self._centres = self.standardizes and (init == "orthogonal" or first_state == "cue")
        check_combination(settings := TPC.arguments(self), parts)
        parts.check_energies(self.pixels)
        warn_of_idle_settings(settings, parts)
        self.markov = not (self.hidden or context > 1 or controls or self._overrides("observe", "step_to"))
        self.matrices: Any = nn.ModuleList(in_parts(self._first_weights(), parts, controls + feedback * self.pixels))
        if first_state == "inferred":
            self.first_matrices: Any = nn.ModuleList(static_weights(self.weight_shapes, parts, self.seed, self.dtype))
        if (variances := parts.likelihood.make_state(self.pixels, self.members)) is not None:
            self.variances = variances
        steepest = torch.inf if self.inference_rate == "auto" else 1 / float(self.inference_rate)
        covariance = parts.recurrence.make_state(self.hidden[0], self.members, steepest) if self.hidden else None
        if covariance is not None:
            self.covariance = covariance
        self.cue_map = CueMap(self.pixels, self.state_width, self.members, self.seed) if first_state == "cue" else None
        if feedback and parts.recurrence.reads_frames:
            self.feedback_map: nn.Module = nn.Identity()
        elif feedback:
            scale = self._optional["feedback_scale"]
            self.feedback_map = Feedback(self.pixels, self.hidden[0], self.members, scale, self.seed)
        if clip:
            self._start_clipping()
        self._make_control_units()
        for module in recurrence, decoder:  # the network goes to a module's device, and never lowers its precision
            if isinstance(module, nn.Module) and (like := next(module.parameters(), None)) is not None:
                self.to(like.device, torch.promote_types(self.dtype, like.dtype))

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
            activation: linear, tanh, relu, or your own Activation.
            first_state: As for the constructor.
            frame_shape: The shape of one frame. By default frames are flat.
            options: Other arguments of the constructor. With `context` or `controls`, the first matrix has their
                columns too. With the decoder affine, the last column of its matrix is the bias.

        Raises:
            InputError: If the matrices' shapes do not fit each other or the frames.
        """
        given = GivenWeights(weights, options)
        memory = cls(
            given.frame_shape if frame_shape is None else frame_shape,
            activation=activation,
            first_state=first_state,
            **given.arguments | options,
        ).to(given.matrices[0])
        given.put_into(memory.matrices, memory.offset, memory.frame_shape)
        memory.learning_counters.given = True
        if memory.hidden and memory.has_default_rate and has_bounded_curvature(memory.arguments(), memory.parts):
            highest = 2 * inference_rates.stable_rate(memory._network)
            while float(memory.inference_rate) > highest and memory.halve_inference_rate():
                pass
        return memory

    @full_precision()
    def dense_weights(self) -> list[Tensor]:
        """Copies of the matrices, as `from_weights` takes them. Modules and `first_matrices` are left out."""
        matrices = (matrix for matrix in self.matrices if isinstance(matrix, MATRICES))
        return [one.dense().clone() if getattr(one, "storage", "") == "dense" else one.dense() for one in matrices]

    @property
    def inference_rate(self) -> float | str:
        """The size of a step of inference, or auto."""
        halved = inference_rates.USUAL / 2**self.learning_counters.halvings
        return halved if self._given_rate is None else self._given_rate

    @inference_rate.setter
    def inference_rate(self, rate: float | str | None) -> None:
        self._given_rate = rate if rate in ("auto", None) else check_number("inference_rate", rate)

    @property
    def has_default_rate(self) -> bool:
        return self._given_rate is None

    @property
    def weight_shapes(self) -> list[tuple[int, ...]]:
        """Those of the matrices in the paper's parts, and so with no bias."""
        outputs = self.pixels * self._parts.likelihood.outputs
        shapes = [(outputs, self.frames_in_context * self.pixels)] if not self.hidden else []
        for below, width in pairwise([outputs, *self.hidden]):
            shapes += [(width, width), (below, width)]
        if self._parts.recurrence.drives_every_layer:
            inputs = self.control_width + self._optional["feedback"] * self.pixels
            shapes[0::2] = [(width, width + inputs) for width in self.hidden]
        else:
            shapes[0] = (shapes[0][0], shapes[0][1] + self.control_width)
        return [(self.members, *shape) if self.members else shape for shape in shapes]

    @property
    def transition_limit(self) -> int | None:
        return self.pixels if self.markov and not self._unusual else None

    def check_data(self, batches: Iterable[Batch]) -> None:
        check_support(self._parts.likelihood, batches)

    def meet(self, batches: Iterable[Batch]) -> None:
        is_new = self.blank and self.noise_unit is None
        centres = is_new and self._centres
        # Only the first call decides, since it has all the data, and later ones a batch.
        may_scale, self._has_met = is_new and self._scales_far_frames and not (len(self.offset) or self._has_met), True
        biases = [
            matrix.whole()[..., -1] for matrix in self._biased if self.blank and not matrix.dense()[..., -1].any()
        ]
        if not (centres or may_scale or biases):
            return
        # On top of any standardizing, in whose units noise stays.
        centre, spread = centre_and_spread(map(self.encode, batches))
        centre = centre.to(self.offset)
        limits = USUAL_LIMITS if self.has_default_rate and self._has_own_rule else WIDE_LIMITS
        if may_scale and not centres and is_far_from_one(centre, spread, limits):
            centres, spread = True, spread / scaled_norm(self.pixels, len(self.hidden))
        if centres:  # the frames' mean is then zero, as a bias is
            spread = spread or 1.0
            self.standardize(self.decode(centre), spread * (self.scale if len(self.scale) else torch.ones_like(centre)))
            self.noise_unit = 1 / spread
        for bias in [] if centres or self._centres else biases:
            bias.copy_(self._parts.likelihood.output_for(centre[None]).flatten())

    def keep_units(self) -> None:
        if self._scales_far_frames:
            self._optional["scale_frames"] = False

    def admit(self, batch: Batch) -> None:
        if self.cue_map is not None and not batch.start:
            self.cue_map.admit(batch.frames[..., 0, :], self.seed, batch.ranks)
        super().admit(batch)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "hidden": list(self.hidden),
            "activation": activation_name(self.activation) or self.activation,
            "inference_steps": self.inference_steps,
            "inference_rate": self._given_rate,
            "first_state": self.first_state,
            "init": self.init,
            "members": self.members,
            **{name: value for name, value in self._optional.items() if value != OPTIONAL[name]},
            **({"clip": self._optional["clip"]} if clips("auto", self._parts.likelihood) else {}),
            **{slot: part.as_argument() for slot, part in self._unusual.items()},
        }

    def learned_parts(self) -> dict[str, Any]:
        net = self._network
        named = {
            id(piece): name + ending
            for own in filter(None, [net, net.first])
            for name, one in zip(own.names, own.matrices, strict=True)
            for ending, piece in one.pieces().items()
        }
        learned = {named.get(id(part), name): part for name, part in super().learned_parts().items()}
        if self._parts.recurrence.learns:  # first, so that it meets the W_F that inference used
            learned = {COVARIANCE: self.covariance} | learned
        return learned | ({"precision": self.variances} if self._parts.likelihood.learns else {})

    def as_network(self, batch: Batch | None = None) -> Network | None:
        network = super().as_network(batch)
        return network and network._replace(needs_frames=not self._is_reducible)

    def make_learner(self, options: LearningOptions) -> Learner:
        self._has_own_rule = type(options.rule) is Normalized
        if options.rule is None and not self.hidden:
            if "likelihood" in self._unusual:
                raise InputError("The rule exact solves only for the paper's likelihood; use normalized or adam.")
            return ExactLearner(self, options, drawn=self.init == "uniform" or self._parts.decoder.has_bias)
        if options.warmup and self.first_state == "inferred":
            warn("The network that infers the first state learns from the first frame alone; set warmup to 0.")
        task = Task(self.as_network(), self.offset, options.rule)
        for path, learner in (SOLVE, FoldedLearner), (BASIS, ProjectedLearner):
            if options.fast and not options.window and not path.declines(task):
                return learner(self, options)
        return FrameLearner(self, options)

    def reduced(self) -> Reduced | None:
        if not self.hidden or not self._is_reducible or (parts := self.matrices[1].reduced()) is None:
            return None
        (readout, basis), inner = parts, _sharing_parts(self)
        inner.frame_shape, inner.pixels = (basis.shape[1],), basis.shape[1]
        inner.offset = inner.scale = self.offset[:0]
        inner.matrices = nn.ModuleList([self.matrices[0], readout, *list(self.matrices)[2:]])
        if self.cue_map is not None:
            inner.cue_map = _sharing_parts(self.cue_map)
            inner.cue_map.directions = self.cue_map.directions_along(basis)
        return Reduced(inner, basis)

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        found = []
        if self.hidden and self.standardizes:
            found = scale_cautions(self.encode(batch), self._centres, is_scaled=self.noise_unit is not None)
        if not self.hidden or self._takes_more_than_a_frame:  # its inputs tell it where it is
            return found
        if (
            self.first_state == "zeros"
            and activation_name(self.activation) == "relu"
            and isinstance(self.matrices[0], Synapses)
        ):
            found.append("From a first state of zeros, no relu unit ever fires; set first_state to random or inferred.")
        found += narrow_layer_cautions(frames, self.hidden[0])
        return found if self.cue_map is None else found + cue_cautions(map(self.encode, everything))

    def frame_span(self) -> Tensor:
        if self.members:
            raise InputError("An ensemble cannot complete a cue; leave complete off, or use one network.")
        if self._unusual.keys() & {"decoder", "likelihood"}:
            raise InputError("Only the paper's decoder and likelihood can complete a cue; leave complete off.")
        if self.hidden:
            return self.matrices[1].output_span()
        if self._takes_more_than_a_frame:
            raise InputError("A single layer with a context or controls cannot complete a cue; leave complete off.")
        if activation_name(self.activation) != "linear":
            raise InputError("A single layer completes cues only with activation linear; leave complete off.")
        return self.matrices[0].input_span()

    @property
    def _network(self) -> Network:
        drawn = self.first_state == "zeros" and self._overrides("first_activities")
        follows = self.inference_rate == "auto"
        rate = self._stable_rate if follows else float(self.inference_rate)
        first_state = "random" if drawn else self.first_state
        inputs = self.frames_in_context, self.control_width, self._feedback, self.cue_map
        settings, parts = (self.inference_steps, rate, first_state, follows), self._parts
        network = Network(
            self.activation, list(self.matrices), *settings, *inputs, parts=parts, unusual=(*self._unusual.values(),)
        )
        if first_state != "inferred":
            return network
        static = parts._replace(recurrence=Constant())
        first = Network(
            self.activation, list(self.first_matrices), *settings, parts=static,
            unusual=(static.recurrence, *network.unusual), suffix=".first",
        )  # fmt: skip
        return network._replace(first=first)

    @property
    def _scales_far_frames(self) -> bool:
        """A precision, or a module, was made for the units that the user knows."""
        is_plain = "likelihood" not in self._unusual and isinstance(self.matrices[:2][-1], Synapses)
        return bool(self.hidden and is_plain and self._optional["scale_frames"])

    @property
    def _biased(self) -> list[Synapses]:
        """The matrices whose last column is a bias on the output."""
        networks = filter(None, [self._network, self._network.first]) if self._parts.decoder.has_bias else ()
        return [network.matrices[:2][-1] for network in networks]

    @property
    def _admits_only_the_range(self) -> bool:
        return not self._overrides("admit", "check_data", of=TPC)

    @property
    def _feeds_back(self) -> bool:
        return self._feedback is not None

    @property
    def _feedback(self) -> nn.Module | None:
        return self._modules.get("feedback_map")

    @property
    def _takes_more_than_a_frame(self) -> bool:
        return bool(self.frames_in_context > 1 or self.control_width or self._feedback)

    @property
    def _is_reducible(self) -> bool:
        """Feedback, clipping and code of a subclass, expect the frames themselves."""
        own_code = self._overrides(
            "initial_state", "observe", "predict", "step_to", "relax", "encode", "decode", of=TPC
        )
        linear = not self._unusual.keys() & {"decoder", "likelihood"} and self.first_state != "inferred"
        return linear and not (own_code or self._takes_more_than_a_frame or self._optional["clip"])

    def halve_inference_rate(self) -> bool:
        can = self.has_default_rate and self.learning_counters.halvings < inference_rates.MOST_HALVINGS
        self.learning_counters.halvings += can
        return can

    def tune_inference(self) -> None:
        if self.inference_rate == "auto" and self.hidden:
            self._stable_rate = inference_rates.stable_rate(self._network)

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
