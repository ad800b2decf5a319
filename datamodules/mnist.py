"""MNIST digits (LeCun, Cortes and Burges), strung into sequences."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.memory.protocol import Preprocessing

from .base import SequenceDataModule
from .sources import read_idx, require
from .transforms import binarize, draw, draw_images, repeat_one_frame, to_unit


def read_mnist(root: str | None, test: bool, download: bool) -> tuple[np.ndarray, np.ndarray]:
    """Images, (n, 1, 28, 28), and labels. With no root, they come from the subset in this package."""
    split = "t10k" if test else "train"
    if root is None:
        with np.load(Path(__file__).with_name("mnist_subset.npz")) as subset:
            return subset[f"{split}_images"][:, None], subset[f"{split}_labels"]
    files = [f"MNIST/raw/{split}-images-idx3-ubyte", f"MNIST/raw/{split}-labels-idx1-ubyte"]
    how = "get it with torchvision.datasets.MNIST(root, download=True)"
    images, labels = require("MNIST", root, files, _fetch if download else None, how)
    return read_idx(images, 3)[:, None], read_idx(labels, 1)


def _fetch(root: str) -> None:
    from torchvision.datasets import MNIST

    MNIST(root, download=True)


class MNISTDataModule(SequenceDataModule):
    """Sequences of digits. Unseen ones come from the test split."""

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

    def load(self, unseen: bool, random: torch.Generator) -> Tensor:
        images, labels = read_mnist(self.root, unseen, self.download)
        symbols = list(dict.fromkeys(self.pattern or ""))
        length, what = len(symbols) or self.length, "The pool of MNIST digits"
        if self.order == "random":
            frames = draw_images(images, self.sequences, length, random, what)
        else:
            frames = to_unit(images[_ascending(labels, self.sequences, length, random)])
        if self.pattern:
            frames = frames[:, [symbols.index(symbol) for symbol in self.pattern]]
        if self.repeated:
            intruders = draw_images(read_mnist(self.root, True, self.download)[0], self.sequences, 1, random, what)
            frames = repeat_one_frame(frames, intruders[:, 0], self.repeated, random)
        return binarize(frames) if self.binary else frames


def _ascending(labels: np.ndarray, sequences: int, length: int, random: torch.Generator) -> np.ndarray:
    if sequences * length > len(labels):
        raise InputError(f"MNIST has {len(labels):,} digits but {sequences * length:,} are needed; lower data.length.")
    chosen = np.empty((sequences, length), dtype=int)
    for digit in range(min(length, 10)):
        pool, places = np.flatnonzero(labels == digit), chosen[:, digit::10]
        picks = draw(places.size, len(pool), random, f"The pool of {digit}s", "lower data.sequences or data.length")
        places[:] = pool[picks.numpy()].reshape(places.shape)
    return chosen
