"""Warnings, given once per fit, about what will keep it from going well."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from tpc_lightning.base.errors import Caution, warn
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.cues import snap_cautions
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.recalling import RecallOptions
from tpc_lightning.models.tpc import TPC
from tpc_lightning.reading.pixels import is_picture

_CONTEXT = (
    "Hopfield with a context (--model.memory Hopfield --model.memory.similarity euclidean "
    "--model.memory.separation max --model.memory.context 8)"
)


class Survey(NamedTuple):
    """A fit's first batch, the number of frames in an epoch, and a function that iterates over all its sequences."""

    first: Batch
    frames: int
    everything: Callable[[], Iterable[Batch]]


class Diagnosis:
    def __init__(self, silent: bool = False) -> None:
        self._silent = self._explained = silent

    def say(self, notes: Iterable[str]) -> None:
        for note in () if self._silent else notes:
            warn(note)

    def before_learning(self, memory: Memory, learner: Learner[Memory], recalling: RecallOptions, data: Survey) -> None:
        if self._silent:
            return
        found = obstacles(memory, data.everything())
        replays = recalling.cue_frames > 1 or (learner.one_shot and not learner.steps_through_time)
        if not found and replays and not memory.control_width:
            found = _shared_cues(data.everything(), recalling.cue_frames)
        self._explained = bool(found)
        found += memory.cautions(data.first, data.frames, data.everything())
        for note in [*found, *_idle_devices(learner, data.first)]:
            warn(note, Caution)
        self.say(snap_cautions(recalling.snap, data.first))

    def after_learning(self, learner: Learner[Memory], batch: Batch, energies: Sequence[float]) -> None:
        if not self._explained and (left := learner.leftover(batch, energies)) >= 1e-6:
            self._explained = True
            if learner.memory.markov:  # with a context or controls, it is a regression, which leaves a rest
                warn(
                    f"The stored frames are linearly dependent, so no single layer holds all their transitions "
                    f"({left:.1e} of the energy remains); {_more_room(learner.memory, batch)}."
                )


def obstacles(memory: Memory, batches: Batch | Iterable[Batch]) -> list[str]:
    """Return the reasons why recall is bound to be wrong, each with its remedies; or an empty list."""
    if not memory.markov:
        return []
    seen: dict[int, tuple[int, int, int]] = {}
    clashes, transitions, count = [], 0, 0
    for count, (batch, frames) in enumerate(_each_sequence(batches), 1):  # noqa: B007
        marks = [
            None if gap else _mark(frame) for frame, gap in zip(frames, frames.isnan().any(1).tolist(), strict=True)
        ]
        for time, (mark, successor) in enumerate(pairwise(marks)):
            if mark is not None and successor is not None:
                transitions, first = transitions + 1, seen.setdefault(mark, (count - 1, time, successor))
                if first[2] != successor:
                    clashes.append((first[:2], (count - 1, time)))
    found = []
    if clashes:
        one, other = (f"frame {time}" + (f" of sequence {at}" if count > 1 else "") for at, time in clashes[0])
        more = f" ({len(clashes):,} such pairs)" if len(clashes) > 1 else ""
        way = f"use a stride, a hidden layer (--config files_two_layer), or {_CONTEXT}"
        found.append(
            f"{one.capitalize()} equals {other} but has another successor{more}, which this memory cannot tell apart; "
            f"{way if is_picture(memory.frame_shape) else _more_room(memory, batch)}."
        )
    if isinstance(memory, TPC) and not memory.network.unusual and len(seen) > (limit := memory.pixels):
        found.append(
            f"There are {transitions:,} transitions, but a single layer on {memory.pixels:,} "
            f"value{'s' * (memory.pixels > 1)} a frame holds at most {limit:,}, unless they follow a linear law; "
            f"{_more_room(memory, batch)}."
        )
    return found


def _more_room(memory: Memory, batch: Batch) -> str:
    if is_picture(memory.frame_shape):
        return f"use a shorter length, a higher resolution, or {_CONTEXT}"
    if ((batch.frames == 0) | (batch.frames == 1)).all():
        return f"use --config symbols, or {_CONTEXT}"
    return f"use --config series to forecast, or to replay it, --config files_two_layer or {_CONTEXT}"


def _shared_cues(batches: Iterable[Batch], cue_frames: int) -> list[str]:
    seen: dict[int, tuple[int, int]] = {}
    for number, (_, frames) in enumerate(_each_sequence(batches)):
        first, rest = seen.setdefault(_mark(frames[:cue_frames]), (number, _mark(frames)))
        if rest != _mark(frames):
            return [
                f"Sequences {first} and {number}, counted from 0, share their first {_frames(cue_frames)} but then "
                "differ, so no memory can recall both from that cue; raise model.cue_frames."
            ]
    return []


def _frames(count: int) -> str:
    return "frame" if count == 1 else f"{count} frames"


def _each_sequence(batches: Batch | Iterable[Batch]) -> Iterator[tuple[Batch, Tensor]]:
    """Yield each sequence's batch and its flattened frames, on the CPU. Of an ensemble, only the first member's."""
    for batch in [batches] if isinstance(batches, Batch) else batches:
        yield from ((batch, frames.flatten(1).cpu()) for frames in batch.sequences()[: len(batch)])


def _mark(values: Tensor) -> int:
    """Return a hash that is the same for equal values. Adding zero turns -0 into 0."""
    return hash((values + 0.0).numpy().tobytes())


def _idle_devices(learner: Learner[Memory], batch: Batch) -> list[str]:
    world, useful = learner.ranks.world, learner.useful_ranks(batch)
    if useful >= world:
        return []
    if not learner.memory.hidden_widths or useful < len(batch):
        return [
            f"Every rank makes this memory's whole update, so {world} devices speed up only recall; "
            "use sweep to run many fits at once."
        ]
    return [
        f"A batch of {len(batch)} leaves some of the {world} devices idle; "
        "use fewer, or use sweep to run many fits at once."
    ]
