"""The tracking task, and the filters that follow it. A seed draws the matrix C and the noise.

With three values a frame, nearly all the time goes into torch's calls, which its inference mode makes cheaper.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, without_cautions
from tpc_lightning.base.seeds import generator
from tpc_lightning.baselines.kalman import Kalman
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.memory import Memory
from tpc_lightning.layers.dense import Dense
from tpc_lightning.models.tpc import TPC
from tpc_lightning.results.tracing import trace

#: The covariances that both noises have.
NOISES = {
    "identity": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "diagonal": [[10, 0, 0], [0, 1, 0], [0, 0, 1]],
    "full": [[10, 2, 0.5], [2, 1, 0.4], [0.5, 0.4, 1]],
}
_DT = 0.001
_TRANSITION = torch.tensor([[1, _DT, _DT**2 / 2], [0, 1, _DT], [0, 0, 1]], dtype=torch.float64)
_CONTROL = torch.tensor([[0], [0], [1]], dtype=torch.float64)
_TRUE_RECURRENT = torch.cat([_TRANSITION, _CONTROL], 1)
# Enough to reach the energy's minimum for a nearly singular C. A linear network sums them by squaring.
_SETTLED: dict[str, Any] = {"inference_steps": 2**14, "inference_rate": "auto"}
_FROZEN = {"recurrent": None, "readout": None}


class Flights(NamedTuple):
    """Sequences under one C. `states` and `frames` are (sequences, time, 3), and `controls` (sequences, time, 1)."""

    observation: Tensor
    noise: Tensor
    states: Tensor
    frames: Tensor
    controls: Tensor

    def whitened(self) -> "Flights":
        """Whiten the frames' noise to N(0, I), which is the same as giving their error its full precision."""
        whiten = torch.linalg.cholesky(self.noise).inverse()
        return self._replace(observation=whiten @ self.observation, frames=self.frames @ whiten.mT)

    def steady_covariance(self) -> Tensor:
        """Return the steady-state covariance of the Kalman filter's prediction."""
        return torch.from_numpy(solve_discrete_are(_TRANSITION.mT, self.observation.mT, self.noise, self.noise))


@lru_cache(maxsize=64)
def flights(seed: int, length: int, noise: str, use: str = "test", sequences: int = 1) -> Flights:
    """Simulate position, velocity and acceleration from zero. Each `use` has the seed's C, and noise of its own."""
    covariance = torch.tensor(NOISES[noise], dtype=torch.float64)
    kicks, misreadings = _normal((2, sequences, length, 3), seed, use) @ torch.linalg.cholesky(covariance).mT
    controls = (-0.01 * torch.arange(length, dtype=torch.float64)).exp()[:, None].expand(sequences, -1, -1)
    states = kicks + controls @ _CONTROL.mT
    for time in range(1, length):
        states[:, time] += states[:, time - 1] @ _TRANSITION.mT
    observation = _normal((3, 3), seed, "observation")
    return Flights(observation, covariance, states, states @ observation.mT + misreadings, controls)


@torch.inference_mode()
def track_by_kalman(draws: list[int], length: int, noise: str) -> dict[str, Any]:
    """Return the errors of the optimal Kalman filter, which knows that the state starts at zero."""
    tests = (flights(seed, length, noise) for seed in draws)
    return _joined([_errors(_kalman(test, 0.0), test) for test in tests])


@torch.inference_mode()
def track_with_steady_precision(draws: list[int], length: int, noise: str) -> dict[str, Any]:
    """Return the errors of tPC with the Kalman filter's steady precision.

    It also gives the largest `difference` from the states of a Kalman filter that is steady from its start.
    """
    results = []
    for test in (flights(seed, length, noise) for seed in draws):
        precision, white = test.steady_covariance().inverse(), test.whitened()
        own = _errors(_network(white, recurrence=Dense(precision.tolist()), **_SETTLED), white)
        kalman = _errors(_kalman(test, (precision + white.observation.mT @ white.observation).inverse()), test)
        results.append(own | {"difference": (own["estimates"] - kalman["estimates"]).abs().max()})
    return _joined(results)


@torch.inference_mode()
def track_with_noise_precision(draws: list[int], length: int, noise: str) -> dict[str, Any]:
    """Return the errors of tPC that weights each prediction error by the inverse covariance of its own noise."""
    test = _stacked([flights(seed, length, noise).whitened() for seed in draws])
    return _joined([_errors(_network(test, recurrence=Dense(test.noise[0].inverse().tolist()), **_SETTLED), test)])


@torch.inference_mode()
def track_in_steps(draws: list[int], length: int, noise: str, steps: int, rate: float) -> dict[str, Any]:
    """Return the errors of the paper's network, with no precisions and few steps of inference."""
    test = _stacked([flights(seed, length, noise) for seed in draws])
    return _joined([_errors(_network(test, inference_steps=steps, inference_rate=rate), test)])


@torch.inference_mode()
def track_with_learned_precision(
    draws: list[int], length: int, noise: str, sequences: int, passes: list[int], rate: float
) -> dict[str, Any]:
    """Learn the precision from the frames of other sequences, and return the errors `after` each number of passes."""
    seen = _stacked([flights(seed, length, noise, "learn", sequences).whitened() for seed in draws])
    test = _stacked([flights(seed, length, noise).whitened() for seed in draws])
    memory, after = _network(seen, recurrence=Dense("learned", rate=rate), **_SETTLED), {}
    for total in sorted(passes):
        with without_cautions():
            memorize(memory, seen.frames, total - memory.epochs, _FROZEN, controls=seen.controls, progress=False)
        after[total] = _joined([_errors(memory, test)])
    return {"after": after}


@torch.inference_mode()
def track_from_random_matrices(
    draws: list[int], length: int, noise: str, epochs: int, lr: float, steps: int, rate: float
) -> dict[str, Any]:
    """Return the errors of tPC whose A and C start as standard normal and learn from one other sequence.

    B starts true.
    """
    results = []
    for seed in draws:
        transition, observation = _normal((2, 3, 3), seed, "weights")
        seen, test = flights(seed, length, noise, "learn"), flights(seed, length, noise)
        recurrent, guessed = torch.cat([transition, _CONTROL], 1), seen._replace(observation=observation)
        memory = _network(guessed, recurrent, inference_steps=steps, inference_rate=rate)
        try:
            with without_cautions():
                memorize(memory, seen.frames, epochs, "hebbian", lr, controls=seen.controls, progress=False)
            results.append(_errors(memory, test))
        except DivergenceError:
            results.append(dict.fromkeys(("state", "prediction"), torch.tensor(math.inf, dtype=torch.float64)))
    return _joined(results)


def _normal(shape: tuple[int, ...], seed: int, use: str) -> Tensor:
    return torch.randn(shape, generator=generator("tracking", seed, use), dtype=torch.float64)


def _stacked(each: list[Flights]) -> Flights:
    """Stack the draws' sequences, for an ensemble with a member for each draw."""
    return Flights(*map(torch.stack, zip(*each, strict=True)))


def _kalman(task: Flights, first_covariance: Tensor | float) -> Kalman:
    given: dict[str, Any] = {
        "transition": _TRANSITION, "control": _CONTROL, "observation": task.observation, "process_noise": task.noise,
        "observation_noise": task.noise, "first_covariance": first_covariance,
    }  # fmt: skip
    return Kalman((3,), seed=0, **given)


def _network(task: Flights, recurrent: Tensor = _TRUE_RECURRENT, **options: Any) -> TPC:
    weights = [recurrent.expand(*task.observation.shape[:-1], 4), task.observation]
    return TPC.from_weights(weights, first_state="zeros", controls=1, seed=0, **options)


def _errors(memory: Memory, test: Flights) -> dict[str, Tensor]:
    """Return the MSE of the `state` after each frame, and that of each frame's `prediction`."""
    traced = trace(memory, test.frames, controls=test.controls)
    estimates = traced.activities[0]
    state = (estimates - test.states).square().mean((-3, -2, -1))
    return {"state": state, "prediction": traced.surprise.mean((-2, -1)), "estimates": estimates}


def _joined(results: list[dict[str, Tensor]]) -> dict[str, Any]:
    """Join results into lists with a number for each draw, which is infinite where it diverged."""
    names = results[0].keys() - {"estimates"}
    joined = {name: torch.cat([result[name].flatten() for result in results]) for name in names}
    return {name: values.nan_to_num(math.inf, math.inf).tolist() for name, values in joined.items()}
