"""The Kalman filter as a `Memory`, with matrices that are given or learned."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count, warn_idle
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.clipping import ClippingMemory
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.learning_options import LearningOptions
from tpc_lightning.core.linalg import orthogonal
from tpc_lightning.core.memory import Smoothed
from tpc_lightning.core.rules import Normalized
from tpc_lightning.core.steps import Prediction, Step

from .recurrent import widths_of
from .smoothing import Moments, expected_moments, likeliest, smoothed_means
from .state_space import StateSpace, times

Matrix = list[list[float]]
_UNITS = 8
_COVARIANCES = ("process_noise", "observation_noise", "first_covariance")


class Belief(NamedTuple):
    """The state's mean, its flat covariance, the next control, and the observed values' lowest and highest."""

    mean: Tensor
    covariance: Tensor
    control: Tensor | None = None
    low: Tensor | None = None
    high: Tensor | None = None


class Kalman(ClippingMemory):
    """A baseline: the best filter for z = A ẑ + B u + noise, and x = C z + noise, where both noises are Gaussian.

    The matrices that are given stay as they are. The others are learned by expectation maximization, a step for each
    batch. A learned C comes with a bias, and a learned observation noise is diagonal. It computes in float64.

    A learned A may be unstable. So its offline predictions stay within half a width of each value's range, over
    the frames that it has learned and those of the cue.
    """

    shaping_arguments = ("hidden", "controls")

    def __init__(
        self,
        frame_shape: Sequence[int],
        hidden: int | Sequence[int] | Literal["auto"] | None = None,
        *,
        controls: int = 0,
        transition: Matrix | None = None,
        control: Matrix | None = None,
        observation: Matrix | None = None,
        process_noise: Matrix | float | None = None,
        observation_noise: Matrix | float | None = None,
        first_mean: list[float] | None = None,
        first_covariance: Matrix | float = 1.0,
        seed: int | None = None,
        clip: bool = True,
    ) -> None:
        """
        Args:
            frame_shape: The shape of one frame.
            hidden: The size of z. By default that of the given matrices, or else 8.
            controls: How many control values drive each step. By default the columns of a given B.
            transition: A. Each matrix may also be a tensor or an array.
            control: B.
            observation: C.
            process_noise: The covariance Q. For each covariance, one number stands for that times the identity.
            observation_noise: The covariance R.
            first_mean: That of z before the first frame. By default zeros.
            first_covariance: That of z before the first frame.
            seed: Of the first values of the learned matrices. By default it is drawn from torch's generator.
            clip: Keep the offline predictions of a learned A near the values that it has seen.

        Raises:
            InputError: If the matrices do not fit each other or the frames, or a covariance cannot be one.
        """
        super().__init__(frame_shape)
        named = {
            "transition": transition, "control": control, "observation": observation, "process_noise": process_noise,
            "observation_noise": observation_noise, "first_mean": first_mean, "first_covariance": first_covariance,
        }  # fmt: skip
        self._given = given = {name: _as_tensor(name, one) for name, one in named.items() if one is not None}
        self.units = units = _units(hidden, given)
        has_columns = "control" in given and given["control"].ndim == 2
        self.control_width = check_count("controls", controls, 0) or (given["control"].shape[1] if has_columns else 0)
        self.standardizes = not given.keys() & {"observation", "observation_noise"}
        self.learning_counters.seed = int(torch.randint(2**31, ())) if seed is None else check_count("seed", seed, 0)
        check_memory(f"A state of {units:,}", 64 * units * (units + self.pixels), "lower hidden")
        self._clips = bool(clip)
        if clip and "transition" not in given:
            self._start_clipping()
        self.double()
        for name, first in self._first_model()._asdict().items():
            self.register_buffer(name, _fitted(name, given[name], first) if name in given else first)
        for name in Moments._fields:
            self.register_buffer(f"moment_{name}", torch.zeros(0, dtype=torch.float64))

    @property
    def model(self) -> StateSpace:
        """The present matrices, by the names of the constructor's arguments."""
        return StateSpace(*(getattr(self, name) for name in StateSpace._fields))

    @property
    def hidden_widths(self) -> tuple[int, ...]:
        return (self.units,)

    @property
    def numbers_stored(self) -> int:
        return sum(one.numel() for one in (*self.model, self.offset, self.scale))

    def arguments(self) -> dict[str, Any]:
        given = {name: one.tolist() for name, one in self._given.items()}
        return (
            super().arguments() | {"hidden": [self.units], "controls": self.control_width, "clip": self._clips} | given
        )

    def make_learner(self, options: LearningOptions) -> Learner:
        return KalmanLearner(self, options)

    def initial_state(self, noise: Tensor) -> Belief:
        model = self.model
        seen = self.seen_range[:, None].unbind() if "seen_range" in self._buffers else ()
        return Belief(model.first_mean.expand(len(noise), -1), model.first_covariance.reshape(1, -1), None, *seen)

    def with_control(self, state: Belief, control: Tensor) -> Belief:
        return state._replace(control=control)

    def observe(self, state: Belief, frame: Tensor) -> Belief:
        return self._step(state, frame, None).state

    def predict(self, state: Belief) -> Prediction:
        mean, covariance = self._ahead(state)
        ahead = state._replace(mean=mean, covariance=covariance.flatten(1), control=None)
        return Prediction(_near_seen(self.model.frame_at(mean), state), ahead)

    def draw(self, state: Belief, generators: Sequence[torch.Generator]) -> Prediction:
        (mean, covariance), model = self._ahead(state), self.model
        drawn = [torch.randn(self.units + self.pixels, generator=one, dtype=torch.float64) for one in generators]
        own, on_frame = torch.stack(drawn).to(mean).split([self.units, self.pixels], -1)
        noise = model.observation_noise
        on_frame = on_frame * noise.sqrt() if noise.ndim == 1 else on_frame @ _root(noise)
        frame = _near_seen(model.frame_at(mean + times(own, _root(covariance))) + on_frame, state)
        return Prediction(frame, self.observe(state, frame)._replace(low=state.low, high=state.high))

    def step_to(self, state: Belief, frame: Tensor, first: bool = False) -> Step:
        return self._step(state, frame, None)

    def step_over_gaps(self, state: Belief, frame: Tensor, known: Tensor, first: bool = False) -> Step:
        return self._step(state, frame, known)

    def smoothed(self, batch: Batch) -> Smoothed:
        known = batch.real[..., None].expand_as(batch.frames) if batch.ragged else None  # padding tells nothing
        if batch.known is not None:
            known = batch.known if known is None else known & batch.known
        if known is not None:
            size = 48 * self.units * (self.units + self.pixels) * len(batch) * batch.time
            check_memory("Smoothing around gaps", size, "trace fewer frames", self.device)
        controls = batch.frames[..., :0] if batch.controls is None else batch.controls.frames
        by_time = (None if one is None else one.transpose(0, 1) for one in (batch.frames, controls, known))
        means = smoothed_means(self.model, *by_time).transpose(0, 1)  # type: ignore[arg-type]
        return Smoothed(self.model.frame_at(means), [means])

    def activities(self, state: Belief) -> list[Tensor]:
        return [state.mean]

    @property
    def bounds(self) -> None:
        """None: the bounds depend on the state, so that they follow a trend that the filter is shown."""

    def _ahead(self, state: Belief) -> tuple[Tensor, Tensor]:
        if self.control_width and state.control is None:
            raise InputError("This memory takes controls; give the next one with with_control(state, control).")
        model, covariance = self.model, state.covariance.unflatten(1, (self.units, self.units))
        return model.next_mean(state.mean, state.control), model.next_covariance(covariance)

    def _step(self, state: Belief, frame: Tensor, known: Tensor | None) -> Step:
        (mean, covariance), model = self._ahead(state), self.model
        expected, (gain, covariance) = model.frame_at(mean), model.correction(covariance, known)
        error = frame - expected if known is None else (frame - expected).where(known, 0)
        after = Belief(mean + times(error, gain), covariance.flatten(1))
        if state.low is not None and state.high is not None:
            seen = frame if known is None else frame.where(known, torch.nan)
            after = after._replace(low=state.low.fmin(seen), high=state.high.fmax(seen))
        return Step(after, expected, [error])

    def _first_model(self) -> StateSpace:
        random, units, double = generator(self.learning_counters.seed, "weights"), self.units, torch.float64
        square, seen = (torch.randn(rows, units, generator=random, dtype=double) for rows in (units, self.pixels))
        identity, zeros = torch.eye(units, dtype=double), torch.zeros(self.pixels, dtype=double)
        return StateSpace(
            0.9 * orthogonal(square), identity.new_zeros(units, self.control_width), seen * units**-0.5, zeros,
            0.2 * identity, zeros + 1, identity.new_zeros(units), identity,
        )  # fmt: skip


class KalmanLearner(Learner[Kalman]):
    """The learner of `Kalman`, which takes a step of expectation maximization for each batch.

    A batch replaces its share of the moments, so that with all the data in one batch a step is the classic one.
    """

    steps_through_time, follows_rule, learns_in_streams = True, False, False
    unused_settings = ("rule", "lr", "credit", "updates", "weight_decay", "ridge")

    def __init__(self, memory: Kalman, options: LearningOptions) -> None:
        super().__init__(memory, options)
        self._frames_in_all = 0
        is_set = {
            "rule": type(options.rule) is not Normalized,
            "credit": options.credit != "step",
            "ridge": options.ridge,
        }
        for name in filter(is_set.__getitem__, is_set):
            warn_idle(name, "on Kalman, which learns by expectation maximization")

    def check_learnable(self, batches: Iterable[Batch]) -> None:
        super().check_learnable(listed := list(batches))
        self._frames_in_all = sum(sum(batch.lengths) for batch in listed)

    def learn(self, batch: Batch) -> Sequence[float]:
        self.path, memory, model = "em", self.memory, self.memory.model
        if batch.known is not None:
            size = 32 * memory.units * (memory.units + memory.pixels) * sum(batch.lengths)
            check_memory("Smoothing around gaps", size, "lower hidden or batch_size", memory.device)
        lengths = [length for length in dict.fromkeys(batch.lengths) if length > batch.warmup]
        if not (parts := [self._moments(model, batch, length) for length in lengths]):
            return [0.0]
        moments = Moments(*map(sum, zip(*(own for own, _ in parts), strict=True)))  # type: ignore[arg-type]
        energy, kept = (
            sum(own for _, own in parts) / moments.frames,
            1 - sum(batch.lengths) / max(self._frames_in_all, 1),
        )
        if kept > 0 and memory.get_buffer("moment_frames").numel():
            moments = Moments(
                *(new + kept * memory.get_buffer(f"moment_{name}") for name, new in moments._asdict().items())
            )
        for name, value in likeliest(model, moments, memory._given)._asdict().items():
            setattr(memory, name, value)
        for name, value in moments._asdict().items():
            setattr(memory, f"moment_{name}", value)
        return [float(energy)]

    def _remedy(self, suspects: str) -> str:
        return "check the given matrices, or standardize the data"

    def _moments(self, model: StateSpace, batch: Batch, length: int) -> tuple[Moments, Tensor]:
        own = batch.select([row for row, one in enumerate(batch.lengths) if one == length])
        controls = own.frames[..., :0] if own.controls is None else own.controls.frames
        known = None if own.known is None else own.known.transpose(0, 1)
        return expected_moments(model, own.frames.transpose(0, 1), controls.transpose(0, 1), known, batch.warmup)


def _near_seen(frame: Tensor, state: Belief) -> Tensor:
    if state.low is None or state.high is None:
        return frame
    margin = (state.high - state.low) / 2  # which leaves room for a trend to go on
    return frame.nan_to_num(torch.inf).clamp(state.low - margin, state.high + margin).where(margin >= 0, frame)


def _as_tensor(name: str, given: Any) -> Tensor:
    try:
        tensor = torch.as_tensor(given, dtype=torch.float64).detach().cpu().clone()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no matrix of numbers ({error}); give a list of rows of one length.") from error
    if not tensor.isfinite().all():
        raise InputError(f"{name} has values that are not finite; give a number for each.")
    return tensor


def _units(hidden: Any, given: dict[str, Tensor]) -> int:
    if hidden is None:
        sizes = (
            one.shape[-(name == "observation")]
            for name, one in given.items()
            if one.ndim and name != "observation_noise"
        )
        return next(sizes, _UNITS)
    if len(widths := widths_of(hidden, _UNITS)) > 1:
        raise InputError(f"Kalman has one state, but hidden is {list(widths)}; give one number, such as {_UNITS}.")
    return widths[0]


def _fitted(name: str, given: Tensor, usual: Tensor) -> Tensor:
    """Check a given matrix, and return it in the form of the `usual` one."""
    is_covariance = name in _COVARIANCES
    shape = (len(usual),) * 2 if is_covariance else tuple(usual.shape)
    if is_covariance and not given.ndim:
        given, eigenvalues = given * (usual if usual.ndim == 1 else torch.eye(len(usual)).to(usual)), given
    elif given.shape != shape:
        raise InputError(
            f"{name} is {tuple(given.shape)}, but the frames, hidden and controls need {shape}; change one."
        )
    elif is_covariance:
        eigenvalues = torch.linalg.eigvalsh(given) if torch.allclose(given, given.mT) else -given.new_ones(())
    else:
        return given.clone()
    least, is_inverted = float(eigenvalues.min()), name == "observation_noise"
    if least < -1e-12 * float(given.abs().max()) or (is_inverted and least <= 0):
        kind = "positive definite" if is_inverted else "positive semidefinite"
        raise InputError(f"{name} is a covariance, so it must be symmetric and {kind}; give such a matrix.")
    return given.clone()


def _root(covariance: Tensor) -> Tensor:
    """Return S with Sᵀ S equal to the covariance, which may be singular."""
    variances, directions = torch.linalg.eigh(covariance)
    return (directions * variances.clamp_min(0).sqrt().unsqueeze(-2)) @ directions.mT
