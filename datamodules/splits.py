"""Keeping a data module's three sets apart from each other, and from what a memory has been shown before."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice, zip_longest
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, warn
from tpc_lightning.core.history import History, Item, with_passages
from tpc_lightning.core.passages import has_passage, joined, passages_of

from .batches import Loaded, subset
from .items import Items, by_values, listed, of_other_lengths, openings

Split = Literal["stored", "heldout", "unseen"]
#: Those of a data module that hold its sets.
SIZE_KEYS = {"stored": "data.sequences", "heldout": "data.validation_sequences", "unseen": "data.test_sequences"}
_RECORDED_AS: dict[Split, Literal["learned", "validated"]] = {"stored": "learned", "heldout": "validated"}
_APART_FROM: dict[Split, list[Split]] = {"stored": [], "heldout": ["stored"], "unseen": ["stored", "heldout"]}
_NAMES = {"heldout": "validation", "unseen": "test"}
_SHOWN = {"heldout": "learned", "unseen": "learned or validated on"}


def split_of(unseen: bool) -> Split:
    return "unseen" if unseen else "stored"


class Splits:
    """The items of a data module's sets. The stored set never gives way, so a seed always picks the same one.

    Attributes:
        wanted: The size of each held-out set, or None for the data module's own choice.
        controls: Those of the sequences that a held-out set has kept.
    """

    def __init__(self, data: Any, wanted: dict[Split, int | None]) -> None:
        self._data, self.wanted = data, wanted
        self.controls: dict[Split, Loaded | None] = {}
        self._items: dict[Split, Items] = defaultdict(Items)
        self._passages: dict[Split, tuple[Loaded | None, Tensor]] = {}
        self._history, self._learns, self._has_listed_stored = History(), True, False

    def follow(self, history: History, learns: bool) -> list[Split]:
        """Take a memory's history into account. Returns the sets that overlap it, and must be drawn again."""
        self._history, self._learns = history, learns
        stale = []
        for split in list(self.controls):
            taken = self.taken(split, among=[other for other in _APART_FROM[split] if other not in stale])
            known, sequences = self.taken_passages(split), getattr(self._data, split)
            if any(item in taken for item in self._items[split]) or any(
                has_passage(known, one, as_a_whole=self.controls[split] is None) for one in sequences
            ):
                stale.append(split)
                del self._items[split], self.controls[split]
        return stale

    def taken(self, split: Split, among: Iterable[Split] | None = None) -> Items:
        """Return the items that a set may not have.

        A history knows best what was learned; without one, the stored set stands in.
        """
        taken = Items()
        for other in _APART_FROM[split]:
            taken.add(listed(self._history.get(_RECORDED_AS[other], {})))
        if self._own_sets_count:
            for other in _APART_FROM[split] if among is None else among:
                taken.add(self._items_of(other))
        return taken

    def taken_passages(self, split: Split) -> Tensor:
        """Return the passages of frames that a set may not have."""
        own = [self._passages_of(other) for other in _APART_FROM[split]] if self._own_sets_count else []
        validated = self._history.get("validated_passages") if split == "unseen" else None
        return joined(self._history.get("learned_passages"), validated, *own)

    @property
    def _own_sets_count(self) -> bool:
        return bool(self._learns or self._history.get("is_incomplete") or "learned" not in self._history)

    def _passages_of(self, split: Split) -> Tensor:
        sequences = getattr(self._data, split)
        if split not in self._passages or self._passages[split][0] is not sequences:
            self._passages[split] = sequences, passages_of(() if sequences is None else sequences)
        return self._passages[split][1]

    def added_to(self, history: History, split: Split) -> History:
        items, history = Items(listed(history.get(_RECORDED_AS[split], {}))), history.copy()
        items.add(self._items_of(split))
        history[_RECORDED_AS[split]] = items.spans
        return with_passages(history, self._passages_of(split), validated=split == "heldout")

    def note(self, split: Split, items: Iterable[Item]) -> None:
        """Record these items as part of a set."""
        self._items[split].add(items)

    def draw(
        self,
        split: Split,
        count: int,
        pool: Iterable[int],
        random: torch.Generator,
        source: str | Callable[[int], Item],
        *,
        what: str,
        fix: str = "",
        at_least: int | None = None,
    ) -> np.ndarray:
        """Draw distinct random indices from a pool that are free for a set. A longer draw starts with a shorter one.

        Args:
            split: The set.
            count: How many. Fewer will do if there are `at_least` as many as that says.
            pool: The places to draw from.
            random: Orders the pool. A validation set starts from the far end, and so leaves the test's draw alone.
            source: The name of the data set that the places are in, or a function that gives each one's item.
            what: The pool's name, for the error if it is too small.
            fix: What else than a smaller set would mend that.
        """
        item_at = (lambda place: Item(source, place, place + 1)) if isinstance(source, str) else source
        places, taken = np.fromiter(pool, int), self.taken(split)
        order = places[torch.randperm(len(places), generator=random).numpy()].tolist()
        free = (place for place in order[:: -1 if split == "heldout" else 1] if item_at(place) not in taken)
        if len(chosen := list(islice(free, count))) < (needed := at_least or count):
            left = f", of which {len(chosen):,} were not {_SHOWN[split]}," if len(chosen) < len(places) else ""
            raise InputError(
                f"{what} has {len(places):,}{left} but {needed:,} are needed; "
                f"lower {SIZE_KEYS[split]}{fix and f' or {fix}'}."
                if needed > 1 or split == "stored"
                else f"{what} has none left that was not {_SHOWN[split]}; fit on fewer, or add more."
            )
        self.note(split, map(item_at, chosen))
        return np.array(chosen)

    def without_overlap(self, split: Split, sequences: Loaded, controls: Loaded | None) -> Loaded:
        """Return as many of these sequences as a held-out set is to have, less any that overlap another set.

        Their controls go to `self.controls`.
        """
        name, count = _NAMES[split], self.wanted[split] or max(len(sequences), 1)
        if len(sequences) < count:
            raise InputError(
                f"The {name} set needs {count:,} sequences, but the data has {len(sequences):,} for it; "
                f"lower {SIZE_KEYS[split]}, or add data."
            )
        taken, items = self.taken(split), self._by_sequence(split, sequences, controls)
        lengths, driving = taken.sequence_lengths, [None] * len(sequences) if controls is None else controls
        signs = ([*own, *of_other_lengths(sequences[at], driving[at], lengths)] for at, own in enumerate(items))
        known = self.taken_passages(split)
        new = (at for at, own in enumerate(signs) if not any(item in taken for item in own))
        kept = list(
            islice((at for at in new if not has_passage(known, sequences[at], as_a_whole=controls is None)), count)
        )
        self.warn_if_unsure()
        if not kept:
            raise InputError(
                f"Every {name} sequence is one that was {_SHOWN[split]}, or overlaps one; hold out other data. "
                "The command validate scores the stored sequences."
            )
        if len(kept) < count:
            warn(f"{count - len(kept):,} of the {count:,} {name} sequences are left out, as they were {_SHOWN[split]}.")
        self.note(split, (item for at in kept for item in items[at]))
        part = slice(len(kept)) if kept[-1] < len(kept) else torch.tensor(kept)
        self.controls[split] = None if controls is None else subset(controls, part)
        return subset(sequences, part)

    def warn_if_unsure(self) -> None:
        if self._history.get("is_incomplete"):
            warn(
                "The memory has learned data that its checkpoint does not list and that cannot be read again, so "
                "held-out data may overlap it; it is kept apart from this data module's stored sequences."
            )

    def _items_of(self, split: Split) -> Items:
        sequences = getattr(self._data, split)  # drawing a set notes its items
        if split == "stored" and not self._has_listed_stored:
            listed_by_sequence = self._by_sequence(split, sequences, self._data.stored_controls)
            self.note(split, (item for own in listed_by_sequence for item in own))
            self.note(split, (item for frames in sequences for item in openings(frames)))
            self._has_listed_stored = True
        return self._items[split]

    def _by_sequence(self, split: Split, sequences: Loaded, controls: Loaded | None) -> list[list[Item]]:
        origins = self._data._origins(split)
        origins = origins if len(origins) == len(sequences) else []  # a subclass may have cut or joined them
        parts = zip_longest(sequences, () if controls is None else controls, origins)
        return [[by_values(frames, own), *filter(None, [origin])] for frames, own, origin in parts]
