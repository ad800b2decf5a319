"""Lessons in turn: how much of the earlier sequences a memory keeps as it learns later ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.memory import Memory
from tpc_lightning.results.recalls import recall


def errors_in_turn(
    memory: Memory, sequences: Sequence[Tensor], learning: Mapping[str, Any], recalling: Mapping[str, Any]
) -> Tensor:
    """Learn the sequences one at a time, and return the recall errors after each, as (lessons, sequences).

    A sequence that is not yet learned has NaN.
    """
    errors = torch.full((len(sequences), len(sequences)), torch.nan, dtype=torch.float64)
    for lesson, sequence in enumerate(sequences):
        memorize(memory, sequence, **learning)
        for number, earlier in enumerate(sequences[: lesson + 1]):
            if (error := recall(memory, earlier, **recalling).mse) is not None:
                errors[lesson, number] = error
    return errors


def as_records(errors: Tensor) -> list[dict[str, float]]:
    """Convert the matrix of errors to table rows. Lessons and sequences count from 1, so lesson n taught sequence n."""
    return [
        {"lesson": lesson, "sequence": number, "mse": error}
        for lesson, row in enumerate(errors.tolist(), 1)
        for number, error in enumerate(row[:lesson], 1)
    ]
