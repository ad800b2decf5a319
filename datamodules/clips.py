"""The base of the data sets for predicting video, whose clips are made only when a batch needs them."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial
from itertools import islice
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.history import History, with_lesson
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.core.ranks import ONE_PROCESS, Ranks

#: A function that makes one clip of (time, channels, height, width), in [0, 1].
ClipMaker = Callable[[], Tensor]
# How many learned clips a validation scores, and how many stand for all before learning, or else how many numbers.
_SAMPLE, _SURVEYED, _SURVEYED_NUMBERS = 8, 200, 2**24
_BATCHES_AHEAD = 2


class ClipBatches:
    """A loader that makes this rank's share of each batch of clips, a few batches ahead, on some threads.

    Args:
        clips: Gives the makers of an epoch's clips, when that epoch starts.
        size: The clips of a batch, on all ranks.
        workers: The number of threads.
        ranks: Those that share out each batch.
        held_out: Whether a validation scores it as `heldout/*`.
        survey: Gives a sample that stands for all its clips before learning.
    """

    def __init__(
        self, clips: Callable[[], Sequence[ClipMaker]], size: int, workers: int, ranks: Ranks = ONE_PROCESS, *,
        held_out: bool = False, survey: Callable[[], Tensor] | None = None,
    ) -> None:  # fmt: skip
        self._clips, self._size, self._workers, self._ranks = clips, size, workers, ranks
        self.held_out, self.survey, self._count = held_out, survey, len(clips())

    def __len__(self) -> int:
        return -(-self._count // self._size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        clips, ahead = self._clips(), max(_BATCHES_AHEAD, self._workers * self._ranks.world // self._size)
        with ThreadPoolExecutor(self._workers, "tpc-loader") as pool:

            def order(start: int) -> tuple[list[Future[Tensor]], int]:
                batch = clips[start : start + self._size]
                return [pool.submit(make) for make in batch[self._ranks.to_load(len(batch))]], len(batch)

            orders = map(order, range(0, self._count, self._size))
            waiting = deque(islice(orders, ahead))
            while waiting:
                made, total = waiting.popleft()
                waiting.extend(islice(orders, 1))
                yield {"sequences": torch.stack([one.result() for one in made]), "share_of": total}


class ClipsDataModule(pl.LightningDataModule, ABC):
    """The base of the data sets of short clips, of which each epoch draws new ones.

    A clip depends only on the seed, the epoch and its number, and so not on the ranks or the workers.
    """

    def __init__(
        self,
        *,
        length: int = 20,
        clips: int = 2000,
        batch_size: int = 4,
        validation_clips: int = 128,
        test_clips: int = 10_000,
        workers: int = 2,
        seed: int | None = None,
    ) -> None:
        """Describe the clips. None is made before it is needed.

        Args:
            length: The frames of a clip, with the cue.
            clips: How many an epoch draws.
            batch_size: Clips that share an update, over all devices.
            validation_clips: The most clips that a validation scores.
            test_clips: The most clips that a test scores.
            workers: The threads that make clips, on each device.
            seed: Picks the clips that are learned. By default it is the seed of `seed_everything`.
        """
        super().__init__()
        self.length, self.clips = check_count("data.length", length, 2), check_count("data.clips", clips)
        self.batch_size, self.workers = check_count("batch_size", batch_size), check_count("data.workers", workers)
        self.validation_clips = check_count("data.validation_clips", validation_clips, 0)
        self.test_clips = check_count("data.test_clips", test_clips)
        self.seed = torch.initial_seed() if seed is None else check_count("seed", seed, 0)

    @property
    @abstractmethod
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one frame, as (channels, height, width)."""

    @abstractmethod
    def draw(self, random: torch.Generator) -> Tensor:
        """Draw one clip to learn. It is called on several threads at once."""

    @abstractmethod
    def held_out(self, tested: bool, most: int) -> Sequence[ClipMaker]:
        """Return the makers of at most this many clips for the test, or for validation. They are always the same."""

    @property
    def heldout(self) -> Sequence[ClipMaker] | None:
        return self.held_out(False, self.validation_clips) or None

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(frames=self.length, length=self.length)

    def history_after_fit(self, history: History) -> History:
        """Give a memory's history the mean of a sample of the learned frames, as they cannot all be listed."""
        return with_lesson(history, self._survey)

    def train_dataloader(self) -> ClipBatches:
        return self._loader(
            lambda: self._drawn(self.trainer.current_epoch if self.trainer else 0, self.clips),
            survey=lambda: self._survey,
        )

    def val_dataloader(self) -> list[ClipBatches]:
        """Return the loaders of the first few learned clips, and of any validation clips."""
        heldout = self.heldout
        return [self.predict_dataloader(), *([self._loader(lambda: heldout, held_out=True)] if heldout else [])]

    def test_dataloader(self) -> ClipBatches:
        if not (clips := self.held_out(True, self.test_clips)):
            raise InputError(
                "Nothing is held out for a test; give data.test or data.test_path, or --test_after_fit false."
            )
        return self._loader(lambda: clips)

    def predict_dataloader(self) -> ClipBatches:
        return self._loader(partial(self._drawn, 0, min(_SAMPLE, self.clips)))

    def _drawn(self, epoch: int, count: int) -> list[ClipMaker]:
        def clip(number: int) -> Tensor:
            return self.draw(generator(self.seed, "clip", epoch, number))

        return [partial(clip, number) for number in range(count)]

    def _loader(self, clips: Callable[[], Sequence[ClipMaker]], **options: Any) -> ClipBatches:
        ranks = Ranks(self.trainer.global_rank, self.trainer.world_size) if self.trainer else ONE_PROCESS
        return ClipBatches(clips, self.batch_size, self.workers, ranks, **options)

    @cached_property
    def _survey(self) -> Tensor:
        count = min(_SURVEYED, self.clips, max(_SURVEYED_NUMBERS // (self.length * math.prod(self.frame_shape)), 1))
        [batch] = ClipBatches(partial(self._drawn, 0, count), count, self.workers)
        clips: Tensor = batch["sequences"]
        return clips
