"""The pendulum, after Millidge and others (2024): does tanh predict a wide swing better than a linear network?"""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from tpc_lightning.base.errors import without_cautions
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.experiments.paper.experiment import (
    TPC2,
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    seeds,
)
from tpc_lightning.layers.activations import as_activation
from tpc_lightning.models.tpc import TPC
from tpc_lightning.results.tracing import trace

from .medians import at_end, dots, median, spell_spread

TANH, LINEAR, COPY = f"{TPC2}, tanh", f"{TPC2}, linear", "last observation"
_DT, _GRAVITY_OVER_LENGTH, _START = 0.1, 9.81 / 3, (1.8, 2.2)
# The share of the simulations in which a network must do better, for a claim to hold.
_MOST = 0.95


class Pairs(nn.Module):
    """A 2 x 2 matrix for each pair of units, so that independent simulations can run as one network."""

    def __init__(self, first: Tensor, simulations: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(first.repeat(simulations, 1, 1))

    def forward(self, activity: Tensor) -> Tensor:
        return (self.weight * activity.unflatten(-1, (-1, 1, 2))).sum(-1).flatten(-2)


class EulerCell(nn.Module):
    """A cell for the paper's prediction, z + dt · A f(z), with A starting at zero."""

    def __init__(self, activation: str, simulations: int) -> None:
        super().__init__()
        self.f, self.velocity = as_activation(activation), Pairs(torch.zeros(2, 2), simulations)

    def forward(self, inputs: Tensor, past: Tensor) -> Tensor:
        return past + _DT * self.velocity(self.f(past))


def swing(frames: int) -> Tensor:
    """Simulate the pendulum, and return its angle and velocity as (frames, 2).

    It nearly goes over the top, so the integration must keep its energy.
    """
    times = _DT * np.arange(frames)
    solved = solve_ivp(
        lambda _, state: (state[1], -_GRAVITY_OVER_LENGTH * math.sin(state[0])),
        (0, times[-1]), _START, "DOP853", times, rtol=1e-10, atol=1e-10,
    )  # fmt: skip
    return torch.from_numpy(solved.y.T).float()


def predict_pendulum(
    simulations: list[int], seconds: int, test_seconds: int, noise: float, activation: str, inference_steps: int,
    inference_rate: float, recurrent_lr: float, readout_lr: float,
) -> dict[str, Any]:  # fmt: skip
    """Learn noisy pendulums, and return each one's MSE on the later observations: the `network`'s, and a `copy`'s."""
    learned, count = round(seconds / _DT), len(simulations)
    truth = swing(learned + round(test_seconds / _DT))
    frames = torch.cat(
        [truth + noise * torch.randn(truth.shape, generator=generator("pendulum", seed)) for seed in simulations], 1
    )
    memory = TPC(
        (2 * count,), [2 * count], activation, inference_steps, inference_rate, "zeros", seed=0,
        recurrence=EulerCell(activation, count), decoder=Pairs(torch.eye(2), count),
    )  # fmt: skip
    with without_cautions():
        rates = {"recurrent": recurrent_lr, "readout": readout_lr}
        memorize(memory, frames[:learned], 1, "hebbian", rates, progress=False)
    # A trace starts from zeros again, so it first finds the pendulum in as many learned frames as it is tested on.
    test = frames[learned:]
    predicted = trace(memory, frames[-2 * len(test) :]).predictions[0, -len(test) :]
    guesses = {"network": predicted, "copy": frames[learned - 1 : -1]}
    return {name: (guess - test).square().view(-1, count, 2).mean((0, 2)).tolist() for name, guess in guesses.items()}


def _measure(settings: Settings, run: Run) -> Measured:
    shared = {name: settings[name] for name in ("seconds", "test_seconds", "noise", "inference_steps")}
    shared["simulations"] = list(seeds(settings))
    results = run(
        {
            series: Point(predict_pendulum, shared | {"activation": name} | settings[name])
            for series, name in ((LINEAR, "linear"), (TANH, "tanh"))
        }
    )
    errors = {series: result["network"] for series, result in results.items()} | {COPY: results[TANH]["copy"]}
    return Measured(
        [Row(name, settings["seconds"], error, seed) for name, own in errors.items() for seed, error in enumerate(own)]
    )


def _plot(measured: Measured, figure: Figure) -> None:
    labels = {COPY: "copying the last observation", LINEAR: "linear", TANH: "tanh"}
    dots(figure.subplots(), measured.rows, labels, ylabel="MSE of the next observation", ylim=(0, None))


def _does_better(text: str, rows: list[Row], series: str, rival: str) -> Claim:
    own, other = at_end(rows, series), at_end(rows, rival)
    wins = sum(a < b for a, b in zip(own, other, strict=True))
    return Claim(
        f"{text}, in at least {_MOST:.0%} of the simulations",
        wins >= _MOST * len(own),
        f"in {wins} of {len(own)}; {series}: {spell_spread(own)}; {rival}: median {median(other):.3g}",
    )


def _claims(rows: list[Row]) -> list[Claim]:
    return [
        _does_better("tanh predicts better than a linear network", rows, TANH, LINEAR),
        _does_better("tanh predicts better than a copy of the last observation", rows, TANH, COPY),
        _does_better("So does a linear network", rows, LINEAR, COPY),
    ]


PENDULUM = Experiment(
    "Predicting a pendulum",
    _measure,
    _plot,
    _claims,
    "Each seed draws the noise, and has a dot. Bars are medians. Each network has its best rates from one grid",
)
