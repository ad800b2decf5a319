"""Comparing several memories on the same sequences, beside two plain baselines."""

import copy
import io
import math
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.errors import DivergenceError, InputError, check_choice, check_count, warn, without_cautions
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.memory import Memory
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.models.two_layer import width_for
from tpc_lightning.results.recalls import recall
from tpc_lightning.results.registry import MEMORIES
from tpc_lightning.runs.config_files import check_keys
from tpc_lightning.training.data_settings import take_data_settings

from .lessons import errors_in_turn
from .workers import worker_context, worker_pool


class Entry(NamedTuple):
    """A memory's results. If it diverged, it has only its name.

    Attributes:
        row: Its row of the table.
        recalls: Its recall of the first sequence from each cue.
        lessons: What `errors_in_turn` gave, if there were several sequences to learn in turn.
    """

    row: dict[str, Any]
    recalls: dict[str, Tensor]
    lessons: Tensor | None = None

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
    lessons: int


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
    lessons: int = 0,
) -> Iterator[Entry]:
    """Train and score each memory on the same data, and yield its results.

    `memories` gives, by name, a class with its `arguments`, and those of `memorize` and of `recall`. Memories take the
    device and dtype of `like`. Several `workers` each take a GPU, or a share of the CPU. A second, blank copy of each
    memory learns the first `lessons` sequences in turn.
    """
    contests = _contests(data, memories, _Cues(noise, mask, snap, cue_seed, cue_frames), like, lessons)
    if workers == 1:
        yield from (_measure(contest, like.device) for contest in contests)
        return
    with worker_pool(workers, worker_context(__name__)) as pool:
        torch.save(data.stored, packed := io.BytesIO())  # as they are, tensors would each take an open file
        measure = partial(_measure_packed, packed.getvalue(), torch.device(like.device.type))
        yield from pool.map(measure, (contest._replace(sequences=[]) for contest in contests))


def _measure_packed(sequences: bytes, device: torch.device, contest: _Contest) -> Entry:
    return _measure(contest._replace(sequences=torch.load(io.BytesIO(sequences), weights_only=True)), device)


def _contests(
    data: SequenceDataModule, memories: dict[str, Any], cues: _Cues, like: Tensor, lessons: int
) -> Iterator[_Contest]:
    for name, spec in memories.items():
        if not isinstance(spec, dict):
            raise InputError(f"The memory {name} is {spec!r}; give it a class, and any arguments, memorize and recall.")
        check_keys(
            spec, ("class", "arguments", "memorize", "recall", "most_frames", "most_values"), f"The memory {name}"
        )
        check_choice(f"The class of {name}", spec.get("class"), MEMORIES)
        for key in ("arguments", "memorize", "recall"):
            if not isinstance(spec.get(key, {}), dict):
                raise InputError(
                    f"The {key} of {name} is {spec[key]!r}; give names with their values, or leave it out."
                )
    if data.stored_controls is not None:
        raise InputError("compare runs memories that take no controls; leave data.controls unset.")
    frames = sum(map(len, data.stored))
    sizes = {"most_frames": (frames, "frames"), "most_values": (math.prod(data.frame_shape), "values a frame")}
    for name, spec in memories.items():
        if exceeded := [
            key for key in sizes if key in spec and sizes[key][0] > check_count(f"{key} of {name}", spec[key])
        ]:
            key = exceeded[0]
            warn(
                f"{name} is left out, as it is slow above {spec[key]:,} {sizes[key][1]}; raise its {key} to include it."
            )
            continue
        with _naming(name):
            kind, arguments = MEMORIES[spec["class"]], dict(spec.get("arguments", {}))
            if arguments.get("hidden") == "auto" and not kind.sizes_itself:
                arguments["hidden"] = [width_for(frames)]
            memory = kind(data.frame_shape, **arguments)
            memory.to(torch.promote_types(memory.dtype, like.dtype))  # Kalman needs its float64
        take_data_settings(memory, data, cues.snap)
        if data.gaps:
            spec = spec | {key: {"gaps": True} | spec.get(key, {}) for key in ("memorize", "recall")}
        yield _Contest(name, spec, memory, data.stored, data.batch_size, cues, lessons)


def _measure(contest: _Contest, device: torch.device) -> Entry:
    name, spec, memory, sequences, batch_size, cues, lessons = contest
    row: dict[str, Any] = {"memory": name}
    learning: dict[str, Any] = {"batch_size": batch_size, "progress": False} | spec.get("memorize", {})
    recalling: dict[str, Any] = {"snap": cues.snap, "seed": cues.seed, "cue_frames": cues.frames, "progress": False}
    recalling |= spec.get("recall", {})
    frames, blank, in_turn = {}, copy.deepcopy(memory), None
    taught = [one for one in sequences if len(one) > cues.frames][:lessons]
    try:
        with _naming(name), without_cautions():  # a poor fit to the data is what the table is there to show
            started = time.perf_counter()
            memorize(memory.to(device), sequences, **learning)
            seconds = time.perf_counter() - started
            for cue, options in cues.by_name().items():
                result = recall(memory, sequences, **recalling | options)
                row[f"mse_{cue}"], frames[cue] = result.mse, result.frames[0].cpu().clone()
            halves = [one[max(len(one) - cues.frames, 0) // 2 :] for one in sequences]
            row |= {"seconds": seconds, "numbers_stored": memory.numbers_stored}
            row["mse_middle"] = recall(memory, halves, **recalling).mse
            if len(taught) > 1:
                in_turn = errors_in_turn(blank.to(device), taught, learning, recalling)
                row["mse_in_turn"] = float(in_turn[-1].mean())
    except DivergenceError as error:
        warn(f"{name}{', in turn' * bool(frames)}: {error}")
    return Entry(row, frames, in_turn)


def mean_rows(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Average each memory's rows over the seeds. One that diverged on any seed has no values."""
    means = []
    for name in dict.fromkeys(row["memory"] for row in rows):
        own = [row for row in rows if row["memory"] == name]
        shared = [
            key for key in own[0] if key not in ("memory", "seed") and all(row.get(key) is not None for row in own)
        ]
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
