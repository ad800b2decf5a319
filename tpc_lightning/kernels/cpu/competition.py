"""The filter and the replay of a layer whose units compete, which spend no work on the units that are silent."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.layers.competition import STAY, Filtered

from .arrays import array_of
from .compiling import kernel


def sparse_filter(transitions: Tensor, before: Tensor, moves: Tensor, likelihoods: Tensor, faint: float) -> Filtered:
    """Infer the activities, as `plain_filter` does."""
    made = Filtered(*(before.new_empty(shape) for shape in (likelihoods.shape, likelihoods.shape, moves.shape)))
    _filter(*map(array_of, (transitions, before, moves, likelihoods, *made)), array_of(before).dtype.type(faint))
    return made


def sparse_replay(
    transitions: Tensor, before: Tensor, moves: Tensor, activities: Tensor, errors: Tensor, goes_back: Tensor,
    is_learned: Tensor, pairs: Tensor, faint: float,
) -> Tensor:  # fmt: skip
    """Send the errors backwards, as `plain_replay` does."""
    replayed = torch.empty(activities.shape, dtype=activities.dtype)
    given = (transitions, before, moves, activities, errors, goes_back, is_learned, pairs, replayed)
    _replay(*map(array_of, given), array_of(before).dtype.type(faint))
    return replayed


@kernel("inference in maps")
def _filter(
    transitions: Any, before: Any, moves: Any, likelihoods: Any, predicted: Any, activities: Any, evidence: Any,
    faint: Any,
) -> None:  # fmt: skip
    units, zero = before.shape[1], faint - faint
    for sequence in range(len(before)):
        earlier = before[sequence]
        for time in range(len(moves)):
            move, ahead, now = moves[time, sequence], predicted[time, sequence], activities[time, sequence]
            ahead[:] = zero
            for sender in range(units):
                sent = earlier[sender]
                if sent <= faint:
                    continue
                if move == STAY:
                    ahead[sender] = sent
                    continue
                weights = transitions[move, sender]
                for unit in range(units):
                    ahead[unit] += sent * weights[unit]
            likelihood, total = likelihoods[time, sequence], zero
            for unit in range(units):
                total += ahead[unit] * likelihood[unit]
            for unit in range(units):
                now[unit] = ahead[unit] * likelihood[unit] / total
            evidence[time, sequence], earlier = total, now


@kernel("replay in maps")
def _replay(
    transitions: Any, before: Any, moves: Any, activities: Any, errors: Any, goes_back: Any, is_learned: Any,
    pairs: Any, replayed: Any, faint: Any,
) -> None:  # fmt: skip
    units, zero = before.shape[1], faint - faint
    credit, error = np.empty(units, before.dtype), np.empty(units, before.dtype)
    receivers = np.empty(units, np.uint32)  # unsigned, so that indexing needs no test for a negative place
    for sequence in range(len(before)):
        credit[:] = 1
        for time in range(len(moves) - 1, -1, -1):
            move, now, own = moves[time, sequence], replayed[time, sequence], errors[time, sequence]
            filtered, count = activities[time, sequence], 0
            for unit in range(units):
                now[unit] = filtered[unit] * credit[unit]
            for unit in range(units):
                if now[unit] > faint:
                    receivers[count], error[count] = unit, own[unit] * credit[unit]
                    count += 1
            earlier = activities[time - 1, sequence] if time else before[sequence]
            credit[:] = 1
            for sender in range(units):
                sent = earlier[sender]
                if sent <= faint:
                    continue
                total = zero
                if move == STAY:
                    for at in range(count):
                        total += error[at] if receivers[at] == sender else zero
                else:
                    weights, products = transitions[move, sender], pairs[move, sender]
                    sent = sent if is_learned[time, sequence] else zero
                    for at in range(count):
                        total += weights[receivers[at]] * error[at]
                        products[receivers[at]] += sent * error[at]
                if goes_back[time, sequence]:
                    credit[sender] = total
