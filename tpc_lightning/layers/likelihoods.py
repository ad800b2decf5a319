"""Likelihoods: how a network's output explains a frame."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_number
from tpc_lightning.core.autograd import cut_off, recording, slope
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.inheritance import is_outdated

from .part import Part
from .variances import Variances

__all__ = ["Bernoulli", "Categorical", "Gaussian", "Likelihood", "Poisson"]

# A bias starts as if a value that never occurs had this mean, since no output gives a mean of zero.
_RARE = 1e-4
# How far from 1 the values of a categorical frame may sum, as a table's rounded numbers do.
_SUM_TOLERANCE = 1e-2
# torch counts a Poisson draw in 64 bits.
_MOST_LOG_RATE = 40.0


class Likelihood(Part, ABC):
    """The base of the likelihoods of a frame, given the output. Subclass it, and write `energy`, to bring your own.

    Frames are flat, (batch, values). So is the output, unless there are several `outputs` for each value.

    Attributes:
        outputs: The number of outputs for each value. With more than one, the output is (batch, values, outputs).
        support: The frames that `supports` accepts, in words.
        standardizes: Whether it may be given standardized or centred frames in place of the data's own values.
        clips: Whether offline recall keeps to the range that was learned, unless the user says otherwise.
    """

    slot = "likelihood"
    outputs = 1
    support = "other values"
    standardizes = clips = learns = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__(name)
        # A parent's closed forms hold only for the parent's own energy and mean.
        for method in ("error", "sample", "tempered", "curvature", "largest_curvature", "output_for"):
            if is_outdated(cls, method, "mean" if method == "output_for" else "energy"):
                setattr(cls, method, vars(Likelihood)[method])

    @abstractmethod
    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        """Return the negative log-likelihood of each value, in the frame's shape."""

    def mean(self, output: Tensor) -> Tensor:
        """Return the frame that recall gives. By default it is the output, or the first of each value's outputs."""
        return output if self.outputs == 1 else output[..., 0]

    def sample(self, output: Tensor, generator: torch.Generator) -> Tensor:
        """Draw a frame at random. The output and the generator are on the CPU."""
        raise InputError(f"{type(self).__name__} cannot draw a frame; give it sample(output, generator).")

    def tempered(self, mean: Tensor, temperature: float) -> Tensor:
        """Return the output whose probabilities are those of this mean to the power 1 / temperature."""
        raise InputError("Only the likelihoods categorical and bernoulli have a temperature; leave it out.")

    def supports(self, frame: Tensor) -> Tensor:
        """Tell for each value whether it can occur. A gap is NaN, and is never refused."""
        return torch.ones_like(frame, dtype=torch.bool)

    def error(self, frame: Tensor, output: Tensor, known: Tensor | None) -> Tensor:
        """Return minus the gradient, in the output, of the `known` values' energy. By default autograd finds it."""
        return -slope(lambda output, frame: self.energy(frame, output), output, frame, weights=known)

    def curvature(self, frame: Tensor, output: Tensor) -> Tensor | None:
        """Return how steeply each error changes with its output, if that can be far above 1, for `normalized`."""
        return None

    def largest_curvature(self) -> float | None:
        """Return any bound on the energy's second derivative in the output, for the inference rate auto."""
        return None

    def output_for(self, mean: Tensor) -> Tensor:
        """Return an output whose mean is this frame. By default it is searched for, from zeros."""
        with recording():
            target = cut_off(mean)
            output = target.new_zeros(*mean.shape, *[self.outputs] * (self.outputs > 1), requires_grad=True)
            search = torch.optim.Rprop([output], step_sizes=(1e-12, 1e6))
            for _ in range(200):
                search.zero_grad()
                (self.mean(output) - target).square().sum().backward()
                search.step()
        return output.detach()

    def make_state(self, values: int, members: int | None) -> Variances | None:
        """Make the variances that it learns, or None, for a network that has this many values a frame."""
        return None

    @property
    def is_papers(self) -> bool:
        """Whether it is the paper's, whose energy is half the squared error."""
        return self.as_argument() == "gaussian"

    def by_value(self, output: Tensor) -> Tensor:
        """Give a flat output its last axis of `outputs` for each value, if there are several."""
        return output if self.outputs == 1 else output.unflatten(-1, (output.shape[-1] // self.outputs, self.outputs))

    def nll(self, frame: Tensor, output: Tensor, known: Tensor | None = None) -> Tensor:
        """Return each frame's negative log-likelihood, over its `known` values."""
        return _where_known(self.energy(frame, output), known).sum(-1)

    def draw(self, output: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
        """Draw a frame for each sequence, each from its own generator, so that it does not depend on its batch."""
        rows = output.cpu().split(1, -2 if self.outputs == 1 else -3)
        return torch.cat([self.sample(row, random) for row, random in zip(rows, generators, strict=True)], -2).to(
            output
        )

    def check_support(self, batches: Iterable[Batch]) -> None:
        """Refuse data with a value that cannot occur, and name the place of the first such value."""
        if type(self).supports is Likelihood.supports:
            return
        before = 0
        for batch in batches:
            frames = batch.frames if batch.known is None else batch.frames.where(batch.known, torch.nan)
            if (outside := ~self.supports(frames) & ~frames.isnan() & batch.real[..., None]).any():
                *_, row, time, at = place = np.unravel_index(int(outside.flatten().byte().argmax()), outside.shape)
                index, frame = ", ".join(map(str, np.unravel_index(at, batch.frame_shape))), frames[place[:-1]]
                whole = f", where the frame sums to {float(frame.nansum()):g}" * bool(outside[place[:-1]].all())
                raise InputError(
                    f"The likelihood {self.short_name or type(self).__name__} takes {self.support}, but sequence "
                    f"{before + row} has {float(frames[place]):g} in frame {time + (batch.start or 0)} at "
                    f"[{index}]{whole} (all counted from 0); change the data, or choose another likelihood."
                )
            before += len(batch)


class Gaussian(Likelihood, name="gaussian"):
    """The paper's likelihood, whose mean is the output.

    With an error e and a precision λ, a value's energy is ½ λ e² - ½ log(λ / 2π). With no precision it is ½ e².

    Args:
        precision: One number, one for each value, or "learned". It refers to the units that the network learns in.
            A learned one is 1 over a running mean of the squared error before inference, and starts at 1.
        rate: How far each frame moves that running mean.
        highest: The most that a learned precision may become.
    """

    standardizes = True
    _state: Variances | None = None
    _fixed: Tensor | None = None
    _given: Any = None
    rate, highest = 0.002, 1e4

    def __init__(
        self, precision: float | list[float] | Literal["learned"] | None = None, rate: float = 0.002,
        highest: float = 1e4,
    ) -> None:  # fmt: skip
        self.rate, self.highest = check_number("rate", rate, maximum=1), check_number("highest", highest)
        if isinstance(precision, str):
            if precision != "learned":
                raise InputError(f"precision is {precision!r}; set it to learned, a number, or one for each value.")
            self._given = precision
        elif precision is not None:
            values = torch.as_tensor(precision, dtype=torch.float64).flatten().tolist()
            self._given = [check_number("A precision", value) for value in values]
            self._fixed = torch.tensor(self._given, dtype=torch.float64)
        self.learns = self._given == "learned"
        if not self.learns and self.arguments().keys() - {"precision"}:
            raise InputError("rate and highest belong to a learned precision; set precision to learned.")

    @property
    def precision(self) -> Tensor | None:
        """The given precision or, once it is in a network, the one learned so far. None for the paper's."""
        return self._fixed if self._state is None else self._state.precision.squeeze(-2)

    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        if (precision := self._precision_for(output)) is None:
            return (frame - output).square() / 2
        return (precision * (frame - output).square() - (precision / math.tau).log()) / 2

    def error(self, frame: Tensor, output: Tensor, known: Tensor | None) -> Tensor:
        precision = self._precision_for(output)
        return _where_known(frame - output if precision is None else precision * (frame - output), known)

    def sample(self, output: Tensor, generator: torch.Generator) -> Tensor:
        noise, precision = (
            torch.randn(output.shape, generator=generator, dtype=output.dtype),
            self._precision_for(output),
        )
        return output + (noise if precision is None else noise * precision.rsqrt())

    def curvature(self, frame: Tensor, output: Tensor) -> Tensor | None:
        return self._precision_for(output)

    def largest_curvature(self) -> float:
        return 1.0 if (precision := self.precision) is None else float(precision.max())

    def output_for(self, mean: Tensor) -> Tensor:
        return mean

    def make_state(self, values: int, members: int | None) -> Variances | None:
        if self._fixed is not None and len(self._fixed) not in (1, values):
            raise InputError(f"There are {len(self._fixed)} precisions for frames of {values} values; give one each.")
        if self.learns:
            self._state = Variances(torch.ones(*filter(None, [members]), 1, values), self.rate, self.highest)
        return self._state

    def arguments(self) -> dict[str, Any]:
        settings = {
            "precision": (self._given, None),
            "rate": (self.rate, Gaussian.rate),
            "highest": (self.highest, Gaussian.highest),
        }
        return {name: value for name, (value, default) in settings.items() if value != default}

    def _precision_for(self, output: Tensor) -> Tensor | None:
        precision = self._fixed if self._state is None else self._state.precision
        return None if precision is None else precision.to(output).expand_as(output)


class Bernoulli(Likelihood, name="bernoulli"):
    """The likelihood for values from 0 to 1, such as notes or spikes. The mean is the output's sigmoid."""

    support = "values from 0 to 1"

    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        return torch.nn.functional.binary_cross_entropy_with_logits(output, frame, reduction="none")

    def mean(self, output: Tensor) -> Tensor:
        return output.sigmoid()

    def error(self, frame: Tensor, output: Tensor, known: Tensor | None) -> Tensor:
        return _where_known(frame - output.sigmoid(), known)

    def sample(self, output: Tensor, generator: torch.Generator) -> Tensor:
        return torch.bernoulli(output.sigmoid(), generator=generator)

    def tempered(self, mean: Tensor, temperature: float) -> Tensor:
        return mean.logit() / temperature

    def supports(self, frame: Tensor) -> Tensor:
        return (frame >= 0) & (frame <= 1)

    def largest_curvature(self) -> float:
        return 0.25

    def output_for(self, mean: Tensor) -> Tensor:
        return mean.logit(_RARE)


class Categorical(Likelihood, name="categorical"):
    """The likelihood for frames that are distributions, such as one-hot symbols. The mean is the output's softmax."""

    support = "values from 0 up that sum to 1 in each frame"

    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        return -frame * output.log_softmax(-1)

    def mean(self, output: Tensor) -> Tensor:
        return output.softmax(-1)

    def error(self, frame: Tensor, output: Tensor, known: Tensor | None) -> Tensor:
        seen = _where_known(frame, known)
        return seen - seen.sum(-1, keepdim=True) * output.softmax(-1)

    def sample(self, output: Tensor, generator: torch.Generator) -> Tensor:
        drawn = torch.multinomial(output.softmax(-1).flatten(0, -2), 1, generator=generator)
        return torch.zeros_like(output).scatter_(-1, drawn.view(*output.shape[:-1], 1), 1)

    def tempered(self, mean: Tensor, temperature: float) -> Tensor:
        return (mean / mean.amax(-1, keepdim=True)).log() / temperature

    def supports(self, frame: Tensor) -> Tensor:
        excess = frame.nansum(-1, keepdim=True) - 1
        adds_up = (excess <= _SUM_TOLERANCE) & ((excess >= -_SUM_TOLERANCE) | frame.isnan().any(-1, keepdim=True))
        return (frame >= 0) & (adds_up | (frame < 0).any(-1, keepdim=True))  # a negative value is named first

    def largest_curvature(self) -> float:
        return 0.5

    def output_for(self, mean: Tensor) -> Tensor:
        return mean.clamp_min(_RARE / mean.shape[-1]).log()


class Poisson(Likelihood, name="poisson"):
    """The likelihood for counts, or any values from 0 up. The mean is the output's exponential."""

    support = "values from 0 up"
    clips = True

    def energy(self, frame: Tensor, output: Tensor) -> Tensor:
        return output.exp() - frame * output + (frame.clamp_min(0) + 1).lgamma()  # a noisy cue may be negative

    def mean(self, output: Tensor) -> Tensor:
        return output.exp()

    def error(self, frame: Tensor, output: Tensor, known: Tensor | None) -> Tensor:
        return _where_known(frame - output.exp(), known)

    def sample(self, output: Tensor, generator: torch.Generator) -> Tensor:
        return torch.poisson(output.nan_to_num(_MOST_LOG_RATE).clamp_max(_MOST_LOG_RATE).exp(), generator)

    def supports(self, frame: Tensor) -> Tensor:
        return frame >= 0

    def curvature(self, frame: Tensor, output: Tensor) -> Tensor:
        return frame.maximum(output.exp()).clamp_min(1)

    def output_for(self, mean: Tensor) -> Tensor:
        return mean.clamp_min(_RARE).log()


def _where_known(values: Tensor, known: Tensor | None) -> Tensor:
    return values if known is None else values.where(known, 0)
