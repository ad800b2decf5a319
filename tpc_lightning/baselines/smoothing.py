"""Learning a linear Gaussian model by expectation maximization (Shumway and Stoffer 1982)."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from .state_space import StateSpace, times

# Keeps a learned covariance, and a regression's inputs, from becoming singular.
_FLOOR = 1e-6
# Without gaps, covariances settle. From a relative change of this many roundings on, the last one is used again.
_SETTLED = 1e4


class Moments(NamedTuple):
    """Expected sums over frames, where v is the last state with the control, and w the state with a 1.

    The last four are over the frames in which a value x was observed, with a row for each value. Without gaps, all
    values share one row of `ww`.
    """

    frames: Tensor
    vv: Tensor
    zv: Tensor
    zz: Tensor
    observations: Tensor
    ww: Tensor
    xw: Tensor
    xx: Tensor


class _Covariances(NamedTuple):
    """The filter's covariances at one frame: the last state's, this one's before and after the frame, and the gain."""

    last: Tensor
    before: Tensor
    after: Tensor
    gain: Tensor


def expected_moments(
    model: StateSpace, frames: Tensor, controls: Tensor, known: Tensor | None, warmup: int
) -> tuple[Moments, Tensor]:
    """Return the smoother's expected moments, and the filter's summed squared errors.

    The sequences have one length, and are (time, batch, width).
    """
    steps, batch = _covariances(model, len(frames), known), frames.shape[1]
    seen = torch.ones_like(frames) if known is None else known.to(frames.dtype)
    states, predicted, backs = _smooth(model, steps, frames, controls)
    energy = ((frames - model.frame_at(predicted)) * seen)[warmup:].square().sum()

    later, is_settled, sums = steps[-1].after, False, [frames.new_zeros(())] * 3
    by_value = frames.new_zeros(1 if known is None else frames.shape[-1], *later.shape[1:])
    for time in reversed(range(warmup, len(frames))):
        step, back = steps[time], backs[time]
        if not is_settled or step is not steps[time + 1]:
            earlier = step.last + back.mT @ (later - step.before) @ back
            terms = [batch * one.mean(0) for one in (earlier, later @ back, later)]
            is_settled = known is None and _is_settled(earlier, later)
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
        by_value += terms[2] if known is None else torch.einsum("bx,bij->xij", seen[time], later.expand(batch, -1, -1))
        later = earlier

    pad = torch.nn.functional.pad
    v, z = torch.cat([states[warmup:-1], controls[warmup:]], -1).flatten(0, 1), states[warmup + 1 :].flatten(0, 1)
    w, x, seen, extra = (
        pad(z, (0, 1), value=1.0),
        frames[warmup:].flatten(0, 1),
        seen[warmup:].flatten(0, 1),
        controls.shape[-1],
    )
    ww = (w.mT @ w)[None] if known is None else torch.stack([(w * own[:, None]).mT @ w for own in seen.mT])
    last, across, own = sums
    moments = Moments(
        frames.new_tensor(len(z)), v.mT @ v + pad(last, (0, extra, 0, extra)), z.mT @ v + pad(across, (0, extra)),
        z.mT @ z + own, seen.sum(0), ww + pad(by_value, (0, 1, 0, 1)), (x * seen).mT @ w, (x.square() * seen).sum(0),
    )  # fmt: skip
    return moments, energy


def smoothed_means(model: StateSpace, frames: Tensor, controls: Tensor, known: Tensor | None) -> Tensor:
    """Return each state's mean given all the frames, which are (time, batch, width)."""
    return _smooth(model, _covariances(model, len(frames), known), frames, controls)[0][1:]


def likeliest(model: StateSpace, moments: Moments, given: Collection[str]) -> StateSpace:
    """Return the model under which the moments are likeliest, among those that keep the `given` matrices."""
    units, controls = model.control.shape
    both = torch.cat([model.transition, model.control], -1)
    free = torch.tensor(["transition" not in given] * units + ["control" not in given] * controls, device=both.device)
    if free.any():
        left = moments.zv[:, free] - both[:, ~free] @ moments.vv[~free][:, free]
        both[:, free] = _regression(moments.vv[free][:, free], left.mT).mT
    missed = moments.zz - both @ moments.zv.mT - moments.zv @ both.mT + both @ moments.vv @ both.mT
    process = (missed + missed.mT) / (2 * moments.frames) + _FLOOR * torch.eye(units).to(both)

    rows = torch.cat([model.observation, model.bias[:, None]], -1)
    if "observation" not in given and len(moments.ww) == 1:
        rows = _regression(moments.ww[0], moments.xw.mT).mT
    elif "observation" not in given:
        rows = _regression(moments.ww, moments.xw[..., None])[..., 0]
    squares = moments.xx + ((times(rows, moments.ww) - 2 * moments.xw) * rows).sum(-1)
    least = _FLOOR * (moments.xx.sum() / moments.observations.sum()).clamp_min(_FLOOR)
    noise = (squares / moments.observations).clamp_min(least).where(moments.observations > 0, 1)
    learned = {
        "transition": both[:, :units], "control": both[:, units:], "observation": rows[:, :-1], "bias": rows[:, -1],
        "process_noise": process, "observation_noise": noise,
    }  # fmt: skip
    return model._replace(**{name: one.contiguous() for name, one in learned.items() if name not in given})


def _smooth(
    model: StateSpace, steps: list[_Covariances], frames: Tensor, controls: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Filter, and then go back from the end by the smoother of Rauch, Tung and Striebel.

    It returns the smoothed means from the one before the first frame on, the predicted means, and the smoother's gains.
    """
    means, predicted, backs = [model.first_mean.expand(frames.shape[1], -1)], [], list[Tensor]()
    for step, frame, control in zip(steps, frames, controls, strict=True):
        predicted.append(mean := model.next_mean(means[-1], control))
        means.append(mean + times(frame - model.frame_at(mean), step.gain))
    for time, step in reversed(list(enumerate(steps))):
        if not backs or step is not steps[time + 1]:
            back = torch.linalg.pinv(step.before, hermitian=True) @ model.transition @ step.last
        means[time] = means[time] + times(means[time + 1] - predicted[time], back)
        backs.append(back)
    return torch.stack(means), torch.stack(predicted), backs[::-1]


def _covariances(model: StateSpace, length: int, known: Tensor | None) -> list[_Covariances]:
    steps, last = list[_Covariances](), model.first_covariance[None]
    for time in range(length):
        before = model.next_covariance(last)
        gain, after = model.correction(before, None if known is None else known[time])
        steps.append(_Covariances(last, before, after, gain))
        if known is None and _is_settled(after, last):
            break
        last = after
    return steps + [steps[-1]] * (length - len(steps))


def _is_settled(now: Tensor, before: Tensor) -> bool:
    return bool((now - before).abs().max() <= _SETTLED * torch.finfo(torch.float64).eps * now.abs().max())


def _regression(inputs: Tensor, targets: Tensor) -> Tensor:
    """Solve least squares from the sums of the inputs' products with themselves, and with the targets."""
    ridge = _FLOOR**2 * (inputs.diagonal(dim1=-2, dim2=-1) + 1)
    return torch.linalg.solve(inputs + torch.diag_embed(ridge), targets)
