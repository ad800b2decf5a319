"""The base of every data module: a data set supplies `load`, and gets batches, seeds and devices."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.linalg import blocks
from tpc_lightning.memory.protocol import Preprocessing

Loaded = Tensor | list[Tensor]
_KEPT_ON_DEVICE_BYTES = 2**30


class Batches:
    """Slices of sequences that are already in memory. A DataLoader would cost more than a whole epoch.

    A batch is (batch, time, *frame) or, for unequal lengths, a tuple that holds a list of sequences.
    With `controls` or `gaps`, it is a dict of "sequences", "controls" and "gaps".
    """

    def __init__(
        self,
        sequences: Loaded,
        size: int | None,
        shuffler: Callable[[], torch.Generator] | None = None,
        controls: Loaded | None = None,
        gaps: bool = False,
    ) -> None:
        self.controls, self.gaps = controls, gaps
        self.sequences, self.size, self.shuffler = sequences, size or len(sequences), shuffler

    def __len__(self) -> int:
        return math.ceil(len(self.sequences) / self.size)

    def __iter__(self) -> Iterator[Any]:
        count = len(self.sequences)
        shuffled = self.shuffler is not None and len(self) > 1
        order = torch.randperm(count, generator=self.shuffler()) if self.shuffler and shuffled else torch.arange(count)
        for start in range(0, count, self.size):
            part = order[start : start + self.size]
            yield self.batch(part if shuffled else slice(start, start + self.size))

    def batch(self, part: slice | Tensor) -> Any:
        sequences = _taken(self.sequences, part)
        if self.controls is None and not self.gaps:
            return sequences if isinstance(sequences, Tensor) else (sequences,)
        controls = None if self.controls is None else _taken(self.controls, part)
        return {"sequences": sequences, "controls": controls, "gaps": self.gaps}


def _taken(sequences: Loaded, part: slice | Tensor) -> Loaded:
    if isinstance(sequences, Tensor) or isinstance(part, slice):
        return sequences[part]
    return [sequences[at] for at in part.tolist()]


def fingerprint_of(sequences: Loaded) -> str:
    digest = hashlib.sha256()
    for sequence in sequences:
        digest.update(repr(tuple(sequence.shape)).encode())
        for part in blocks(len(sequence), sequence.shape[1:].numel()):
            digest.update(sequence[part].detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


class SequenceDataModule(pl.LightningDataModule, ABC):
    """The base of all data modules. Subclass it, and write `load`, to add a data set.

    Training, validation and `predict` use the stored sequences, since this is a memory. `test` uses unseen ones.

    Attributes:
        gaps: Whether NaN in the sequences means unobserved.
    """

    gaps = False

    def __init__(self, *, batch_size: int | None = None, shuffle: bool = False, seed: int | None = None) -> None:
        """
        Args:
            batch_size: Sequences that share an update, over all devices. By default all of them.
            shuffle: Deal the batches anew in each epoch.
            seed: Picks the sequences. By default it is the seed of `seed_everything`.
        """
        super().__init__()
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.shuffle = shuffle
        self.seed = torch.initial_seed() if seed is None else check_count("seed", seed, 0)

    @abstractmethod
    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        """Float sequences: (sequences, time, *frame), or a list if their lengths differ.

        Args:
            unseen: Whether these are the sequences for `test`, and not those to memorize.
            random: The generator for any random choice.
        """

    def load_controls(self, unseen: bool) -> Loaded | None:
        """The control inputs, if there are any: laid out like the sequences, with a row for each frame."""
        return None

    @cached_property
    def stored_controls(self) -> Loaded | None:
        return self.load_controls(False)

    @cached_property
    def stored(self) -> Loaded:
        """The sequences to memorize: (sequences, time, *frame), or a list if their lengths differ."""
        return self.load(False, generator(self.seed, "stored"))

    @cached_property
    def unseen(self) -> Loaded:
        """Other sequences of the same kind, which `test` recalls."""
        return self.load(True, generator(self.seed, "unseen"))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the stored sequences' shapes and values."""
        return fingerprint_of([*self.stored, *(() if self.stored_controls is None else self.stored_controls)])

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one frame, as a memory's constructor takes it."""
        return tuple(self.stored[0].shape[1:])

    @property
    def preprocessing(self) -> Preprocessing:
        """Plain values for the checkpoint, with which `recall` treats a cue as the data was treated."""
        return {"frames": max(map(len, self.stored))}

    @property
    def statistics(self) -> tuple[Tensor, Tensor] | None:
        """The mean and deviation of a frame's values, if they are to be standardized for learning."""
        return None

    @property
    def needs_float64(self) -> bool:
        """Whether float32 would spoil the values."""
        return False

    @property
    def choices(self) -> list[str]:
        """What it has decided about the data by itself, for a new run to say."""
        return []

    @property
    def control_statistics(self) -> tuple[Tensor, Tensor] | None:
        """The same for the controls."""
        return None

    def train_dataloader(self) -> Batches:
        def shuffler() -> torch.Generator:
            return generator(self.seed, "shuffle", self.trainer.current_epoch if self.trainer else 0)

        return self._stored_batches(self._on_device(self.stored), shuffler if self.shuffle else None)

    def val_dataloader(self) -> Batches:
        return self._stored_batches(self._on_device(self.stored))

    def test_dataloader(self) -> Batches:
        return Batches(self.unseen, self.batch_size, None, self.load_controls(True), self.gaps)

    def predict_dataloader(self) -> Batches:
        return self._stored_batches(self.stored)

    def _stored_batches(self, sequences: Loaded, shuffler: Callable[[], torch.Generator] | None = None) -> Batches:
        return Batches(sequences, self.batch_size, shuffler, self.stored_controls, self.gaps)

    def _on_device(self, sequences: Loaded) -> Loaded:
        if self.trainer is None or sum(one.nbytes for one in sequences) > _KEPT_ON_DEVICE_BYTES:
            return sequences
        device = self.trainer.strategy.root_device
        return sequences.to(device) if isinstance(sequences, Tensor) else [one.to(device) for one in sequences]
