"""Converting what data loaders yield to batches of sequences."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.seed import isolate_rng
from torch.utils.data import DataLoader, IterableDataset, default_collate

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.memory import Memory


def unpack(memory: Memory, item: Any, loaders: Any = None) -> Batch:
    """Convert a loader's item to a `Batch`.

    `item` is sequences, a tuple that starts with them, or a dict of "sequences", "controls" and "gaps". `loaders` are
    the training loaders that gave it.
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
    batch = memory.batch_of(item["sequences"], item.get("controls"), gaps)
    return replace(batch, piece=item.get("piece"), share_of=item.get("share_of"))


def batch_count(loaders: Any) -> int | None:
    """Return the number of batches in an epoch, or None if the loaders have no length."""
    try:
        return max(len(loader) for loader in CombinedLoader(loaders).flattened)
    except (TypeError, NotImplementedError):
        return None


def _is_bare(memory: Memory, item: Any) -> bool:
    """Tell whether an item is a plain list of sequences.

    A DataLoader turns a tuple into a list, so only the shapes of its elements tell the two apart.
    """
    several = isinstance(item, list) and len(item) > 1
    return several and all(getattr(one, "shape", ())[1:] == memory.frame_shape for one in item)


def can_list(loader: Any) -> bool:
    """Tell whether `all_sequences` can go through a loader's data without using it up."""
    items = _items_of(_only(loader))
    return isinstance(items, Sized) and not isinstance(items, IterableDataset)


def all_sequences(memory: Memory, loader: Any, first: Batch) -> Iterator[Batch]:
    """Yield an epoch's sequences in batches, or else the loader's own survey of them, or else the first batch.

    torch's generator is left as it was.
    """
    loader = _only(loader)
    if not can_list(loader):
        yield unpack(memory, loader.survey()) if getattr(loader, "survey", None) else first
        return
    items = _items_of(loader)
    places = _places_drawn(loader, len(items))
    if hasattr(loader, "sequences") and hasattr(loader, "batch"):  # a data module's own
        yield from (unpack(memory, loader.batch(slice(at, at + 1))) for at in places)
    elif (collate := getattr(loader, "collate_fn", default_collate)) is default_collate:
        for at in places:
            with torch.random.fork_rng(devices=[]):
                item = items[at]
            yield _as_batch(memory, item[0] if isinstance(item, list | tuple) else item)
    else:  # only the user's function knows what the items are, and it may need a whole batch of them
        for part in _in_batches(loader, places, len(first)):
            with isolate_rng(include_cuda=False):
                batch = collate(items[part[0]] if loader.batch_sampler is None else [items[at] for at in part])
            yield unpack(memory, batch)


def _only(loaders: Any) -> Any:
    """Unwrap a loader that came alone in a list or a dict."""
    inner = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    is_alone = isinstance(inner, list | tuple) and len(inner) == 1 and isinstance(inner[0], DataLoader)
    return inner[0] if is_alone else loaders


def _items_of(loader: Any) -> Any:
    return getattr(loader, "sequences", getattr(loader, "dataset", None))


def _places_drawn(loader: Any, count: int) -> list[Any]:
    """Return the indices of the items that a loader samples.

    A sampler of a subset keeps the other items out of training, and so out of the scaling too.
    """
    if isinstance(batches := getattr(loader, "batch_sampler", None), Sequence):
        return [at for batch in batches for at in batch]
    sampler = getattr(batches, "sampler", getattr(loader, "sampler", None))
    return list(sampler if isinstance(sampler, Sequence) else getattr(sampler, "indices", range(count)))


def _in_batches(loader: Any, places: list[Any], first_size: int) -> list[list[Any]]:
    """Split indices into batches of the loader's size. A short last batch that it would drop joins the one before."""
    size = 1 if loader.batch_sampler is None else loader.batch_size or first_size
    parts = [places[start : start + size] for start in range(0, len(places), size)]
    drops = getattr(loader.batch_sampler, "drop_last", False) and len(places) % size and len(parts) > 1
    return [*parts[:-2], parts[-2] + parts[-1]] if drops else parts


def frame_count(loader: Any, first: Batch) -> int:
    """Count an epoch's frames: exactly for a data module's loader, and otherwise estimated from the first batch."""
    held = getattr(loader, "sequences", None)
    return sum(first.lengths) * (batch_count(loader) or 1) if held is None else sum(map(len, held))
