"""The temporal predictive coding network: its settings, and the parts, weights and units that they give."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.precision import full_precision
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.memory import Reduced
from tpc_lightning.core.rules import Normalized, Rule
from tpc_lightning.core.steps import Keep, Stepper
from tpc_lightning.core.weights.learned import PRECISION
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.kernels import choice
from tpc_lightning.kernels.paths import Replay
from tpc_lightning.layers.activations import Activation, activation_name, as_activation
from tpc_lightning.layers.decoders import Decoder, DecoderName, Linear
from tpc_lightning.layers.dense import StaticLayer
from tpc_lightning.layers.first_weights import GAIN, FirstWeights
from tpc_lightning.layers.layer import Recurrence, RecurrenceName, Site, twin_of
from tpc_lightning.layers.likelihoods import Likelihood
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.network_memory import NetworkMemory
from tpc_lightning.layers.priors import Prior
from tpc_lightning.layers.single import Single
from tpc_lightning.layers.slots import Parts
from tpc_lightning.layers.step import PLAIN, Operators

from . import inference_rate as inference_rates
from .cue_map import CueMap, cue_cautions
from .exact import ExactLearner
from .given_weights import MATRICES, GivenWeights
from .scaling import (
    USUAL_LIMITS,
    WIDE_LIMITS,
    Scaling,
    narrow_layer_cautions,
    scale_cautions,
    set_units,
)
from .settings import check_combination, has_bounded_curvature, warn_of_idle_settings


def _counter(name: str) -> Any:
    return property(
        lambda self: getattr(self.learning_counters, name),
        lambda self, value: setattr(self.learning_counters, name, value),
    )


class TPC(NetworkMemory):
    """A temporal predictive coding network, with any number of hidden layers.

    With none, it predicts the frame after x as W f(x). With one, whose activity is z, it expects the next activity to
    be W_H f(z), and reads a frame from an activity through W_F.

    The default rate of inference is halved whenever a pass finds it unstable, and that pass is made again.

    A `random` first state is uniform within √(6 / width), and is drawn anew for each pass. `uniform` first weights lie
    within 1 / √inputs. The inference rate `auto` is set before each pass, for the present weights. A stream, or a pass
    over one sequence, sets it again after a frame at which it was too high, and such a pass goes frame by frame.

    Under `feedback`, the lowest hidden layer's prediction gains B x + b, where x is the last frame. The weights W_U of
    the controls u are the last columns of the first matrix. Under the rule `normalized`, that matrix's activity a and
    the controls share one norm, ‖a‖² + ‖u‖². `dense_weights` gives a leaky layer as the matrix that it equals: the
    columns for its own last state, then those for the controls, and then those for the frame.

    Attributes:
        layers: The hidden layers from the frame upwards, or else the single layer.
        parts: Its recurrence, decoder, likelihood and prior.
        epochs: The epochs that it has been through, over all calls.
        passes: The passes over a batch that it has been through. They seed the first states.
    """

    seed, epochs, passes = _counter("seed"), _counter("epochs"), _counter("passes")
    differentiable, _has_seen_data = True, False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.takes_own_steps = True
        # Backpropagation takes the network's own step, and would pass over these.
        cls.differentiable = all(getattr(cls, name) is getattr(TPC, name) for name in ("observe", "predict", "step_to"))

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
        self.inference_steps = check_count("inference_steps", inference_steps, 0)
        self.inference_rate = inference_rate
        self._stable_rate = inference_rates.HIGHEST
        self.first_state = check_choice("first_state", first_state, ("random", "zeros", "cue", "inferred"))
        self.init = check_choice("init", init, ("auto", "zeros", "uniform", "orthogonal"))
        self.members = None if members is None else check_count("members", members)
        self.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        self.context = self.frames_in_context = check_count("context", context)
        self.controls = self.control_width = check_count("controls", controls, 0)
        self.feedback, self.feedback_scale = bool(feedback), check_number("feedback_scale", feedback_scale)
        self.gain, self.scale_frames = check_number("gain", gain), bool(scale_frames)
        self.parts = parts = Parts.chosen(recurrence, decoder, likelihood, prior)
        self.likelihood, self.standardizes = parts.likelihood, parts.likelihood.standardizes
        self.clip = parts.likelihood.clips if clip == "auto" else bool(clip)
        self._f, self._unusual = as_activation(activation), parts.beyond_the_paper()
        self.markov = not (self.hidden or self._takes_more_than_a_frame or self.takes_own_steps)
        check_combination(settings := TPC.arguments(self), parts)
        parts.check_energies(self.pixels)
        warn_of_idle_settings(settings, parts)

        draw = FirstWeights(self.init, self.seed, self.members, self.gain, self.feedback_scale)
        if self.hidden:
            self.layers: Any = nn.ModuleList(
                parts.recurrence.make_layer(site, draw) for site in self._sites(parts.decoder)
            )
        else:
            outputs = self.pixels * parts.likelihood.outputs
            self.layers = nn.ModuleList([Single(self.pixels, outputs, self._f, parts.decoder, context, controls, draw)])
        draw = FirstWeights("uniform", self.seed, self.members, purpose="static weights")
        sites = self._sites(parts.decoder.twin()) if first_state == "inferred" else []
        self.first_layers = nn.ModuleList(StaticLayer(site._replace(first=True), draw) for site in sites)
        self.variances = parts.likelihood.make_state(self.pixels, self.members)
        self.cue_map = CueMap(self.pixels, sum(self.hidden), self.members, self.seed) if first_state == "cue" else None
        if self.clip:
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
        """Make a network with copies of these (out, in) matrices: [W], [W_H, W_F], or a pair a hidden layer.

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
        given.put_into(memory.network, memory.offset, memory.frame_shape)
        memory.learning_counters.given = True
        if memory.hidden and memory.has_default_rate and has_bounded_curvature(memory.arguments(), memory.parts):
            highest = 2 * inference_rates.stable_rate(memory.network)
            while float(memory.inference_rate) > highest and memory.halve_inference_rate():
                pass
        return memory

    @full_precision()
    def dense_weights(self) -> list[Tensor]:
        """Return copies of the matrices, as `from_weights` takes them. Modules and `first_matrices` are left out."""
        matrices = (matrix for matrix in self.matrices if isinstance(matrix, MATRICES))
        return [one.dense().clone() if getattr(one, "storage", "") == "dense" else one.dense() for one in matrices]

    @property
    def matrices(self) -> list[Any]:
        """The weights: [W], or W_H and W_F for each hidden layer, from the frame upwards."""
        return self.network.matrices

    @property
    def first_matrices(self) -> list[Any]:
        """Under first_state inferred, the static network's mean and W_F for each hidden layer."""
        return first.matrices if (first := self.network.first) else []

    @property
    def activation(self) -> Activation:
        """The nonlinearity f."""
        return self._f

    @activation.setter
    def activation(self, activation: Activation | str) -> None:
        self._f = as_activation(activation)
        for layer in [*self.layers, *self.first_layers]:
            vars(layer)["f"] = self._f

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
    def has_automatic_rate(self) -> bool:
        return self._given_rate == "auto" and bool(self.hidden)

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return self.hidden

    @property
    def network(self) -> Network:
        rate = self._stable_rate if self._given_rate == "auto" else float(self.inference_rate)
        network = Network(
            list(self.layers), self.likelihood, self.parts.prior, self.inference_steps, rate,
            (*self._unusual.values(),), self.first_state == "random", self.cue_map, bounds=self.bounds,
        )  # fmt: skip
        if self.first_state != "inferred":
            return network
        return network._replace(first=network._replace(layers=list(self.first_layers)))

    @property
    def operators(self) -> Operators:
        return PLAIN if self._plain_torch else choice.OPERATORS

    def stepper(self, state: Any, batch: Batch, times: range, keep: Keep) -> Stepper:
        is_plain = self._plain_torch or self.takes_own_steps
        fast = None if is_plain else choice.stepper(self, state, Replay(batch, times, keep))
        return fast or Stepper(partial(self.step, keep=keep))

    def fast_stream(self, state: Any, lesson: Any = None, ordinary: tuple[float, float] | None = None) -> Any:
        return None if self._plain_torch or self.takes_own_steps else choice.fast_stream(self, state, lesson, ordinary)

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        is_first, self._has_seen_data = not self._has_seen_data, True
        is_usual = self.has_default_rate and type(rule) is Normalized
        set_units(self, self.network, batches, self._scaling, is_first, USUAL_LIMITS if is_usual else WIDE_LIMITS)

    def keep_units(self) -> None:
        if self._scaling.if_far:
            self.scale_frames = False

    def admit(self, batch: Batch) -> None:
        if self.cue_map is not None and not batch.start:
            self.cue_map.admit(batch.frames[..., 0, :], self.seed, batch.ranks)
        super().admit(batch)

    def arguments(self) -> dict[str, Any]:
        names = (
            "inference_steps", "first_state", "init", "members", "context", "controls", "feedback", "feedback_scale",
            "gain", "clip", "scale_frames",
        )  # fmt: skip
        return super().arguments() | {
            "hidden": list(self.hidden),
            "activation": activation_name(self._f) or self._f,
            "inference_rate": self._given_rate,
            **{name: getattr(self, name) for name in names},
            **{slot: part and part.as_argument() for slot, part in self.parts._asdict().items()},
        }

    def learned_parts(self) -> dict[str, Any]:
        return super().learned_parts() | ({} if self.variances is None else {PRECISION: self.variances})

    def make_learner(self, options: LearningOptions) -> Learner:
        if options.rule is not None or self.hidden:
            return choice.learner_for(self, options)
        if not self.likelihood.is_papers:
            raise InputError("The rule exact solves only for the paper's likelihood; use normalized or adam.")
        return ExactLearner(self, options, drawn=self.init == "uniform" or self.parts.decoder.has_bias)

    def reduced(self) -> Reduced | None:
        # Feedback, clipping, a static network and the code of a subclass all expect the frames themselves.
        needs_frames = self._takes_more_than_a_frame or self.clip or self.first_layers or self.takes_own_steps
        if needs_frames or not self.hidden or self._unusual.keys() & {"decoder", "likelihood"}:
            return None
        if (parts := self.layers[0].readout.reduced()) is None:
            return None
        (readout, basis), cue_map = parts, self.cue_map
        inner = twin_of(
            self, frame_shape=(basis.shape[1],), pixels=basis.shape[1], offset=self.offset[:0], scale=self.scale[:0],
            layers=nn.ModuleList([twin_of(self.layers[0], readout=readout), *list(self.layers)[1:]]),
            cue_map=None if cue_map is None else twin_of(cue_map, directions=cue_map.directions_along(basis)),
        )  # fmt: skip
        return Reduced(inner, basis)

    def cautions(self, batch: Batch, frames: int, everything: Iterable[Batch]) -> list[str]:
        found = []
        if self.hidden and self.standardizes:
            found = scale_cautions(self.encode(batch), self._scaling.always, is_scaled=self.noise_unit is not None)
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

    def _sites(self, decoder: Decoder) -> list[Site]:
        """List the places of the hidden layers. Only the lowest one has the decoder that was chosen."""
        steepest = torch.inf if self._given_rate == "auto" else 1 / float(self.inference_rate)
        inputs, widths = (
            (self.controls, self.feedback * self.pixels),
            [self.pixels * self.likelihood.outputs, *self.hidden],
        )
        return [
            Site(level, units, below, self._f, Linear() if level else decoder, *inputs, steepest)
            for level, (below, units) in enumerate(pairwise(widths))
        ]

    @property
    def _scaling(self) -> Scaling:
        # A precision, or a module, was made for the user's units.
        is_plain = self.likelihood.is_papers and isinstance(self.network.output_weights, Synapses)
        always = self.standardizes and (self.init == "orthogonal" or self.first_state == "cue")
        return Scaling(always, bool(self.hidden and is_plain and self.scale_frames), self.parts.decoder.has_bias)

    @property
    def _takes_more_than_a_frame(self) -> bool:
        return bool(self.context > 1 or self.controls or self.feedback)

    def halve_inference_rate(self) -> bool:
        can = self.has_default_rate and self.learning_counters.halvings < inference_rates.MOST_HALVINGS
        self.learning_counters.halvings += can
        return can

    def tune_inference(self) -> None:
        if self.has_automatic_rate:
            self._stable_rate = inference_rates.stable_rate(self.network)
