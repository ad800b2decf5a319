"""Several memories on the same sequences, beside two plain baselines."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, InputError, check_choice, warn
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.memory.memorizing import memorize
from tpc_lightning.memory.models.baselines import CopyLast
from tpc_lightning.memory.models.hopfield import Hopfield
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.results.recalls import recall
from tpc_lightning.runs.config_files import check_keys
from tpc_lightning.training.data_settings import take_data_settings

_KINDS: dict[str, type[Memory]] = {"CopyLast": CopyLast, "Hopfield": Hopfield, "TPC": TPC}


class Entry(NamedTuple):
    """A memory's row of the table, and its offline recall of the first sequence unless it diverged."""

    row: dict[str, Any]
    frames: Tensor | None


def compare(
    data: SequenceDataModule,
    memories: dict[str, Any],
    noise: float,
    mask: float,
    snap: str | None,
    like: Tensor,
) -> Iterator[Entry]:
    """`memories` gives, by name, a class with its `arguments`, and those of `memorize` and of `recall`.

    Memories take the device and dtype of `like`.
    """
    for name, spec in memories.items():
        if not isinstance(spec, dict):
            raise InputError(f"The memory {name} is {spec!r}; give it a class, and any arguments, memorize and recall.")
        check_keys(spec, ("class", "arguments", "memorize", "recall"), f"The memory {name}")
        check_choice(f"The class of {name}", spec.get("class"), _KINDS)
    cues = {"online": {"mode": "online"}, "offline": {}, "noisy": {"noise": noise}, "masked": {"mask": mask}}
    for name, spec in memories.items():
        row: dict[str, Any] = {"memory": name}
        try:
            memory = _KINDS[spec["class"]](data.frame_shape, **spec.get("arguments", {})).to(like)
            take_data_settings(memory, data, snap, like.device)
            started = time.perf_counter()
            memorize(
                memory,
                data.stored,
                **{"batch_size": data.batch_size, "progress": False} | spec.get("memorize", {}),
            )
            seconds = time.perf_counter() - started
            for cue, options in cues.items():
                result = recall(
                    memory, data.stored, **{"snap": snap, "progress": False} | spec.get("recall", {}) | options
                )
                row[f"mse_{cue}"] = result.mse
                if cue == "offline":
                    frames = result.frames[0].cpu().clone()
        except DivergenceError as error:
            warn(f"{name}: {error}")
            yield Entry(row, None)
        except TypeError as error:
            raise InputError(f"The memory {name} has a setting that does not fit: {error}.") from error
        else:
            yield Entry(row | {"seconds": seconds, "numbers_stored": memory.numbers_stored}, frames)
