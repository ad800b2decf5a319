"""The base of the data sets whose sequences are drawn at random."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .base import SequenceDataModule
from .batches import Loaded
from .splits import Split, split_of
from .transforms import to_unit


class DrawnDataModule(SequenceDataModule):
    """A data module whose three sets all come from `draw`. By default the test set is as large as the stored one."""

    sequences: int

    @abstractmethod
    def draw(self, split: Split, count: int, random: torch.Generator) -> Loaded:
        """Draw this many sequences for a set."""

    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        return self.draw(split_of(unseen), (unseen and self._splits.wanted["unseen"]) or self.sequences, random)

    def load_validation(self, random: torch.Generator) -> Loaded | None:
        return self.draw("heldout", count, random) if (count := self._splits.wanted["heldout"]) else None

    def _fewest(self, split: Split) -> int | None:
        """Return the fewest sequences that a set accepts, or None if it needs all that it asks for.

        A test set whose size was not given makes do with what the other sets have left.
        """
        return 1 if split == "unseen" and not self._splits.wanted[split] else None

    def _draw_images(
        self,
        split: Split,
        shape: tuple[int, int],
        images: np.ndarray,
        random: torch.Generator,
        source: str,
        pool: Iterable[int] | None = None,
    ) -> Tensor:
        """Draw sequences of uint8 images, none used twice, as floats in [0, 1]. `shape` is their number and length."""
        places, fix = range(len(images)) if pool is None else pool, "data.length" * (shape[1] > 1)
        chosen = self._splits.draw(
            split, shape[0] * shape[1], places, random, source, what=f"The pool of {source}", fix=fix
        )
        return to_unit(images[chosen]).unflatten(0, shape)
