"""Several memories on the same sequences, beside two plain baselines."""

import io
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, InputError, check_choice, check_count, warn, without_cautions
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.memory.memorizing import memorize
from tpc_lightning.memory.models.baselines import CopyLast  # noqa: F401  (an earlier release had it here)
from tpc_lightning.memory.models.registry import MEMORIES
from tpc_lightning.memory.models.two_layer import width_for
from tpc_lightning.memory.protocol import Memory
from tpc_lightning.results.recalls import recall
from tpc_lightning.runs.config_files import check_keys
from tpc_lightning.training.data_settings import take_data_settings

from .workers import worker_context, worker_pool


class Entry(NamedTuple):
    """A memory's row of the table, and its recall of the first sequence from each cue. If it diverged, it has none."""

    row: dict[str, Any]
    recalls: dict[str, Tensor]

    @property
    def frames(self) -> Tensor | None:
        return self.recalls.get("offline")


class _Cues(NamedTuple):
    noise: float
    mask: float
    snap: str | None
    seed: int
    frames: int

    def by_name(self) -> dict[str, dict[str, Any]]:
        return {
            "online": {"mode": "online"},
            "offline": {},
            "noisy": {"noise": self.noise},
            "masked": {"mask": self.mask},
        }


class _Contest(NamedTuple):
    """One blank memory, and all that its row needs."""

    name: str
    spec: dict[str, Any]
    memory: Memory
    sequences: Tensor | list[Tensor]
    batch_size: int | None
    cues: _Cues


def compare(
    data: SequenceDataModule,
    memories: dict[str, Any],
    noise: float,
    mask: float,
    snap: str | None,
    like: Tensor,
    *,
    cue_seed: int = 0,
    workers: int = 1,
    cue_frames: int = 1,
) -> Iterator[Entry]:
    """`memories` gives, by name, a class with its `arguments`, and those of `memorize` and of `recall`.

    Memories take the device and dtype of `like`. Several `workers` each take a GPU, or a share of the CPU.
    """
    contests = _contests(data, memories, _Cues(noise, mask, snap, cue_seed, cue_frames), like)
    if workers == 1:
        yield from (_measure(contest, like.device) for contest in contests)
        return
    with worker_pool(workers, worker_context(__name__)) as pool:
        torch.save(data.stored, packed := io.BytesIO())  # as they are, tensors would each take an open file
        measure = partial(_measure_packed, packed.getvalue(), torch.device(like.device.type))
        yield from pool.map(measure, (contest._replace(sequences=[]) for contest in contests))


def _measure_packed(sequences: bytes, device: torch.device, contest: _Contest) -> Entry:
    return _measure(contest._replace(sequences=torch.load(io.BytesIO(sequences), weights_only=True)), device)


def _contests(data: SequenceDataModule, memories: dict[str, Any], cues: _Cues, like: Tensor) -> Iterator[_Contest]:
    for name, spec in memories.items():
        if not isinstance(spec, dict):
            raise InputError(f"The memory {name} is {spec!r}; give it a class, and any arguments, memorize and recall.")
        check_keys(spec, ("class", "arguments", "memorize", "recall", "most_frames"), f"The memory {name}")
        check_choice(f"The class of {name}", spec.get("class"), MEMORIES)
        for key in ("arguments", "memorize", "recall"):
            if not isinstance(spec.get(key, {}), dict):
                raise InputError(
                    f"The {key} of {name} is {spec[key]!r}; give names with their values, or leave it out."
                )
    if data.stored_controls is not None:
        raise InputError("compare runs memories that take no controls; leave data.controls unset.")
    frames = sum(map(len, data.stored))
    for name, spec in memories.items():
        if frames > (most := check_count(f"most_frames of {name}", spec.get("most_frames", frames))):
            warn(f"{name} is left out, as it is slow above {most:,} frames; raise its most_frames to include it.")
            continue
        with _naming(name):
            arguments = dict(spec.get("arguments", {}))
            if arguments.get("hidden") == "auto":
                arguments["hidden"] = [width_for(frames)]
            memory = MEMORIES[spec["class"]](data.frame_shape, **arguments).to(like.dtype)
        take_data_settings(memory, data, cues.snap)
        if data.gaps:
            spec = spec | {key: {"gaps": True} | spec.get(key, {}) for key in ("memorize", "recall")}
        yield _Contest(name, spec, memory, data.stored, data.batch_size, cues)


def _measure(contest: _Contest, device: torch.device) -> Entry:
    name, spec, memory, sequences, batch_size, cues = contest
    row: dict[str, Any] = {"memory": name}
    learning: dict[str, Any] = {"batch_size": batch_size, "progress": False} | spec.get("memorize", {})
    recalling: dict[str, Any] = {"snap": cues.snap, "seed": cues.seed, "cue_frames": cues.frames, "progress": False}
    recalling |= spec.get("recall", {})
    frames = {}
    try:
        with _naming(name), without_cautions():  # a poor fit to the data is what the table is there to show
            started = time.perf_counter()
            memorize(memory.to(device), sequences, **learning)
            seconds = time.perf_counter() - started
            for cue, options in cues.by_name().items():
                result = recall(memory, sequences, **recalling | options)
                row[f"mse_{cue}"], frames[cue] = result.mse, result.frames[0].cpu().clone()
    except DivergenceError as error:
        warn(f"{name}: {error}")
        return Entry(row, {})
    return Entry(row | {"seconds": seconds, "numbers_stored": memory.numbers_stored}, frames)


def mean_rows(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each memory, from its rows for each seed. One that diverged on any seed has no values."""
    means = []
    for name in dict.fromkeys(row["memory"] for row in rows):
        own = [row for row in rows if row["memory"] == name]
        shared = [key for key in own[0] if key not in ("memory", "seed") and all(key in row for row in own)]
        mean = {key: statistics.fmean(row[key] for row in own) for key in shared}
        counts = {key: round(mean[key]) for key in shared if key == "numbers_stored"}
        means.append({"memory": name} | mean | counts)
    return means


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        raise InputError(f"The memory {name} has a setting that does not fit: {error}.") from error
