"""Digits that rotate: many sequences under one law, which a memory may generalize."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_choice, check_count, check_number

from .drawn import DrawnDataModule
from .emnist import LETTERS, read_letters
from .mnist import digits_of, read_mnist
from .splits import Split
from .transforms import rotate


class RotatingDigitsDataModule(DrawnDataModule):
    """Sequences of one MNIST digit each, turned a little further in each frame."""

    def __init__(
        self,
        root: str | None = "data",
        *,
        sequences: int = 64,
        length: int = 10,
        degrees: float = 20.0,
        test_on: str = "letters",
        test_sequences: int = 50,
        download: bool = True,
        upright: bool = True,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds MNIST/raw and, for letters, EMNIST/raw.
            sequences: How many digits.
            length: Frames in each sequence.
            degrees: The turn from one frame to the next, anticlockwise.
            test_on: What the unseen sequences show: letters or digits.
            test_sequences: How many of those.
            download: Fetch a data set if it is missing.
            upright: False leaves the letters transposed, as EMNIST stores them.
        """
        super().__init__(test_sequences=test_sequences, **options)
        self.root, self.download, self.upright = root, download, upright
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )
        self.degrees = check_number("data.degrees", degrees, maximum=360)
        self.test_on = check_choice("data.test_on", test_on, ("letters", "digits"))

    def draw(self, split: Split, count: int, random: torch.Generator) -> Tensor:
        unseen = split == "unseen"
        if unseen and self.test_on == "letters":
            images, source = read_letters(self.root or "data", self.download), LETTERS
            images = images if self.upright else images.swapaxes(-1, -2)
        else:
            images, source = read_mnist(self.root, unseen, self.download)[0], digits_of(unseen)
        return rotate(self._draw_images(split, (count, 1), images, random, source)[:, 0], self.length, self.degrees)
