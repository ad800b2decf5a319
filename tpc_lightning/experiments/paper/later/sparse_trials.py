"""One model on one seed of each task on sparse frames. Each result also has the `numbers` that the model stored."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.experiments.paper.experiment import Settings

from .sparse_models import Contestant
from .sparse_tasks import overlap, random_frames, spelled, with_moved_bits, with_repeats

_PASS_MARK = 0.9


def longest_sequence(
    model: str, own: Settings, size: int, seed: int, repeats: float, tolerance: float, allowance: int | None
) -> dict[str, Any]:
    """Find the longest sequence that a model replays with a score above 0.9, by doubling and then bisection.

    A memory that grows with the data must also stay within an `allowance` of numbers.
    """
    result = {"capacity": 1, "numbers": 0}

    def holds(length: int) -> bool:
        frames = with_repeats(random_frames(length, size, seed), repeats, seed)
        (contestant := Contestant(model, own, size, seed)).learn(frames)
        if (allowance and contestant.numbers_stored > allowance) or not _replays(contestant, frames):
            return False
        result.update(capacity=length, numbers=contestant.numbers_stored)
        return True

    good, bad = 1, 2
    while holds(bad):
        good, bad = bad, 2 * bad
    while bad - good > max(1, tolerance * good):
        middle = round((good * bad) ** 0.5)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return result


def _replays(contestant: Contestant, frames: Tensor) -> bool:
    """Tell whether a replay scores above the pass mark. It stops once the remaining frames could not save the score."""
    spare = (1 - _PASS_MARK) * (len(frames) - 1)
    for recalled, truth in zip(contestant.replay(frames[:1], len(frames) - 1), frames[1:], strict=True):
        if (spare := spare - 1 + float(overlap(recalled[0], truth))) <= 0:
            return False
    return True


def lessons_in_turn(model: str, own: Settings, size: int, seed: int, sequences: int, length: int) -> dict[str, Any]:
    """Learn sequences in turn, and score the recall after each but the first.

    Returns the mean score on the `earlier` ones, and the score on the `latest`.
    """
    data = random_frames(sequences * length, size, seed).view(sequences, length, size)
    contestant, scores, numbers = Contestant(model, own, size, seed), [], []
    for count, sequence in enumerate(data, 1):
        contestant.learn(sequence)
        recalled = torch.stack(list(contestant.replay(data[:count, 0], length - 1)), 1)
        scores.append(overlap(recalled, data[:count, 1:]).mean(1))
        numbers.append(contestant.numbers_stored)
    return {
        "earlier": [float(stage[:-1].mean()) for stage in scores[1:]],
        "latest": [float(stage[-1]) for stage in scores[1:]],
        "numbers": numbers[-1],
    }


def generated_words(model: str, own: Settings, size: int, seed: int, words: int, rounds: int) -> dict[str, Any]:
    """Learn words, and generate them from their first letters for some rounds.

    Returns, after each round, the share of the outputs so far that are `valid` words, and of the words that were
    `found`.
    """
    data = spelled(words, size, seed)
    (contestant := Contestant(model, own, size, seed)).learn(data)
    outputs = [torch.stack([data[:, 0], *contestant.replay(data[:, 0], 3, draw)], 1) for draw in range(rounds)]
    matches = (torch.stack(outputs).flatten(2)[:, :, None] == data.flatten(1)).all(-1)  # (rounds, outputs, words)
    return {
        "valid": [float(matches[:done].any(2).float().mean()) for done in range(1, rounds + 1)],
        "found": [float(matches[:done].flatten(0, 1).any(0).float().mean()) for done in range(1, rounds + 1)],
        "numbers": contestant.numbers_stored,
    }


def noisy_frames(
    model: str, own: Settings, size: int, seed: int, sequences: int, length: int, moved: list[int]
) -> dict[str, Any]:
    """Score noisy frames as they were `predicted` and `reconstructed`, for each number of moved bits."""
    data = random_frames(sequences * length, size, seed).view(sequences, length, size)
    (contestant := Contestant(model, own, size, seed)).learn(data)
    noisy = torch.cat([with_moved_bits(data, count, seed) for count in moved])
    predicted, reconstructed = (
        overlap(frames.unflatten(0, (len(moved), -1)), data[:, 1:]).mean((1, 2)).tolist()
        for frames in contestant.watch(noisy)
    )
    return {"predicted": predicted, "reconstructed": reconstructed, "numbers": contestant.numbers_stored}
