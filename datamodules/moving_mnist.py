"""MovingMNIST (Srivastava, Mansimov and Salakhutdinov, 2015): clips of two digits that drift and bounce."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.seeds import generator

from .drawn import DrawnDataModule
from .sources import damaged, require
from .splits import Split
from .transforms import resize, to_unit

FILE, SOURCE = "MovingMNIST/mnist_test_seq.npy", "MovingMNIST clips"


def read_clips(path: Path, length: int) -> np.ndarray:
    """Return a memory map of the official file, (time, clips, 64, 64), whose clips must have `length` frames."""
    try:
        clips: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise damaged(path, "is cut off or damaged") from error
    if clips.ndim != 4 or clips.dtype != np.uint8:
        raise InputError(f"{path} holds {clips.dtype} {clips.shape}, and not uint8 (time, clips, 64, 64); replace it.")
    if length > len(clips):
        raise InputError(f"MovingMNIST clips have {len(clips)} frames but length is {length}; lower data.length.")
    return clips


def _fetch(root: str) -> None:
    from torchvision.datasets import MovingMNIST

    MovingMNIST(root, download=True)


class MovingMNISTDataModule(DrawnDataModule):
    """The first frames of random MovingMNIST clips. Unseen ones are other clips of the same file."""

    def __init__(
        self,
        root: str = "data",
        *,
        sequences: int = 40,
        length: int = 10,
        resolution: int | None = 32,
        download: bool = True,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds MovingMNIST/mnist_test_seq.npy.
            sequences: How many clips.
            length: Frames from the start of each, up to 20.
            resolution: The side of a frame, or null for the file's 64.
            download: Fetch the data set if it is missing.
        """
        super().__init__(**options)
        self.root, self.download = root, download
        self.sequences, self.length = (
            check_count("data.sequences", sequences),
            check_count("data.length", length, 2),
        )
        self.resolution = None if resolution is None else check_count("data.resolution", resolution)

    def draw(self, split: Split, count: int, random: torch.Generator) -> Tensor:
        how = "get it with torchvision.datasets.MovingMNIST(root, download=True)"
        [path] = require("MovingMNIST", self.root, [FILE], _fetch if self.download else None, how)
        clips, order = read_clips(path, self.length), generator(self.seed, "clips")  # one order serves all three sets
        places, what = range(clips.shape[1]), f"The pool of {SOURCE}"
        chosen = self._splits.draw(split, count, places, order, SOURCE, what=what, at_least=self._fewest(split))
        return resize(to_unit(clips[: self.length, chosen].swapaxes(0, 1)[:, :, None]), self.resolution)
