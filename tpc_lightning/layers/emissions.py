"""What each unit of a map stands for: a mean frame under one of four likelihoods, learned as a running average."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

LIKELIHOODS = ("categorical", "bernoulli", "poisson", "gaussian")
# The mean of a value that never occurred, and how near a probability may come to 1 in float32.
_RARE, _NEAR_ONE = 1e-4, 1 - 1e-6
# A unit's least variance, as a share of that of all frames.
_NARROWEST = 1e-4
# A unit starts with this share of the mean frame: beside one symbol, and beside any other frame.
_BESIDE_SYMBOL, _BESIDE_FRAME = 0.01, 0.5
# Counts are averaged over about this many spikes to give a unit its first rates, but over no more than the most bins.
_SPIKES, _MOST_BINS = 100, 50


class Moments(NamedTuple):
    """Sums over frames, each weighted by a unit's activity: of 1, of the values, and of their squares.

    All are (units, values), and leave gaps out. Under gaussian, values are measured from the mean frame.
    """

    time: Tensor
    values: Tensor
    squares: Tensor


class Emissions(nn.Module):
    """Each unit's distribution over frames.

    Attributes:
        means: (units, values), the frame that each unit expects.
        variances: The same for its variances. It is empty, except under gaussian.
        shares: (units, values), the share of recent frames that each mean rests on.
        mean: The mean frame, towards which the prior draws each unit.
        variance: The variance of all frames.
    """

    means: Tensor
    variances: Tensor
    shares: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, likelihood: str, units: int, values: int) -> None:
        super().__init__()
        self.likelihood, usual = likelihood, {"categorical": 1 / values, "gaussian": 0.0}.get(likelihood, 0.5)
        self.register_buffer("means", torch.full((units, values), usual))
        self.register_buffer("variances", torch.ones(units, values * (likelihood == "gaussian")))
        self.register_buffer("shares", torch.full((units, values), 1 / units))
        self.register_buffer("mean", torch.full((values,), usual))
        self.register_buffer("variance", torch.ones(values))

    def start_from(self, frames: Tensor, random: torch.Generator) -> None:
        """Make each unit stand for something that was seen in (time, values), which has NaN in its gaps."""
        units, mean = len(self.means), frames.nanmean(0).nan_to_num()
        variance = (frames - mean).square_().nanmean(0).nan_to_num()
        self.variance = variance.where(variance > 0, 1)
        if self.likelihood == "categorical":  # each symbol gets its share of the units, side by side
            self.mean = _summing_to_one(mean + _RARE / len(mean))
            self.means = torch.eye(len(mean)).to(mean)[_apportioned(mean, units)].lerp_(self.mean, _BESIDE_SYMBOL)
            return
        highest = 1 - _RARE if self.likelihood == "bernoulli" else None
        self.mean = mean if self.likelihood == "gaussian" else mean.clamp(_RARE, highest)
        bins = math.ceil(_SPIKES / float(self.mean.sum())) if self.likelihood == "poisson" else 1
        bins = min(bins, _MOST_BINS, len(frames))
        # Evenly spread, so that a short sequence gives every frame a unit.
        starts = (
            (torch.arange(units) + torch.rand(units, generator=random, dtype=torch.float32).double())
            * (len(frames) - bins + 1)
            / units
        )
        seen = frames[starts.long().clamp_max(len(frames) - bins)[:, None] + torch.arange(bins)].nanmean(1)
        self.means = seen.where(~seen.isnan(), self.mean).lerp_(self.mean, _BESIDE_FRAME)
        if self.likelihood == "gaussian":
            self.variances = self.variance.repeat(units, 1)

    def log_likelihoods(self, frames: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood of each frame's `known` values, as the sum of two parts.

        The first is (frames, units), and the second (frames,), since it is the same for all units.
        """
        frames, means, shared = self._measured(frames, known), self.means, frames.new_zeros(len(frames))
        if self.likelihood == "categorical":
            return frames @ means.log().T, shared
        if self.likelihood == "poisson":
            logs, offsets, shared = frames @ means.log().T, -means, -(frames.clamp_min(0) + 1).lgamma_().sum(-1)
        elif self.likelihood == "bernoulli":
            means = means.clamp_max(_NEAR_ONE)
            logs, offsets = frames @ means.logit().T, (-means).log1p()
        else:
            means, precisions = means - self.mean, 1 / self.variances
            logs = frames @ (means * precisions).T - frames.square() @ (precisions / 2).T
            offsets = ((precisions / math.tau).log() - means.square() * precisions) / 2
        return logs.add_(offsets.sum(-1) if known is None else known.to(frames) @ offsets.T), shared

    def moments(self, activities: Tensor, frames: Tensor, known: Tensor | None) -> Moments:
        """Return the sums that the units learn from."""
        frames = self._measured(frames, known)
        values = activities.T @ frames
        if self.likelihood == "categorical":
            time = values.sum(-1, keepdim=True)
        else:
            time = activities.sum(0)[:, None] if known is None else activities.T @ known.to(frames)
        squares = activities.T @ frames.square() if self.likelihood == "gaussian" else values[:, :0]
        return Moments(time.expand_as(values), values, squares)

    def learn(self, per_frame: Moments, rate: float, prior: float) -> None:
        """Move the running averages by `rate` towards new moments, to which the mean frame adds the share `prior`."""
        shares = self.shares.lerp(per_frame.time + prior, rate)

        def averaged(old: Tensor, new: Tensor, of_prior: Tensor | float) -> Tensor:
            return (self.shares * old).lerp_(new + prior * of_prior, rate) / shares

        if self.likelihood == "gaussian":
            old = self.means - self.mean
            means = averaged(old, per_frame.values, 0)
            squares = averaged(self.variances + old.square(), per_frame.squares, self.variance)
            self.means, self.variances = means + self.mean, (squares - means**2).maximum(_NARROWEST * self.variance)
        else:
            self.means = averaged(self.means, per_frame.values, self.mean)
        self.shares = shares

    def redeal(self, parts: Tensor) -> None:
        """Make each unit stand for a mixture of the present ones, with these (new, present) parts of their shares."""
        shares = parts @ self.shares
        if self.likelihood == "gaussian":
            self.variances = parts @ (self.shares * self.variances) / shares
        self.means, self.shares = parts @ (self.shares * self.means) / shares, shares

    def draw(self, unit: int, random: torch.Generator) -> Tensor:
        """Draw a frame from one unit, on the CPU."""
        mean = self.means[unit].cpu()
        if self.likelihood == "categorical":
            return torch.zeros_like(mean).scatter_(0, torch.multinomial(mean, 1, generator=random), 1)
        if self.likelihood == "gaussian":
            noise = torch.randn(mean.shape, generator=random, dtype=mean.dtype)
            return mean + self.variances[unit].cpu().sqrt() * noise
        return torch.poisson(mean, random) if self.likelihood == "poisson" else torch.bernoulli(mean, generator=random)

    def distances(self, visits: Tensor, units: Tensor) -> Tensor:
        """Return how much these units' frames differ, less what the chance of so few `visits` adds.

        It is the squared distance on a scale where each value's noise has a deviation of ½, so two symbols are 2 apart.
        """
        means, free = self.means[units], 0 if self.likelihood == "categorical" else self.means.shape[1]
        if self.likelihood == "gaussian":
            pooled = visits @ self.variances[units] / visits.sum()
            points = means / (2 * pooled.sqrt())
        else:
            points = torch.cat([means, 1 - means], 1).sqrt() if self.likelihood == "bernoulli" else means.sqrt()
        chance = free / 4 / visits.clamp_min(free / 4)
        return torch.cdist(points, points).square() - chance - chance[:, None]

    def _measured(self, frames: Tensor, known: Tensor | None) -> Tensor:
        """Zero the gaps. Gaussian values are measured from their mean, so that an offset does not drown them."""
        frames = frames - self.mean if self.likelihood == "gaussian" else frames
        return frames if known is None else frames.where(known, 0)


def _summing_to_one(values: Tensor) -> Tensor:
    return values / values.sum()


def _apportioned(shares: Tensor, units: int) -> Tensor:
    """Return each unit's symbol, by the symbols' shares. Every symbol that occurs gets one, if there are enough."""
    occurs = (shares > 0).to(shares) if shares.any() else torch.ones_like(shares)
    sure = min(1.0, units / float(occurs.sum()))
    seats = sure * occurs + (units - sure * occurs.sum()) * _summing_to_one(shares + _RARE * occurs)
    return torch.searchsorted(seats.cumsum(0), torch.arange(units).to(seats) + 0.5).clamp_max(len(shares) - 1)
