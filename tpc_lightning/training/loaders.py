"""From what data loaders yield to a batch of sequences."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch.utilities import CombinedLoader

from tpc_lightning.base.errors import InputError
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.protocol import Memory


def unpack(memory: Memory, item: Any, loaders: Any = None) -> Batch:
    """`item` is sequences, or a tuple that starts with them. `loaders` are the training loaders that gave it."""
    if isinstance(loaders, list | tuple | Mapping) and not _is_bare(memory, item):
        if len(CombinedLoader(loaders).flattened) > 1:
            raise InputError(
                "fit got several training loaders, but an epoch is one stream of batches; "
                "join their data with torch.utils.data.ConcatDataset, or ChainDataset, in one loader."
            )
        [item] = item.values() if isinstance(item, Mapping) else item
    if isinstance(item, list | tuple) and item and not _is_bare(memory, item):
        item = item[0]
    return memory.as_batch(item)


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
