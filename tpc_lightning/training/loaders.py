"""From what data loaders yield to a batch of sequences."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, IterableDataset, default_collate

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.protocol import Memory


def unpack(memory: Memory, item: Any, loaders: Any = None) -> Batch:
    """`item` is sequences, a tuple that starts with them, or a dict of "sequences", "controls" and "gaps".

    `loaders` are the training loaders that gave it.
    """
    if isinstance(loaders, list | tuple | Mapping) and not _is_bare(memory, item):
        if len(CombinedLoader(loaders).flattened) > 1:
            raise InputError(
                "fit got several training loaders, but an epoch is one stream of batches; "
                "join their data with torch.utils.data.ConcatDataset, or ChainDataset, in one loader."
            )
        [item] = item.values() if isinstance(item, Mapping) else item
    if isinstance(item, list | tuple) and item and not _is_bare(memory, item):
        item = item[0]
    return _as_batch(memory, item)


def _as_batch(memory: Memory, item: Any) -> Batch:
    if not (isinstance(item, Mapping) and "sequences" in item):
        return memory.batch_of(item)
    gaps = bool(torch.as_tensor(item.get("gaps", False)).any())  # a DataLoader makes it a tensor
    return memory.batch_of(item["sequences"], item.get("controls"), gaps)


def batch_count(loaders: Any) -> int | None:
    """The batches in an epoch, if the loaders know."""
    try:
        return max(len(loader) for loader in CombinedLoader(loaders).flattened)
    except (TypeError, NotImplementedError):
        return None


def _is_bare(memory: Memory, item: Any) -> bool:
    """A DataLoader turns a tuple into a list, so only its items tell it from a list of sequences."""
    several = isinstance(item, list) and len(item) > 1
    return several and all(getattr(one, "shape", ())[1:] == memory.frame_shape for one in item)


def can_list(loader: Any) -> bool:
    """Whether `all_sequences` can go through a loader's data without using it up."""
    items = getattr(_only(loader), "sequences", getattr(_only(loader), "dataset", None))
    return isinstance(items, Sized) and not isinstance(items, IterableDataset)


def all_sequences(memory: Memory, loader: Any, first: Batch) -> Iterator[Batch]:
    """Each sequence as a batch, without drawing a random number; or the first batch, if they cannot be listed."""
    loader = _only(loader)
    if not can_list(loader):
        yield first
    elif hasattr(loader, "sequences") and hasattr(loader, "batch"):  # a data module's own
        yield from (unpack(memory, loader.batch(slice(at, at + 1))) for at in range(len(loader.sequences)))
    else:
        items = getattr(loader, "sequences", None)
        for at in _places_drawn(loader) if items is None else range(len(items)):
            with torch.random.fork_rng(devices=[]):
                batch = _collated(memory, loader, (loader.dataset if items is None else items)[at])
            yield batch


def _only(loaders: Any) -> Any:
    """The loader itself, if it came alone in a list or a dict."""
    inner = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    return (
        inner[0]
        if isinstance(inner, list | tuple) and len(inner) == 1 and isinstance(inner[0], DataLoader)
        else loaders
    )


def _places_drawn(loader: Any) -> Iterable[Any]:
    """A sampler of a subset keeps the other items out of training, and so out of its units too."""
    sampler = getattr(loader, "sampler", None)
    subset = sampler if isinstance(sampler, Sequence) else getattr(sampler, "indices", None)
    return range(len(loader.dataset)) if subset is None else subset


def _collated(memory: Memory, loader: Any, item: Any) -> Batch:
    """Only a user's `collate_fn` knows what its items are."""
    if (collate := getattr(loader, "collate_fn", default_collate)) is default_collate:
        return _as_batch(memory, item[0] if isinstance(item, list | tuple) else item)
    return unpack(memory, collate(item if loader.batch_sampler is None else [item]))


def frame_count(loader: Any, first: Batch) -> int:
    """The frames in an epoch: exactly for a data module's, and otherwise judged by the first batch."""
    held = getattr(loader, "sequences", None)
    return sum(first.lengths) * (batch_count(loader) or 1) if held is None else sum(map(len, held))
