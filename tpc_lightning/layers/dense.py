"""Layers with a full recurrent matrix: the paper's, a rectified one, and the static one that infers a first state."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from tpc_lightning.base.errors import InputError, check_number
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.chunks import Chunk
from tpc_lightning.core.steps import Signal
from tpc_lightning.core.weights.synapses import Synapses

from .covariance import COVARIANCE, Covariance, covariance_signal
from .first_weights import FirstWeights
from .layer import Expectation, Inputs, Layer, Recurrence, Settled, Site, joined_inputs
from .scan import Scan

__all__ = ["Dense", "Rectified"]


class DenseLayer(Layer):
    """A layer that predicts itself as W_H f(ẑ) + W_U u + B x̂ + b.

    Only the lowest hidden layer takes the control u and the last frame x̂.
    """

    def __init__(self, site: Site, draw: FirstWeights) -> None:
        site = site._replace(controls=0, fed_back=0) if site.level else site
        super().__init__(site, draw.recurrent(site.units, site.controls), draw)
        self.feedback = Feedback(site.fed_back, site.units, draw) if site.fed_back else None

    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        return self._expect_from(self.f(past), inputs)

    def _expect_from(self, source: Tensor, inputs: Inputs) -> Expectation:
        activity = joined_inputs(source, inputs.controls) if self.controls else source
        value = self.recurrent(activity)
        return Expectation(value + self.feedback(inputs.frames) if self.fed_back and self.feedback else value, activity)


class WeightedLayer(DenseLayer):
    """A dense layer whose energy is ½ eᵀ Λ e. Its recurrence holds any precision Λ, given or learned."""

    def __init__(self, site: Site, draw: FirstWeights, recurrence: "Dense") -> None:
        super().__init__(site, draw)
        self.recurrence, self.covariance = recurrence, recurrence.make_covariance(site, draw.members)

    def grad(self, error: Tensor) -> Tensor:
        return error if (precision := self.recurrence.precision) is None else error @ precision.to(error)

    def curvature(self) -> Tensor | float:
        return self.recurrence.largest_precision

    def signals(self, expectation: Expectation, settled: Settled, chunk: Chunk) -> dict[str, Signal]:
        signals = super().signals(expectation, settled, chunk)
        if self.covariance is None:
            return signals
        slopes = self.f.derivative(settled.activity)
        return signals | {COVARIANCE: covariance_signal(settled.error, slopes, settled.frame_precision())}

    def learned_parts(self) -> dict[str, Any]:
        # The covariance comes first, so that it meets the W_F that inference used.
        return ({} if self.covariance is None else {COVARIANCE: self.covariance}) | super().learned_parts()


class RectifiedLayer(DenseLayer):
    """A layer that predicts itself as ReLU(W_H ẑ + W_U u + B x̂ + b)."""

    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        value, activity = self._expect_from(past, inputs)
        return Expectation(value.relu(), activity)

    def signals(self, expectation: Expectation, settled: Settled, chunk: Chunk) -> dict[str, Signal]:
        return {self.recurrent_name: Signal(settled.grad * (expectation.value > 0), expectation.activity)}


class StaticLayer(Layer):
    """A layer that predicts a learned mean, whatever came before. Such layers infer a first state."""

    def __init__(self, site: Site, draw: FirstWeights) -> None:
        super().__init__(site, Synapses(draw.uniform(site.units, 1, site.units**-0.5)), draw)

    def expect(self, past: Tensor, inputs: Inputs, chunk: Chunk, scan: Scan) -> Expectation:
        ones = past.new_ones(*past.shape[:-1], 1)
        return Expectation(self.recurrent(ones), ones)


class Feedback(nn.Module):
    """The last frame's drive on a dense layer, B x̂ + b, where B and b are random and never learn.

    Without b, an odd activation would answer every sequence and its negative alike, but for the sign.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, pixels: int, units: int, draw: FirstWeights) -> None:
        super().__init__()
        shape = (*filter(None, [draw.members]), 1 + pixels, units)
        check_memory("The feedback weights", 8 * math.prod(shape), "lower hidden or the resolution")
        drawn = draw.feedback_scale * torch.randn(
            shape, generator=generator(draw.seed, "feedback"), dtype=torch.float32
        )
        bias, weight = drawn.to(torch.get_default_dtype()).tensor_split([1], -2)
        self.register_buffer("weight", weight.mT.contiguous())
        self.register_buffer("bias", bias.clone())

    def forward(self, frames: Tensor) -> Tensor:
        return frames @ self.weight.mT + self.bias


class Dense(Recurrence, name="dense"):
    """The paper's recurrence, W_H f(ẑ) + W_U u.

    Args:
        precision: A symmetric, positive definite matrix Λ, which makes the lowest hidden layer's energy ½ eᵀ Λ e; or
            "learned". A learned one starts as the identity, and tends to the inverse covariance of the prediction's
            error. It takes the likelihood's precision as true, so the frames' noise should be of that size.
        rate: How far each frame moves that covariance.
        highest: The most that a learned precision may become, in any direction. It also stays below 1 over a fixed
            `inference_rate`, beyond twice which inference would diverge.
    """

    _state: Covariance | None = None
    _fixed: Tensor | None = None
    _largest = 1.0
    rate, highest = 0.002, 1e4

    def __init__(
        self, precision: list[list[float]] | Literal["learned"] | None = None, *, rate: float = 0.002,
        highest: float = 1e4,
    ) -> None:  # fmt: skip
        self.rate, self.highest = check_number("rate", rate, maximum=1), check_number("highest", highest)
        if isinstance(precision, str):
            if precision != "learned":
                raise InputError(f"The precision of dense is {precision!r}; set it to learned, or give a matrix.")
            self.learns = True
        elif precision is not None:
            self._fixed = matrix = torch.as_tensor(precision, dtype=torch.float64).detach().cpu().clone()
            symmetric = matrix.ndim == 2 and matrix.shape == matrix.mT.shape and torch.allclose(matrix, matrix.mT)
            if not symmetric or (spectrum := torch.linalg.eigvalsh(matrix))[0] <= 0:
                raise InputError("The precision of dense must be a symmetric, positive definite matrix; give one.")
            self._largest = float(spectrum[-1])
        if not self.learns and self.arguments().keys() - {"precision"}:
            raise InputError("rate and highest belong to a learned precision; set the precision of dense to learned.")

    @property
    def precision(self) -> Tensor | None:
        """The given precision or, once it is in a network, the one learned so far. None for the paper's."""
        return self._fixed if self._state is None else self._state.precision

    @precision.setter
    def precision(self, matrix: Tensor | None) -> None:
        self._fixed, self._state, self.learns = matrix, None, False
        self._largest = 1.0 if matrix is None else float(torch.linalg.eigvalsh(matrix)[-1])

    @property
    def largest_precision(self) -> Tensor | float:
        """The precision's largest eigenvalue. An ensemble that learns it has one for each member."""
        return self._largest if self._state is None else self._state.steepest

    def make_layer(self, site: Site, draw: FirstWeights) -> Layer:
        return DenseLayer(site, draw) if site.level else WeightedLayer(site, draw, self)

    def make_covariance(self, site: Site, members: int | None) -> Covariance | None:
        """Make the covariance whose inverse is a learned precision. A given precision is only checked for its size."""
        if self._fixed is not None and (size := len(self._fixed)) != site.units:
            raise InputError(f"The precision of dense is {size} x {size}, for {site.units} units; give a row for each.")
        if self.learns:
            self._state = Covariance(site.units, members, self.rate, min(self.highest, site.steepest))
        return self._state

    def arguments(self) -> dict[str, Any]:
        given = None if self._fixed is None else self._fixed.tolist()
        settings = {"precision": "learned" if self.learns else given, "rate": self.rate, "highest": self.highest}
        defaults = {"precision": None, "rate": Dense.rate, "highest": Dense.highest}
        return {name: value for name, value in settings.items() if value != defaults[name]}


class Rectified(Recurrence, name="rectified"):
    """The recurrence ReLU(W_H ẑ + W_U u). Feedback enters before the ReLU too."""

    def make_layer(self, site: Site, draw: FirstWeights) -> Layer:
        return RectifiedLayer(site, draw)
