"""The base of every data module: a data set supplies `load`, and gets batches, seeds, devices and sets kept apart."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.history import History, Item
from tpc_lightning.core.preprocessing import Preprocessing
from tpc_lightning.results import checkpoints
from tpc_lightning.results.migrations import with_learned_data_listed

from .batches import Batches, Loaded
from .items import fingerprint_of
from .splits import Split, Splits

_KEPT_ON_DEVICE_BYTES = 2**30


class SequenceDataModule(pl.LightningDataModule, ABC):
    """The base of all data modules. Subclass it, and write `load`, to add a data set.

    Training, `predict` and the metrics `val/*` use the stored sequences, since this is a memory. `heldout/*` uses a
    validation set, if there is one, and `test` uses unseen sequences. The three share nothing.

    Attributes:
        gaps: Whether NaN in the sequences means unobserved.
        has_controls: Whether it has controls whatever its settings, so that a config must count them for the memory.
        scored_together: The size of the batches that are only scored, if it is not `batch_size`.
    """

    gaps = has_controls = False
    scored_together: int | None = None

    def __init__(
        self,
        *,
        batch_size: int | None = None,
        shuffle: bool = False,
        seed: int | None = None,
        validation_sequences: int | None = None,
        test_sequences: int | None = None,
    ) -> None:
        """
        Args:
            batch_size: Sequences that share an update, over all devices. By default all of them.
            shuffle: Deal the batches anew in each epoch.
            seed: Picks the sequences. By default it is the seed of `seed_everything`.
            validation_sequences: How many sequences are held out, and scored as heldout/* during a fit.
            test_sequences: How many others are held out for `test`.
        """
        super().__init__()
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.shuffle = shuffle
        self.seed = torch.initial_seed() if seed is None else check_count("seed", seed, 0)
        self.validation_sequences, self.test_sequences = (
            None if count is None else check_count(f"data.{name}_sequences", count, least)
            for name, count, least in (("validation", validation_sequences, 0), ("test", test_sequences, 1))
        )
        self._splits = Splits(self, {"heldout": validation_sequences, "unseen": test_sequences})

    @abstractmethod
    def load(self, unseen: bool, random: torch.Generator) -> Loaded:
        """Return float sequences: (sequences, time, *frame), or a list if their lengths differ.

        Args:
            unseen: Whether these are the sequences for `test`, and not those to memorize.
            random: The generator for any random choice.
        """

    def load_validation(self, random: torch.Generator) -> Loaded | None:
        """Return the validation set, laid out as by `load`, or None.

        `validation_sequences` takes only its first ones.
        """
        return None

    def load_controls(self, unseen: bool) -> Loaded | None:
        """Return the control inputs, if there are any: laid out like the sequences, with a row for each frame."""
        return None

    def load_validation_controls(self) -> Loaded | None:
        """Return the control inputs of the validation set."""
        return None

    def _origins(self, split: Split) -> list[Item]:
        """Return the part of a file that each of a set's sequences was read from, if these are known."""
        return []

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
        sequences = self.load(True, generator(self.seed, "unseen"))
        return self._splits.without_overlap("unseen", sequences, self.load_controls(True))

    @cached_property
    def heldout(self) -> Loaded | None:
        """The validation set, which is neither stored nor tested; or None if there is none."""
        if (wanted := self._splits.wanted["heldout"]) == 0:
            return None
        loads_for_validation = getattr(_writer_of("load_validation", self), "load", type(self).load) is type(self).load
        if wanted and not loads_for_validation:  # an inherited hook would skip what the subclass's `load` does
            raise InputError(
                f"{type(self).__name__} has a load of its own, but no validation set; write "
                "load_validation(self, random) for it, or leave data.validation_sequences out."
            )
        if (sequences := self.load_validation(generator(self.seed, "heldout"))) is None:
            return None
        return self._splits.without_overlap("heldout", sequences, self.load_validation_controls())

    def keep_apart_from(self, history: History, learns: bool) -> History:
        """Keep the held-out sets free, from now on, of anything that a memory with this history has been shown.

        Args:
            history: That of the memory.
            learns: Whether the memory is about to learn the stored sequences too.

        Returns:
            The history. If it only named a run's config, it now lists that run's items.
        """
        kinds = {kind.__name__: kind for kind in [*_built_in(SequenceDataModule), type(self)]}
        history = with_learned_data_listed(history, self, kinds, checkpoints.read)
        for split in self._splits.follow(history, learns):
            vars(self).pop(split, None)
        return history

    def check_held_out(self, tests: bool, validates: bool) -> None:
        """Load the held-out sets that a run will score, so that a missing or spoiled one is refused before any work."""
        for name, is_scored in {"heldout": validates, "unseen": tests}.items():
            if is_scored:
                getattr(self, name)

    def scored_sets(self, tests: bool, validates: bool) -> dict[str, Loaded]:
        """Return the held-out sequences that a run will score, by their sets' names, so their values can be checked."""
        sets = {
            "validation set": self.heldout if validates else None,
            "test set": self.unseen if tests else None,
        }
        return {name: sequences for name, sequences in sets.items() if sequences is not None}

    def history_after_fit(self, history: History) -> History:
        """Return a memory's history, with the stored sequences as learned and the validation set as validated."""
        return self._splits.added_to(self._splits.added_to(history, "stored"), "heldout")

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
        """Notes on what the module has decided about the data by itself, for a new run to show."""
        return []

    @property
    def control_statistics(self) -> tuple[Tensor, Tensor] | None:
        """The mean and deviation of the controls, if they are to be standardized for learning."""
        return None

    def __str__(self) -> str:
        """Return the class's name. Lightning's own method would read all the data, and cannot describe our batches."""
        return type(self).__name__

    def train_dataloader(self) -> Batches:
        def shuffler() -> torch.Generator:
            return generator(self.seed, "shuffle", self.trainer.current_epoch if self.trainer else 0)

        return self._stored_batches(self._on_device(self.stored), self.batch_size, shuffler if self.shuffle else None)

    def val_dataloader(self) -> Batches | list[Batches]:
        stored = self._stored_batches(self._on_device(self.stored), self._scored_size)
        if self.heldout is None:
            return stored
        heldout, controls = self._on_device(self.heldout), self._splits.controls.get("heldout")
        return [stored, Batches(heldout, self._scored_size, None, controls, self.gaps, held_out=True)]

    def test_dataloader(self) -> Batches:
        sequences, kept = self.unseen, self._splits.controls
        controls = kept["unseen"] if "unseen" in kept else self.load_controls(True)
        return Batches(sequences, self._scored_size, None, controls, self.gaps)

    def predict_dataloader(self) -> Batches:
        return self._stored_batches(self.stored, self._scored_size)

    @property
    def _scored_size(self) -> int | None:
        return self.scored_together or self.batch_size

    def _stored_batches(
        self, sequences: Loaded, size: int | None, shuffler: Callable[[], torch.Generator] | None = None
    ) -> Batches:
        return Batches(sequences, size, shuffler, self.stored_controls, self.gaps)

    def _on_device(self, sequences: Loaded) -> Loaded:
        if self.trainer is None or sum(one.nbytes for one in sequences) > _KEPT_ON_DEVICE_BYTES:
            return sequences
        device = self.trainer.strategy.root_device
        return sequences.to(device) if isinstance(sequences, Tensor) else [one.to(device) for one in sequences]


def _writer_of(method: str, data: SequenceDataModule) -> type:
    """Return the class that defines a data module's method."""
    return next(kind for kind in type(data).__mro__ if method in vars(kind))


def _built_in(base: Any) -> list[type]:
    ours: list[type] = [kind for kind in base.__subclasses__() if kind.__module__.startswith(f"{__package__}.")]
    return [*ours, *(below for kind in ours for below in _built_in(kind))]
