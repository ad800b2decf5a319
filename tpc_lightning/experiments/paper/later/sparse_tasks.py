"""The data and the score of the tasks on sparse frames, from the paper on predictive attractor models."""

from pathlib import Path

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.seeds import generator

#: How many values of a frame are on.
ACTIVE = 5
#: A list of our own, since the paper's may not be copied.
WORDS = Path(__file__).with_name("words.txt").read_text(encoding="utf-8").split()


def strongest(values: Tensor, count: int = ACTIVE) -> Tensor:
    """Return frames that are 1 where the values are greatest, and 0 elsewhere."""
    return torch.zeros_like(values).scatter_(-1, values.topk(count).indices, 1)


def random_frames(count: int, size: int, seed: int) -> Tensor:
    """Return random sparse frames, as (count, size). A longer sequence starts as a shorter one does."""
    if size < 2 * ACTIVE:
        raise InputError(f"A frame of {size} values is too small to have {ACTIVE} on; give at least {2 * ACTIVE}.")
    return strongest(torch.rand(count, size, generator=generator(seed, "sparse frames")))


def with_repeats(frames: Tensor, share: float, seed: int) -> Tensor:
    """Replace this share of a sequence's frames, at random times, by copies of its other frames."""
    random, count = generator(seed, "repeats"), min(round(share * len(frames)), len(frames) - 1)
    replaced, kept = torch.randperm(len(frames), generator=random).split([count, len(frames) - count])
    return frames.index_copy(0, replaced, frames[kept[torch.randint(len(kept), (count,), generator=random)]])


def with_moved_bits(sequences: Tensor, moved: int, seed: int) -> Tensor:
    """Move this many active values to places that were off, in each frame after the first."""
    if moved > ACTIVE:
        raise InputError(f"A frame has {ACTIVE} values on, so {moved} cannot be moved; move at most {ACTIVE}.")
    lots = 1 + torch.rand(sequences.shape, generator=generator(seed, "moved bits"))
    noisy = sequences - strongest(lots * sequences, moved) + strongest(lots * (1 - sequences), moved)
    return torch.cat([sequences[:, :1], noisy[:, 1:]], 1)


def spelled(count: int, size: int, seed: int) -> Tensor:
    """Return the first words of the list as (count, 4, size), with a random frame for each letter."""
    if count > len(WORDS):
        raise InputError(f"The list has {len(WORDS)} words, and not {count}; ask for fewer.")
    letters = torch.tensor([[ord(letter) - ord("a") for letter in word] for word in WORDS[:count]])
    return random_frames(26, size, seed)[letters]


def overlap(recalled: Tensor, truth: Tensor) -> Tensor:
    """Return each frame's intersection over union with the true one, scaled so that chance is 0 and a match is 1."""
    both, density, true_density = (recalled * truth).mean(-1), recalled.mean(-1), truth.mean(-1)
    chance = density * true_density / (density + true_density - density * true_density)
    return (both / (density + true_density - both) - chance) / (1 - chance)
