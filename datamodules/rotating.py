"""Digits that rotate: many sequences under one law, which a memory may generalize."""

from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_choice, check_count, check_number

from .base import SequenceDataModule
from .emnist import read_letters
from .mnist import read_mnist
from .transforms import draw_images, rotate


class RotatingDigitsDataModule(SequenceDataModule):
    """Each sequence is one MNIST digit, turned a little further in each frame."""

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
        super().__init__(**options)
        self.root, self.download, self.upright = root, download, upright
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )
        self.degrees = check_number("data.degrees", degrees, maximum=360)
        self.test_on = check_choice("data.test_on", test_on, ("letters", "digits"))
        self.test_sequences = check_count("data.test_sequences", test_sequences)

    def load(self, unseen: bool, random: torch.Generator) -> Tensor:
        if unseen and self.test_on == "letters":
            images = read_letters(self.root or "data", self.download)
            images = images if self.upright else images.swapaxes(-1, -2)
        else:
            images = read_mnist(self.root, unseen, self.download)[0]
        count = self.test_sequences if unseen else self.sequences
        return rotate(draw_images(images, count, 1, random, "The pool of images")[:, 0], self.length, self.degrees)
