"""MovingMNIST as it is published (Srivastava, Mansimov and Salakhutdinov, 2015): the official file is only the test."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.history import History, Item

from .clips import ClipMaker, ClipsDataModule
from .items import Items, listed
from .mnist import read_mnist
from .moving_mnist import FILE, SOURCE, read_clips
from .transforms import to_unit

_SIDE, _DIGITS, _PIXELS_A_FRAME = 64, 2, 3.6
# The last of every this many of MNIST's training digits are for validation: 5,000 of the 60,000.
_ONE_VALIDATED_IN = 12


class MovingDigitsDataModule(ClipsDataModule):
    """Clips of two bouncing digits, drawn anew from MNIST's training set. The test is the official MovingMNIST file.

    Validation clips have digits that are never learned. Without the official file, test clips are drawn from MNIST's
    test digits, and a note says so.
    """

    def __init__(self, root: str | None = "data", *, download: bool = True, **options: Any) -> None:
        """Say where the files are.

        Args:
            root: The folder that holds MNIST/raw and MovingMNIST/mnist_test_seq.npy. null takes the package's digits.
            download: Fetch MNIST if it is missing. The official file, of 800 MB, is never fetched.
        """
        super().__init__(**options)
        self.root, self.download, self._shown = root, download, Items()

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return 1, _SIDE, _SIDE

    @property
    def fingerprint(self) -> str:
        return repr((self.seed, self.length, len(self._digits), int(self._digits[:1000].sum())))

    def draw(self, random: torch.Generator) -> Tensor:
        return bouncing(self._digits[: -self._validated], self.length, random)

    def held_out(self, tested: bool, most: int) -> Sequence[ClipMaker]:
        if tested and self.root and (path := Path(self.root, FILE).expanduser()).is_file():
            clips = read_clips(path, self.length)
            unseen = [at for at in range(clips.shape[1]) if Item(SOURCE, at, at + 1) not in self._shown]
            if not unseen or clips.shape[2:] != (_SIDE, _SIDE):
                raise InputError(f"{path} has no clips of 64 x 64 that this memory has not learned; use another root.")
            return [partial(_official, clips[: self.length], at) for at in unseen[:most]]
        if tested:
            warn(
                f"There is no {Path(self.root or 'data', FILE)}, so the test draws clips of MNIST's test digits; to "
                "compare with published scores, get it with torchvision.datasets.MovingMNIST(root, download=True)."
            )
        digits = read_mnist(self.root, True, self.download)[0] if tested else self._digits[-self._validated :]

        def clip(number: int) -> Tensor:
            return bouncing(digits, self.length, generator("held-out clip", tested, number))

        return [partial(clip, number) for number in range(min(most, len(digits)))]

    def keep_apart_from(self, history: History, learns: bool) -> History:
        """Leave out of the test any of the official clips that a memory has been shown, as by `moving_mnist`."""
        self._shown = Items([*listed(history.get("learned", {})), *listed(history.get("validated", {}))])
        return history

    @cached_property
    def _digits(self) -> np.ndarray:
        return read_mnist(self.root, False, self.download)[0]

    @property
    def _validated(self) -> int:
        return max(len(self._digits) // _ONE_VALIDATED_IN, 1)


def bouncing(digits: np.ndarray, length: int, random: torch.Generator) -> Tensor:
    """Draw a clip of two of these digits, each from a uniform place and heading. The brighter pixel counts."""
    clip, size = np.zeros((length, 1, _SIDE, _SIDE), np.uint8), digits.shape[-1]
    for number in torch.randint(len(digits), (_DIGITS,), generator=random).tolist():
        turn, *start = torch.rand(3, generator=random, dtype=torch.float64).tolist()
        digit, place, room = np.array(digits[number]), np.array(start), _SIDE - size
        speed = _PIXELS_A_FRAME / room * np.array([math.sin(math.tau * turn), math.cos(math.tau * turn)])
        for frame in clip:
            place = place + speed
            speed, place = np.where((place <= 0) | (place >= 1), -speed, speed), place.clip(0, 1)
            top, left = (room * place).astype(int)
            covered = frame[:, top : top + size, left : left + size]
            np.maximum(covered, digit, out=covered)
    return to_unit(clip)


def _official(clips: np.ndarray, number: int) -> Tensor:
    return to_unit(clips[:, number, None])
