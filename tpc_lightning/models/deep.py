"""The deep temporal predictive coding network: its settings, its first weights and units, and its single frames."""

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import tee
from typing import Any, Literal

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_count, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.allocation import keep_freed_memory
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.clipping import ClippingMemory
from tpc_lightning.core.controlled import ControlledMemory
from tpc_lightning.core.frame_learner import FrameLearner
from tpc_lightning.core.learner import Learner, learning_mode
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.rules import Rule
from tpc_lightning.core.steps import EVERYTHING, Keep, Prediction, Step, Stepper
from tpc_lightning.core.weights.learned import PRECISION, Traces
from tpc_lightning.kernels.scans import scan
from tpc_lightning.layers.affine import AffineMap
from tpc_lightning.layers.gate_traces import GateTraces
from tpc_lightning.layers.gated import GatedBlock, GatedLayer
from tpc_lightning.layers.likelihoods import Likelihood
from tpc_lightning.layers.patches import PatchBlock, Patches, PatchInput, PatchReadout
from tpc_lightning.layers.scan import plain_scan
from tpc_lightning.layers.slots import PAPERS, Parts
from tpc_lightning.layers.stack import INPUT, READOUT, Stack, StackState, gate_name, layer_name, stack_step
from tpc_lightning.layers.sweeps import Sweep

from .scaling import centre_and_spread, typical_change

# The deviation of the first weights of the newest frame, and the factor on it for each frame further back.
_INPUT_DEVIATION, _FADING = 0.3, 0.7
# About how many rows a chunk has, on a CPU and elsewhere. Each chunk costs a pass over the traces.
_CPU_ROWS, _GPU_ROWS, _FEWEST_FRAMES = 2048, 16_384, 32
# The numbers that a recorded sweep and its gradients keep for each unit and row.
_KEPT = 40
_SHAPE = ("width", "depth", "context", "expansion", "patch", "predicts_change")


class DeepTPC(ControlledMemory, ClippingMemory):
    """A stack of gated layers that predicts the next frame, and learns with credit that is local in time.

    The last `context` frames and the controls enter at the top. Each layer predicts its own activity from the one above
    and from its state, and the lowest one predicts the frame. A layer learns from its own error, by autograd within
    that layer, so its rule is local to a layer and not to a synapse. One step of inference gives the errors that
    backpropagation within the frame would, and many steps reach the energy's minimum.

    It learns by `adam` and `traces` unless you say otherwise. Its parts are `input`, `gate.0`, `layer.0` and so on from
    the frame upwards, and `readout.0`. Under the likelihood gaussian, its first lesson standardizes the frames.
    """

    default_rule, default_lr, default_credit, default_updates = "adam", 0.003, "traces", 64
    default_epochs, default_batch_size = 20, 16
    differentiable = takes_mixed_precision = True
    shaping_arguments = (*_SHAPE, "controls", "likelihood", "clip")
    input_scale: Tensor

    def __init__(
        self,
        frame_shape: Sequence[int],
        width: int = 128,
        depth: int = 2,
        context: int = 4,
        *,
        expansion: int = 2,
        patch: int | None = None,
        predicts_change: bool = False,
        controls: int = 0,
        likelihood: Likelihood | str = "gaussian",
        inference_steps: int = 1,
        inference_rate: float = 0.1,
        layers: list[GatedLayer] | None = None,
        clip: bool | Literal["auto"] = "auto",
        seed: int | None = None,
    ) -> None:
        """Make a network with random weights.

        Args:
            frame_shape: The shape of one frame.
            width: The units of each layer, at each place if there is a patch.
            depth: The number of layers.
            context: How many of the last frames enter at the top.
            expansion: How many times as many units as a built-in layer its MLP has.
            patch: For pictures, the side of the squares that share all their weights, as in a convolutional network.
            predicts_change: Predict the change from the last frame, which it starts by copying. It needs gaussian.
            controls: How many control values drive each step. In a config, data.controls sets it.
            likelihood: Of a frame: gaussian, bernoulli, categorical, poisson, or a Likelihood.
            inference_steps: The sweeps in which the errors descend the energy at each frame.
            inference_rate: The size of those steps. A frame whose energy would rise halves it.
            layers: Your own, from the frame upwards, in place of width and depth. They are used in place.
            clip: As for TPC.
            seed: Of the first weights. By default it is drawn from torch's generator.

        Raises:
            InputError: If a setting is out of range, or your layers do not fit together.
        """
        super().__init__(frame_shape)
        self._has_own_layers = layers is not None
        width, depth = (width, depth) if layers is None else _size_of(layers)
        self.width, self.depth = check_count("width", width, 2), check_count("depth", depth)
        self.context, self.control_width = check_count("context", context), check_count("controls", controls, 0)
        self.inference_steps = check_count("inference_steps", inference_steps)
        self.inference_rate = check_number("inference_rate", inference_rate)
        parts = Parts.chosen(**PAPERS | {"likelihood": likelihood})
        parts.check_energies(self.pixels)
        self.likelihood, self.standardizes = parts.likelihood, parts.likelihood.standardizes
        self.expansion = check_count("expansion", expansion)
        self.patch, self.predicts_change = patch, bool(predicts_change)
        self._patches = None if patch is None else Patches.of(self.frame_shape, patch)
        self._places = math.prod(self._patches.grid) if self._patches else 1
        if predicts_change and not (self.likelihood.standardizes and self.likelihood.outputs == 1):
            raise InputError("predicts_change needs the likelihood gaussian; choose that, or leave it out.")
        self.variances = self.likelihood.make_state(self.pixels, None)
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        at_the_ends = (context + 1) * self.pixels // self._places + self._places
        size = 16 * width * ((4 + 2 * expansion) * width * depth + at_the_ends)
        check_memory("The network with Adam's moments", size, "lower width, context or the resolution")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(generator(self.learning_counters.seed, "weights").initial_seed())
            self.inputs, self.readout = self._new_input_and_readout()
            block = PatchBlock if self._patches else GatedBlock
            self.layers: Any = nn.ModuleList(layers or (block(width, expansion) for _ in range(depth))).train()
        if predicts_change:
            self.readout.weight.zero_()
        self.register_buffer("input_scale", torch.ones(()))
        self._make_control_units()
        if self.likelihood.clips if clip == "auto" else clip:
            self._start_clipping()
        self._is_scaled, self._scales_frames = False, self.likelihood.is_papers
        like = next(self.layers.parameters())
        self.to(like.device, like.dtype)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            **{name: getattr(self, name) for name in (*_SHAPE, "inference_steps", "inference_rate")},
            "controls": self.control_width,
            "likelihood": self.likelihood.as_argument(),
            "layers": list(self.layers) if self._has_own_layers else None,
            "clip": self.bounds is not None,
        }

    @property
    def stack(self) -> Stack:
        """Its parts, with their present weights and settings."""
        return Stack(
            self.inputs, self.input_scale, self.context, list(self.layers), self.readout, self.likelihood,
            self.inference_steps, self.inference_rate, plain_scan if self._plain_torch else scan,
            (self._places / self.pixels) ** 0.5 if self.predicts_change else None,
        )  # fmt: skip

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return (self._places * self.width,) * self.depth

    @property
    def feeds_frames_back(self) -> bool:
        return True

    @property
    def inferred_layers(self) -> int:
        return self.depth

    def activities(self, state: StackState) -> list[Tensor]:
        return state.activities

    def initial_state(self, noise: Tensor) -> StackState:
        zeros = [noise.new_zeros(len(noise), units) for units in self.hidden_widths]
        return StackState(zeros, noise.new_zeros(len(noise), self.context * self.pixels), zeros)

    def with_control(self, state: StackState, control: Tensor) -> StackState:
        return state._replace(control=control)

    def observe(self, state: StackState, frame: Tensor) -> StackState:
        return self.step(state, Chunk(frame), Keep(errors=False, signals=False)).state

    def predict(self, state: StackState) -> Prediction:
        return Prediction(self.likelihood.mean(self.stack.output(self._expect(state, Chunk(None)))))

    def draw(self, state: StackState, generators: Sequence[torch.Generator]) -> Prediction:
        return Prediction(self.likelihood.draw(self.stack.output(self._expect(state, Chunk(None))), generators))

    def step_to(self, state: StackState, frame: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame))

    def step_over_gaps(self, state: StackState, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self.step(state, Chunk(frame, shown=known))

    def step(self, state: StackState, chunk: Chunk, keep: Keep = EVERYTHING) -> Step:
        if chunk.targets is None:
            return self._step_offline(state, chunk)
        chunk = self._driven(state, chunk)
        if chunk.shown is not None and chunk.inputs is None:
            chunk = chunk._replace(inputs=self._filled(state, chunk))
        torch.clear_autocast_cache()  # it would keep the weights from before an update
        with learning_mode() if keep.inference else nullcontext():
            return stack_step(self.stack, state, chunk, keep)

    def stepper(self, state: StackState, batch: Batch, times: range, keep: Keep) -> Stepper:
        takes_chunks = times.start < batch.time and not self._plain_torch
        return Stepper(partial(self.step, keep=keep), self._chunk_length(batch) if takes_chunks else 1)

    def make_learner(self, options: LearningOptions) -> Learner:
        return FrameLearner(self, options)

    def learning_stepper(self, batch: Batch) -> Stepper:
        length, row = self._chunk_length(batch), len(batch) * sum(self.hidden_widths) * self.offset.element_size()
        size = row * (_KEPT * min(length, batch.time) + 2 * self.width)
        check_memory("A batch with its traces", size, "lower batch_size or width", self.device)
        keep_freed_memory()
        return Stepper(partial(self.step, keep=Keep(activities=False)), length)

    def learned_parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {READOUT: self.readout}
        for level, layer in enumerate(self.layers):
            parts |= {gate_name(level): layer.entry, layer_name(level): layer}
        return parts | {INPUT: self.inputs} | ({PRECISION: self.variances} if self.variances else {})

    def new_traces(self) -> dict[str, Traces]:
        return {gate_name(level): GateTraces(layer.entry, self.stack.scan) for level, layer in enumerate(self.layers)}

    def keep_units(self) -> None:
        self._scales_frames = False

    def fit_scaling(self, batches: Iterable[Batch], rule: Rule | None) -> None:
        """Start the output at the mean frame, and scale each frame or patch at the top to a norm of about 1."""
        if self._is_scaled or not self.blank:
            return
        self._is_scaled = True
        batches, again = tee(batches) if self.predicts_change else (batches, ())
        centre, spread = centre_and_spread(map(self.encode, batches))
        if self._patches:  # shared weights need the same units at every place
            shared = (
                centre.view(self._patches.channels, -1).mean(1).repeat_interleave(self.pixels // self._patches.channels)
            )
            centre, spread = shared, math.hypot(spread, float((centre - shared).norm()))
        if self._scales_frames and not len(self.offset) and spread:
            unit = typical_change(again) or spread / self.pixels**0.5
            self.standardize(centre.to(self.offset), self.offset.new_tensor(unit))
            self.noise_unit, centre, spread = 1 / unit, 0 * centre, spread / unit
        if not self.predicts_change:
            self.readout.start_at(self.likelihood.output_for(centre.to(self.offset)[None]).flatten(1))
        self.input_scale.fill_(((float(centre.square().sum()) + spread**2) / self._places or 1) ** -0.5)

    def _new_input_and_readout(self) -> tuple[AffineMap, AffineMap]:
        width, controls, outputs = self.width, self.control_width, self.likelihood.outputs
        if self._patches:
            return PatchInput(self._patches, self.context, controls, width), PatchReadout(self._patches, width, outputs)
        inputs, readout = (
            AffineMap(self.context * self.pixels + controls, width),
            AffineMap(width, self.pixels * outputs),
        )
        fading = (_FADING ** torch.arange(self.context)).repeat_interleave(self.pixels)
        sizes = torch.cat([fading, torch.ones(controls) / max(controls, 1) ** 0.5])
        inputs.weight.normal_(0, _INPUT_DEVIATION).mul_(sizes)
        return inputs, readout

    def _chunk_length(self, batch: Batch) -> int:
        rows = _CPU_ROWS if self.device.type == "cpu" else _GPU_ROWS
        return max(rows // (len(batch) * self._places), _FEWEST_FRAMES)

    def _driven(self, state: StackState, chunk: Chunk) -> Chunk:
        """Give a chunk that has no controls the one that the state holds."""
        if not self.control_width or chunk.controls is not None:
            return chunk
        if state.control is None:
            raise InputError("This network takes controls; give the next one with with_control(state, control).")
        return chunk._replace(controls=state.control)

    @torch.no_grad()
    def _expect(self, state: StackState, frame: Chunk) -> Sweep:
        return self.stack.expect(state, self._driven(state, frame), state.frames)[1]

    def _step_offline(self, state: StackState, frame: Chunk) -> Step:
        """Take a step in which the prediction stands in for each value that is not shown."""
        sweep = self._expect(state, frame)
        expected = self.likelihood.mean(self.stack.output(sweep))
        if frame.targets is None or frame.shown is None:
            fed = expected = self.within_bounds(expected)
        else:
            fed = frame.targets.where(frame.shown, self.within_bounds(expected))
        frames = torch.cat([fed, state.frames[:, : state.frames.shape[1] - self.pixels]], -1)
        after = StackState([one.state.flatten(1) for one in sweep.layers], frames, sweep.activities)
        return Step(after, expected, [], activities=sweep.activities)

    def _filled(self, state: StackState, chunk: Chunk) -> Tensor:
        """Return a chunk's frames with predictions in their gaps. Each must wait for the one before."""
        filled = []
        for frame in chunk.frames():
            state = self._step_offline(state, frame).state
            filled.append(state.frames[:, : self.pixels])
        return torch.cat(filled).detach()


def _size_of(layers: Any) -> tuple[int, int]:
    """Return the width and the number of a user's layers, once they have proved usable."""
    if isinstance(layers, list) and any(isinstance(one, dict) and "class" in one for one in layers):
        names = ", ".join(one["class"] for one in layers)
        raise InputError(
            f"This network has layers of your own ({names}), and a checkpoint never imports code; "
            "make them yourself, and call tpc.load(path, layers=[...])."
        )
    if not isinstance(layers, Sequence) or not layers or not all(isinstance(one, GatedLayer) for one in layers):
        raise InputError("layers must be a list of instances of tpc.GatedLayer; for built-in ones, give depth.")
    if len(set(map(id, layers))) < len(layers):
        raise InputError("layers has the same layer twice, but each needs weights of its own; make one for each place.")
    if len(widths := {one.width for one in layers}) > 1:
        raise InputError(f"The layers have the widths {sorted(widths)}; give them all the same.")
    for layer in layers:
        layer.check_gates()
    return widths.pop(), len(layers)
