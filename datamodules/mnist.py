"""MNIST digits (LeCun, Cortes and Burges), strung into sequences."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.core.preprocessing import Preprocessing

from .drawn import DrawnDataModule
from .sources import read_idx, require
from .splits import Split
from .transforms import binarize, repeat_one_frame, to_unit


def read_mnist(root: str | None, test: bool, download: bool) -> tuple[np.ndarray, np.ndarray]:
    """Read MNIST's images, (n, 1, 28, 28), and labels. With no root, they come from the subset in this package."""
    split = "t10k" if test else "train"
    if root is None:
        with np.load(Path(__file__).with_name("mnist_subset.npz")) as subset:
            return subset[f"{split}_images"][:, None], subset[f"{split}_labels"]
    files = [f"MNIST/raw/{split}-images-idx3-ubyte", f"MNIST/raw/{split}-labels-idx1-ubyte"]
    how = "get it with torchvision.datasets.MNIST(root, download=True)"
    images, labels = require("MNIST", root, files, _fetch if download else None, how)
    return read_idx(images, 3)[:, None], read_idx(labels, 1)


def digits_of(test: bool) -> str:
    """Return the name of a split's digits as a source of items."""
    return f"MNIST {'test' if test else 'training'} digits"


def _fetch(root: str) -> None:
    from torchvision.datasets import MNIST

    MNIST(root, download=True)


class MNISTDataModule(DrawnDataModule):
    """Sequences of MNIST digits. Unseen ones come from the test split."""

    def __init__(
        self,
        root: str | None = "data",
        *,
        sequences: int = 1,
        length: int = 64,
        order: str = "random",
        binary: bool = False,
        repeated: float = 0.0,
        pattern: str | None = None,
        download: bool = True,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds MNIST/raw, or null for the small subset in this package.
            sequences: How many sequences.
            length: Frames in each.
            order: random, or ascending for 0, 1, 2, ... in new handwriting each time round.
            binary: Threshold at 0.5, to ±1.
            repeated: The share of frames, rounded up, that one test digit replaces.
            pattern: Letters such as ABCBA, one a frame; equal letters are equal frames. It replaces length.
            download: Fetch the data set if it is missing.
        """
        super().__init__(**options)
        self.root, self.binary, self.pattern, self.download = root, binary, pattern, download
        self.sequences = check_count("data.sequences", sequences)
        self.length = check_count("data.length", length if pattern is None else len(pattern), 2)
        self.order = check_choice("data.order", order, ("random", "ascending"))
        self.repeated = check_number("data.repeated", repeated, zero=True, maximum=1)

    @property
    def preprocessing(self) -> Preprocessing:
        return super().preprocessing | {"binary": self.binary}

    def draw(self, split: Split, count: int, random: torch.Generator) -> Tensor:
        images, labels = read_mnist(self.root, split == "unseen", self.download)
        symbols = list(dict.fromkeys(self.pattern or ""))
        shape, source = (count, len(symbols) or self.length), digits_of(split == "unseen")
        if self.order == "random":
            frames = self._draw_images(split, shape, images, random, source)
        else:
            frames = to_unit(images[self._ascending(split, shape, labels, random, source)])
        if self.pattern:
            frames = frames[:, [symbols.index(symbol) for symbol in self.pattern]]
        if self.repeated:
            test_images = read_mnist(self.root, True, self.download)[0]
            intruders = self._draw_images(split, (count, 1), test_images, random, digits_of(True))
            frames = repeat_one_frame(frames, intruders[:, 0], self.repeated, random)
        return binarize(frames) if self.binary else frames

    def _ascending(
        self, split: Split, shape: tuple[int, int], labels: np.ndarray, random: torch.Generator, source: str
    ) -> np.ndarray:
        if (needed := shape[0] * shape[1]) > len(labels):
            raise InputError(f"MNIST has {len(labels):,} digits but {needed:,} are needed; lower data.length.")
        chosen = np.empty(shape, dtype=int)
        for digit in range(min(shape[1], 10)):
            pool, places, what = np.flatnonzero(labels == digit), chosen[:, digit::10], f"The pool of {digit}s"
            picks = self._splits.draw(split, places.size, pool, random, source, what=what, fix="data.length")
            places[:] = picks.reshape(places.shape)
        return chosen
