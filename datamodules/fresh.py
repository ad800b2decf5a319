"""The base of the tasks that draw every batch anew, with controls that drive each step."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.base.errors import check_count
from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator

from .base import SequenceDataModule
from .batches import Loaded
from .splits import Split, split_of

_TESTED = 1000
_COPIES = 4  # that drawing a set, and keeping it apart from the others, hold at once


class FreshBatches:
    """A loader that draws each batch when it is asked for, from its number in the epoch."""

    def __init__(self, count: int, draw: Callable[[int], tuple[Tensor, Tensor]], gaps: bool = True) -> None:
        self.count, self.draw, self.gaps = count, draw, gaps

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for number in range(self.count):
            sequences, controls = self.draw(number)
            yield {"sequences": sequences, "controls": controls, "gaps": self.gaps}


class FreshDataModule(SequenceDataModule):
    """A data module that draws new sequences for every batch. The very first batch counts as the stored set."""

    has_controls = True
    scored_together = 500

    def __init__(self, batches: int, batch_size: int, **options: Any) -> None:
        super().__init__(batch_size=check_count("batch_size", batch_size), **options)
        self.batches, self._size = check_count("data.batches", batches), batch_size

    @abstractmethod
    def draw(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw this many sequences, with NaN in any gaps, and their controls."""

    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        return self._set(split_of(unseen))[0]

    def load_controls(self, unseen: bool) -> Loaded:
        return self._set(split_of(unseen))[1]

    def load_validation(self, random: torch.Generator) -> Loaded | None:
        return self._set("heldout")[0] if self._splits.wanted["heldout"] else None

    def load_validation_controls(self) -> Loaded:
        return self._set("heldout")[1]

    def train_dataloader(self) -> FreshBatches:  # type: ignore[override]
        def draw(number: int) -> tuple[Tensor, Tensor]:
            return self.draw(*self._batch(self.trainer.current_epoch if self.trainer else 0, number))

        return FreshBatches(self.batches, draw, self.gaps)

    def _batch(self, epoch: int, number: int) -> tuple[int, torch.Generator]:
        """Return the arguments of `draw` for a batch."""
        return self._size, generator(self.seed, "batch", epoch, number)

    def _set(self, split: Split) -> tuple[Tensor, Tensor]:
        if split == "stored":
            return self._draw_if_it_fits(*self._batch(0, 0), "batch_size")
        key = "test_sequences" if split == "unseen" else "validation_sequences"
        return self._draw_if_it_fits(self._splits.wanted[split] or _TESTED, generator(self.seed, split), key)

    def _draw_if_it_fits(self, count: int, random: torch.Generator, key: str) -> tuple[Tensor, Tensor]:
        each = sum(part.nbytes for part in self.draw(1, generator("size")))
        check_memory(f"{count:,} sequences", _COPIES * count * each, f"lower data.{key}, or their length")
        return self.draw(count, random)
