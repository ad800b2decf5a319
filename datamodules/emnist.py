"""EMNIST letters (Cohen, Afshar, Tapson and van Schaik, 2017), strung into sequences."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import check_count

from .drawn import DrawnDataModule
from .sources import read_idx, require
from .splits import Split

LETTERS = "EMNIST letters"


def read_letters(root: str, download: bool) -> np.ndarray:
    """Read the letters' test split, as (n, 1, 28, 28). The file has the images transposed, and sorted by class."""
    how = "get it with torchvision.datasets.EMNIST(root, 'letters', download=True)"
    file = "EMNIST/raw/emnist-letters-test-images-idx3-ubyte"
    return read_idx(require("EMNIST", root, [file], _fetch if download else None, how)[0], 3).swapaxes(1, 2)[:, None]


def _fetch(root: str) -> None:
    from torchvision.datasets import EMNIST

    EMNIST(root, "letters", download=True)


class EMNISTDataModule(DrawnDataModule):
    """Sequences of random EMNIST test letters. Even indices are stored or validated on, and odd ones are unseen."""

    def __init__(
        self,
        root: str = "data",
        *,
        sequences: int = 1,
        length: int = 64,
        download: bool = True,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds EMNIST/raw.
            sequences: How many sequences.
            length: Frames in each.
            download: Fetch the data set if it is missing.
        """
        super().__init__(**options)
        self.root, self.download = root, download
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )

    def draw(self, split: Split, count: int, random: torch.Generator) -> Tensor:
        letters = read_letters(self.root, self.download)
        pool = range(split == "unseen", len(letters), 2)
        return self._draw_images(split, (count, self.length), letters, random, LETTERS, pool)
