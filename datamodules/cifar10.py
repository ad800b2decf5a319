"""CIFAR10 images (Krizhevsky, 2009), strung into sequences."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count

from .drawn import DrawnDataModule
from .sources import damaged, require
from .splits import Split

_ARRAY_PARTS = {
    ("numpy", "ndarray"),
    ("numpy", "dtype"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
    ("_codecs", "encode"),
}


class _ArrayUnpickler(pickle.Unpickler):
    """An unpickler for CIFAR10's files that builds NumPy arrays, and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")
        if (module, name) not in _ARRAY_PARTS:
            raise InputError(f"{module}.{name}")
        return super().find_class(module, name)


def _read_batch(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as file:
            batch = _ArrayUnpickler(file, encoding="latin1").load()
        return np.asarray(batch["data" if "data" in batch else b"data"], np.uint8).reshape(-1, 3, 32, 32)
    except InputError as error:
        raise InputError(f"{path} asks to run {error}, which no CIFAR10 file does; delete it and run again.") from None
    except Exception as error:  # damaged bytes can make the unpickler raise anything
        raise damaged(path, "is cut off or damaged") from error


def _fetch(root: str) -> None:
    from torchvision.datasets import CIFAR10

    CIFAR10(root, download=True)


class CIFAR10DataModule(DrawnDataModule):
    """Sequences of random CIFAR10 images. Unseen ones come from the test split."""

    def __init__(
        self,
        root: str = "data",
        *,
        sequences: int = 1,
        length: int = 32,
        download: bool = True,
        **options: Any,
    ) -> None:
        """
        Args:
            root: The folder that holds cifar-10-batches-py.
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
        unseen = split == "unseen"
        names = ["test_batch"] if unseen else [f"data_batch_{number}" for number in range(1, 6)]
        how = "get it with torchvision.datasets.CIFAR10(root, download=True)"
        files = [f"cifar-10-batches-py/{name}" for name in names]
        images = np.concatenate(
            [_read_batch(path) for path in require("CIFAR10", self.root, files, _fetch if self.download else None, how)]
        )
        source = f"CIFAR10 {'test' if unseen else 'training'} images"
        return self._draw_images(split, (count, self.length), images, random, source)
