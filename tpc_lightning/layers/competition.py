"""A layer whose units compete: inference forwards in time, and the replay that sends its errors backwards.

The activities z sum to 1. With ẑ those of the frame before, the energy is KL(z ‖ ẑ W[move]) + Σ z_i nll(frame | i). Its
minimum is the prediction times the likelihood, rescaled, which is the filter of a hidden Markov model.

Tensors are (time, sequences, units), and `transitions` is (moves, from, to). A unit whose activity is at most `faint`
sends nothing in either direction, which lets a kernel skip it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: The move under which the state stays as it is.
STAY = -1


class Filtered(NamedTuple):
    """Each frame's predicted activities, those after inference, and the sum by which the latter were rescaled."""

    predicted: Tensor
    activities: Tensor
    evidence: Tensor


def plain_filter(transitions: Tensor, before: Tensor, moves: Tensor, likelihoods: Tensor, faint: float) -> Filtered:
    """Infer the activities frame by frame, from those `before` the first."""
    chosen, steps = _one_hot(moves, transitions), []
    for move, likelihood in zip(chosen, likelihoods, strict=True):
        predicted = _predicted(transitions, before.where(before > faint, 0), move)
        evidence = (joint := predicted * likelihood).sum(-1, keepdim=True)
        steps.append((predicted, before := joint / evidence, evidence[:, 0]))
    return Filtered(*map(torch.stack, zip(*steps, strict=True)))


def plain_replay(
    transitions: Tensor, before: Tensor, moves: Tensor, activities: Tensor, errors: Tensor, goes_back: Tensor,
    is_learned: Tensor, pairs: Tensor, faint: float,
) -> Tensor:  # fmt: skip
    """Send the errors backwards through the weights, and return the activities given the later frames.

    Args:
        transitions: The weights.
        before: The activities before the first frame.
        moves: (time, sequences), the number of the move into each frame.
        activities: As the filter inferred them.
        errors: Each activity over its prediction.
        goes_back: (time, sequences), whether a frame's error reaches the frame before it.
        is_learned: (time, sequences), whether the step into a frame is added to `pairs`.
        pairs: Shaped like the weights. It gains the products of each activity and the error at the next frame.
        faint: As for the filter.
    """
    chosen, replayed, credit = _one_hot(moves, transitions), [], torch.ones_like(before)
    for time in reversed(range(len(moves))):
        replayed.append(activity := activities[time] * credit)
        error, earlier = (errors[time] * credit).where(activity > faint, 0), activities[time - 1] if time else before
        sent = chosen[time][:, :, None] * (earlier * is_learned[time][:, None]).where(earlier > faint, 0)[:, None]
        pairs.view(-1, pairs.shape[-1]).addmm_(sent.flatten(1).T, error)
        credit = _predicted(transitions.mT, error, chosen[time]).where(goes_back[time][:, None] & (earlier > faint), 1)
    return torch.stack(replayed[::-1])


def prediction(transitions: Tensor, activities: Tensor, moves: Tensor) -> Tensor:
    """Return the activities that each of (sequences, units) predicts after its move."""
    return _predicted(transitions, activities, _one_hot(moves, transitions))


def _predicted(transitions: Tensor, activities: Tensor, chosen: Tensor) -> Tensor:
    moved = (chosen.T[:, :, None] * (activities @ transitions)).sum(0)
    return moved + (1 - chosen.sum(-1, keepdim=True)) * activities


def _one_hot(moves: Tensor, transitions: Tensor) -> Tensor:
    return (moves[..., None] == torch.arange(len(transitions), device=moves.device)).to(transitions.dtype)
