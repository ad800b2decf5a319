"""Inference with one hidden layer, through the Gram matrix. It takes the usual steps, for less work.

With G = W_Fᵀ W_F, b = W_Fᵀ x and p the temporal prediction, a step is

    z += rate · (p - z + f'(z) ⊙ (b - G f(z)))

A linear network's recurrence may have a precision Λ, which multiplies p - z.
"""

import math
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from tpc_lightning.core.frame_learner import learn_pass
from tpc_lightning.core.lesson import Energies, Lesson
from tpc_lightning.core.linalg import MIN_ROWS, add_product, geometric_sum
from tpc_lightning.core.rules import Hebbian
from tpc_lightning.core.steps import Signal, Stepper
from tpc_lightning.core.updates import Update, fused_update
from tpc_lightning.core.weights.synapses import Synapses
from tpc_lightning.layers.activations import Linear
from tpc_lightning.layers.dense import Dense, Rectified, WeightedLayer
from tpc_lightning.layers.inference import Evidence
from tpc_lightning.layers.network import Network
from tpc_lightning.layers.step import Operators, step

from .paths import ANY, FOR_ONE_HIDDEN_LAYER, HIDDEN_LAYERS, Infers, Known, Learns, Task

# Up to this width, the Gram matrix costs less to build than the calls that it saves.
_NARROW = 128


class Gram(Learns, Infers):
    name = "gram"
    knows: ClassVar[Known] = {**HIDDEN_LAYERS, "feedback": ANY, "controls": ANY, "recurrence": (Dense, Rectified)}

    def beyond_limits(self, task: Task, network: Network) -> str | None:
        if network.depth != 1:
            return FOR_ONE_HIDDEN_LAYER
        if _precision(network) is not None and not isinstance(network.lowest.f, Linear):
            return "it serves a precision of dense only in a linear network"
        rows, frames = task.like.shape[-2], 1
        if lesson := task.lesson:
            rows = math.ceil(len(lesson.batch) / lesson.ranks.world)
            frames = lesson.batch.time if not lesson.each_frame or isinstance(lesson.rule, Hebbian) else 1
        pixels, width = network.output_weights.shape[-2:]
        saved = frames * network.steps * max(rows, MIN_ROWS) * (2 * pixels - width)
        pays = saved > width * pixels or (width <= _NARROW and network.steps > 0)
        return None if pays else "the Gram matrix would cost more to build than it saves"

    def infer(self, network: Network, evidence: Evidence) -> list[Tensor]:
        return GramInference(network)(network, evidence)

    def learn(self, lesson: Lesson, network: Network) -> Energies:
        gram = GramInference(network)  # new for each pass, so it gathers no rounding

        def update(own: Lesson, matrix: Synapses) -> Update:
            return fused_update(own, matrix, gram.readout_changed if matrix is gram.readout else None)

        stepper = Stepper(partial(step, network, operators=Operators(infer=gram)))
        return learn_pass(lesson, "per-frame+gram+fused", update, stepper)


class GramInference:
    """Inference through the Gram matrix, which it keeps from frame to frame, so it must hear of every change to W_F."""

    def __init__(self, network: Network) -> None:
        self.readout = network.output_weights
        self.gram: Tensor | None = None

    def __call__(self, network: Network, evidence: Evidence) -> list[Tensor]:
        [prior] = evidence.expected
        if self.gram is None:
            weights = self.readout.dense()
            self.gram = weights.mT @ weights
        solve = partial(_linear_steps, _precision(network)) if isinstance(network.lowest.f, Linear) else _tanh_steps
        drive = self.readout.transposed(evidence.frames)
        return [solve(prior, drive, self.gram, network.steps, network.rate) if prior.numel() else prior]

    def readout_changed(self, factors: Signal | None) -> None:
        # On a narrow layer or a large batch, building G afresh is the cheaper.
        if self.gram is None or factors is None or 8 * factors.error.shape[-2] > factors.activity.shape[-1]:
            self.gram = None
            return
        # With W now W₀ + eᵀa, G = G₀ + cᵀa + aᵀc, where c = e W - e eᵀ a / 2.
        error, activity = factors
        cross = self.readout.transposed(error) - 0.5 * (error @ error.mT) @ activity
        add_product(self.gram, torch.cat([cross, activity], -2).mT, torch.cat([activity, cross], -2))


def _precision(network: Network) -> Tensor | None:
    return network.lowest.recurrence.precision if isinstance(network.lowest, WeightedLayer) else None


def _linear_steps(
    precision: Tensor | None, prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float
) -> Tensor:
    """Sum the steps as a geometric series, since each is the one before it times I - rate (Λ + G)."""
    decay = (gram if precision is None else gram + precision.to(gram)) * -rate
    decay.diagonal(dim1=-2, dim2=-1).add_(1 - rate if precision is None else 1)
    return prior + geometric_sum(rate * (drive - prior @ gram), decay, steps)


def _tanh_steps(prior: Tensor, drive: Tensor, gram: Tensor, steps: int, rate: float) -> Tensor:
    """Take the steps in as few calls as it can, since each one is a launch on a GPU."""
    multiply_add, z = torch.addmm if gram.ndim == 2 else torch.baddbmm, prior.clone()
    for _ in range(steps):
        activity = z.tanh()
        pull = multiply_add(drive, activity, gram, alpha=-1)
        z.lerp_(prior, rate).add_(pull.addcmul_(activity.square_(), pull, value=-1), alpha=rate)
    return z
