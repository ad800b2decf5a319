"""Sweeps through a stack of gated layers: down for the predictions, and up for the gradients.

Autograd records one layer at a time. No gradient passes from layer to layer, or from frame to frame, except where this
file hands it on.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.core.autograd import recording
from tpc_lightning.core.weights.learned import Gradients

from .affine import AffineMap
from .gate_traces import Gating
from .gated import GatedLayer, layer_norm

#: From a layer's level, `keep` and `add`, to its state before each row and at it.
Recur = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]


class Normed(NamedTuple):
    """An activity, and its normalized form."""

    activity: Tensor
    value: Tensor

    @classmethod
    def of(cls, activity: Tensor, normalize: Callable[[Tensor], Tensor], records: bool) -> "Normed":
        with recording() if records else nullcontext():
            activity = _input(activity, records)
            return cls(activity, normalize(activity))

    def grads(self, of_value: Tensor, parameters: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
        """Turn a gradient in the normalized form into one in the activity, and one or None in each parameter."""
        inputs = [self.activity, *parameters]
        return torch.autograd.grad(self.value, inputs, of_value, retain_graph=True, allow_unused=True)


class LayerGrads(NamedTuple):
    """The gradients in a layer's input, in its state, and in its own parameters."""

    above: Tensor
    state: Tensor
    parameters: Gradients


class LayerSweep(NamedTuple):
    """One layer's part in a sweep down. `gating` is None unless the sweep is recorded."""

    layer: GatedLayer
    above: Normed
    normed: Tensor
    before: Tensor
    state: Tensor
    prediction: Tensor
    gating: Gating | None

    def backward(self, grad: Tensor, of_parameters: bool) -> LayerGrads:
        """Pass a gradient in the prediction back through this layer, within each frame."""
        assert self.gating is not None
        parameters = list(self.layer.learned_parameters().values()) if of_parameters else []
        inputs = [self.above.activity, self.normed, self.state, *parameters]
        above, normed, state, *own = torch.autograd.grad(
            self.prediction, inputs, grad, retain_graph=True, materialize_grads=True
        )
        of_drives = self.gating.by_drive(state := state.flatten(0, -2))
        normed = self.layer.entry.input_grad(self.normed, of_drives).view_as(normed).add_(normed)
        through, *further = self.above.grads(normed, parameters)
        own = [one if more is None else one + more for one, more in zip(own, further, strict=True)]
        return LayerGrads(through.add_(above), state, own)


class Sweep(NamedTuple):
    """A sweep down. The lists go from the frame upwards. The activities and the likelihood's `output` are flat.

    `base` is what was added to the readout to give that output.
    """

    layers: list[LayerSweep]
    activities: list[Tensor]
    lowest: Normed
    output: Tensor
    base: Tensor | None


def sweep_down(
    layers: Sequence[GatedLayer], readout: AffineMap, top: Tensor, recur: Recur, errors: Sequence[Tensor] = (),
    records: bool = False, base: Tensor | None = None,
) -> Sweep:  # fmt: skip
    """Predict each layer from the one above, starting at `top`. A layer's activity is its prediction plus its error.

    If it `records`, each layer can be gone through backwards afterwards.
    """
    swept, activities, activity = list[LayerSweep](), list[Tensor](), top
    for level in reversed(range(len(layers))):
        layer, above = layers[level], Normed.of(activity, layers[level].normalize, records)
        drives = layer.entry(above.value)
        keep, add = layer.gates(*drives.split(layer.width, -1))
        before, state = recur(level, keep, add)
        gating = None
        if records:
            slopes = layer.slopes(drives, keep, before, state)
            gating = Gating(*(one.flatten(0, -2) for one in (above.value.detach(), keep, slopes)))
        with recording() if records else nullcontext():
            normed, state = _input(above.value, records), _input(state, records)
            prediction = layer.predict(above.activity, normed, state).to(top.dtype)
        activity = prediction + errors[level] if errors else prediction
        swept.insert(0, LayerSweep(layer, above, normed, before, state, prediction, gating))
        activities.insert(0, activity.detach().flatten(1))
    output = readout((lowest := Normed.of(activity, layer_norm, records)).value)
    return Sweep(swept, activities, lowest, output if base is None else output + base, base)


def _input(tensor: Tensor, records: bool) -> Tensor:
    return tensor.detach().requires_grad_() if records else tensor
