"""The paper's generated sequences. Unseen ones are new draws."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number

from .base import SequenceDataModule
from .drawn import DrawnDataModule
from .items import by_values
from .splits import SIZE_KEYS, Split
from .transforms import check_size

# Further draws, and their least size, in place of sequences that another set has.
_REDRAWS, _REDRAWN = 50, 64


class _Generated(DrawnDataModule):
    """The base of generated sequences. Short ones repeat by chance, so a held-out set draws until it has new ones."""

    @abstractmethod
    def _generate(self, count: int, random: torch.Generator) -> Tensor: ...

    def draw(self, split: Split, count: int, random: torch.Generator) -> Tensor:
        if split == "stored":
            return self._generate(count, random)
        taken, new = self._splits.taken(split), list[Tensor]()
        for size in [count, *[max(count, _REDRAWN)] * _REDRAWS]:
            new += [one for one in self._generate(size, random) if by_values(one) not in taken]
            if len(new) >= count:
                return torch.stack(new[:count])
        raise InputError(
            f"So few different sequences of this size exist that {count:,} new ones cannot be drawn; "
            f"raise data.length, or lower data.sequences or {SIZE_KEYS[split]}."
        )


class BinaryPatternsDataModule(_Generated):
    """Patterns of ±1, whose features have the correlation ±bias²."""

    def __init__(
        self,
        *,
        sequences: int = 1,
        length: int = 20,
        size: int = 100,
        bias: float = 0.0,
        flip: str = "pattern",
        **options: Any,
    ) -> None:
        """
        Args:
            sequences: How many sequences, each with a template of its own.
            length: Patterns in each.
            size: Features in a pattern.
            bias: A feature equals the template's with probability (1 + bias) / 2. Whole patterns then change
                sign at random.
            flip: With last feature, only that one changes sign, which leaves the features biased and uncorrelated.
        """
        super().__init__(**options)
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )
        self.flip = check_choice("data.flip", flip, ("pattern", "last feature"))
        self.size, self.bias = (
            check_count("data.size", size),
            check_number("data.bias", bias, zero=True, maximum=1),
        )

    def _generate(self, count: int, random: torch.Generator) -> Tensor:
        def signs(length: int, size: int, positive: float) -> Tensor:
            return torch.where(torch.rand(count, length, size, generator=random) < positive, 1.0, -1.0)

        check_size(3 * count * self.length * self.size)
        patterns = signs(1, self.size, 0.5) * signs(self.length, self.size, (1 + self.bias) / 2)
        patterns[..., 0 if self.flip == "pattern" else -1 :] *= signs(self.length, 1, 0.5)
        return patterns


class LetterListsDataModule(_Generated):
    """Lists of one-hot letters, none of them twice."""

    def __init__(self, *, sequences: int = 1, length: int = 7, alphabet: int | None = None, **options: Any) -> None:
        """
        Args:
            sequences: How many lists.
            length: Letters in each.
            alphabet: How many letters there are. By default as many as a list has.
        """
        super().__init__(**options)
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )
        self.alphabet = self.length if alphabet is None else check_count("data.alphabet", alphabet, self.length)

    def _generate(self, count: int, random: torch.Generator) -> Tensor:
        check_size(3 * count * self.length * self.alphabet)
        letters = torch.rand(count, self.alphabet, generator=random).argsort()[:, : self.length]
        return torch.nn.functional.one_hot(letters, self.alphabet).float()


class MovingBarDataModule(SequenceDataModule):
    """A white bar that goes down and comes back, so that two frames are equal. The unseen one moves sideways."""

    def __init__(self, *, size: int = 5, rows: Sequence[int] = (0, 2, 4, 2, 0), **options: Any) -> None:
        """
        Args:
            size: The side of a frame.
            rows: The bar's row in each frame.
        """
        super().__init__(**options)
        self.size, self.rows = check_count("data.size", size), list(rows)
        if self.validation_sequences:
            raise InputError("There is only one other bar, which is tested; leave data.validation_sequences out.")
        if len(self.rows) < 2 or not all(0 <= row < size for row in self.rows):
            raise InputError(f"data.rows is {self.rows}; give at least two rows, each from 0 to {size - 1}.")

    def load(self, unseen: bool, random: torch.Generator) -> Tensor:
        check_size(len(self.rows) * self.size**2)
        frames = torch.zeros(1, len(self.rows), 1, self.size, self.size)
        frames[0, range(len(self.rows)), 0, self.rows] = 1
        return frames.mT.contiguous() if unseen else frames
