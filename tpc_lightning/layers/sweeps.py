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
    """An activity, and its LayerNorm."""

    activity: Tensor
    value: Tensor

    @classmethod
    def of(cls, activity: Tensor, records: bool) -> "Normed":
        with recording() if records else nullcontext():
            activity = _input(activity, records)
            return cls(activity, layer_norm(activity))

    def grad(self, of_value: Tensor) -> Tensor:
        """Turn a gradient in the LayerNorm into one in the activity."""
        return torch.autograd.grad(self.value, self.activity, of_value, retain_graph=True)[0]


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
        normed = self.layer.entry.input_grad(self.normed, self.gating.by_drive(state)).add_(normed)
        return LayerGrads(self.above.grad(normed).add_(above), state, own)


class Sweep(NamedTuple):
    """A sweep down. The lists go from the frame upwards, and `output` has the likelihood's parameters, flat."""

    layers: list[LayerSweep]
    activities: list[Tensor]
    lowest: Normed
    output: Tensor


def sweep_down(
    layers: Sequence[GatedLayer], readout: AffineMap, top: Tensor, recur: Recur, errors: Sequence[Tensor] = (),
    records: bool = False,
) -> Sweep:  # fmt: skip
    """Predict each layer from the one above, starting at `top`. A layer's activity is its prediction plus its error.

    If it `records`, each layer can be gone through backwards afterwards.
    """
    swept, activities, activity = list[LayerSweep](), list[Tensor](), top
    for level in reversed(range(len(layers))):
        layer, above = layers[level], Normed.of(activity, records)
        drives = layer.entry(above.value)
        keep, add = layer.gates(*drives.split(layer.width, -1))
        before, state = recur(level, keep, add)
        gating = Gating(above.value.detach(), keep, layer.slopes(drives, keep, before, state)) if records else None
        with recording() if records else nullcontext():
            normed, state = _input(above.value, records), _input(state, records)
            prediction = layer.predict(above.activity, normed, state).to(top.dtype)
        activity = prediction + errors[level] if errors else prediction
        swept.insert(0, LayerSweep(layer, above, normed, before, state, prediction, gating))
        activities.insert(0, activity.detach())
    lowest = Normed.of(activity, records)
    return Sweep(swept, activities, lowest, readout(lowest.value))


def _input(tensor: Tensor, records: bool) -> Tensor:
    return tensor.detach().requires_grad_() if records else tensor
